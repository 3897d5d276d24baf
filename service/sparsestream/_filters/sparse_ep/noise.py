"""A running estimate of the noise's variance."""

import math
from typing import NamedTuple

_MEMORY = 0.95
_QUIETEST = 1e-13  # of a frame's power: below it, a residual is rounding error


class Noise(NamedTuple):
    variance: float
    freedom: float
    """How many residuals it rests on. Infinite if the variance was stated."""

    def after(self, misfit: float, freedom: float, power: float) -> "Noise":
        """Learn from a residual of energy `misfit`, in a frame whose readings have mean square `power`."""
        if self.freedom == math.inf or power == 0:
            return self
        kept = _MEMORY * self.freedom
        if self.excess(misfit, freedom) < -5:  # an average falls slowly, so start a new one
            kept = min(kept, misfit / self.variance)
        variance = (kept * self.variance + misfit) / (kept + freedom)
        return Noise(max(variance, _QUIETEST * power), kept + freedom)

    def excess(self, misfit: float, freedom: float) -> float:
        """By how many standard deviations a residual is larger than this noise explains."""
        ratio = max(misfit / freedom / self.variance, 1e-300)
        deviance = max(ratio - 1 - math.log(ratio), 0.0) / (1 / freedom + 1 / max(self.freedom, 1e-9))
        return math.copysign(math.sqrt(deviance), ratio - 1)


def noise_floor(power: float) -> float:
    return _QUIETEST * power
