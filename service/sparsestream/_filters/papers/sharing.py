"""`zero-fill` and `view-sharing`: the inverse transform of what has been measured."""

from typing import NamedTuple

from sparsestream._filters.base import Filter, Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.scan import scan_map


class State(NamedTuple):
    mean: Array
    held: Array | None = None
    """The newest reading of each k-space sample or Hadamard coefficient, which later frames share."""


class ViewSharing(Filter[Params, State]):
    name = "view-sharing"
    summary = "A baseline: the newest copy of each k-space line or pattern, as scanners show it."
    operators = ("fourier", "hadamard", "sinusoid")
    needs = frozenset()
    _uses_basis = False

    @classmethod
    def footprint(cls, n: int, m: int, params: Params) -> int:
        return 4 * m

    def start(self, first: Measurement, variances: Variances) -> State:
        return State(self.problem.initial_mean)

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        return state

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        a = scan_map(measurement)
        held, picture = a.scan.place(a.readings(measurement.y), state.held)
        return State(mean=a.coefficients(picture), held=held)

    def belief(self, state: State) -> Belief:
        return Belief(state.mean)


class ZeroFill(ViewSharing):
    name = "zero-fill"
    summary = "A baseline: each frame alone, with zeros for all that it did not measure."

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        return State(super().update(State(state.mean), measurement, variances).mean)
