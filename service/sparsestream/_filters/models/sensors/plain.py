"""The plain methods: each node's last reading, held or carried on along its slope (Holt's method)."""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._filters.models.sensors.base import HOLDING, Guess, Reports, SensorModel
from sparsestream._model.arrays import Array

_SLOPE_HOLDING = 0.6  # less of a handicap, as the variance of a slope grows faster
_LEAST_AGE = 0.1  # steps, for a second reading within one
_GROWTH = 1.5  # the power of the age at which the variance about a slope is presumed to grow


class State(NamedTuple):
    last: Array
    slope: Array
    age: Array


class LastValue(SensorModel[State]):
    def __init__(self, nodes: int, rate: float = 0.0) -> None:
        """The slope moves this `rate` of the way to that between each two readings."""
        self.name = f"last-value with slope at rate {rate:g}" if rate else "last-value"
        self.handicap = _SLOPE_HOLDING if rate else HOLDING
        self._nodes, self._rate = nodes, rate

    def start(self) -> State:
        return State(*np.zeros((3, self._nodes)))

    def predict(self, state: State, steps: float) -> State:
        return State(state.last, state.slope, state.age + steps)

    def update(self, state: State, reports: Reports) -> tuple[State, Guess]:
        mean, variance, _ = self.guess(state)
        return State(*_read(*state, reports.z, reports.stated_noise, self._rate)), Guess(
            mean, variance + reports.stated_noise
        )

    def guess(self, state: State) -> Guess:
        age = np.maximum(state.age, _LEAST_AGE)
        return Guess(state.last + state.slope * state.age, age**_GROWTH) if self._rate else Guess(state.last, age)

    def turned(self, state: State) -> State:
        return State(state.last + 2 * state.slope * state.age, -state.slope, state.age)

    def shrunk(self, state: State, ratio: Array) -> State:
        return State(ratio * state.last, ratio * state.slope, state.age)


@kernel
def _read(last: Array, slope: Array, age: Array, z: Array, noise: Array, rate: float) -> tuple[Array, Array, Array]:
    """A reading with a stated noise is believed only in part, as if the node took steps of one unit."""
    last, slope, age = last.copy(), slope.copy(), age.copy()
    for i in range(len(z)):
        if not np.isnan(z[i]):
            expected, doubt = last[i] + slope[i] * age[i], noise[i] / (noise[i] + max(age[i], _LEAST_AGE))
            miss = (1 - doubt) * (z[i] - expected)
            slope[i] += rate * miss / age[i] if age[i] else 0
            last[i], age[i] = expected + miss, 0
    return last, slope, age
