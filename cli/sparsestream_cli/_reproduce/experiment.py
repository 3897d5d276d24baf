"""What an experiment is, and the pieces that the papers' simulations share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsestream import Estimate, Filter, Tracker
from sparsestream._model.arrays import Array

Curves = dict[str, Any]
"""A value at each x, for each label."""


class Quoted(NamedTuple):
    """What the paper's text says of one curve: its number, or else its words."""

    label: str
    paper: str
    x: float | None = None
    """The x at which to read our curve, or None for its mean over x."""


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    x_label: str
    y_label: str
    x: Sequence[float]
    log: bool = True
    quoted: tuple[Quoted, ...] = ()
    settling: int = 0
    """The first frames, which a mean leaves out."""


@dataclass(frozen=True)
class Experiment:
    figures: tuple[Figure, ...]
    trials: int
    trial: Callable[[np.random.Generator], Sequence[Curves]]
    """One Monte Carlo run: the curves of each figure. They are averaged over the trials."""


class Method(NamedTuple):
    algorithm: str | type[Filter[Any, Any]]
    params: Mapping[str, Any] = {}
    on_failure: Callable[[Exception], None] | None = None
    """An entrant has one. Its failure gives NaN, and does not end the run."""


Methods = dict[str, Method]
ENTRANT = "entrant "  # before its label, which may also be that of a paper's method
AUTO = {"auto, told nothing": Method("auto")}


@dataclass(frozen=True)
class Simulation:
    matrix: Array
    truth: Array  # (frames, N)
    y: Array
    model: dict[str, Any]
    basis: str = "identity"

    def tracker(self, method: Method) -> Tracker:
        signal = {"shape": self.truth.shape[1], "basis": self.basis}
        model = {} if method.algorithm == "auto" else self.model
        return Tracker(signal, self.matrix, algorithm=method.algorithm, params=method.params, model=model)

    def estimates(self, method: Method) -> list[Estimate]:
        try:
            tracker = self.tracker(method)
            return [tracker.step(y, support=np.flatnonzero(x)) for y, x in zip(self.y, self.truth, strict=True)]
        except Exception as error:  # a user's filter may fail in any way
            if method.on_failure is None:
                raise
            method.on_failure(error)
            return [Estimate(t, x * np.nan, latency_ms={"compute": np.nan}) for t, x in enumerate(self.truth)]

    def errors(self, method: Method) -> Array:
        """|x − truth|² in each frame, summed over entries."""
        return np.asarray(np.sum(([estimate.x for estimate in self.estimates(method)] - self.truth) ** 2, axis=1))

    def errors_of(self, methods: Methods) -> Curves:
        return {label: self.errors(method) for label, method in methods.items()}


def simulate(random: np.random.Generator, matrix: Array, truth: Array, noise: float, **model: Any) -> Simulation:
    y = truth @ matrix.T + noise * random.standard_normal((len(truth), len(matrix)))
    return Simulation(matrix, truth, y, {"noise_std": noise, **model})


def walks(random: np.random.Generator, first: Array, births: Sequence[int], frames: int, step: float = 1.0) -> Array:
    """A sparse signal of 256 coefficients. Its k-th non-zero starts a random walk from first[k] in frame births[k]."""
    truth = np.zeros((frames, 256))
    for index, value, birth in zip(random.permutation(256), first, births, strict=False):
        truth[birth:, index] = np.r_[value, step * random.standard_normal(frames - birth - 1)].cumsum()
    return truth


def sweep(points: Sequence[Curves]) -> Curves:
    """From one value for each label at each x, to curves."""
    return {label: [point[label] for point in points] for label in points[0]}
