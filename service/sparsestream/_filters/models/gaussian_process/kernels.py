"""The space in which a Gaussian process is tracked, and the kernels K_j of which its covariances are sums.

They are white in the columns' units, white in the signal's, squared exponentials an octave apart in length, and
constant. A long signal is held by its lowest cosines, along which those kernels are nearly diagonal.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._operators.basis import Basis
from sparsestream._operators.dct import lowest_cosines
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.linalg import plus_diagonal

# The cost of a frame grows as the square of the state's size, which these bound.
LONGEST_EXACT = 512  # coefficients
COSINES = 128  # that stand for a longer signal
_MOST_LENGTHS = 7


class View(NamedTuple):
    """What a matrix sees of the state. One with more rows than that has entries is reduced by its QR factors."""

    a: Array  # (R, K)
    axes: Array | None  # (M, R): the Q of that reduction
    smooth_grams: Array  # (J − 1, R, R)

    def grams(self, white: Array) -> Array:
        """(J, R, R): each A K_j Aᴴ, for this diagonal of the white kernel."""
        return np.concatenate([((self.a * white) @ self.a.conj().T)[None], self.smooth_grams])

    def innovation(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """In the reduced rows, and the part of y that those leave out."""
        if self.axes is None:
            return y - self.a @ mean, y[:0]
        inside = y @ self.axes.conj()
        return inside - self.a @ mean, y - self.axes @ inside


class Kernels:
    """Its arrays are made when first needed, as most sparse streams never run this model."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self.is_exact = basis.size <= LONGEST_EXACT
        halvings = max(basis.shape) / 2.0 ** np.arange(1, 1 + _MOST_LENGTHS)
        self.lengths = np.r_[0, 0, halvings[halvings >= 1][::-1], math.inf]
        """In entries of the signal."""

    def view(self, matrix: Matrix) -> View:
        def make() -> View:
            a, axes = self.state_of(matrix.matrix), None
            if a.shape[0] > a.shape[1]:
                axes, a = np.linalg.qr(a)
            return View(a, axes, a @ self.smooth @ a.conj().T)

        return matrix.derived("gaussian process", make)

    def white(self, unit: Array) -> Array:
        """The white kernel's diagonal, which follows the columns' units."""
        return unit / np.median(unit) if self.is_exact else np.ones(COSINES)

    def sum(self, scales: Array, white: Array) -> Array:
        return plus_diagonal(np.tensordot(scales[1:], self.smooth, 1), scales[0] * white)

    def sizes(self, white: Array) -> Array:
        """The variance that each kernel gives an average entry."""
        return np.asarray(np.r_[white.sum(), np.trace(self.smooth, axis1=1, axis2=2)] / self._basis.size)

    def state_of(self, coefficients: Array) -> Array:
        return coefficients if self.is_exact else coefficients @ self._cosines.T

    def coefficients_of(self, state: Array) -> Array:
        return state if self.is_exact else state @ self._cosines

    def covariance_of(self, variance: Array) -> Array:
        """The state's, for independent coefficients."""
        return np.diag(variance) if self.is_exact else (self._cosines * variance) @ self._cosines.T

    def variance_of(self, covariance: Array) -> Array:
        """Each coefficient's."""
        if self.is_exact:
            return covariance.diagonal().real.copy()
        return np.asarray(np.einsum("ki,ki->i", covariance.real @ self._cosines, self._cosines))

    @functools.cached_property
    def smooth(self) -> Array:
        """(J − 1, K, K): all but the first."""
        basis, lengths = self._basis, self.lengths[1:]
        if self.is_exact:
            kernels = _squared_exponentials(basis.shape, tuple(lengths))
            return kernels if basis.is_identity else basis.analyse(basis.analyse(kernels).mT)
        frequency = lowest_cosines(basis.shape, COSINES)[1]
        spectra = np.exp(-0.5 * np.outer(np.minimum(lengths, 1e9), frequency) ** 2)
        return np.array([np.diag(each * basis.size / each.sum()) for each in spectra])

    @functools.cached_property
    def _cosines(self) -> Array:
        return self._basis.analyse(lowest_cosines(self._basis.shape, COSINES)[0])


@functools.lru_cache(maxsize=8)
def _squared_exponentials(shape: tuple[int, ...], lengths: tuple[float, ...]) -> Array:
    places = np.indices(shape).reshape(len(shape), -1)
    squared_distance = np.sum((places[:, :, None] - places[:, None]) ** 2, axis=0)
    kernels = np.exp(-0.5 * squared_distance / (np.array(lengths)[:, None, None] ** 2 + 1e-9))
    return np.where(kernels > 1e-30, kernels, 0)  # subnormal numbers are slow
