"""The session's own `model`, for real nodes. A complex node is held as two, each with half of its variances."""

import math

import numpy as np

from sparsestream._filters.problem import Problem
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.select import Selection


class Stated:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._parts = 2 if problem.dtype.kind == "c" else 1
        self.process = self._halved(problem.stated.process)
        self.nodes = self._parts * problem.size

    def readings(self, measurement: Measurement, noise: float) -> tuple[Array, Array]:
        """Each node's reading or NaN, and its stated noise variance or 0. Repeats are averaged."""
        a, size = measurement.a, self._problem.size
        assert isinstance(a, Selection)
        precision = np.bincount(a.rows, a.weights**2, size)
        y = real(a.adjoint(measurement.y)) / precision.repeat(self._parts)
        return y, np.zeros(len(y)) if math.isnan(noise) else self._halved(noise / np.where(precision > 0, precision, 1))

    def scale(self, learnt: Array) -> Array:
        return np.where(self.process > 0, np.sqrt(self.process), learnt)

    def initial_variance(self, step: int) -> Array:
        """Of a node that has not been read. NaN unless it is stated."""
        transition = self._problem.transition
        drift = transition.drift(step) * np.nan_to_num(self.process)
        return np.asarray(self._halved(transition.move_variance(self._problem.stated.initial, step)) + drift)

    def transition(self) -> Array:
        """F for the real nodes: a number, or a matrix."""
        f = self._problem.transition.power(1)
        if not f.ndim:
            return np.array(math.copysign(abs(f), f.real))
        return np.kron(f.real, np.eye(2)) + np.kron(f.imag, [[0, -1], [1, 0]]) if self._parts == 2 else f

    def moved(self, mean: Array, steps: int) -> Array:
        return real(self._problem.transition.move(mean.view(self._problem.dtype), steps))

    def summed(self, of_parts: Array) -> Array:
        return of_parts if self._parts == 1 else of_parts.reshape(-1, 2).sum(axis=1)

    def _halved(self, variances: Array) -> Array:
        return (variances / self._parts).repeat(self._parts)


def real(values: Array) -> Array:
    return np.ascontiguousarray(values).view(float)
