"""`cs`: compressed sensing of each frame alone, by the lasso or the Dantzig selector."""

import math
from typing import Literal

import numpy as np
from pydantic import StrictBool

from sparsestream._filters.papers.pointwise import Point, Pointwise, ProgramParams, largest, refit, universal_threshold
from sparsestream._filters.problem import Variances
from sparsestream._model.schema import NonNegative, Positive
from sparsestream._operators.base import Measurement
from sparsestream._solvers.convex import solve_dantzig, solve_lasso
from sparsestream._solvers.lasso import Penalty
from sparsestream._solvers.linalg import energy


class CsParams(ProgramParams):
    program: Literal["lasso", "dantzig"] = "lasso"
    """lasso: min ½|y - A x|² + λ|x|₁. dantzig: min |x|₁ with every |Aᴴ(y - A x)| ≤ λ."""
    penalty: Positive | None = None
    """λ. By default 0.4 √(2 log N) noise deviations times a column's norm; with `refit`, 0.5."""
    refit: StrictBool = True
    """Refit by least squares on the entries above `threshold`, which undoes the shrinkage."""
    threshold: NonNegative | None = None
    """The magnitude above which an entry is refitted. By default, 1.5 noise deviations over a column's norm."""


class Cs(Pointwise[CsParams]):
    name = "cs"
    summary = "A baseline: each frame alone, by the lasso or the Dantzig selector."
    params_type = CsParams

    @classmethod
    def footprint(cls, n: int, m: int, params: CsParams) -> int:
        return super().footprint(n, m, params) + (3 * n * n + m * n if params.program == "dantzig" else 0)

    def update(self, state: Point, measurement: Measurement, variances: Variances) -> Point:
        a = measurement.a
        y = measurement.y
        params = self.params
        deviations = (0.5 if params.refit else 0.4) * universal_threshold(a)
        penalty = params.penalty or deviations * np.sqrt(variances.noise * a.column_gain)
        if params.program == "dantzig":
            x = solve_dantzig(params.solver, a.matrix / penalty, y, 1.0) / penalty
        else:
            x = solve_lasso(params.solver, a, y, Penalty.l1(np.full(a.shape[1], penalty), y.dtype))
        if not params.refit:
            return Point(x, np.flatnonzero(x))
        threshold = 1.5 * np.sqrt(variances.noise / a.column_gain) if params.threshold is None else params.threshold
        support = largest(x, threshold, math.ceil(0.8 * len(y)))
        refitted = refit(a, y, x, support)
        # Columns that are nearly alike, as a scan's can be, make least squares blow up.
        norms = np.sqrt(a.column_gain)
        stable = energy(norms * refitted) < 4 * energy(norms * x)
        return Point(refitted, support) if stable else Point(x, np.flatnonzero(x))
