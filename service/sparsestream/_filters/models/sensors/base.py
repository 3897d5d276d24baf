"""What a model of a sensor network is. It sees real nodes, each in multiples of its own usual step."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.base import Model, State
from sparsestream._model.arrays import Array


class Reports(NamedTuple):
    """One frame. Every array has an entry for each node."""

    z: Array
    """The readings, with NaN for the silent nodes."""
    stated_noise: Array
    """0 unless it is stated."""
    scale: Array
    """The size of the unit."""
    offset: float
    """How many steps the frame lies off the grid of whole steps."""
    predicted: Array
    """By the blend of all models."""
    last_mean: Array
    last_variance: Array
    """The blend's estimate after the frame before."""

    @property
    def field(self) -> float:
        """As good as a reading of the mean of all nodes: that of the predictions, plus their mean miss."""
        return float(self.predicted.mean() + np.mean((self.z - self.predicted)[~np.isnan(self.z)]))


class Guess(NamedTuple):
    """Of what each node reads, without its own reading in this frame."""

    mean: Array
    variance: Array
    white: Array | None = None
    """The part of that variance which is new in each reading, if the model tells it apart."""


HOLDING = 1.0  # the handicap of a model that never returns to what is usual


class SensorModel(Model[State]):
    handicap = 0.0
    """The share by which its error is presumed larger in an outage, until outages have shown otherwise."""

    @abstractmethod
    def start(self) -> State:
        """With every node at 0."""

    @abstractmethod
    def update(self, state: State, reports: Reports) -> tuple[State, Guess]: ...

    @abstractmethod
    def guess(self, state: State) -> Guess:
        """Before a frame."""

    @abstractmethod
    def shrunk(self, state: State, ratio: Array) -> State:
        """With each node's past values times a ratio of at most 1, as its unit has grown."""

    def turned(self, state: State) -> State:
        """For time that runs the other way from here."""
        return state

    def step_variance(self, state: State) -> Array | None:
        """Of each node, if it learns that."""
        return None
