"""The Gaussian half of expectation propagation.

Give each coefficient of y = A c + v an independent Gaussian prior, its *site*. A coefficient's
*cavity* is what y and all the other sites say about it. Three solvers compute the same thing,
each the cheapest for some shape of A.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.linalg import energy, log_determinant, plus_diagonal, whitener

_EXACT_BUDGET = 2e8  # multiplications in a sweep
_WIDEST = 1e12  # cavity over site variance, for a coefficient that nothing measures


class Cavities(NamedTuple):
    mean: Array
    variance: Array
    residual: Array
    """y - A c, at the posterior mean."""
    freedom: float
    """The degrees of freedom left in the residual: |residual|² / freedom estimates the noise."""
    cost: float
    """log det C + eᴴ C⁻¹ e, for the error e = y - A site_mean and its covariance C."""


class Solver(ABC):
    def __init__(self, a: Array, y: Array) -> None:
        self.a, self.y = a, y

    @abstractmethod
    def __call__(self, site_mean: Array, site_variance: Array, noise: float) -> Cavities: ...

    def pooled(self, variance: Array) -> Array:
        """The nearest variances that its sites can have."""
        return variance


def cavity_solver(a: Matrix, y: Array) -> Solver:
    m, n = a.shape
    if n <= m:
        return Narrow(a.matrix, y)
    return Wide(a.matrix, y) if m * m * n <= _EXACT_BUDGET else Isotropic(a, y)


class Narrow(Solver):
    """For few coefficients: inverts their N×N precision."""

    def __init__(self, a: Array, y: Array) -> None:
        super().__init__(a, y)
        self._gram = a.conj().T @ a

    def __call__(self, site_mean: Array, site_variance: Array, noise: float) -> Cavities:
        white = whitener(narrow_precision(self._gram, site_variance, noise))
        return Cavities(*narrow_cavities(white, self.a, self.y, site_mean, site_variance, noise))


class Wide(Solver):
    """For few measurements: inverts their M×M covariance."""

    def __call__(self, site_mean: Array, site_variance: Array, noise: float) -> Cavities:
        scaled = self.a * np.sqrt(site_variance)
        white = whitener(plus_diagonal(scaled @ scaled.conj().T, noise))
        error = white @ (self.y - self.a @ site_mean)
        mean, variance = _from_whitened(white @ self.a, error, site_mean, site_variance)
        cost = log_determinant(white) + energy(error)
        return Cavities(mean, variance, noise * (error @ white.conj()), noise * energy(white), cost)


class Isotropic(Solver):
    """For a large A: with unit columns and one variance for all sites, a sweep needs only products with A.

    This is vector approximate message passing (Rangan, Schniter and Fletcher).
    """

    def __init__(self, a: Matrix, y: Array) -> None:
        self._map = a.with_unit_columns
        self._energy = a.column_energy + 1e-30 * a.gain
        super().__init__(self._map.matrix, y)

    def pooled(self, variance: Array) -> Array:
        return np.asarray(np.mean(variance * self._energy) / self._energy)

    def __call__(self, site_mean: Array, site_variance: Array, noise: float) -> Cavities:
        (gains, axes), site = self._map.row_spectrum, float(site_variance[0] * self._energy[0])
        site_mean = site_mean * np.sqrt(self._energy)
        spread = site * gains + noise
        error = (self.y - self.a @ site_mean) @ axes.conj()
        solved = axes @ (error / spread)
        precision = float(np.sum(gains / spread)) / len(site_mean)
        variance = np.full(len(site_mean), max(1 / precision - site, site / _WIDEST))
        cost = float(np.sum(np.log(spread) + np.abs(error) ** 2 / spread))
        mean = site_mean + self._map.adjoint(solved) / precision
        return Cavities(
            mean / np.sqrt(self._energy), variance / self._energy, noise * solved, float(np.sum(noise / spread)), cost
        )


@kernel
def narrow_precision(gram: Array, site_variance: Array, noise: float) -> Array:
    precision = np.empty_like(gram)
    for i in range(len(gram)):
        for j in range(len(gram)):
            precision[i, j] = gram[i, j] * (1 / noise)
        precision[i, i] += 1 / site_variance[i]
    return precision


@kernel
def narrow_cavities(
    white: Array, a: Array, y: Array, site_mean: Array, site_variance: Array, noise: float
) -> tuple[Array, Array, Array, float, float]:
    m, n = a.shape
    residual = y.copy()
    backprojected = np.zeros(n, y.dtype)
    for row in range(m):
        for i in range(n):
            residual[row] -= a[row, i] * site_mean[i]
        for i in range(n):
            backprojected[i] += np.conj(a[row, i]) * residual[row]
    shift = np.zeros(n, y.dtype)
    posterior = np.zeros(n)
    for k in range(n):
        along = 0.0
        for i in range(k + 1):
            along += white[k, i] * backprojected[i] * (1 / noise)
        for i in range(k + 1):
            shift[i] += np.conj(white[k, i]) * along
            posterior[i] += abs2(white[k, i])
    freedom, cost = float(m), m * np.log(noise)
    for row in range(m):
        for i in range(n):
            residual[row] -= a[row, i] * shift[i]
        cost += abs2(residual[row]) / noise
    mean, variance = np.empty_like(site_mean), np.empty(n)
    for i in range(n):
        determined = max(1 - posterior[i] / site_variance[i], 1 / _WIDEST)
        mean[i], variance[i] = site_mean[i] + shift[i] * (1 / determined), posterior[i] / determined
        freedom -= determined
        cost += np.log(site_variance[i] / abs2(white[i, i])) + abs2(shift[i]) / site_variance[i]
    return mean, variance, residual, freedom, cost


@kernel
def _from_whitened(a: Array, error: Array, site_mean: Array, site_variance: Array) -> tuple[Array, Array]:
    mean, variance = np.zeros_like(site_mean), np.zeros(len(site_mean))
    for row in range(len(a)):
        for i in range(len(mean)):
            mean[i] += np.conj(a[row, i]) * error[row]
            variance[i] += abs2(a[row, i])
    for i in range(len(mean)):
        total = 1 / max(variance[i], 1 / (_WIDEST * site_variance[i]))
        mean[i] = site_mean[i] + mean[i] * total
        variance[i] = max(total - site_variance[i], site_variance[i] / _WIDEST)
    return mean, variance
