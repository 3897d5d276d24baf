"""The Kalman filter of `autoregression`. Every array has a first axis of neighbourhoods."""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import cholesky, invert_lower

LAG_RATE = 0.7  # ρ
_LARGEST_VARIANCE = 1e8  # past which an update would lose its precision


class Dynamics(NamedTuple):
    transition: Array
    """Of (z, m). Its upper half is W."""
    drive: Array
    """b, of shape (neighbourhoods, inputs, nodes)."""
    process: Array
    white: Array


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


class Correction(NamedTuple):
    """What an update found. All of it is 0 for the nodes that were not read."""

    precision: Array
    """The inverse of the innovation's covariance."""
    weighted: Array
    """The innovation times that."""
    gain: Array
    """Transposed."""
    tally: Array
    """The number of readings, and the innovation's energy in its own deviations."""


def with_lag(weights: Array) -> Array:
    """The transition whose upper half is `weights`."""
    n = weights.shape[1]
    lag = LAG_RATE * np.eye(n, 2 * n) + (1 - LAG_RATE) * np.eye(n, 2 * n, n)
    return np.concatenate([weights, np.broadcast_to(lag, weights.shape)], axis=1)


def equicorrelated(correlation: Array, n: int) -> Array:
    shared = correlation[:, None, None]
    return np.asarray(shared + (1 - shared) * np.eye(n))


def moved(before: Gaussian, dynamics: Dynamics, inputs: Array) -> Gaussian:
    mean, covariance, largest = _moved(*before, *dynamics[:3], inputs)
    return Gaussian(mean, covariance) if largest <= _LARGEST_VARIANCE else _bounded(mean, covariance)


def leapt(before: Gaussian, dynamics: Dynamics, steps: int) -> Gaussian:
    """After many steps with no input, by doubling. It stops short where growth has left nothing to predict."""
    (mean, covariance), f, n = before, dynamics.transition, dynamics.white.shape[1]
    noise = np.pad(dynamics.process, [(0, 0), *[(0, f.shape[1] - n)] * 2])
    steps = min(steps, 2**16 - 1)
    while steps:
        if steps & 1:
            mean, covariance = (f @ mean[..., None])[..., 0], f @ covariance @ f.mT + noise
        steps >>= 1
        if np.abs(doubled := f @ f).max() < 100:
            f, noise = doubled, f @ noise @ f.mT + noise
    return _bounded(mean, (covariance + covariance.mT) / 2)


def corrected(prior: Gaussian, z: Array, noise: Array) -> tuple[Gaussian, Correction, Array, Array]:
    """`z` measures the state's first entries. Also gives each one's mean and variance, given all the others."""
    mean, covariance, guess, variance, *correction = _corrected(*prior, z, noise)
    return Gaussian(mean, covariance), Correction(*correction), guess, variance


def _bounded(mean: Array, covariance: Array) -> Gaussian:
    shrinking = np.sqrt(_LARGEST_VARIANCE / np.maximum(covariance.diagonal(0, 1, 2), _LARGEST_VARIANCE))
    covariance = covariance * outer(shrinking)
    diagonal(covariance)[:] *= 1 + 1e-6
    return Gaussian(mean * shrinking, covariance)


@kernel
def _moved(
    mean: Array, covariance: Array, f: Array, drive: Array, process: Array, inputs: Array
) -> tuple[Array, Array, float]:
    """F P Fᵀ + Q, at under half the cost, as the lower half of F is known. Also gives the largest variance."""
    n, new, old, largest = process.shape[1], LAG_RATE, 1 - LAG_RATE, 0.0
    moved_mean, moved = np.empty_like(mean), np.empty_like(covariance)
    for g in range(len(mean)):
        w, p, out = f[g, :n], covariance[g], moved[g]
        np.dot(f[g], mean[g], moved_mean[g])
        wp = w @ p
        wpw = wp @ w.T
        for i in range(n):
            for k in range(drive.shape[1]):
                moved_mean[g, i] += drive[g, k, i] * inputs[g, k, i]
            for j in range(n):
                out[i, j] = (wpw[i, j] + wpw[j, i]) / 2 + process[g, i, j]
            largest = max(largest, out[i, i])
        for i in range(len(p) - n):
            upper, lower, left, right = out[i, n:], out[n + i, n:], wp[i, :n], wp[i, n:]
            zz, zm, mz, mm = p[i, :n], p[i, n:], p[n + i, :n], p[n + i, n:]
            for j in range(n):
                upper[j] = new * left[j] + old * right[j]
            for j in range(n):
                lower[j] = new * new * zz[j] + new * old * (zm[j] + mz[j]) + old * old * mm[j]
        for i in range(len(p) - n):
            for j in range(n):
                out[n + i, j] = out[j, n + i]
    return moved_mean, moved, largest


