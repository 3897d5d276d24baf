"""Step 4 of KF-CS, shared by `kf-cs` and `ls-cs`: test the filtering error, and find new coefficients in it.

Numbers in brackets are equations of Vaswani's paper, which `kf_cs.py` cites.
"""

import math
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import gammainccinv

from sparsestream._filters.papers.pointwise import ProgramParams, largest, universal_threshold
from sparsestream._filters.problem import Problem
from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_session
from sparsestream._model.schema import Count, Indices, NonNegative, Positive, Probability
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import LinearMap
from sparsestream._solvers.convex import solve_dantzig
from sparsestream._solvers.linalg import energy, log_weight


class SupportParams(ProgramParams):
    initial_support: Indices | None = None
    """T₀, known or roughly known. By default, where `model.initial_mean` is not zero."""
    false_alarm_rate: Probability = 0.02
    """Sets the test's threshold: how often it fails when the support is right."""
    dantzig_bound: Positive | None = None
    """λ in (9), on the whitened error. By default 0.4 √(2 log N) times a whitened column's norm."""
    addition_threshold: NonNegative | None = None
    """α, for additions. By default, 1.5 times the deviation that noise gives a lone coefficient."""
    deletion_threshold: NonNegative | None = None
    """α, for deletions. By default, 3 times each coefficient's own deviation."""
    max_additions: Count | None = None
    """The most that one round of CS may add, largest first. By default M / 8."""
    max_support: Count | None = None
    """By default 0.7 M, so that the support stays observable."""
    max_rounds: Annotated[Count, Field(le=100)] = 10
    """The most rounds of CS and refitting in one frame. They stop once the test passes."""


def first_support(problem: Problem, params: SupportParams) -> Array:
    if params.initial_support is None:
        return problem.initial_support
    if params.initial_support.max(initial=0) >= problem.size:
        expected = f"indices from 0 to {problem.size - 1}"
        raise bad_session("params.initial_support", expected, params.initial_support.max())
    return np.unique(params.initial_support)


def error_threshold(measurement: Measurement, params: SupportParams, fitted: int = 0) -> float:
    """The χ² threshold on a whitened error's energy. Each of the `fitted` coefficients takes a degree of freedom."""
    weight = log_weight(measurement.y.dtype)
    return _gamma_upper_quantile(weight * max(len(measurement.y) - fitted, 1), params.false_alarm_rate) / weight


@lru_cache(maxsize=256)
def _gamma_upper_quantile(shape: float, rate: float) -> float:
    return float(gammainccinv(shape, rate))


def find_additions(a: LinearMap, white: Array, error: Array, support: Array, params: SupportParams) -> Array:
    """The indices to add: the largest that the Dantzig selector (9) finds off the support. `white` whitens `error`."""
    m, n = a.shape
    candidates = np.setdiff1d(np.arange(n), support, assume_unique=True)
    most_added = min(
        params.max_additions or math.ceil(m / 8), (params.max_support or math.ceil(0.7 * m)) - len(support)
    )
    if most_added <= 0 or not len(candidates):
        return candidates[:0]
    # A threshold that the user states is in the user's units. The derived ones are for columns of equal norm.
    is_derived = params.dantzig_bound is None and params.addition_threshold is None
    norms = np.sqrt(np.broadcast_to(a.column_gain, n)[candidates]) if is_derived else 1.0
    columns = white @ a.columns(candidates) / norms
    column_norm = math.sqrt(energy(columns) / len(candidates))
    if not column_norm:
        return candidates[:0]
    bound = params.dantzig_bound or 0.4 * universal_threshold(a) * column_norm
    found = solve_dantzig(params.solver, columns, white @ error, bound)
    alpha = 1.5 / column_norm if params.addition_threshold is None else params.addition_threshold
    return np.asarray(candidates[largest(found, alpha, most_added)])
