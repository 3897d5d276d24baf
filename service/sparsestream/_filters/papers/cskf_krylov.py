"""`cskf-krylov`: the CSKF with its measurement update by conjugate gradients. Numbers in brackets are equations of:

D. Kanevsky, A. Carmi, L. Horesh, P. Gurfil, B. Ramabhadran and T. N. Sainath, "Kalman filtering for compressed
sensing", International Conference on Information Fusion, 2010.
"""

import numpy as np

from sparsestream._filters.papers.cskf import CskfParams, Embedded
from sparsestream._filters.papers.kalman import Gaussian
from sparsestream._filters.problem import Variances
from sparsestream._model.schema import Count, Probability
from sparsestream._operators.base import Measurement
from sparsestream._solvers.krylov import conjugate_gradients
from sparsestream._solvers.linalg import plus_diagonal


class KrylovParams(CskfParams):
    iterations: Count | None = 1000
    """N_τ, as in the paper's experiment: each update is followed by N_τ − 1 pseudo-measurements."""
    cg_tolerance: Probability = 1e-3
    """The relative residual at which conjugate gradients stop."""
    cg_iterations: Count = 200
    """The most iterations of conjugate gradients in one frame."""


class CskfKrylov(Embedded[KrylovParams]):
    name = "cskf-krylov"
    summary = "Kanevsky et al.'s CSKF: the same filter, with conjugate gradients in place of a matrix inverse."
    params_type = KrylovParams

    @classmethod
    def footprint(cls, n: int, m: int, params: KrylovParams) -> int:
        return super().footprint(n, m, params) + 5 * m * n

    def measurement_update(self, state: Gaussian, measurement: Measurement, variances: Variances) -> Gaussian:
        mean, covariance, _ = state
        a = measurement.a.matrix
        cross = a @ covariance
        innovation_covariance = plus_diagonal(cross @ a.conj().T, variances.noise)  # (17), for all N + 1 solves
        targets = np.column_stack([cross, measurement.y - a @ mean])  # (21) and (18)
        solved, residual = conjugate_gradients(
            innovation_covariance, targets, self.params.cg_tolerance, self.params.cg_iterations
        )
        mean = mean + solved[:, -1] @ cross.conj()  # (19)
        # (20), and a term that is zero for an exact solve. With it, P stays positive for an inexact one.
        covariance = covariance - cross.conj().T @ solved[:, :-1] - solved[:, :-1].conj().T @ residual[:, :-1]
        return Gaussian(mean, (covariance + covariance.conj().T) / 2)
