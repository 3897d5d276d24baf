"""`mod-cs`, `weighted-l1` and `reg-mod-cs`: one convex program on the last support T, with terms added.

As stated in Das and Vaswani's slides, which `pafimocs.py` cites:

    minimise  |y − A x|²  +  γ |x off T|₁  +  γ′ |x on T|₁  +  λ |(x − last x) on T|²
"""

import math
from typing import TypeVar

import numpy as np
from pydantic import StrictBool

from sparsestream._filters.papers.pointwise import Point, Pointwise, ProgramParams, largest
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._model.schema import NonNegative, Positive
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import LinearMap
from sparsestream._solvers.convex import solve_lasso
from sparsestream._solvers.lasso import Penalty


class ModCsParams(ProgramParams):
    sparsity_weight: Positive | None = None
    """γ, on the ℓ1 norm off the support. By default 2.5 noise deviations times a column's norm."""
    support_threshold: NonNegative | None = None
    """α: the support is what lies above it. By default 3 times the deviation that noise gives a lone coefficient."""

    def penalty(self, a: LinearMap, in_support: Array, last: Array, variances: Variances, drift: float) -> Penalty:
        """The program's terms, halved to suit `lasso`. A mask of shape (K, N) gives K programs."""
        gamma = self.sparsity_weight or 2.5 * np.sqrt(variances.noise * a.column_gain)
        return Penalty.l1(gamma / 2 * ~(in_support & self.is_trusted(last, a, variances.noise)), last.dtype)

    def is_trusted(self, last: Array, a: LinearMap, noise: float) -> Array:
        """An estimate with nearly as many entries as measurements has fitted something wild, and is no guide."""
        count = np.count_nonzero(np.abs(last) > self.threshold(a, noise), axis=-1, keepdims=True)
        return np.asarray(count < 0.8 * a.shape[0])

    def threshold(self, a: LinearMap, noise: float) -> Array | float:
        return 3 * np.sqrt(noise / a.column_gain) if self.support_threshold is None else self.support_threshold

    def support(self, x: Array, a: LinearMap, noise: float) -> Array:
        """The support of x, kept smaller than M so that the next frame's program has a unique solution."""
        return largest(x, self.threshold(a, noise), math.ceil(0.8 * a.shape[0]))


class WeightedParams(ModCsParams):
    support_weight: NonNegative | None = None
    """γ′, on the ℓ1 norm on the support. By default γ / 5."""

    def penalty(self, a: LinearMap, in_support: Array, last: Array, variances: Variances, drift: float) -> Penalty:
        off_support = super().penalty(a, np.zeros_like(in_support), last, variances, drift).weight
        on_support = off_support / 5 if self.support_weight is None else self.support_weight / 2
        in_support = in_support & self.is_trusted(last, a, variances.noise)
        return Penalty.l1(np.where(in_support, on_support, off_support), last.dtype)


class RegModCsParams(ModCsParams):
    change_weight: NonNegative | None = None
    """λ, on the squared change since the last frame. By default the noise's variance over a step's."""
    change_off_support: StrictBool = False
    """Whether λ also holds off the support, as on the slides of the particle filters."""

    def penalty(self, a: LinearMap, in_support: Array, last: Array, variances: Variances, drift: float) -> Penalty:
        step_variance = drift * variances.process if drift else variances.initial
        default_ridge = variances.noise / (step_variance + 1e-3 * variances.noise / a.column_gain)
        ridge = (default_ridge if self.change_weight is None else self.change_weight) * (
            (in_support | self.change_off_support) & self.is_trusted(last, a, variances.noise)
        )
        return Penalty(super().penalty(a, in_support, last, variances, drift).weight, ridge, last)


P = TypeVar("P", bound=ModCsParams)


class _Modified(Pointwise[P]):
    def update(self, state: Point, measurement: Measurement, variances: Variances) -> Point:
        a = measurement.a
        params = self.params
        in_support = np.zeros(self.problem.size, bool)
        in_support[state.support] = True
        penalty = params.penalty(a, in_support, state.mean, variances, state.drift)
        x = solve_lasso(params.solver, a, measurement.y, penalty, state.mean * in_support)
        return Point(x, params.support(x, a, variances.noise))


class ModCs(_Modified[ModCsParams]):
    name = "mod-cs"
    summary = "Modified-CS: the lasso, with no penalty on the last frame's support."
    params_type = ModCsParams


class WeightedL1(_Modified[WeightedParams]):
    name = "weighted-l1"
    summary = "The lasso, with a smaller penalty on the last frame's support."
    params_type = WeightedParams


class RegModCs(_Modified[RegModCsParams]):
    name = "reg-mod-cs"
    summary = "Regularised modified-CS: modified-CS that also holds the values near the last frame's."
    params_type = RegModCsParams
    needs = frozenset({"noise", "process", "initial"})
