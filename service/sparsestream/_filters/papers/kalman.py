"""`kalman`: the full-order Kalman filter, which knows nothing of sparsity."""

from typing import ClassVar, NamedTuple

import numpy as np

from sparsestream._filters.base import Filter, P, Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._model.spec import Output
from sparsestream._operators.base import Measurement
from sparsestream._solvers.kalman import kalman_update, root_update
from sparsestream._solvers.linalg import cholesky

_WIDE = 1e9  # times the variance with which a frame measures an entry


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array
    root: Array | None = None
    """L, with L Lᴴ the covariance."""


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
        mean, covariance, _ = kalman_update(
            state.mean, state.covariance, measurement.a.matrix, measurement.y, variances.noise
        )
        return Gaussian(mean, covariance)

    def belief(self, state: Gaussian) -> Belief:
        return Belief(state.mean, covariance=state.covariance)


class Kalman(FullOrder[Params]):
    """A prior far wider than the noise leaves a covariance too few digits. Until it has narrowed, its root is kept."""

    name = "kalman"
    summary = "A baseline: the full-order Kalman filter. It fails where the measurements never span the signal."

    def start(self, first: Measurement, variances: Variances) -> Gaussian:
        state = super().start(first, variances)
        return state._replace(root=np.sqrt(state.covariance)) if _is_wide(state.covariance, first, variances) else state

    def predict(self, state: Gaussian, steps: float, variances: Variances) -> Gaussian:
        moved = super().predict(state, steps, variances)
        if state.root is None:
            return moved
        transition = self.problem.transition
        added = transition.move_covariance(np.zeros_like(state.covariance), variances.process, steps)
        both = np.hstack([transition.move(state.root, steps), cholesky(added)])
        return moved._replace(root=np.linalg.qr(both.conj().T).R.conj().T)

    def update(self, state: Gaussian, measurement: Measurement, variances: Variances) -> Gaussian:
        if state.root is None:
            return super().update(state, measurement, variances)
        mean, root = root_update(state.mean, state.root, measurement.a.matrix, measurement.y, variances.noise)
        covariance = root @ root.conj().T
        return Gaussian(mean, covariance, root if _is_wide(covariance, measurement, variances) else None)


def _is_wide(covariance: Array, measurement: Measurement, variances: Variances) -> bool:
    return bool(covariance.diagonal().real.max() * measurement.a.gain > _WIDE * variances.noise)
