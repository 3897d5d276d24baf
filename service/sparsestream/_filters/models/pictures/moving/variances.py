"""The filter's variances, which are diagonal on the grid, and how their levels are learnt.

A coefficient's error has three sources: it was never measured, it has changed since, and its readings were noisy. Each
is kept as a multiple of its own level, so the levels can be learnt without spoiling what is kept. They are fitted to
the recent innovations by maximum likelihood (Fisher scoring for variance components).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from sparsestream._filters.models.pictures.moving import hyperparameters as h
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import Grid, Scan
from sparsestream._solvers.linalg import robust_variance

PICTURE, CHANGE, NOISE = slice(0, 2), 2, 3  # places among the levels
_JITTER = 1e-9 * np.eye(4)


class Errors(NamedTuple):
    """On the grid."""

    unseen: Array
    """The share of the picture's own variance that is left."""
    age: Array
    """In frames' worth of change."""
    noisy: Array
    """In multiples of the noise's variance."""

    def after(self, gain: Array, coverage: Array, is_new: bool) -> "Errors":
        """After an update with this Kalman gain. Readings that repeat the last frame's show nothing unseen."""
        left = (1 - gain) ** 2
        noisy = self.noisy * left + gain**2 / np.maximum(coverage, 1)
        return Errors(self.unseen * left if is_new else self.unseen, self.age * left, noisy)


class Levels(NamedTuple):
    values: Array
    """Of the picture's two laws, a pixel's change in one frame, and the noise."""
    information: Array
    score: Array
    """With `information`, the fading normal equations of the fit."""
    floor: float = math.inf
    """The least noise lately that would explain all of the innovations that were expected to be smallest."""
    knows_change: bool = False
    """Whether anything has been read twice."""

    @classmethod
    def unknown(cls) -> "Levels":
        return cls(np.insert(h.FIRST_LEVELS, CHANGE, h.FIRST_CHANGE), np.zeros((4, 4)), np.zeros(4))

    @property
    def change(self) -> float:
        return float(self.values[CHANGE])

    @property
    def noise(self) -> float:
        return float(self.values[NOISE])

    def rescaled(self, size: float) -> "Levels":
        return self._replace(
            values=self.values / size**2,
            information=self.information * size**4,
            score=self.score * size**2,
            floor=self.floor / size**2,
        )

    def after(self, power: Array, design: Array, change: float, noise: float, most_noise: float) -> "Levels":
        """`power` is each innovation's, and should be near `values @ design`. A level that is NaN is to be learnt."""
        every = -(-len(power) // h.MOST_READINGS) | 1
        power, design = power[::every], design[:, ::every]
        stated = np.maximum([math.nan, math.nan, change, noise], 1e-11)
        is_stated = ~np.isnan(stated)
        values = np.where(is_stated, stated, self.values)

        knows_change = self.knows_change or np.mean(design[0] == 0) > h.REREAD
        is_stated[CHANGE] |= not knows_change

        # With a low gain, change looks like noise, which would lower the gain further. So the noise is bracketed.
        signal = values[:NOISE] @ design[:NOISE]
        quietest = signal <= np.partition(signal, len(signal) // 3)[len(signal) // 3]
        # Motion spoils a few readings far more than most, and a median leaves those out.
        quiet = min(float(power[quietest].mean()), h.MEDIAN_MARGIN * robust_variance(power[quietest]))
        quiet /= float(design[NOISE, quietest].mean())
        floor = max(min(h.FLOOR_GROWTH * self.floor, quiet), 1e-10)
        most = floor if self.score.any() else h.FIRST_NOISE * floor
        most = max(min(most, most_noise), 1e-11)
        least = min(h.LEAST_NOISE * floor, most)

        for scoring in range(h.SCORINGS if self.score.any() else h.FIRST_SCORINGS):
            expected = values @ design + 1e-30
            ratio, weighted = power / expected, design / expected
            heaviest = h.HEAVIEST * (1 if scoring else max(float(np.mean(np.minimum(ratio, 1e3))), 1))
            information = h.LEVEL_MEMORY * self.information + weighted @ weighted.T
            score = h.LEVEL_MEMORY * self.score + weighted @ np.minimum(ratio, heaviest)
            values = _solved(information, score, values, is_stated)
            if not (is_stated[NOISE] or least <= values[NOISE] <= most):
                values[NOISE] = min(max(values[NOISE], least), most)
                values = _solved(information, score, values, is_stated | (np.arange(4) == NOISE))
        return Levels(values, information, score, floor, bool(knows_change))


def _solved(information: Array, score: Array, before: Array, is_stated: Array) -> Array:
    """Non-negative. A level that the readings say nothing of stays as it was, and none falls too far to return."""
    hold = np.where(is_stated, 1e9, 1e-3) * information.diagonal() + 1e-6 / max(before.max(), 1) ** 2
    scale = np.sqrt(information.diagonal() + hold)
    upper, _ = dpotrf((information + np.diag(hold)) / (scale[:, None] * scale) + _JITTER)
    values = nnls(upper, dtrtrs(upper, (score + hold * before) / scale, trans=1)[0])[0] / scale
    values = np.maximum(values, np.array([h.LEVEL_KEEP, h.LEVEL_KEEP, h.CHANGE_KEEP, h.LEVEL_KEEP]) * before)
    values[PICTURE] = np.maximum(values[PICTURE], h.LEAST_LAW * values[PICTURE].sum())
    values[CHANGE] = max(values[CHANGE], h.LEAST_CHANGE * values[NOISE])
    return np.where(is_stated, before, np.maximum(values, 1e-11))


def laws_of(scan: Scan) -> Array:
    """(3, H, W): the picture's two spectra and the change's, each with a mean of 1."""
    return _laws(type(scan.grid), scan.grid.roughness.shape, (*h.PICTURE_LAWS, h.CHANGE_LAW))


@functools.lru_cache(maxsize=16)
def _laws(grid: type[Grid], shape: tuple[int, int], laws: tuple[tuple[float, float], ...]) -> Array:
    radius = np.hypot(*grid.frequencies(shape))
    spectra = np.array([(1 + (radius / knee) ** 2) ** -decay for knee, decay in laws])
    return np.asarray(spectra / spectra.mean(axis=(1, 2), keepdims=True), np.float32)


def design_of(scan: Scan, errors: Errors, is_new: bool) -> Array:
    """(4, readings): what each level adds to the variance of each reading's innovation."""
    laws = laws_of(scan)
    steep, broad = laws[PICTURE] * (errors.unseen * (errors.unseen > h.NEW) * is_new)
    steep[0, 0] *= 1e6  # the mean may be any multiple of the detail
    design = np.array([scan.expected(part) for part in (steep, broad, laws[CHANGE] * errors.age, errors.noisy)], float)
    design[NOISE] += 1
    return design


def on_grid(scan: Scan, errors: Errors, levels: Levels) -> tuple[Array, Array]:
    """Each coefficient's variance: for what is unseen, and for the rest."""
    laws = laws_of(scan)
    steep, broad, change, noise = levels.values.astype(np.float32)
    return errors.unseen * (steep * laws[0] + broad * laws[1]), errors.age * (change * laws[2]) + noise * errors.noisy
