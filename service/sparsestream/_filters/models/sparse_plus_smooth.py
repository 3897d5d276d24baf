"""Peaks on a background: c_t = s_t + Φ z_t, where the columns of Φ are the lowest cosines.

A model of sparse signals runs on (s, z) together, so it also finds how many cosines the background needs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsestream._filters.belief import Belief, marginal_variance
from sparsestream._filters.models.base import Account, MatrixModel, Readings, Window
from sparsestream._filters.problem import Problem, Variances
from sparsestream._model.arrays import Array
from sparsestream._operators.basis import Basis
from sparsestream._operators.dct import lowest_cosines
from sparsestream._operators.linear import Matrix

_COSINES = 16  # for each axis of the signal
_SHORTEST = 32  # entries. In a shorter signal, a background cannot be told from a few peaks
_HANDICAP = 15.0  # nats: with no background it only repeats the sparse model


class SparsePlusSmooth(MatrixModel[Any]):
    def __init__(self, problem: Problem, sparse: Callable[[Problem], MatrixModel[Any]]) -> None:
        super().__init__(problem)
        self._count = min(_COSINES * len(problem.basis.shape), problem.size // 4)
        size = problem.size + self._count
        unknown = np.full(size, np.nan)
        joint = dataclasses.replace(
            problem,
            basis=Basis((size,)),
            initial_mean=np.zeros(size, problem.dtype),
            stated=Variances(problem.stated.noise, unknown, unknown),
            bounds=(-np.inf, np.inf),
        )
        self._inner = sparse(joint)
        self.name, self.handicap = f"{self._inner.name} plus smooth", self._inner.handicap + _HANDICAP
        self.can_refit = self._inner.can_refit

    def suits(self, readings: Readings) -> bool:
        problem = self.problem
        is_free = problem.basis.is_identity and problem.size >= _SHORTEST and not problem.has_stated_dynamics
        return is_free and self._inner.suits(self._joint(readings))

    def start(self, window: Window, mean: Array | None) -> tuple[Any, float]:
        return self._inner.start(tuple(map(self._joint, window)), None)

    def predict(self, state: Any, steps: float) -> Any:
        return self._inner.predict(state, steps)

    def update(self, state: Any, readings: Readings, noise: float) -> Account:
        return self._inner.update(state, self._joint(readings), noise)

    def refit(self, state: Any, readings: Readings, noise: float) -> Account:
        return self._inner.refit(state, self._joint(readings), noise)

    def evidence_alone(self, state: Any, readings: Readings, noise: float) -> float | None:
        return self._inner.evidence_alone(state, self._joint(readings), noise)

    def belief(self, state: Any) -> Belief:
        """Its support is that of the peaks."""
        joint, n = self._inner.belief(state), self.problem.size
        assert joint.support is not None
        mean = joint.mean[:n] + joint.mean[n:] @ self._cosines
        return Belief(mean, joint.support[joint.support < n], self._summed(marginal_variance(joint)))

    def variances(self, state: Any, unit: Array) -> tuple[Array, Array]:
        process, initial = self._inner.variances(state, self._joint_unit(unit))
        return process[: len(unit)], initial[: len(unit)]

    def learnt(self, state: Any) -> dict[str, Any]:
        return self._inner.learnt(state) | {"background": self._inner.belief(state).mean[self.problem.size :]}

    def _summed(self, variance: Array) -> Array:
        return np.asarray(variance[: self.problem.size] + variance[self.problem.size :] @ self._cosines**2)

    def _joint_unit(self, unit: Array) -> Array:
        return np.concatenate([unit, np.full(self._count, np.median(unit))])

    def _joint(self, readings: Readings) -> Readings:
        matrix = readings.a.matrix
        a = readings.a.derived("plus smooth", lambda: Matrix(np.hstack([matrix, matrix @ self._cosines.T])))
        return readings._replace(a=a, unit=self._joint_unit(readings.unit))

    @functools.cached_property
    def _cosines(self) -> Array:
        return lowest_cosines(self.problem.basis.shape, self._count)[0]
