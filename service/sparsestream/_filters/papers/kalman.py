"""`kalman`: the full-order Kalman filter, which knows nothing of sparsity."""

from typing import ClassVar, NamedTuple

import numpy as np

from sparsestream._filters.base import Filter, P, Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._model.spec import Output
from sparsestream._operators.base import Measurement
from sparsestream._solvers.kalman import kalman_update


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


class FullOrder(Filter[P, Gaussian]):
    """x ← F x, P ← F P Fᴴ + Q; then K = P Aᴴ (A P Aᴴ + R)⁻¹, x ← x + K (y - A x), P ← (I - K A) P."""

    outputs: ClassVar[tuple[Output, ...]] = ("x", "std")

    @classmethod
    def footprint(cls, n: int, m: int, params: P) -> int:
        return 4 * n * n + 4 * m * n + 3 * m * m

    def start(self, first: Measurement, variances: Variances) -> Gaussian:
        return Gaussian(self.problem.initial_mean, np.diag(variances.initial.astype(self.problem.dtype)))

    def predict(self, state: Gaussian, steps: float, variances: Variances) -> Gaussian:
        transition = self.problem.transition
        covariance = transition.move_covariance(state.covariance, variances.process, steps)
        return Gaussian(transition.move(state.mean, steps), covariance)

    def update(self, state: Gaussian, measurement: Measurement, variances: Variances) -> Gaussian:
        mean, covariance, _ = kalman_update(*state, measurement.a.matrix, measurement.y, variances.noise)
        return Gaussian(mean, covariance)

    def belief(self, state: Gaussian) -> Belief:
        return Belief(state.mean, covariance=state.covariance)


class Kalman(FullOrder[Params]):
    name = "kalman"
    summary = "A baseline: the full-order Kalman filter. It fails where the measurements never span the signal."
