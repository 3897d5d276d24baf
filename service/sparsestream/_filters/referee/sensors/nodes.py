"""What the readings that were believed show of each node alone: its units, any floor at zero, and when it reports."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._model.arrays import Array

YOUNG = 8  # changes from which a node's scale is taken
PROVEN = 3  # changes before which any reading may have been junk, so that its range begins only then
_ALIKE = 1.0  # a scale within a factor of e to this power of the nodes' median is taken to be that median
_ODD = 50.0  # times more or less than the scale. If most of a node's steps are, its scale is taken again
_LULL = 1e-5  # of a proven scale: the least step that is still taken for a lull
_MOST_CREDIT = 30  # other changes that count against those
_FINEST = 1e-150  # a scale whose square is still a number
_LEVEL_MEMORY = 1000  # readings
_ZEROS = 3  # readings of 0 that show a floor
_SHOWN = 6  # changes across a silence that show a dead band
_OVERSHOOT = 1.3  # of a dead band: the most that they may imply of the step before the reading


class Nodes(NamedTuple):
    """The models see a reading y as z = (y − shift) / scale. A leap moves the shift, so that none of them sees it."""

    shift: Array
    scale: Array
    """The usual size of a step."""
    first_steps: Array
    """(nodes, YOUNG): the sizes of its first changes, for each step that they spanned. NaN for those to come."""
    changes: Array
    """How many of those it has."""
    odd: Array
    """Its changes of an odd size, less the others."""
    proven: Array
    """The first scale that many changes bore out, or 0."""
    last: Array
    """NaN until there is one."""
    age: Array
    """Steps since then."""
    readings: Array
    zeros: Array
    level: Array
    low: Array
    high: Array
    rebound: Array
    """The highest reading since the lowest."""
    longest_age: Array
    band: Array
    """Its least change. One after its longest silence does not count, as a timer may have sent it."""
    silences: Array
    implied: Array
    """The mean, over changes across a silence, of how far it had come a step before the reading."""

    @classmethod
    def unheard(cls, shift: Array, scale: Array) -> "Nodes":
        n = len(shift)
        counts = "changes", "odd", "proven", "age", "readings", "zeros", "level", "longest_age", "silences", "implied"
        return cls(
            shift=shift,
            scale=scale,
            first_steps=np.full((n, YOUNG), np.nan),
            **{name: np.zeros(n) for name in counts},
            **{name: np.full(n, np.inf) for name in ("low", "band")},
            **{name: np.full(n, -np.inf) for name in ("high", "rebound")},
            last=np.full(n, np.nan),
        )

    @property
    def is_settled(self) -> bool:
        """Whether all the scales are."""
        return bool(self.changes.min() >= YOUNG > self.odd.max())

    def rescaled(self, y: Array, afresh: Array) -> "Nodes":
        """With the scales that these readings show. Those of the nodes in the mask `afresh` are taken anew."""
        afresh = afresh | (self.odd >= YOUNG)
        is_new = ((self.changes < YOUNG) | afresh) & (y != self.last) & ~np.isnan(y)
        if not is_new.any():
            return self
        changes, first_steps = np.where(afresh, 0, self.changes), np.where(afresh[:, None], np.nan, self.first_steps)
        young, changed = changes < YOUNG, is_new & (self.readings > 0)
        sizes = np.abs(y - self.last) / np.sqrt(np.maximum(self.age, 1))
        first_steps[changed, changes[changed].astype(int)] = sizes[changed]
        changes += changed
        own = np.log(1.5 * np.sort(first_steps)[np.arange(len(y)), changes.astype(int) // 2])  # a median spares junk
        usual = median(own[changes > 0]) if changes.any() else np.log(self.scale.max())
        leeway = _ALIKE * (1 + 1 / np.maximum(changes, 1))
        scale = np.exp(own - np.clip(own - usual, -leeway, leeway))
        known = np.abs(np.where(self.readings > 0, self.last, y))
        borrowed = np.minimum(np.exp(usual), np.where(known > 0, known / 10, np.inf))  # its units may be its own
        scale = np.where(young, np.where(changes > 0, scale, borrowed), self.scale).clip(_FINEST)
        return self._replace(scale=scale, first_steps=first_steps, changes=changes, odd=self.odd * ~afresh)

    def after(self, y: Array) -> "Nodes":
        """`y` is NaN for the nodes that are silent."""
        nodes = Nodes(*self[:4], *map(np.ndarray.copy, self[4:]))
        _note(nodes, y)
        return nodes

    def restored(self, z: Array, variance: Array, is_free: bool) -> tuple[Array, Array]:
        """An estimate in the nodes' own units. If it `is_free` of stated dynamics, it also keeps to their habits."""
        mean, variance = self.shift + self.scale * z, self.scale**2 * variance
        if is_free:
            _keep_to_habits(self, mean, variance)
        return mean, variance


