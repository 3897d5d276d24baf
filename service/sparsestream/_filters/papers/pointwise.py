"""What the methods that keep only a point estimate, with no uncertainty, have in common."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.base import Filter, P, Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import LinearMap
from sparsestream._solvers.convex import SolverName
from sparsestream._solvers.linalg import plus_diagonal, whitener


class ProgramParams(Params):
    solver: SolverName = "fast"
    """`cvxpy` solves the convex program as it is written, much more slowly."""


class Point(NamedTuple):
    mean: Array
    support: Array
    drift: float = 0.0
    """Frames of process noise since the last update."""


class Pointwise(Filter[P, Point]):
    outputs = ("x", "support")
    needs = frozenset({"noise"})

    @classmethod
    def footprint(cls, n: int, m: int, params: P) -> int:
        """A large matrix is formed only for cvxpy, so otherwise a few vectors suffice."""
        return 8 * m + (8 * m * n if getattr(params, "solver", "") == "cvxpy" else 0)

    def start(self, first: Measurement, variances: Variances) -> Point:
        return Point(self.problem.initial_mean, self.problem.initial_support)

    def predict(self, state: Point, steps: float, variances: Variances) -> Point:
        transition = self.problem.transition
        in_support = np.zeros(self.problem.size, bool)
        in_support[state.support] = True
        support = np.flatnonzero(transition.move_support(in_support, steps))
        return Point(transition.move(state.mean, steps), support, state.drift + transition.drift(steps))

    def belief(self, state: Point) -> Belief:
        return Belief(state.mean, state.support)


def largest(values: Array, threshold: Array | float, most: int) -> Array:
    """The sorted indices of the entries above `threshold`; of the `most` largest, if there are more."""
    magnitude = np.abs(values)
    above = np.flatnonzero(magnitude > threshold)
    if np.ndim(threshold):  # then each is large or small by its own
        magnitude = magnitude / threshold
    return np.sort(above[np.argsort(-magnitude[above], kind="stable")[: max(most, 0)]])


def least_squares(a: LinearMap, y: Array, support: Array) -> tuple[Array, Array]:
    """The least-squares fit on `support`, and the variance of each of its entries there for unit noise."""
    columns = a.columns(support)
    x = np.zeros(a.shape[1], y.dtype)
    white = whitener(
        plus_diagonal(columns.conj().T @ columns, 1e-12 * np.broadcast_to(a.column_gain, a.shape[1])[support])
    )
    x[support] = (white @ (y @ columns.conj())) @ white.conj()
    return x, np.sum(np.abs(white) ** 2, axis=0)


def refit(a: LinearMap, y: Array, x: Array, support: Array) -> Array:
    """Least squares on `support`, starting from `x` if the matrix is too large to form."""
    if a.is_small:
        return least_squares(a, y, support)[0]
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import, and seldom needed

    mask = np.zeros(len(x))
    mask[support] = 1

    def normal(v: Array) -> Array:
        return np.asarray(mask * a.adjoint(a.forward(v.ravel())))

    system = LinearOperator((len(x), len(x)), normal, dtype=x.dtype)
    return np.asarray(cg(system, mask * a.adjoint(y), mask * x, rtol=1e-6, maxiter=30)[0])


def universal_threshold(a: LinearMap) -> float:
    """The largest of N noise terms, in standard deviations: about √(2 log N), or √(log N) if they are complex."""
    return math.sqrt((1 if a.dtype.kind == "c" else 2) * math.log(max(a.shape[1], 2)))
