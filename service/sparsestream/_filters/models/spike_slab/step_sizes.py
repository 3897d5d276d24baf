"""How far each coefficient moves in a frame, learnt on a grid of variances.

A running average of squared steps is slow to fall and never reaches zero. A likelihood over
eleven decades does both at once, and lets a coefficient differ from the rest when it clearly does.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import abs2, decay, kernel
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
    own: Array  # (witnesses, grid): the same from each alone, of those that have ever been on
    row: Array  # (N,): each one's in `own`, or −1

    @classmethod
    def unknown(cls, unit: Array, amplitude: float) -> "StepSizes":
        """Before any step is seen, for coefficients of variance `amplitude` times their `unit`."""
        common, own = np.zeros(len(_GRID)), np.zeros((0, len(_GRID)))
        return cls(amplitude / 10 * unit, amplitude * _GRID, common, own, np.full(len(unit), -1))

    def after(self, stayed: Array, moved: Array, blur: Array, drift: float, unit: Array) -> "StepSizes":
        """Learn from steps `moved`, which would have variance `blur` even if nothing had moved.

        `stayed` is the probability that each coefficient was on before and after.
        """
        return StepSizes(*learnt(*self, stayed, moved, blur, unit, drift, log_weight(moved.dtype)))


@kernel
def learnt(
    variance: Array,
    grid: Array,
    common: Array,
    own: Array,
    row: Array,
    stayed: Array,
    moved: Array,
    blur: Array,
    unit: Array,
    drift: float,
    log_weight: float,
) -> tuple[Array, Array, Array, Array, Array]:
    witnesses, row, rows = np.empty(len(row), np.intp), row.copy(), len(own)
    count = 0
    for i in range(len(row)):
        if stayed[i] > 0.5:
            witnesses[count], count = i, count + 1
            if row[i] < 0:
                row[i], rows = rows, rows + 1
    if not count:
        return variance, grid, common, own, row
    before, own, common = own, np.zeros((rows, len(grid))), common.copy()
    for k in range(len(before)):
        for g in range(len(grid)):
            own[k, g] = before[k, g]
    for g in range(len(grid)):
        common[g] *= _MEMORY

    log_widths, fit = np.empty((count, len(grid))), np.empty(len(grid))
    for w, i in enumerate(witnesses[:count]):
        for g in range(len(grid)):
            width = blur[i] + drift * grid[g] * unit[i]
            log_widths[w, g] = np.log(width)
            fit[g] = -log_weight * (log_widths[w, g] + abs2(moved[i]) / width)
        best = _largest(fit)
        for g in range(len(grid)):
            own[row[i], g] = _MEMORY * own[row[i], g] + stayed[i] * max(fit[g] - best, -_WORST)
            common[g] += stayed[i] * max(fit[g] - best, -_WORST)
    best, odds = _largest(common), np.empty(len(grid))
    for g in range(len(grid)):
        common[g] = max(common[g] - best, -_STUBBORN)
        odds[g] = decay(-common[g])
    return _estimates(grid, odds, own, row, witnesses[:count], log_widths, blur, unit, drift), grid, common, own, row


@kernel
def _estimates(
    grid: Array,
    odds: Array,
    own: Array,
    row: Array,
    witnesses: Array,
    log_widths: Array,
    blur: Array,
    unit: Array,
    drift: float,
) -> Array:
    """The common variance, from its `odds` at each grid point. A witness's own likelihood may overrule it."""
    all_odds = shared = 0.0
    for g in range(len(grid)):
        all_odds += odds[g]
        shared += odds[g] * grid[g]
    variance = np.empty(len(unit))
    for i in range(len(variance)):
        variance[i] = unit[i] * (shared / all_odds)
    for w, i in enumerate(witnesses):
        best, total, log_width = _largest(own[row[i]]), 0.0, 0.0
        for g in range(len(grid)):
            chance = (odds[g] / all_odds + _UNLIKE) * decay(best - own[row[i], g])
            total += chance
            log_width += chance * log_widths[w, g]
        variance[i] = max((np.exp(log_width / total) - blur[i]) / drift, grid[0] * unit[i])
    return variance


@kernel
def _largest(values: Array) -> float:
    best = -np.inf
    for value in values:
        best = max(best, value)
    return best