@kernel
def _note(nodes: Nodes, y: Array) -> None:
    for i in range(len(y)):
        if np.isnan(y[i]):
            continue
        change, age = abs(y[i] - nodes.last[i]), nodes.age[i]
        if change > 0:
            least = 1 / _ODD if nodes.scale[i] > nodes.proven[i] else _LULL
            is_usual = least < change / nodes.scale[i] < _ODD * max(age, 1)
            nodes.odd[i] = max(nodes.odd[i] + (-1 if is_usual else 1), -_MOST_CREDIT)
            if nodes.odd[i] == -_MOST_CREDIT and not nodes.proven[i]:
                nodes.proven[i] = nodes.scale[i]
        if change >= 0 and age < nodes.longest_age[i]:
            nodes.band[i] = min(nodes.band[i], change)
        if change >= 0 and age > 1:
            nodes.silences[i] += 1
            nodes.implied[i] += (change * (1 - 1 / age) - nodes.implied[i]) / min(nodes.silences[i], _LEVEL_MEMORY)
            nodes.longest_age[i] = max(nodes.longest_age[i], age)
        nodes.readings[i] += 1
        nodes.zeros[i] += y[i] == 0
        nodes.level[i] += (y[i] - nodes.level[i]) / min(nodes.readings[i], _LEVEL_MEMORY)
        if nodes.changes[i] < PROVEN:
            nodes.low[i] = nodes.high[i] = nodes.rebound[i] = y[i]
        nodes.rebound[i] = y[i] if y[i] < nodes.low[i] else max(nodes.rebound[i], y[i])
        nodes.low[i], nodes.high[i] = min(nodes.low[i], y[i]), max(nodes.high[i], y[i])
        nodes.last[i], nodes.age[i] = y[i], 0


@kernel
def _keep_to_habits(nodes: Nodes, mean: Array, variance: Array) -> None:
    """A constant stays so. A quantity that rests on zero is not below it. One that reports on change is in its band."""
    is_early = nodes.changes.max() < PROVEN  # so nothing yet says that a new node follows the others
    for i in range(len(mean)):
        low, level, band, last = nodes.low[i], nodes.level[i], nodes.band[i], nodes.last[i]
        if nodes.changes[i] == 0 and nodes.readings[i] > (0 if is_early else 1):
            mean[i] = last
        if nodes.age[i] and nodes.silences[i] >= _SHOWN and nodes.implied[i] < _OVERSHOOT * band < np.inf:
            mean[i] = last + _truncated_mean(max(min(mean[i] - last, band), -band), np.sqrt(variance[i]), band)
            variance[i] = 1 / (1 / variance[i] + 3 / band**2)
        bounces = 2 * low < level and nodes.rebound[i] - level > level - low
        if low >= 0 and (bounces or nodes.zeros[i] >= _ZEROS):
            mean[i] = max(mean[i], 0)


@kernel
def _truncated_mean(centre: float, deviation: float, band: float) -> float:
    """Of a normal that is known to lie within ± `band`."""
    low, high = (-band - centre) / (math.sqrt(2) * deviation), (band - centre) / (math.sqrt(2) * deviation)
    pull = (math.exp(-(low**2)) - math.exp(-(high**2))) / (math.erf(high) - math.erf(low))
    return centre + deviation * math.sqrt(2 / math.pi) * pull if deviation else centre


def median(values: Array) -> float:
    """The upper one, at a tenth of the cost of NumPy's."""
    return float(np.sort(values)[len(values) // 2])
