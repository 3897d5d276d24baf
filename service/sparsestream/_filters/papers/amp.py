"""`amp`: approximate message passing, on each frame alone.

D. L. Donoho, A. Maleki and A. Montanari, "Message-passing algorithms for compressed sensing", Proceedings of the
National Academy of Sciences 106(45), 2009. doi:10.1073/pnas.0909892106
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from sparsestream._filters.base import Params
from sparsestream._filters.papers.pointwise import Point, Pointwise
from sparsestream._filters.problem import Variances
from sparsestream._model.schema import Count, Positive
from sparsestream._operators.base import Measurement
from sparsestream._solvers.lasso import soft_threshold
from sparsestream._solvers.linalg import energy


class AmpParams(Params):
    threshold_factor: Positive | None = None
    """λ: the soft threshold, in deviations of the residual. By default, the minimax value for M / N."""
    iterations: Count = 100
    """The most iterations in one frame. They stop sooner if the estimate converges."""


class Amp(Pointwise[AmpParams]):
    """x ← η(x + Aᴴ z; λ σ) and z ← y − A x + z N ⟨η′⟩ / M.

    It assumes a matrix of independent entries. On others it can diverge, and then its steps are damped.
    """

    name = "amp"
    summary = "A baseline: each frame alone, by approximate message passing."
    params_type = AmpParams
    needs = frozenset()

    def update(self, state: Point, measurement: Measurement, variances: Variances) -> Point:
        a = measurement.a
        y = measurement.y
        m = len(measurement.y)
        factor = self.params.threshold_factor or _minimax_threshold(m / a.shape[1])
        x = np.zeros_like(state.mean)
        z = y
        damping = 1.0
        norms = np.sqrt(a.column_gain)  # x is for columns of unit norm
        for _ in range(self.params.iterations):
            pseudo_data = x + a.adjoint(z) / norms
            threshold = factor * math.sqrt(energy(z) / m)
            sparse = soft_threshold(pseudo_data, threshold)
            above_threshold = np.abs(pseudo_data[sparse != 0])
            divergence = np.sum(1 - threshold / (2 * above_threshold)) if y.dtype.kind == "c" else len(above_threshold)
            previous = x
            x = x + damping * (sparse - x)
            z = z + damping * (y - a.forward(x / norms) + z * (divergence / m - 1))  # with the Onsager term
            if energy(z) > 10 * energy(y):
                x = np.zeros_like(x)
                z = y
                damping = damping / 2
            elif energy(x - previous) <= 1e-10 * energy(x):
                break
        return Point(x / norms, np.flatnonzero(x))


@lru_cache(maxsize=256)
def _minimax_threshold(ratio: float) -> float:
    """The λ with which state evolution recovers the most non-zeros, where M / N is `ratio`."""
    z = np.linspace(0.05, 5, 100)
    risk = (1 + z**2) * ndtr(-z) - z * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    return float(z[np.argmax((1 - 2 * risk / min(ratio, 0.9)) / (1 + z**2 - 2 * risk))])