@kernel
def _corrected(mean: Array, covariance: Array, z: Array, noise: Array) -> tuple[Array, ...]:
    (groups, n), size = z.shape, mean.shape[1]
    new_mean, new_covariance, guess, variance = (
        mean.copy(),
        np.empty_like(covariance),
        np.empty_like(z),
        np.empty_like(z),
    )
    precision, gain = np.zeros((groups, n, n)), np.zeros((groups, n, size))
    weighted, tally = np.zeros((groups, n)), np.zeros((2, groups))
    for g in range(groups):
        rows, white, cross = conditioned(mean[g], covariance[g], z[g], noise[g], guess[g], variance[g])
        inverse, gains = white.T @ white, white.T @ cross
        explained, before = (cross.T @ cross).ravel(), covariance[g].ravel()
        after = new_covariance[g].ravel()
        for i in range(len(after)):
            after[i] = before[i] - explained[i]
        for k, row in enumerate(rows):
            innovation = z[g, row] - mean[g, row]
            weighted[g, row] = (z[g, row] - guess[g, row]) / variance[g, row]
            tally[0, g] += 1
            tally[1, g] += innovation * weighted[g, row]
            for j in range(size):
                gain[g, row, j] = gains[k, j]
                new_mean[g, j] += gains[k, j] * innovation
            for j, other in enumerate(rows):
                precision[g, row, other] = inverse[k, j]
    return new_mean, new_covariance, guess, variance, precision, weighted, gain, tally


@kernel
def conditioned(
    mean: Array, covariance: Array, z: Array, noise: Array, guess: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Sets the `guess` and `variance` of each entry's reading, given the other readings of one neighbourhood.

    Gives the rows that were read, the whitener of their innovation, and their whitened rows of the covariance.
    """
    rows = np.flatnonzero(~np.isnan(z))
    m = len(rows)
    spread, cross, whitened = np.empty((m, m)), np.empty((m, len(mean))), np.zeros(m)
    for k, row in enumerate(rows):
        for j in range(len(mean)):
            cross[k, j] = covariance[row, j]
        for j, other in enumerate(rows):
            spread[k, j] = covariance[row, other] + (noise[row] if j == k else 0)
    white = invert_lower(cholesky(spread))
    cross = white @ cross
    for i in range(len(z)):
        guess[i], variance[i] = mean[i], covariance[i, i]
    for k in range(m):
        for j in range(k + 1):
            whitened[k] += white[k, j] * (z[rows[j]] - mean[rows[j]])
        for i in range(len(z)):
            guess[i] += cross[k, i] * whitened[k]
            variance[i] -= cross[k, i] ** 2
    for i in range(len(z)):
        variance[i] = abs(variance[i]) + noise[i]
    for j, row in enumerate(rows):
        precision = weighted = 0.0
        for k in range(j, m):
            precision += white[k, j] ** 2
            weighted += white[k, j] * whitened[k]
        guess[row], variance[row] = z[row] - weighted / precision, 1 / precision
    return rows, white, cross


def outer(vectors: Array) -> Array:
    return np.asarray(vectors[..., None] * vectors[..., None, :])


def diagonal(matrices: Array) -> Array:
    """A view that can be written to."""
    return np.asarray(np.einsum("...ii->...i", matrices))
