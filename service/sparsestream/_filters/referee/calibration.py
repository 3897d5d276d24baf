"""Checks the leader's claims against the readings that it predicted without them."""

import math
from typing import NamedTuple

from sparsestream._filters.belief import Belief, widened
from sparsestream._filters.referee.turn import Turn
from sparsestream._model.arrays import Array

_FASTEST = 0.2  # the share of the sums that a frame renews
_SPAN = 100  # readings, if that makes it slower
_HEAVIEST = 1e4  # the most that a frame's misfit counts for, over what was expected
DOUBT = 3.0  # standard deviations of an excess that are put down to chance
MOST_ECHO = 0.9
ECHO_WEIGHT = 4.0
_FOUND = 20.0  # nats over white noise
_AS_QUIET = 4.0  # times the noise at which a signal was last found


class Calibration(NamedTuple):
    misfit: float = 0.0
    """A fading sum of the leader's misfits, in multiples of the noise that it assumed."""
    freedom: float = 0.0
    """What that sum should be."""
    echo: float = 0.0
    """A running mean of the correlation between one frame's residuals and the next's."""
    surprise: float = 1.0
    """The newest frame's own ratio of the two."""
    lead: float = 0.0
    """A fading sum of the evidence over that of white noise."""
    proven_noise: float = 0.0
    """The noise when that was last plain."""
    is_noise: bool = False
    """Whether nothing shows that the frames are more than noise, of a level that nothing bears out."""

    @property
    def factor(self) -> float:
        """For the variances: by how much the errors have plainly been larger than they said."""
        return max(self.misfit / (self.freedom + DOUBT * math.sqrt(2 * self.freedom) + 1), 1)

    @property
    def lasting(self) -> float:
        """The share of the misfit that plainly repeats from frame to frame."""
        return min(self.echo, MOST_ECHO) * (self.echo > DOUBT / math.sqrt(self.freedom + 1))

    def widened(self, belief: Belief, lone: Array, seen: float) -> Belief:
        """`lone` is the variance with which a frame measures each coefficient alone, and `seen` is M / N.

        A misfit that lasts may be noise, which the support has then partly fitted, and which never averages out. Or it
        may be signal that the model has missed, anywhere.
        """
        if lasting := self.lasting:
            variance = lasting * min(seen, 1) * lone
            variance[belief.support] += ECHO_WEIGHT * lasting / (1 - lasting) * lone[belief.support]
            belief = belief._replace(variance=variance if belief.variance is None else variance + belief.variance)
        return belief if self.factor == 1 else widened(belief, self.factor)

    def after(self, turn: Turn, noise: float, lead: float) -> "Calibration":
        """`lead` is this frame's evidence over that of white noise."""
        kept, freedom = 1 - min(_FASTEST, len(turn.readings.y) / _SPAN), turn.misfit.freedom
        misfit = min(turn.misfit.energy / turn.noise.variance, _HEAVIEST * freedom)
        lead = max(kept * self.lead + lead, 0) if turn.readings.y.any() else self.lead
        proven = noise if lead > _FOUND or turn.noise.freedom == math.inf else self.proven_noise
        surprise = (misfit + DOUBT) / (freedom + DOUBT)
        return Calibration(
            kept * self.misfit + misfit,
            kept * self.freedom + freedom,
            kept * self.echo + (1 - kept) * turn.echo,
            surprise,
            lead,
            proven,
            noise > _AS_QUIET * proven,
        )
