"""`sf-kf`: the sparsity-fused Kalman filter. Numbers in brackets are equations of the paper's Algorithm 1.

X. Ding, W. Chen and I. Wassell, "Sparsity-fused Kalman filtering for reconstruction of dynamic sparse signals", IEEE
International Conference on Communications, 2015.
"""

import numpy as np

from sparsestream._filters.base import Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.papers.kalman import FullOrder, Gaussian
from sparsestream._filters.problem import Variances
from sparsestream._model.schema import Count, Positive
from sparsestream._operators.base import Measurement
from sparsestream._solvers.lasso import soft_threshold
from sparsestream._solvers.linalg import energy, plus_diagonal, whitener


class SfKfParams(Params):
    threshold_factor: Positive = 2.0
    """γ: the soft threshold, in units of the estimate's root mean square deviation."""
    iterations: Count = 5
    """N_τ: rounds of thresholding and fusion. The paper runs 100, but the error does not fall after the first few."""


class SfKf(FullOrder[SfKfParams]):
    name = "sf-kf"
    summary = "Ding et al.'s sparsity-fused filter: a full Kalman filter, fused with a prior from soft thresholding."
    params_type = SfKfParams
    outputs = ("x", "support", "std")

    @classmethod
    def footprint(cls, n: int, m: int, params: SfKfParams) -> int:
        return super().footprint(n, m, params) + 4 * n * n

    def update(self, state: Gaussian, measurement: Measurement, variances: Variances) -> Gaussian:
        a = measurement.a
        y = measurement.y
        n = self.problem.size
        params = self.params
        mean, covariance, _ = super().update(state, measurement, variances)  # (15) to (17)
        x = mean
        gain = a.column_gain  # the paper's columns have unit norm
        variance = float(np.sum(covariance.diagonal().real * gain))
        if variance <= 0:
            return Gaussian(mean, covariance)
        # (21) to (23) add T⁻¹ to the precision. Where T is zero so is x, which leaves a small solve.
        white = whitener(plus_diagonal(covariance.copy(), 1e-13 * variance / gain))
        precision = white.conj().T @ white
        information = precision @ mean
        for _ in range(params.iterations):
            threshold = params.threshold_factor * np.sqrt(variance / n / gain)  # (18)
            sparse = soft_threshold(x + a.adjoint(y - a.forward(x)) / gain, threshold)  # (19), (20)
            support = np.flatnonzero(sparse)
            root = whitener(plus_diagonal(precision.take(support, 0).take(support, 1), np.abs(sparse[support]) ** -2))
            x = np.zeros_like(x)
            variance = energy(root * np.sqrt(np.broadcast_to(gain, n)[support]))
            x[support] = (root @ information[support]) @ root.conj()
        covariance = np.zeros_like(covariance)
        covariance[np.ix_(support, support)] = root.conj().T @ root
        return Gaussian(x, covariance)

    def belief(self, state: Gaussian) -> Belief:
        return Belief(state.mean, np.flatnonzero(state.mean), covariance=state.covariance)
