"""What a model of a picture is. Pictures and readings are in single precision, in units of about a picture's size."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.models.base import Model, State
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import Scan


class Stated(NamedTuple):
    """What the session says, in those units. NaN is for a variance that it leaves out."""

    change: float
    noise: float
    bounds: tuple[float, float] | None


class Spread(NamedTuple):
    """The variance that the lead expects of each reading's innovation, by its sources. The last is the noise."""

    levels: Array
    design: Array
    """(sources, readings)."""

    @property
    def variance(self) -> Array:
        return self.levels @ self.design


class Look(NamedTuple):
    """One frame, without any offset, gain or wild readings."""

    scan: Scan
    readings: Array
    innovation: Array
    """The readings less the lead's prediction."""
    spread: Spread
    stated: Stated
    withheld: Array
    """The places whose readings of this frame are kept back, to test the pictures. No model may use older ones."""
    is_new: bool
    """False if it measures just what the last frame did, through a mixed scan."""

    def surprise_of(self, innovation: Array) -> float:
        """The mean of its power over the variance that was predicted."""
        return float(np.mean(self.scan.power(innovation) / self.spread.variance))


class Hindsight(NamedTuple):
    """The lead's prediction, once it has learnt from the frame how the scene moved, and by how much."""

    picture: Array
    innovation: Array
    spread: Spread
    error: float
    """Of a pixel."""


class PictureModel(Model[State]):
    @abstractmethod
    def rescaled(self, state: State, size: float) -> State:
        """In units that are `size` times as large."""


class Lead(PictureModel[State]):
    """The model that always runs. It knows its own errors, and so readings are screened against its predictions."""

    @abstractmethod
    def start(self, picture: Array) -> State: ...

    @abstractmethod
    def spread(self, state: State, scan: Scan, is_new: bool) -> Spread: ...

    @abstractmethod
    def update(self, state: State, look: Look) -> tuple[State, Hindsight]: ...

    @abstractmethod
    def picture(self, state: State) -> Array: ...

    @abstractmethod
    def error(self, state: State) -> float:
        """The mean of `variance`, at less cost."""

    @abstractmethod
    def variance(self, state: State) -> Array:
        """Of each pixel."""

    @abstractmethod
    def levels(self, state: State) -> tuple[float, float | None]:
        """The variances of a reading's noise, and of a pixel's step if any has been seen."""

    @abstractmethod
    def guide(self, before: State, after: State) -> Any:
        """What a frame has shown of the scene, for the other channels of it."""

    @abstractmethod
    def guided(self, state: State, guide: Any) -> State: ...


class Challenger(PictureModel[State]):
    """A model that is cheap to keep up to date, and makes a picture only when it is asked for one."""

    @abstractmethod
    def suits(self, scan: Scan, guide: Array | None) -> bool:
        """`guide` is the lead's picture, once it has one. After a frame that does not suit it, it starts afresh."""

    @abstractmethod
    def update(self, state: State | None, look: Look) -> State: ...

    @abstractmethod
    def picture(self, state: State, look: Look, guide: Array) -> Array: ...

    def expected(self, state: State, scan: Scan) -> Array:
        """Its prediction of orthogonal rows that have been read before, with no picture, if it suits such rows."""
        raise NotImplementedError

    def predict(self, state: State, steps: float) -> State:
        return state
