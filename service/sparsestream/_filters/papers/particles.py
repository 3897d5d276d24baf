"""What the particle filters of Das and Vaswani share (see `pafimocs.py`). A particle is a support and its values.

Each frame samples a change of support for every particle, moves its values, weights it and resamples.
"""

from abc import abstractmethod
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from sparsestream._filters.base import Filter, Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.papers.modified_cs import ModCsParams
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._model.schema import Count, Natural, NonNegative, Positive
from sparsestream._operators.base import Measurement
from sparsestream._solvers.lasso import lasso
from sparsestream._solvers.linalg import log_weight


class ParticleParams(Params):
    particles: Count = 100
    """K, the number of particles."""
    support_changes: Natural = 2
    """p: the additions, and the removals, that each particle guesses in a frame."""
    removal_bound: Positive | None = None
    """b: only coefficients smaller than this are removed. By default any may be, as in the slides' algorithms."""
    resample_below: Annotated[NonNegative, Field(le=1)] = 1.0
    """Resample when the effective sample size is below this share of K. At 1, that is every frame."""
    estimate: Literal["best", "mean"] = "best"
    """The particle of largest weight, as in the slides, or the weighted mean."""


class Cloud(NamedTuple):
    values: Array
    """(K, N): each particle's coefficients."""
    on: Array
    """(K, N): each particle's support, as a mask."""
    weights: Array
    """(K,): the importance weights, which sum to 1."""
    drift: float
    """Frames of process noise since the last update."""
    updates: int
    """The number of updates so far. With the seed, it determines the next random draws."""

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))


P = TypeVar("P", bound=ParticleParams)


class ParticleFilter(Filter[P, Cloud]):
    outputs = ("x", "support", "std")

    @classmethod
    def footprint(cls, n: int, m: int, params: P) -> int:
        return params.particles * (10 * n + 2 * m)

    @abstractmethod
    def move(
        self,
        cloud: Cloud,
        in_support: Array,
        measurement: Measurement,
        variances: Variances,
        random: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        """Each particle's new values, new support and log weight, given the sampled supports `in_support`."""

    def start(self, first: Measurement, variances: Variances) -> Cloud:
        """The slides start from the true first frame. Without an initial mean, the lasso stands in for it."""
        x = self.problem.initial_mean
        in_support = np.zeros(self.problem.size, bool)
        in_support[self.problem.initial_support] = True
        if not self.problem.has_initial_mean:
            plain = ModCsParams()
            x = lasso(first.a, first.y, plain.penalty(first.a, in_support, x, variances, 0))
            in_support[plain.support(x, first.a, variances.noise)] = True
        count = self.params.particles
        return Cloud(
            values=np.tile(x * in_support, (count, 1)),
            on=np.tile(in_support, (count, 1)),
            weights=np.full(count, 1 / count),
            drift=0.0,
            updates=0,
        )

    def predict(self, state: Cloud, steps: float, variances: Variances) -> Cloud:
        transition = self.problem.transition
        values = np.ascontiguousarray(transition.move(state.values.T, steps).T)
        in_support = transition.move_support(state.on.T, steps).T
        return state._replace(values=values, on=in_support, drift=state.drift + transition.drift(steps))

    def update(self, state: Cloud, measurement: Measurement, variances: Variances) -> Cloud:
        random = np.random.default_rng([self.params.seed, state.updates])
        params = self.params
        if state.effective_size < params.resample_below * params.particles:
            state = _resample(state, random)
        in_support = self._sample_support(state, random) if state.drift else state.on
        values, in_support, log_weights = self.move(state, in_support, measurement, variances, random)
        log_weights = log_weights + np.log(state.weights + 1e-300)
        weights = np.exp(log_weights - log_weights.max())
        return Cloud(
            values=values, on=in_support, weights=weights / weights.sum(), drift=0.0, updates=state.updates + 1
        )

    def belief(self, state: Cloud) -> Belief:
        weights = state.weights
        best = state.weights.argmax()
        if self.params.estimate == "best":
            x = state.values[best]
            in_support = state.on[best]
        else:
            x = weights @ state.values
            in_support = weights @ state.on > 0.5
        variance = weights @ np.abs(state.values - x) ** 2
        return Belief(x, np.flatnonzero(in_support), variance, metrics={"ess": state.effective_size})

    def _describe(self, state: Cloud) -> dict[str, Any]:
        return super()._describe(state) | {"particles": state.values, "weights": state.weights}

    def log_likelihood(self, values: Array, measurement: Measurement, noise: float) -> Array:
        """log p(y | x) for each particle."""
        a = measurement.a
        errors = measurement.y - (values @ a.transposed if a.is_small else np.array([a.forward(x) for x in values]))
        return np.asarray(-log_weight(values.dtype) * np.sum(np.abs(errors) ** 2, axis=1) / noise)

    def _sample_support(self, cloud: Cloud, random: np.random.Generator) -> Array:
        """Add p coefficients to each particle's support and remove p, all drawn uniformly."""
        bound = self.params.removal_bound
        count = self.params.support_changes
        removable = cloud.on if bound is None else cloud.on & (np.abs(cloud.values) < bound)
        return np.asarray((cloud.on | _draw(~cloud.on, count, random)) & ~_draw(removable, count, random))


def _draw(allowed: Array, count: int, random: np.random.Generator) -> Array:
    """Marks `count` of each row's allowed entries, or all of them if there are fewer."""
    keys = np.where(allowed, random.random(allowed.shape), 2.0)
    if count >= keys.shape[1]:
        return allowed
    return np.asarray(allowed & (keys < np.partition(keys, count, axis=1)[:, count, None]))


def _resample(cloud: Cloud, random: np.random.Generator) -> Cloud:
    """Systematic resampling: the copies of a particle stay side by side."""
    count = len(cloud.weights)
    chosen = np.searchsorted(cloud.weights.cumsum()[:-1], (np.arange(count) + random.random()) / count)
    return cloud._replace(values=cloud.values[chosen], on=cloud.on[chosen], weights=np.full(count, 1 / count))
