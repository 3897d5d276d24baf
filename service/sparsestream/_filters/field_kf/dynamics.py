"""The state-space model of a neighbourhood, and its Kalman filter. Every array has a first axis of neighbourhoods.

    z_t = W (z, m)_{t-1} + b · u_t + N(0, Q),    m_t = m_{t-1} + ρ (z − m)_{t-1},    y_t = z_t + N(0, diag r).

z holds the nodes' standardised values. m lags behind it, so that z − m is a trend. u is each node's daily profile.
The random walk is the same model with z alone, and no u.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._model.arrays import Array

INPUTS = 2  # the profile at the last step, and its change since


class Dynamics(NamedTuple):
    transition: Array
    """Of (z, m). Its upper half is W."""
    drive: Array
    """b, of shape (neighbourhoods, INPUTS, nodes)."""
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
    surprise: Array
    """The innovation's energy, in its own standard deviations."""
    read: Array


def random_walk(count: int, n: int, has_trend: bool) -> Dynamics:
    weights = np.tile(np.eye(n, (1 + has_trend) * n), (count, 1, 1))
    transition = with_lag(h.PERSISTENCE * weights) if has_trend else weights
    process = h.FIRST_STEP * equicorrelated(np.full(count, h.FIRST_SHARED), n)
    return Dynamics(transition, np.zeros((count, INPUTS * has_trend, n)), process, np.full((count, n), h.FIRST_WHITE))


def with_lag(weights: Array) -> Array:
    """The transition whose upper half is `weights`."""
    n = weights.shape[1]
    lag = h.LAG_RATE * np.eye(n, 2 * n) + (1 - h.LAG_RATE) * np.eye(n, 2 * n, n)
    return np.concatenate([weights, np.broadcast_to(lag, weights.shape)], axis=1)


def equicorrelated(correlation: Array, n: int) -> Array:
    shared = correlation[:, None, None]
    return np.asarray(shared + (1 - shared) * np.eye(n))


def moved(before: Gaussian, dynamics: Dynamics, inputs: Array) -> Gaussian:
    f, n = dynamics.transition, inputs.shape[2]
    mean, covariance = times(f, before.mean), f @ before.covariance @ f.mT
    mean[:, :n] += (dynamics.drive * inputs).sum(axis=1)
    covariance[:, :n, :n] += dynamics.process
    return _bounded(mean, covariance)


def leapt(before: Gaussian, dynamics: Dynamics, steps: int) -> Gaussian:
    """After many steps with no input, by doubling. It stops short where growth has left nothing to predict."""
    (mean, covariance), f, n = before, dynamics.transition, dynamics.white.shape[1]
    noise = np.pad(dynamics.process, [(0, 0), *[(0, f.shape[1] - n)] * 2])
    steps = min(steps, 2**16 - 1)
    while steps:
        if steps & 1:
            mean, covariance = times(f, mean), f @ covariance @ f.mT + noise
        steps >>= 1
        if np.abs(doubled := f @ f).max() < 100:
            f, noise = doubled, f @ noise @ f.mT + noise
    return _bounded(mean, covariance)


def _bounded(mean: Array, covariance: Array) -> Gaussian:
    variance = covariance.diagonal(0, 1, 2)
    if variance.max() <= h.LARGEST_VARIANCE:
        return Gaussian(mean, covariance)
    shrinking = np.sqrt(h.LARGEST_VARIANCE / np.maximum(variance, h.LARGEST_VARIANCE))
    covariance = covariance * outer(shrinking)
    diagonal(covariance)[:] *= 1 + 1e-6
    return Gaussian(mean * shrinking, covariance)


def corrected(prior: Gaussian, y: Array, noise: Array) -> tuple[Gaussian, Correction]:
    """`y` measures the state's first entries, and is NaN for those not read."""
    n, read = y.shape[1], ~np.isnan(y)
    some = np.flatnonzero(read.any(axis=0))
    cross, pairs = prior.covariance[:, :, :n], read[:, some, None] & read[:, None, some]
    spread = cross[:, some[:, None], some] * pairs
    diagonal(spread)[:] += np.where(read, noise, 1)[:, some]
    precision = np.zeros((len(y), n, n))
    precision[:, some[:, None], some] = np.linalg.inv(spread) * pairs
    innovation = np.where(read, y - prior.mean[:, :n], 0)
    weighted, gain = times(precision, innovation), cross @ precision
    covariance = prior.covariance - gain @ cross.mT
    posterior = Gaussian(prior.mean + times(cross, weighted), (covariance + covariance.mT) / 2)
    return posterior, Correction(precision, weighted, gain, (weighted * innovation).sum(axis=1), read)


def left_out(posterior: Gaussian, correction: Correction, y: Array, noise: Array) -> tuple[Array, Array]:
    """The mean and variance of each node's reading, given every other reading of the frame."""
    n, read = y.shape[1], correction.read
    variance = np.abs(posterior.covariance.diagonal(0, 1, 2)[:, :n]) + noise
    np.divide(1, correction.precision.diagonal(0, 1, 2), out=variance, where=read)
    return np.where(read, y - correction.weighted * variance, posterior.mean[:, :n]), variance


def times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(matrices @ vectors[..., None])[..., 0]


def outer(vectors: Array) -> Array:
    return np.asarray(vectors[..., None] * vectors[..., None, :])


def diagonal(matrices: Array) -> Array:
    """A view that can be written to."""
    return np.asarray(np.einsum("...ii->...i", matrices))
