"""Checks the leader's claims against the readings that it predicted without them, and widens its error bars to suit."""

import math
from typing import NamedTuple

from sparsestream._filters.belief import Belief, widened
from sparsestream._filters.referee.matrices.noise import Misfit, Noise
from sparsestream._model.arrays import Array

_FASTEST = 0.2  # the share of the sums that a frame renews
_SPAN = 100  # readings, if that makes it slower
_HEAVIEST = 1e4  # the most that a frame's misfit counts for, over what was expected
CHANCE = 3.0  # standard deviations of an excess or an echo that are put down to chance
_MOST_ECHO = 0.9
_ABSORBED = 4.0  # times the lasting noise that is left, which a support is taken to have fitted. Set on converters
_FOUND = 20.0  # nats over white noise, which show a signal
_AS_QUIET = 4.0  # times the noise at which one was last found


class Calibration(NamedTuple):
    misfit: float = 0.0
    """A fading sum of the leader's misfits, in multiples of the noise that it assumed."""
    freedom: float = 0.0
    """What that sum should be."""
    surprise: float = 1.0
    """The newest frame's own ratio of the two."""
    echo: float = 0.0
    """A running mean of the correlation between one frame's residuals and the next's."""
    lead: float = 0.0
    """A fading sum of the evidence over that of white noise."""
    proven_noise: float = 0.0
    """The noise when that last showed a signal, or as it was stated."""

    def after(self, count: int, seen: Misfit, assumed: Noise, echo: float, noise: float, lead: float) -> "Calibration":
        """For the leader's turn at `count` readings. `noise` is as it has now learnt it.

        `lead` is this frame's evidence over that of white noise.
        """
        kept, freedom = 1 - min(_FASTEST, count / _SPAN), seen.freedom
        misfit = min(seen.energy / assumed.variance, _HEAVIEST * freedom)
        # What was shown under a quieter noise proves little of this one.
        worth = self.proven_noise / noise if self.lead > _FOUND and noise > self.proven_noise else 1.0
        lead = max(kept * worth * self.lead + lead, 0)
        return Calibration(
            misfit=kept * self.misfit + misfit,
            freedom=kept * self.freedom + freedom,
            surprise=(misfit + CHANCE) / (freedom + CHANCE),
            echo=kept * self.echo + (1 - kept) * echo,
            lead=lead,
            proven_noise=noise if lead > _FOUND or assumed.freedom == math.inf else self.proven_noise,
        )

    def is_noise(self, noise: float) -> bool:
        """Frames with nothing in them are an empty signal only if they are as quiet as the noise is known to be."""
        return noise > _AS_QUIET * self.proven_noise

    def has_echo(self) -> bool:
        return self.echo > CHANCE / math.sqrt(self.freedom + 1)

    def excess(self) -> float:
        """Above 1 if the misfits have been larger than chance explains."""
        return self.misfit / (self.freedom + CHANCE * math.sqrt(2 * self.freedom) + 1)

    def widened(self, belief: Belief, noise: float, unit: Array, count: int) -> Belief:
        """For frames of `count` readings.

        A misfit that lasts may be noise, which the support has then partly fitted, and which never averages out. Or it
        may be signal that the model has missed, anywhere.
        """
        if self.has_echo():
            lasting, on = min(self.echo, _MOST_ECHO), belief.support
            assert on is not None
            absorbed = min(_ABSORBED, count / max(len(on), 1))  # a full support shares what there is
            variance = lasting * noise * min(count / len(unit), 1) * unit
            variance[on] += absorbed * lasting / (1 - lasting) * noise * unit[on]
            belief = belief._replace(variance=variance if belief.variance is None else variance + belief.variance)
        return widened(belief, excess) if (excess := self.excess()) > 1 else belief
