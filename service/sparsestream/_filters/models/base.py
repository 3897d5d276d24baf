"""What a model is: a `Filter` that is told the noise, and says how well it did on each frame."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.problem import Problem
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import LinearMap, Matrix
from sparsestream._solvers.linalg import energy, log_weight

State = TypeVar("State")
QUIETEST = 1e-13  # of a frame's power: below it, a residual is rounding error
SPARSE_HANDICAP = 3.0  # nats. Where the frames cannot tell, a smooth estimate has the smaller error


class Readings(NamedTuple):
    """One frame as a model sees it: y = A c + v, with v white."""

    a: Matrix
    y: Array
    rows: Array
    """Which of the operator's rows each reading is."""
    weights: Array
    """What each was multiplied by, to give all the same noise."""
    unit: Array
    """(N,): the variance at which each coefficient puts unit energy into a usual frame."""
    stated_noise: float
    """The variance of v, or NaN."""
    steps: float
    """Since the frame before."""
    is_repeat: bool
    """Whether that had the same matrix."""

    @property
    def power(self) -> float:
        return energy(self.y) / len(self.y)

    @property
    def w(self) -> float:
        return log_weight(self.y.dtype)

    def only(self, kept: Array) -> "Readings":
        return self._replace(a=self.a.only(kept), y=self.y[kept], rows=self.rows[kept], weights=self.weights[kept])


Window: TypeAlias = tuple[Readings, ...]
"""The last few frames, oldest first."""


class Account(NamedTuple):
    """What a model makes of a frame."""

    state: Any
    residual: Array
    """Each reading less what the past and the frame's other readings predict of it."""
    variance: Array
    """What the model expects of that residual's square."""
    log_evidence: float
    """log p(frame | past), less log(2π)/2 for each real reading. −∞ if the model could not fit the frame."""

    @classmethod
    def of_fit(cls, state: Any, residual: Array, freedom: float, noise: float, log_evidence: float) -> "Account":
        """From the residual of a fit that leaves `freedom` degrees of freedom, as if all readings had one leverage."""
        inflation = len(residual) / max(freedom, 1e-9)
        return cls(state, inflation * residual, np.full(len(residual), inflation * noise), log_evidence)


class Model(ABC, Generic[State]):
    """It never changes: all that it learns is in a state, which each step replaces."""

    name: str
    """What `state()` calls it."""

    @abstractmethod
    def predict(self, state: State, steps: float) -> State: ...

    def learnt(self, state: State) -> dict[str, Any]:
        """Its parameters, for `state()`."""
        return {}


class MatrixModel(Model[State]):
    """A model of the coefficients under any matrix.

    Attributes:
        handicap: The nats of evidence by which it must beat a simpler model, to be thought as likely.
    """

    handicap: float = 0.0
    can_refit: bool = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def suits(self, readings: Readings) -> bool:
        """Whether it can obey the session's `model`, and take such a frame at a bearable cost."""
        return True

    @abstractmethod
    def start(self, window: Window, mean: Array | None) -> tuple[State, float]:
        """The state before these frames, which may set its scale, and the variance of their noise.

        `mean` is the session's own if they open the stream, and None at a restart.
        """

    @abstractmethod
    def update(self, state: State, readings: Readings, noise: float) -> Account: ...

    def refit(self, state: State, readings: Readings, noise: float) -> Account:
        """A costlier `update`, for a frame that `update` leaves unexplained. It is called only if `can_refit`."""
        raise NotImplementedError

    def evidence_alone(self, state: State, readings: Readings, noise: float) -> float | None:
        """The log evidence that the newest frame would have had with no past, unless a fresh start is to show it."""
        return None

    @abstractmethod
    def belief(self, state: State) -> Belief: ...

    @abstractmethod
    def variances(self, state: State, unit: Array) -> tuple[Array, Array]:
        """The `process` and `initial` of `Variances`, as it has learnt them."""

    def expected(self, state: State, a: LinearMap, weights: Array) -> Array:
        """The readings that the state predicts."""
        return a.forward(self.mean(state))

    def mean(self, state: State) -> Array:
        """Overridden where it costs less than the whole belief."""
        return self.belief(state).mean


def is_same(first: Matrix, second: Matrix) -> bool:
    return first is second or np.array_equal(first.matrix, second.matrix)


def stacked(window: Window, most: int) -> Readings:
    """The newest frames as one, of at most so many readings if it can be. A slow signal is the same in all of them."""
    newest = window[-1]
    some = window[::-1][: most // len(newest.y)]
    if len(some) < 2 or all(is_same(each.a, newest.a) for each in some):
        return newest
    a, y, rows, weights = (
        np.concatenate(parts) for parts in zip(*((f.a.matrix, f.y, f.rows, f.weights) for f in some), strict=True)
    )
    return newest._replace(a=Matrix(a), y=y, rows=rows, weights=weights)
