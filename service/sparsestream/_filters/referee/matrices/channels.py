"""Makes a frame's noise white, as the models assume: rows differ in their level, and some only repeat others."""

import functools
from typing import NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.referee.matrices.overflow import wild_readings
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.linalg import energy

_MEMORY = 0.98  # of a channel's own residuals
_QUIETEST = 0.1  # of the median channel's variance
_HEAVIEST = 20.0  # the most that one squared residual counts for, over its variance
_FEWEST = 8  # channels, and readings of each, from which levels are told
_COPIED = 1e-3  # of the readings' size: how closely those of dependent rows follow, if they were worked out too

_ones, _places = functools.lru_cache(maxsize=8)(np.ones), functools.lru_cache(maxsize=8)(np.arange)


class Channels(NamedTuple):
    """Each row's noise variance over the common one, learnt from fading sums of its residuals."""

    counts: Array = np.zeros(0)
    energy: Array = np.zeros(0)
    weights: Array | None = None
    """What evens them out. None while they differ by no more than chance."""
    frames: int = 0

    def whitened(self, measurement: Measurement, is_stated: bool) -> tuple[Matrix, Array, Array, Array]:
        """The first four fields of `Readings`. Noise that `is_stated` is even already."""
        a, y, weights = measurement.a.as_matrix, measurement.y, weights_of(measurement)
        rows = _places(len(y)) if measurement.rows is None else measurement.rows
        if self.weights is not None and not is_stated:
            even = np.append(self.weights, 1)[np.minimum(rows, len(self.weights))]
            a, y, weights = a.weighted(even), even * y, even * weights
        wild, limit = wild_readings(a, y)
        if len(wild):  # cut down to a size that is still plainly wrong, but no longer swamps the others' digits
            y = y.copy()
            y[wild] *= limit / np.abs(y[wild])
        kept = _original_rows(a, y)
        return (a, y, rows, weights) if kept is None else (a.only(kept), y[kept], rows[kept], weights[kept])

    def after(self, rows: Array, residual: Array, variance: Array, set_aside: Array) -> "Channels":
        if len(set_aside):
            rows, wild = np.r_[rows, set_aside], np.ones(len(set_aside))
            residual, variance = np.r_[residual, _HEAVIEST * wild], np.r_[variance, wild]
        levels = _ones(0) if self.weights is None else self.weights**-2
        counts, squares = summed(self.counts, self.energy, levels, rows, residual, variance)
        weights = evening(counts, squares) if is_due(self.frames) else self.weights
        return Channels(counts, squares, weights, self.frames + 1)


def is_due(frames: int) -> bool:
    """New weights cost a new matrix, so they are rare."""
    return frames % (8 if frames < 64 else 32) == 7


def weights_of(measurement: Measurement) -> Array:
    return _ones(len(measurement.y)) if measurement.weights is None else measurement.weights


def evening(counts: Array, squares: Array) -> Array | None:
    """Empirical Bayes, on the logarithms of the levels."""
    known = counts > _FEWEST / 2
    if np.count_nonzero(known) < _FEWEST:
        return None
    logs, chance = np.log(squares[known] / counts[known] + 1e-12), 2.5 / counts[known]
    logs -= np.median(logs)
    if (spread := float(np.mean(logs**2 - chance))) <= max(chance.mean(), 0.1):
        return None
    weights = np.ones(len(counts))
    weights[known] = np.maximum(np.exp(logs * spread / (spread + chance)), _QUIETEST) ** -0.5
    return weights


@kernel
def summed(
    counts: Array, squares: Array, levels: Array, rows: Array, residual: Array, variance: Array
) -> tuple[Array, Array]:
    size = len(counts)
    for row in rows:
        size = max(size, row + 1)
    new_counts, new_squares = np.zeros(size), np.zeros(size)
    for row in range(len(counts)):
        new_counts[row], new_squares[row] = counts[row], squares[row]
    for i in range(len(rows)):
        row = rows[i]
        level = levels[row] if row < len(levels) else 1.0
        new_counts[row] = _MEMORY * new_counts[row] + 1
        new_squares[row] = _MEMORY * new_squares[row] + level * min(abs2(residual[i]) / variance[i], _HEAVIEST)
    return new_counts, new_squares


def _original_rows(a: Matrix, y: Array) -> Array | None:
    """The rows that are left without those whose readings were worked out from others. None if there are no such.

    A repeated, interpolated or zero row adds no noise of its own. A model that fitted all the other readings exactly
    would predict those exactly too, and so seem to prove that there is no noise at all.
    """
    if (dependence := a.dependence) is None:
        return None
    independent, dependent, mixing = dependence
    is_copied = np.abs(y[dependent] - mixing @ y[independent]) ** 2 <= _COPIED**2 * energy(y) / len(y)
    return np.sort(np.r_[independent, dependent[~is_copied]]) if is_copied.mean() > 0.5 else None
