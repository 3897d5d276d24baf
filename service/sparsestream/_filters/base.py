"""What an algorithm is: typed parameters, an explicit state, and a step."""

import inspect
import re
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._filters.problem import Problem, Variances
from sparsestream._model.arrays import Array
from sparsestream._model.schema import Message, Natural
from sparsestream._model.spec import Output
from sparsestream._operators.base import Measurement
from sparsestream._solvers.linalg import energy


class Params(Message):
    """The parameters that every algorithm takes."""

    seed: Natural = 0
    """Seeds any random choice, so that the same frames give the same estimates."""


P = TypeVar("P", bound=Params)
State = TypeVar("State")


class Filter(ABC, Generic[P, State]):
    """The base of every algorithm, yours included. Give `start`, `predict`, `update` and `belief`.

    A filter estimates c, the signal's N coefficients in the session's basis, under the model

        c_t = F c_{t-1} + w_t,    y_t = A_t c_t + v_t.

    The filter itself never changes. All that it learns is in a state, which each step replaces: an array, or a
    NamedTuple, frozen dataclass, tuple or dict of arrays and numbers. A frame that fails then leaves the last state as
    it was, and a server can store it. Draw random numbers from `params.seed` and a counter in the state.

    Attributes:
        name: What `algorithm` calls it. By default the class's name, as `my-filter` for `MyFilter`.
        summary: One line for lists of algorithms. By default the first line of the class's docstring.
        params_type: A subclass of `Params`. Its fields, each with a default, are the session's `params`.
        operators: The kinds of operator that it takes.
        outputs: Those of "x", "support" and "std" that its `Belief` can give.
        needs: The fields of `Variances` that it reads. A default filter runs beside it to learn those that the
            session does not state.
        params: The session's parameters, as a `params_type`.
        problem: What is known before the first frame: `size` (N), `dtype` (float64 or complex128), `initial_mean`
            of shape (N,), and `transition`, which applies F.

    Example:
        >>> import numpy as np
        >>> from sparsestream import Belief, Filter, Tracker
        >>> class Landweber(Filter):
        ...     needs = frozenset()
        ...     def start(self, first, variances):
        ...         return self.problem.initial_mean
        ...     def predict(self, state, steps, variances):
        ...         return self.problem.transition.move(state, steps)
        ...     def update(self, state, measurement, variances):
        ...         return state + 0.5 * measurement.a.adjoint(measurement.y - measurement.a.forward(state))
        ...     def belief(self, state):
        ...         return Belief(state)
        >>> Tracker(2, "select", algorithm=Landweber).step([2, 4]).x
        array([1., 2.])
    """

    name: ClassVar[str]
    summary: ClassVar[str]
    params_type: ClassVar[type[Params]] = Params
    operators: ClassVar[tuple[str, ...]] = ("dense", "select", "hadamard", "fourier", "sinusoid")
    outputs: ClassVar[tuple[Output, ...]] = ("x",)
    needs: ClassVar[frozenset[str]] = frozenset({"noise", "process", "initial"})
    _uses_basis: ClassVar[bool] = True
    _records: ClassVar[tuple[type, ...]] = ()
    """The types of what its state holds in fields that are annotated `Any`, by which a stored one is read."""
    _revision: ClassVar[int] = 1
    """Raised when its states change their meaning. A stored session of another goes on from its last estimate."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", cls.__name__).lower()
        if "summary" not in vars(cls):
            cls.summary = inspect.cleandoc(cls.__doc__ or "").partition("\n")[0]

    def __init__(self, problem: Problem, params: P) -> None:
        self.problem = problem
        self.params = params

    @abstractmethod
    def start(self, first: Measurement, variances: Variances) -> State:
        """The state before frame 0. `first`, the first frame that holds anything, may set its scale.

        That frame is then passed to `update` like any other.
        """

    @abstractmethod
    def predict(self, state: State, steps: float, variances: Variances) -> State:
        """The state `steps` frames later, with nothing measured.

        `steps` is above 0, and may be huge. It is an int, unless frames with a `time` came at uneven intervals.
        """

    @abstractmethod
    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        """The state once a frame is taken in. The frame has at least one measurement, and none that is missing."""

    @abstractmethod
    def belief(self, state: State) -> Belief:
        """The estimate that a state stands for."""

    @classmethod
    def footprint(cls, n: int, m: int, params: P) -> int:
        """About how many numbers it holds at its peak, for n coefficients and m measurements.

        A server refuses a session that would not fit. Override this if the state is more than a few vectors.
        """
        return 8 * (n + m)

    def _mean(self, state: State) -> Array:
        """Overridden where it costs less than the whole belief."""
        belief = self.belief(state)
        return np.ravel(belief.mean if isinstance(belief, Belief) else belief)  # the tracker refuses a wrong one later

    def _belief_without_errors(self, state: State) -> Belief:
        """For a session that wants no `std`. Overridden where the variances cost much."""
        return self.belief(state)

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        """|y − A · the prior's mean|². Overridden where `update` has worked it out already."""
        return energy(measurement.y - measurement.a.forward(self._mean(prior)))

    def _turned(self, state: State) -> State:
        """For a smoother, which runs it back over the frames. Overridden where it knows the direction of time."""
        return state

    def _guide(self, before: State, after: State) -> Any:
        """What it has learnt from a frame that the filters of other channels can use, if anything."""
        return None

    def _guided(self, state: State, guide: Any) -> State:
        """Before that same frame."""
        return state

    def _describe(self, state: State) -> dict[str, Any]:
        """What `GET /state` shows."""
        belief = self.belief(state)
        fields = ("support", "mean", "variance", "covariance", "tracked")
        return {name: getattr(belief, name) for name in fields if getattr(belief, name) is not None}


class SelfTuning(Filter[P, State]):
    """A default filter. It needs no parameters, and learns each variance that it is given as NaN."""

    needs = frozenset()

    @abstractmethod
    def learnt(self, state: State) -> Variances: ...

    @abstractmethod
    def diagnose(self, state: State, belief: Belief) -> Diagnosis: ...
