"""Fits a power law to the coefficients' variances: the usual shape of a smooth, compressible signal."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.base import Readings
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import energy, log_weight

_SLOPES = (1.0, 2.0, 3.0, 4.0)
_CONVINCING = 4.0  # nats over a flat spectrum
_MOST_ROWS = 256
_RATIOS = 10.0 ** np.arange(-13, 0.1, 0.5)  # noise over a frame's power


class Spectrum(NamedTuple):
    variance: Array
    noise: float
    log_evidence: float


def fit_spectrum(readings: Readings, frequency: Array) -> Spectrum:
    """The likeliest law. It is flat unless the coefficients plainly fall with their frequency."""
    a, y = readings.a.matrix[:_MOST_ROWS], readings.y[:_MOST_ROWS]
    flat = best = _fit(a, y, readings.unit, readings.stated_noise)
    for slope in _SLOPES:
        fit = _fit(a, y, frequency**-slope, readings.stated_noise)
        if fit.log_evidence < best.log_evidence:
            break
        best = fit
    return best if best.log_evidence > flat.log_evidence + _CONVINCING else flat


def _fit(a: Array, y: Array, shape: Array, stated_noise: float) -> Spectrum:
    """Maximise the evidence over the noise and the level. One eigendecomposition serves them all."""
    power = energy(y) / len(y)
    noises = power * _RATIOS if math.isnan(stated_noise) else np.array([stated_noise])
    gains, axes = np.linalg.eigh((a * shape) @ a.conj().T)
    gains, seen = np.maximum(gains, 1e-15 * gains[-1]), np.abs(y @ axes.conj()) ** 2
    level = np.full((len(noises), 1), np.median(seen / gains) + 1e-30 * power / gains[-1])
    for _ in range(12):  # MacKay's fixed point
        spread = level * gains + noises[:, None]
        ratio = np.sum(gains * seen / spread**2, axis=1) / np.sum(gains / spread, axis=1)
        level *= np.maximum(ratio, 0.01)[:, None]
    spread = level * gains + noises[:, None]
    cost = log_weight(y.dtype) * np.sum(np.log(spread) + seen / spread, axis=1)
    # Noise and the finest detail look alike. Of the levels that fit as well as the best, take the highest.
    best = np.flatnonzero(cost - cost.min() <= 0.5)[-1]
    return Spectrum(level[best, 0] * shape, float(noises[best]), float(-cost[best]))
