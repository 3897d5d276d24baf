"""`genie`: a Kalman filter that is told each frame's true support. No causal method has a lower mean error."""

import numpy as np

from sparsestream._filters.base import Filter, Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.papers.reduced import Reduced, first_prior
from sparsestream._filters.problem import Variances
from sparsestream._model.errors import bad_frame
from sparsestream._operators.base import Measurement


class Genie(Filter[Params, Reduced]):
    name = "genie"
    summary = "A bound for simulations: the Kalman filter on the true support, which frames carry as `support`."
    outputs = ("x", "support", "std")

    @classmethod
    def footprint(cls, n: int, m: int, params: Params) -> int:
        return 2 * m * n + 6 * m * m

    def start(self, first: Measurement, variances: Variances) -> Reduced:
        if first.true_support is None:
            raise bad_frame("support", "the true support in genie's first frame, and at each change", "nothing")
        return first_prior(self.problem, np.unique(first.true_support), variances.initial)

    def predict(self, state: Reduced, steps: float, variances: Variances) -> Reduced:
        return state.predicted(self.problem, steps, variances.process)

    def update(self, state: Reduced, measurement: Measurement, variances: Variances) -> Reduced:
        if measurement.true_support is not None:
            state = state.with_support(np.unique(measurement.true_support), variances.initial)
        return state.updated(measurement.a, measurement.y, variances.noise)[0]

    def belief(self, state: Reduced) -> Belief:
        return state.belief(self.problem.size)
