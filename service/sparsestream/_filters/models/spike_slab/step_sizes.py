"""How far each coefficient moves in a frame, learnt on a grid of variances.

A running average of squared steps is slow to fall and never reaches zero. A likelihood over
eleven decades does both at once, and lets a coefficient differ from the rest when it clearly does.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import log_weight

_GRID = 2.0 ** np.arange(-33, 4)
_MEMORY = 0.95
_WORST = 12.0  # nats: the most that one step can count against a variance
_STUBBORN = 60.0  # nats: the most that the whole past can
_UNLIKE = 1e-3  # prior probability that a coefficient does not share the common variance


class StepSizes(NamedTuple):
    variance: Array  # (N,): the estimate
    grid: Array
    common: Array  # log likelihood of each grid point, from all coefficients
    own: Array  # (N, grid): the same from each alone

    @classmethod
    def unknown(cls, unit: Array, amplitude: float) -> "StepSizes":
        """Before any step is seen, for coefficients of variance `amplitude` times their `unit`."""
        points = len(_GRID)
        return cls(amplitude / 10 * unit, amplitude * _GRID, np.zeros(points), np.zeros((len(unit), points)))

    def after(self, stayed: Array, moved: Array, blur: Array, drift: float, unit: Array) -> "StepSizes":
        """Learn from steps `moved`, which would have variance `blur` even if nothing had moved.

        `stayed` is the probability that each coefficient was on before and after.
        """
        witnesses = (stayed > 0.5).nonzero()[0]
        if not len(witnesses):
            return self
        common, own, log_widths = _likelihoods(
            self.grid, self.common, self.own, witnesses, stayed, moved, blur, unit, drift, log_weight(moved.dtype)
        )
        common = np.maximum(common - common.max(), -_STUBBORN)
        variance = _estimates(self.grid, np.exp(common), own, witnesses, log_widths, blur, unit, drift)
        return StepSizes(variance, self.grid, common, own)


@kernel
def _likelihoods(
    grid: Array,
    common: Array,
    own: Array,
    witnesses: Array,
    stayed: Array,
    moved: Array,
    blur: Array,
    unit: Array,
    drift: float,
    log_weight: float,
) -> tuple[Array, Array, Array]:
    """`common` and `own` after these steps, and the log of each step's variance at each grid point."""
    common = common.copy()
    own = own.copy()
    log_widths = np.empty((len(witnesses), len(grid)))
    fit = np.empty(len(grid))
    for g in range(len(grid)):
        common[g] *= _MEMORY
    for w in range(len(witnesses)):
        i = witnesses[w]
        best = -np.inf
        for g in range(len(grid)):
            width = blur[i] + drift * grid[g] * unit[i]
            log_widths[w, g] = np.log(width)
            fit[g] = -log_weight * (log_widths[w, g] + abs2(moved[i]) / width)
            best = max(best, fit[g])
        for g in range(len(grid)):
            own[i, g] = _MEMORY * own[i, g] + stayed[i] * max(fit[g] - best, -_WORST)
            common[g] += stayed[i] * max(fit[g] - best, -_WORST)
    return common, own, log_widths


@kernel
def _estimates(
    grid: Array, odds: Array, own: Array, witnesses: Array, log_widths: Array, blur: Array, unit: Array, drift: float
) -> Array:
    """The common variance, from its `odds` at each grid point. A witness's own likelihood may overrule it."""
    all_odds = shared = 0.0
    for g in range(len(grid)):
        all_odds += odds[g]
        shared += odds[g] * grid[g]
    variance = np.empty(len(unit))
    for i in range(len(unit)):
        variance[i] = unit[i] * shared / all_odds
    for w in range(len(witnesses)):
        i = witnesses[w]
        best = -np.inf
        for g in range(len(grid)):
            best = max(best, own[i, g])
        total = log_width = 0.0
        for g in range(len(grid)):
            chance = (odds[g] / all_odds + _UNLIKE) * np.exp(own[i, g] - best)
            total += chance
            log_width += chance * log_widths[w, g]
        variance[i] = max((np.exp(log_width / total) - blur[i]) / drift, grid[0] * unit[i])
    return variance
