"""The noise's variance, learnt from a model's residuals."""

import math
from typing import NamedTuple

from sparsestream._compiled import abs2, kernel, shared
from sparsestream._filters.models.base import QUIETEST, Account
from sparsestream._model.arrays import Array

_FASTEST = 0.05  # the share of the estimate that a frame renews
_SPAN = 200  # readings, if that makes it slower
_PLAINLY_LESS = 5.0  # deviations below the estimate. An average falls slowly, so such a frame starts a new one


class Misfit(NamedTuple):
    """What a fit leaves of a frame."""

    energy: float
    freedom: float
    """The energy over this estimates the noise."""
    worst: float
    """The largest squared residual, over its variance."""

    @classmethod
    def of(cls, account: Account, noise: float) -> "Misfit":
        return cls(*misfit_sums(account.residual, account.variance, noise))


class Noise(NamedTuple):
    variance: float
    freedom: float
    """How many residuals it rests on. Infinite if the variance was stated."""

    def after(self, misfit: Misfit, power: float, count: int) -> "Noise":
        """For a frame of `count` readings with the mean square `power`."""
        if self.freedom == math.inf or power == 0:
            return self
        kept = (1 - min(_FASTEST, count / _SPAN)) * self.freedom
        if excess(self, misfit) < -_PLAINLY_LESS:
            kept = min(kept, misfit.energy / self.variance)
        variance = (kept * self.variance + misfit.energy) / (kept + misfit.freedom)
        return Noise(max(variance, QUIETEST * power), kept + misfit.freedom)


@shared
def excess(noise: Noise, misfit: Misfit) -> float:
    """By how many standard deviations a misfit is larger than this noise explains."""
    ratio = max(misfit.energy / misfit.freedom / noise.variance, 1e-300)
    deviance = max(ratio - 1 - math.log(ratio), 0.0) / (1 / misfit.freedom + 1 / max(noise.freedom, 1e-9))
    return math.copysign(math.sqrt(deviance), ratio - 1)


@kernel
def misfit_sums(residual: Array, variance: Array, noise: float) -> tuple[float, float, float]:
    """A fit's own residual is the left-out one, times the noise's share of that one's variance."""
    energy = worst = 0.0
    freedom = 1e-12
    for i in range(len(residual)):
        share = noise / variance[i]
        energy += share * share * abs2(residual[i])
        freedom += share
        worst = max(worst, abs2(residual[i]) / variance[i])
    return energy, freedom, worst
