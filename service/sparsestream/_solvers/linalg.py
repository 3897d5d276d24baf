"""Cholesky factors of covariances that may be singular: by LAPACK, and as kernels for other kernels to call."""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from sparsestream._compiled import abs2, kernel
from sparsestream._model.arrays import Array

_BLOCK = 80
_SMALLEST_PIVOT = 1e-15  # of the diagonal: anything smaller is rounding error


def energy(values: Array) -> float:
    """The squared norm, Σ|values|²."""
    return float(np.vdot(values, values).real)


@kernel
def sum_of_squares(values: Array) -> float:
    """`energy` of a vector, for other kernels."""
    total = 0.0
    for value in values:
        total += abs2(value)
    return total


def robust_variance(squares: Array, is_complex: bool = False) -> float:
    """The mean of the squares of Gaussian numbers, from their median, which a few wild ones do not move."""
    middle = float(np.partition(squares, len(squares) // 2)[len(squares) // 2])
    return middle / (math.log(2) if is_complex else 0.455)  # the medians of χ²/2 with 2 degrees, and of χ² with 1


def log_weight(dtype: np.dtype) -> float:
    """The w in a Gaussian's log density, −w (log variance + |error|² / variance) + constant: ½ if real, else 1."""
    return 1.0 if dtype.kind == "c" else 0.5


def whitener(covariance: Array) -> Array:
    """The lower-triangular W with W C Wᴴ = I. Large matrices are split, so that no call holds the GIL for long."""
    n = len(covariance)
    if n <= _BLOCK:
        return _small_whitener(covariance)
    half = n // 2
    out = np.zeros_like(covariance)
    out[:half, :half] = top = whitener(covariance[:half, :half])
    off_diagonal = covariance[half:, :half] @ top.conj().T
    schur = covariance[half:, half:] - off_diagonal @ off_diagonal.conj().T
    floor = _SMALLEST_PIVOT * covariance.diagonal()[half:].real
    np.fill_diagonal(schur, np.maximum(schur.diagonal().real, floor))
    out[half:, half:] = bottom = whitener(schur)
    out[half:, :half] = -bottom @ (off_diagonal @ top)
    return out


def _small_whitener(covariance: Array) -> Array:
    if len(covariance):
        potrf, trtri = get_lapack_funcs(("potrf", "trtri"), dtype=covariance.dtype)
        upper, failed = potrf(covariance.T)  # in Fortran's order, this is Lᵀ
        if not failed and (upper.diagonal().real ** 2 > _SMALLEST_PIVOT * covariance.diagonal().real).all():
            return np.asarray(trtri(upper, overwrite_c=True)[0].T)
    return invert_lower(cholesky(np.ascontiguousarray(covariance)))


def log_determinant(white: Array) -> float:
    """log det C, from its whitener."""
    return float(-2 * np.log(white.diagonal().real).sum())


def log_binomial(n: int, count: float) -> float:
    """The nats that it takes to name `count` of n things."""
    return math.lgamma(n + 1) - math.lgamma(count + 1) - math.lgamma(max(n - count, 0) + 1)


def ridge_fit(a: Array, y: Array, variance: Array, noise: float) -> tuple[Array, float]:
    """The mean of independent coefficients with these variances, given y, and the degrees of freedom that it leaves.

    It factors a matrix of the smaller of A's sides.
    """
    (m, n), deviation = a.shape, np.sqrt(variance)
    scaled = a * deviation
    if m <= n:
        white = whitener(plus_diagonal(scaled @ scaled.conj().T, noise))
        return deviation * ((white @ y) @ white.conj() @ scaled.conj()), noise * energy(white)
    white = whitener(plus_diagonal(scaled.conj().T @ scaled, noise))
    return deviation * ((white @ (y @ scaled.conj())) @ white.conj()), m - n + noise * energy(white)


def plus_diagonal(matrix: Array, values: Array | float) -> Array:
    """Add `values` to the diagonal in place, and return the matrix. The caller must own it."""
    matrix.flat[:: len(matrix) + 1] += values
    return matrix


@kernel
def cholesky(matrix: Array) -> Array:
    """The lower-triangular L with L Lᴴ = matrix, which may be singular."""
    lower = np.zeros_like(matrix)
    for i in range(len(matrix)):
        row = lower[i]
        for j in range(i + 1):
            other = lower[j]
            rest = matrix[i, j]
            for k in range(j):
                rest -= row[k] * np.conj(other[k])
            if j == i:
                row[i] = np.sqrt(max(rest.real, _SMALLEST_PIVOT * matrix[i, i].real, 0.0))
            elif abs2(other[j]) > 0:
                row[j] = rest * (1 / other[j].real)
    return lower


@kernel
def invert_lower(lower: Array) -> Array:
    """The inverse of a Cholesky factor, by forward substitution."""
    inverse = np.zeros_like(lower)
    for i in range(len(lower)):
        row = inverse[i]
        scale = 1 / lower[i, i].real
        for k in range(i):
            other = inverse[k]
            factor = lower[i, k] * scale
            for j in range(k + 1):
                row[j] -= factor * other[j]
        row[i] = scale
    return inverse
