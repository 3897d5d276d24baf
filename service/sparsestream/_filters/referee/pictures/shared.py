"""What a whole frame shares: a detector's offset, and a lamp's gain. Each is fitted to the frame's innovation."""

import math

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._operators.hadamard import Patterns
from sparsestream._operators.mixed import Mixed
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy, robust_variance

_TAILS = 25.0  # a Student-t's degrees of freedom, so that a wild reading counts for little
_OFFSET, _SLOPE, _DARK = 3.0, 4.0, 5.0  # deviations beyond which each is taken to be real
_FEWEST = 24  # readings, to show a dark level
_DARK_RATE = 0.5  # of the way to what a frame shows of a dark level
_KNEE = 0.02  # of a picture's spectrum
_LEAST_UNEVEN = 1e-6  # of an offset's energy, which no flat picture gives
_EXPLAINED = 0.5  # the most of the innovation that a gain may leave
_PREDICTED = 0.02  # and of the readings
_AGREEMENT = 8.0  # nats by which the readings must bear it out, with none counting for much
_WIDEST_SWING = 10.0  # the factor by which it may change in a frame


def gain_step(scan: Scan, readings: Array, innovation: Array, variance: Array, is_known: Array | None) -> float:
    """The factor by which the whole picture has brightened. It is 1, unless both the mean and the detail say so.

    Only the places that `is_known` marks as read before count, as a guess at the others may be too faint.
    """
    if is_known is not None and not is_known.all():
        readings, innovation = ((is_known * each.T).T for each in (readings, innovation))
    missed, size = energy(innovation), energy(readings)
    along = float(np.vdot(readings, innovation).real)
    left = missed - along**2 / size if size else missed  # of the prediction, once the readings are scaled to fit it
    if not (left < min(_EXPLAINED * missed, _PREDICTED * (size - 2 * along + missed)) and along < size):
        return 1.0
    gain = size / (size - along)
    before, after = (scan.power(each) / variance for each in (innovation, innovation - along / size * readings))
    if not (before.any() and 1 / _WIDEST_SWING < gain < _WIDEST_SWING):
        return 1.0
    usual = robust_variance(after[before > 0]) + 1e-30
    saved = np.clip(np.log((usual + before / 2) / (usual + after / 2)), -2, 2)
    return gain if 1.5 * saved.sum() > _AGREEMENT else 1.0


def without_dark_level(scan: Mixed, readings: Array, predicted: Array, dark: float) -> tuple[Array, float]:
    """The readings of one's own masks, and the dark level. That shows only as far as the masks differ in their sums."""
    even = scan.scaled(np.ones(len(readings), readings.dtype))
    uneven = scan.detail(even)
    if len(readings) >= _FEWEST and (size := energy(uneven)) > _LEAST_UNEVEN * len(even) / scan.scale**2:
        detail = scan.detail(readings - dark * even - predicted)
        step = float(np.vdot(uneven, detail).real) / size
        doubt = _DARK**2 * energy(detail - step * uneven) / len(detail) / size
        if dark:
            dark += _DARK_RATE * step
        elif step**2 > doubt and step**2 > doubt * _picture_likeness(scan, uneven):
            dark = step
    return readings - dark * even, dark


def _picture_likeness(scan: Scan, readings: Array) -> float:
    """How much more a smooth picture gives along these readings than along most, as under a projector's rays."""
    spectrum, back = scan.grid.spectrum(_KNEE), scan.adjoint(readings)
    smoothed = scan.grid.filter(spectrum, np.ones(back.shape, np.float32))(back - back.mean())
    return float(np.vdot(back, smoothed).real / energy(readings) / scan.expected(spectrum)[0])


def without_offset(
    scan: Patterns, readings: Array, picture: Array, variance: Array, dark: float
) -> tuple[Array, float]:
    """The readings of 0/1 patterns as those of `scan.signed()`, whose `variance` is given, and the dark level.

    All of them share an offset: half the light, which drifts with the lamp, and the dark level. It is fitted by
    generalised least squares, as a line through the frame. The all-on pattern tells light from dark.
    The first pixel is on in every pattern, so it looks like an offset, and is taken from its neighbours.
    """
    others, offset = np.flatnonzero(scan.rows), np.zeros(len(readings), readings.dtype)
    if len(others):
        innovation = (readings - scan.signed().forward(picture)[: len(readings)])[others]
        squares = np.abs(innovation - np.median(innovation.real)) ** 2
        variance = variance[others] * max(robust_variance(squares / variance[others]), 1e-12)
        weights = 1 / (variance + squares / _TAILS)
        times = np.arange(len(readings)) - np.average(others, weights=weights)
        level, precision = np.average(innovation, weights=weights), float(weights @ times[others] ** 2)
        slope = weights @ (times[others] * innovation) / (precision + 1e-30)
        is_real = scan.lacks_all_on or abs(level) ** 2 * weights.sum() > _OFFSET**2 or dark != 0
        if picture.size > 1:
            level += (picture[0, 0] - picture[:2, :2].ravel()[1:].mean()) / math.sqrt(picture.size)
        offset = is_real * level + (abs(slope) ** 2 * precision > _SLOPE**2) * slope * times
    if scan.lacks_all_on:
        return np.append(readings - offset, np.mean(offset) - dark).astype(readings.dtype), dark
    return (readings - offset).astype(readings.dtype), 2 * float(np.mean(offset).real)
