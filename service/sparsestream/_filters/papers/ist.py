"""`ist`: iterative soft thresholding of each frame alone, tuned as recommended in:

A. Maleki and D. L. Donoho, "Optimally tuned iterative reconstruction algorithms for compressed sensing", IEEE Journal
of Selected Topics in Signal Processing 4(2), 2010. doi:10.1109/JSTSP.2009.2039176
"""

import math
from statistics import NormalDist

import numpy as np

from sparsestream._filters.base import Params
from sparsestream._filters.papers.pointwise import Point, Pointwise
from sparsestream._filters.problem import Variances
from sparsestream._model.schema import Count, Positive, Probability
from sparsestream._operators.base import Measurement
from sparsestream._solvers.lasso import soft_threshold
from sparsestream._solvers.linalg import energy


class IstParams(Params):
    relaxation: Positive = 0.6
    """κ: the step, for columns of unit norm. It is halved whenever the iteration diverges."""
    false_alarm_rate: Probability | None = None
    """FAR: the share of pure interference that passes the threshold. By default, the tuned value for M / N."""
    iterations: Count = 300
    """The most iterations in one frame. They stop sooner if the estimate converges."""


class Ist(Pointwise[IstParams]):
    """x ← η(x + κ Aᴴ(y − A x); t), with t set by the median size of that step."""

    name = "ist"
    summary = "A baseline: each frame alone, by optimally tuned iterative soft thresholding."
    params_type = IstParams
    needs = frozenset()

    def update(self, state: Point, measurement: Measurement, variances: Variances) -> Point:
        a = measurement.a
        y = measurement.y
        params = self.params
        ratio = min(max(a.shape[0] / a.shape[1], 0.03), 1.0)
        rate = params.false_alarm_rate or 0.11 * ratio**2 + 0.37 * ratio - 0.005  # the authors' fit
        if y.dtype.kind == "c":
            threshold_per_median = math.sqrt(math.log(rate) / math.log(0.5))
        else:
            threshold_per_median = NormalDist().inv_cdf(1 - rate / 2) / NormalDist().inv_cdf(0.75)
        x = np.zeros_like(state.mean)
        residual = y
        step = params.relaxation
        norms = np.sqrt(a.column_gain)  # x is for columns of unit norm
        for _ in range(params.iterations):
            correction = step * a.adjoint(residual) / norms
            previous = x
            x = soft_threshold(x + correction, threshold_per_median * float(np.median(np.abs(correction))))
            residual = y - a.forward(x / norms)
            if energy(residual) > 2 * energy(y):
                x = np.zeros_like(x)
                residual = y
                step = step / 2
            elif energy(x - previous) <= 1e-10 * energy(x):
                break
        return Point(x / norms, np.flatnonzero(x))
