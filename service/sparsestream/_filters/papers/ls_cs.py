"""`ls-cs`: KF-CS with least squares on the last support in place of the Kalman filter.

N. Vaswani, "LS-CS-residual (LS-CS): compressive sensing on least squares residual", IEEE Transactions on Signal
Processing 58(8), 2010.
"""

import math

import numpy as np

from sparsestream._filters.papers.additions import SupportParams, error_threshold, find_additions, first_support
from sparsestream._filters.papers.pointwise import Point, Pointwise, least_squares
from sparsestream._filters.problem import Problem, Variances
from sparsestream._operators.base import Measurement
from sparsestream._solvers.linalg import energy, plus_diagonal


class LsCs(Pointwise[SupportParams]):
    name = "ls-cs"
    summary = "A baseline: least squares on the last support, and CS on its residual to find additions."
    params_type = SupportParams

    def __init__(self, problem: Problem, params: SupportParams) -> None:
        super().__init__(problem, params)
        self._first_support = first_support(problem, params)

    @classmethod
    def footprint(cls, n: int, m: int, params: SupportParams) -> int:
        return 3 * n * n + 4 * m * n + 3 * m * m

    def start(self, first: Measurement, variances: Variances) -> Point:
        return Point(self.problem.initial_mean, self._first_support)

    def update(self, state: Point, measurement: Measurement, variances: Variances) -> Point:
        a = measurement.a
        y = measurement.y
        noise = variances.noise
        params = self.params
        support = state.support
        x, variance = least_squares(a, y, support)
        for _ in range(params.max_rounds):
            if energy(y - a.forward(x)) / noise <= error_threshold(measurement, params, len(support)):
                break
            span, _ = np.linalg.qr(a.columns(support))
            white = plus_diagonal(-span @ span.conj().T, 1.0) / math.sqrt(noise)  # projects the support out
            added = find_additions(a, white, y, support, params)
            if not len(added):
                break
            support = np.union1d(support, added)
            x, variance = least_squares(a, y, support)
        alpha = 3 * np.sqrt(noise * variance) if params.deletion_threshold is None else params.deletion_threshold
        support = support[np.abs(x[support]) > alpha]
        return Point(least_squares(a, y, support)[0], support)
