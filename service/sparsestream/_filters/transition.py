"""F, the dynamics of the coefficients, over any number of steps at once, whole or not."""

import math
from functools import cached_property

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.matrices import MatrixLike, is_sparse
from sparsestream._solvers.linalg import plus_diagonal

# Past either bound a prediction says nothing more, and would only cost the next update its precision.
_LONGEST_GAP = 2**20
_LARGEST_GROWTH = 1e4
_MOST_DENSE = 1024  # coefficients. A larger F that is sparse moves a vector step by step
_MOST_STEPS = 256  # that are so taken across a gap


class Transition:
    """x_t = F x_{t-1} + w_t, where F is a number or a matrix."""

    def __init__(self, f: MatrixLike) -> None:
        self._given = f
        self._is_stepwise = is_sparse(f) and f.shape[0] > _MOST_DENSE
        self.is_matrix = f.ndim == 2
        self.is_identity = not self.is_matrix and f.item() == 1

    def among(self, indices: Array) -> "Transition":
        """A matrix F, for these coefficients alone."""
        return Transition(self._f[np.ix_(indices, indices)])

    def power(self, steps: float) -> Array:
        """F to the power `steps`. Within a step, a matrix or a negative number moves in a straight line."""
        if steps == 1:
            return self._f
        whole, part = divmod(min(steps, self._horizon), 1)
        if self.is_matrix:
            power = np.linalg.matrix_power(self._f, int(whole))
            return power + part * (self._f @ power - power) if part else power
        if self._f.dtype.kind == "c" or self._f >= 0:
            return np.asarray(self._f ** (whole + part))
        return np.asarray(self._f**whole * (1 + part * (self._f - 1)))

    def move(self, mean: Array, steps: float) -> Array:
        """The mean after `steps` frames. Acts along the first axis."""
        if self.is_identity or steps == 0:
            return mean
        if self._is_stepwise:
            return _stepwise(self._given, mean, steps)
        return np.asarray(self.power(steps) @ mean if self.is_matrix else self.power(steps) * mean)

    def move_variance(self, variance: Array, steps: float) -> Array:
        """The variances of independent entries after `steps` frames, with no process noise."""
        if self.is_identity or steps == 0:
            return variance
        if self._is_stepwise:
            return _stepwise(abs(self._given) ** 2, variance, steps)
        gain = np.abs(self.power(steps)) ** 2
        return np.asarray(gain @ variance if self.is_matrix else gain * variance)

    def move_support(self, on: Array, steps: float) -> Array:
        """A support's mask after `steps` frames: a matrix F switches on what it mostly feeds from the support."""
        if not self.is_matrix:
            return on
        gain = np.abs(self.power(steps)) ** 2
        return np.asarray((gain / np.maximum(gain.max(axis=1, keepdims=True), 1e-300)) @ on >= 0.5)

    def drift(self, steps: float) -> float:
        """How many frames' worth of process noise is left after `steps`. For a matrix, all of them."""
        if steps in (0, 1):
            return float(steps)
        steps = min(steps, _MOST_STEPS if self._is_stepwise else self._horizon)
        keep = 1.0 if self.is_matrix else abs(self._f.item()) ** 2
        return float(steps if abs(keep - 1) < 1e-9 else (1 - keep**steps) / (1 - keep))

    def move_covariance(self, covariance: Array, process: Array, steps: float) -> Array:
        """P ← F P Fᴴ + Q, `steps` times over. Q is a matrix, or its diagonal."""
        if steps == 0:
            return covariance
        if not self.is_matrix:
            moved = abs(self.power(steps).item()) ** 2 * covariance
            noise = self.drift(steps) * process
            return plus_diagonal(moved, noise) if noise.ndim == 1 else moved + noise
        f = self._f
        noise = np.diag(process) if process.ndim == 1 else process
        whole, part = divmod(steps if steps <= 1 else min(steps, self._horizon), 1)
        if part:
            partial = self.power(part)
            covariance = partial @ covariance @ partial.conj().T + part * noise
        while True:  # by doubling: (f, noise) spans 1, 2, 4, ... frames
            if whole % 2:
                covariance = f @ covariance @ f.conj().T + noise
            whole //= 2
            if not whole:
                return np.asarray((covariance + covariance.conj().T) / 2)
            f, noise = f @ f, f @ noise @ f.conj().T + noise

    @cached_property
    def _f(self) -> Array:
        return np.asarray(self._given.toarray() if is_sparse(self._given) else self._given)

    @cached_property
    def _horizon(self) -> int:
        if not self.is_matrix:
            size = abs(self._f.item())
            limit = math.log(_LARGEST_GROWTH) / math.log(size) if size > 1 else math.inf
            return int(max(min(limit, _LONGEST_GAP), 1))
        horizon = 1
        f = self._f @ self._f
        while horizon < _LONGEST_GAP and np.abs(f).max(initial=0) <= _LARGEST_GROWTH:
            horizon = 2 * horizon
            f = f @ f
        return horizon


def _stepwise(f: MatrixLike, values: Array, steps: float) -> Array:
    whole, part = divmod(min(steps, _MOST_STEPS), 1)
    most = _LARGEST_GROWTH * np.abs(values).max()
    for _ in range(int(whole)):
        if np.abs(values := f @ values).max() > most:
            break
    return np.asarray(values + part * (f @ values - values) if part else values)
