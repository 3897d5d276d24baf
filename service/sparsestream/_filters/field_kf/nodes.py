"""What is learnt of each node alone: its level and scale, which standardise it, its noise, and any floor at zero."""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._model.arrays import Array


class Nodes(NamedTuple):
    level: Array
    """A running mean of its estimates."""
    scale: Array
    """The usual size of its step."""
    first_steps: Array
    """(nodes, YOUNG): the sizes of its first changes, for each step that they spanned. NaN for those to come."""
    changes: Array
    """How many of those it has."""
    last: Array
    """The last reading that was believed. NaN until there is one."""
    age: Array
    """Steps since then."""
    frames: Array
    """Since its first reading."""
    readings: Array
    zeros: Array
    """How many readings it has had, and how many of those were 0."""
    low: Array
    high: Array
    rebound: Array
    """The highest reading since the lowest."""
    step: Array
    """The standardised difference of its last two readings, if they were a step apart."""
    reversals: Array
    """Running sums of 1, d², p and p², for those differences d, and p = −d times the one before."""
    period: Array | float = 1.0
    """The fewest steps lately between two of its readings."""
    diffusion: Array | float = 0.0
    """A running mean of the squared change between its readings, for each step that they span."""

    @classmethod
    def unheard(cls, level: Array, scale: Array) -> "Nodes":
        n = len(level)
        none, unknown = np.zeros(n), np.full(n, np.nan)
        return cls(
            level=level,
            scale=scale,
            first_steps=np.full((n, h.YOUNG), np.nan),
            changes=np.zeros(n, np.intp),
            reversals=np.zeros((4, n)),
            period=np.full(n, np.inf),
            **dict.fromkeys(["age", "frames", "readings", "zeros"], none),
            **dict.fromkeys(["last", "low", "high", "rebound", "step"], unknown),
        )

    @property
    def heard(self) -> Array:
        return self.readings > 0

    @property
    def is_constant(self) -> Array:
        return np.asarray((self.changes == 0) & (self.readings > 1))

    @property
    def is_between_polls(self) -> Array:
        """Whether it is silent by its schedule. No reading ever shows how well it is estimated then."""
        return np.asarray(np.isfinite(self.period) & (self.age % np.floor(self.period) != 0))

    @property
    def floor(self) -> Array:
        """0 for a quantity that rests on zero: it has never been below, and is often at it, or bounces off near it."""
        bounces = (2 * self.low < self.level) & (self.rebound - self.level > self.level - self.low)
        return np.where((self.low >= 0) & (bounces | (self.zeros >= h.QUORUM)), 0, -np.inf)

    @property
    def least_white(self) -> Array:
        """Strong white noise makes a step reverse the one before. EM would find it too, but only slowly."""
        count, energy, total, squares = self.reversals
        is_noisy = (total > h.NOISY * energy) & (total > 2 * np.sqrt(squares))
        return np.asarray(is_noisy * total / (count + 1e-9))

    @property
    def experience(self) -> Array:
        """From 0 to 1: how far what has a long memory can have learnt a node, which may have joined late."""
        share = 2 * self.frames / min(self.frames.max() + 1, h.LEVEL_MEMORY)
        return np.asarray(np.minimum(share, self.changes / h.YOUNG))

    def standardised(self, values: Array) -> Array:
        return np.asarray((values - self.level) / self.scale)

    def restored(self, standardised: Array) -> Array:
        return np.asarray(self.level + self.scale * standardised)

    def rescaled(self, y: Array) -> "Nodes":
        """With the steps up to these readings, which are NaN for silent nodes."""
        young = self.changes < h.YOUNG
        if not young.any():
            return self
        size = np.abs(y - self.last) / np.sqrt(np.maximum(self.age, 1))
        changed = young & (size > 0)
        first_steps, changes = self.first_steps.copy(), self.changes + changed
        first_steps[changed, self.changes[changed]] = size[changed]
        own = np.log(1.5 * np.sort(first_steps)[np.arange(len(y)), changes // 2])  # by the median, which junk spares
        usual = median(own[changes > 0]) if changes.any() else np.log(self.scale.max())
        leeway = h.ALIKE * (1 + 1 / np.maximum(changes, 1))
        scale = np.exp(own - np.clip(own - usual, -leeway, leeway))
        known = np.abs(np.where(self.heard, self.last, y))
        borrowed = np.minimum(np.exp(usual), np.where(known > 0, known / 10, np.inf))  # its units may be its own
        scale = np.where(young, np.where(changes > 0, scale, borrowed), self.scale)
        return self._replace(scale=scale, first_steps=first_steps, changes=changes)

    def after(self, y: Array, estimates: Array) -> "Nodes":
        read = ~np.isnan(y)
        frames = self.frames + (read | self.heard)
        step = np.where(self.age <= 1, y - self.last, np.nan) / self.scale
        product = -step * self.step
        reversals = h.WHITE_MEMORY * self.reversals + [np.ones(len(y)), step**2, product, product**2]
        again, change = read & self.heard, (y - self.last) ** 2 / np.maximum(self.age, 1) - self.diffusion
        return self._replace(
            level=self.level + (estimates - self.level) / np.clip(frames, 1, h.LEVEL_MEMORY),
            last=np.where(read, y, self.last),
            age=np.where(read, 0, self.age),
            frames=frames,
            readings=self.readings + read,
            zeros=self.zeros + (y == 0),
            low=np.fmin(self.low, y),
            high=np.fmax(self.high, y),
            rebound=np.where(y < self.low, y, np.fmax(self.rebound, y)),
            step=np.where(read, step, self.step),
            diffusion=np.where(
                again, self.diffusion + change / np.clip(self.readings, 1, h.DIFFUSION_MEMORY), self.diffusion
            ),
            period=np.where(again, np.clip(self.age, 1, self.period + h.PERIOD_GROWTH), self.period),
            reversals=np.where(np.isfinite(reversals[3]) & (self.changes >= h.YOUNG), reversals, self.reversals),
        )


def median(values: Array) -> float:
    """The upper one, at a tenth of the cost of NumPy's."""
    return float(np.sort(values)[len(values) // 2])
