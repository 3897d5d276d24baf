"""The plain methods, which keep a running mean of each row's readings, and make the picture from those.

y_t = A_t x + v_t,    with x still over the span of that mean.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.pictures import total_variation
from sparsestream._filters.models.pictures.base import Challenger, Look
from sparsestream._filters.models.pictures.step import like
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy

_NOISE_DOUBT = 5.0  # times the lead's noise. A frame that departs further from the means has really changed
_GUESS_MEMORY = 0.7


class State(NamedTuple):
    means: Array
    """For each of the instrument's places, before any scan's scaling."""
    counts: Array
    guessed: Array
    """Fading sums over first readings: of their product with the lead's guess at them, and of its square."""


class Sharing(Challenger[State]):
    """View sharing, for orthogonal rows. Those that were never read are taken from the lead, if it guesses well."""

    def __init__(self, rate: float) -> None:
        """A mean moves at least this `rate` of the way to each reading."""
        self.name, self._rate = f"view-sharing at rate {rate:g}", rate

    def suits(self, scan: Scan, guide: Array | None) -> bool:
        return scan.places is not None and scan.is_orthogonal

    def update(self, state: State | None, look: Look) -> State:
        places, values = look.scan.places, look.scan.raw(look.readings)
        shape = (look.scan.place_count, *values.shape[1:])
        if state is None:
            means, counts = np.zeros(shape, values.dtype), np.zeros(shape[0], np.float32)
        else:
            means, counts = state.means.copy(), state.counts.copy()
        guessed = np.full(2, 1e-30) if state is None else state.guessed
        if state is not None and (is_first := counts[places] == 0).any():
            guess = (look.readings - look.innovation)[is_first]
            guessed = _GUESS_MEMORY * guessed + [np.vdot(guess, look.readings[is_first]).real, energy(guess)]
        counts[places] += 1
        if self._rate < 1:
            change = ((counts[places] > 1) * (values - means[places]).T).T
            noise = _NOISE_DOUBT * look.spread.levels[-1] * look.scan.scale**2 * change.size
            rate = max(self._rate, 1 - noise / (energy(change) + 1e-60))
            values = values - ((1 - np.maximum(rate, 1 / counts[places])) * change.T).T
        means[places] = values
        return State(means, counts, guessed)

    def expected(self, state: State, scan: Scan) -> Array:
        return scan.scaled(state.means[scan.places])

    def picture(self, state: State, look: Look, guide: Array) -> Array:
        scan = look.scan.over(known := np.flatnonzero(state.counts))
        if len(known) == len(state.counts):
            return like(guide, scan.inverse(scan.scaled(state.means)))
        guide = guide * float(np.clip(state.guessed[0] / (state.guessed[1] + 1e-60), 0, 1))
        return np.asarray(guide + like(guide, scan.inverse(scan.scaled(state.means[known]) - scan.forward(guide))))

    def rescaled(self, state: State, size: float) -> State:
        return State(state.means / size, state.counts, state.guessed / size**2)


class Still(Sharing):
    """The picture of least total variation that fits all the means, for rows that overlap, as a tomograph's do."""

    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        self.name = "still-total-variation"

    def suits(self, scan: Scan, guide: Array | None) -> bool:
        return scan.places is not None and not scan.is_orthogonal

    def picture(self, state: State, look: Look, guide: Array) -> Array:
        counts = state.counts.copy()
        counts[look.withheld] = 0
        weights = np.sqrt(np.minimum(counts[known := np.flatnonzero(counts)], 2 / self._rate))
        scan = look.scan.over(known, weights)
        readings = scan.scaled(weights * state.means[known])
        smooth, noise = total_variation.smooth_fit(scan, readings, guide)
        if not math.isnan(look.stated.noise):
            noise = look.stated.noise * (look.scan.scale / scan.scale) ** 2
        return total_variation.fit(scan, readings, total_variation.usual_weight(scan, noise), smooth)
