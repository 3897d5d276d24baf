"""A Gaussian over the nodes with no dynamics, for a node that has long been silent.

    z_t ~ N(μ, Σ),    independent of the past.

μ and Σ are running moments of the blend's estimates, so it also relates nodes that are never read together.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._filters.models.sensors.base import Guess, Reports, SensorModel
from sparsestream._filters.models.sensors.dynamics import Gaussian, conditioned, diagonal, equicorrelated, outer
from sparsestream._filters.models.sensors.neighbourhoods import Neighbourhoods
from sparsestream._model.arrays import Array

WHOLE = 512  # the most nodes that share one covariance
_FIRST_VARIANCE = 4.0
_FORGETTING = 3.0  # the newest of T frames has a weight of about this over T
_SLOWEST = 1e-3  # and at least this
_SHRINKING = 2.0  # over T: the share of each variance that is added, as the covariance is unsure


class State(NamedTuple):
    moments: Gaussian
    frames: int = 0


class Static(SensorModel[State]):
    name = "static-gaussian"

    def __init__(self, nodes: int) -> None:
        self._groups = Neighbourhoods(nodes, WHOLE)

    def start(self) -> State:
        count, n = self._groups.shape
        return State(Gaussian(np.zeros((count, n)), _FIRST_VARIANCE * equicorrelated(np.full(count, 0.5), n)))

    def predict(self, state: State, steps: float) -> State:
        return state

    def update(self, state: State, reports: Reports) -> tuple[State, Guess]:
        groups, frames = self._groups, state.frames + 1
        rate, shrinking = max(_FORGETTING / (frames + 10), _SLOWEST), min(_SHRINKING / frames, 0.5) + _SLOWEST
        estimate = groups.split(reports.last_mean), groups.split(reports.last_variance, 0)
        moments = Gaussian(*_averaged(*state.moments, *estimate, rate))
        mean, variance = _guessed(*moments, groups.readings(reports), groups.split(reports.stated_noise, 0), shrinking)
        return State(moments, frames), Guess(groups.joined(mean), groups.joined(variance))

    def guess(self, state: State) -> Guess:
        mean, covariance = state.moments
        return Guess(self._groups.joined(mean), self._groups.joined(covariance.diagonal(0, 1, 2)))

    def shrunk(self, state: State, ratio: Array) -> State:
        (mean, covariance), ratio = state.moments, self._groups.split(ratio, 1)
        covariance = covariance * outer(ratio)
        diagonal(covariance)[:] += _FIRST_VARIANCE * (1 - ratio**2)
        return State(Gaussian(ratio * mean, covariance), state.frames)


@kernel
def _averaged(mean: Array, covariance: Array, estimate: Array, variance: Array, rate: float) -> tuple[Array, Array]:
    change, averaged = estimate - mean, np.empty_like(covariance)
    for group in range(len(mean)):
        each = change[group]
        for i in range(len(each)):
            row, before = averaged[group, i], covariance[group, i]
            for j in range(len(each)):
                row[j] = (1 - rate) * (before[j] + rate * (each[i] * each[j]))
            row[i] += rate * (min(variance[group, i], before[i]) + 1e-9)
    return mean + rate * change, averaged


@kernel
def _guessed(mean: Array, covariance: Array, z: Array, stated: Array, shrinking: float) -> tuple[Array, Array]:
    guess, variance, noise = np.empty_like(z), np.empty_like(z), np.empty(z.shape[1])
    for group in range(len(z)):
        for i in range(len(noise)):
            noise[i] = shrinking * covariance[group, i, i] + stated[group, i]
        conditioned(mean[group], covariance[group], z[group], noise, guess[group], variance[group])
    return guess, variance
