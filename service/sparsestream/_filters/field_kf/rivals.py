"""Blends the Kalman filters with the plain methods, and sizes the error bars, by how each predicts readings left out.

Both depend on a node's age, the steps since its last reading: the last value is good at first, and others later.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._filters.field_kf.dynamics import Gaussian, corrected, diagonal, equicorrelated, left_out, outer
from sparsestream._filters.field_kf.nodes import Nodes
from sparsestream._model.arrays import Array

RIVALS = 6  # the two experts; a Gaussian with no dynamics; that with its last residual; the last value; the time of day

# For each age, its weights on the ages that keep statistics.
_NEARNESS = np.transpose(
    [np.interp(np.log(np.arange(h.AGES[-1] + 1).clip(1)), np.log(h.AGES), row) for row in np.eye(len(h.AGES))]
)

_UNTRIED = [1.0] * 2 + [4.0] * (RIVALS - 2)  # the squared errors that are presumed before any reading

# An outage gives one error, at its end. Until there are enough, the autoregression and the Gaussian are presumed best.
_IN_OUTAGES = 0.8 + np.diag([0.2, 1.2, 0.2, 0.6, 2, 2])


def first_gaussian(count: int, n: int) -> Gaussian:
    return Gaussian(np.zeros((count, n)), 4 * equicorrelated(np.full(count, h.FIRST_SHARED), n))


def gaussian_guess(learnt: Gaussian, y: Array, frames: int) -> tuple[Gaussian, Array]:
    """Conditions a Gaussian with no dynamics on the other nodes' readings, and takes a step of online EM."""
    shrunk = learnt.covariance.copy()
    diagonal(shrunk)[:] = diagonal(shrunk) * (1 + min(2 / frames, 0.5) + 1e-3) + 1e-9
    noise = np.zeros_like(y)
    posterior, correction = corrected(Gaussian(learnt.mean, shrunk), y, noise)
    change, rate = posterior.mean - learnt.mean, max(3 / (frames + 10), 1e-3)
    covariance = (1 - rate) * (learnt.covariance + rate * outer(change)) + rate * posterior.covariance
    return Gaussian(learnt.mean + rate * change, covariance), left_out(posterior, correction, y, noise)[0]


class Blend(NamedTuple):
    errors: Array
    """For each age, the running sum of the products of the rivals' standardised errors."""
    counts: Array
    weights: Array
    """For each age, those of the rivals."""
    sizes: Array
    """For each age, the running sum of the logarithms of the experts' variances, and their count."""
    by_age: Array
    """The sum of the blend's squared standardised errors, and their count."""
    by_node: Array
    by_time: float
    """Further factors on the variance, from each node's recent errors and from the last few frames'."""

    @classmethod
    def untried(cls, n: int) -> "Blend":
        ages = len(h.AGES)
        weights = np.tile(np.eye(RIVALS)[:2].mean(axis=0), (ages, 1))
        errors, sizes, by_age = np.zeros((ages, RIVALS, RIVALS)), np.zeros((2, ages)), np.full((2, ages), 5.0)
        return cls(errors, np.zeros(ages), weights, sizes, by_age, np.ones(n), 1.0)

    @property
    def prefers_first(self) -> bool:
        """Whether the first expert has predicted better than the second."""
        return bool(self.errors[:, 0, 0].sum() < self.errors[:, 1, 1].sum())

    def of(self, guesses: Array, variance: Array, nodes: Nodes) -> tuple[Array, Array]:
        """The mean and variance, from a column of guesses for each rival, and the experts' variance."""
        weights, least = _nearness(nodes.age) @ self.weights, np.zeros(len(variance))
        if (untested := nodes.is_between_polls).any():
            periods = np.broadcast_to(np.floor(nodes.period), untested.shape)
            change = (nodes.diffusion * nodes.age)[untested]
            guesses = guesses.copy(order="K")
            guesses[untested] = _without_strays(guesses[untested], nodes.last[untested], change)
            weights[untested] = _nearness(periods[untested]) @ self._between_polls(periods)
            least[untested] = h.LEAST_UNTESTED * change
        mean = (weights * guesses).sum(axis=1)
        disagreement = (weights * (guesses - mean[:, None]) ** 2).sum(axis=1)
        return mean, np.maximum((variance + disagreement) * self.inflation(nodes.age), least)

    def _between_polls(self, periods: Array) -> Array:
        """For each period, the weights that do best at the polls, with less for rivals that may fit nothing else.

        The Gaussian learns only how nodes relate that are read together. It is far off if most readings take turns.
        """
        static = 1 if 2 * np.count_nonzero(periods == 1) > np.sum(1 / periods) else 1e9
        means = self.errors + h.BORROWED * np.diag(_UNTRIED)
        diagonal(means)[:] *= [h.CAUTION, 1, static, static, 1, h.CAUTION]
        return _best_weights(means)

    def inflation(self, age: Array) -> Array:
        return np.asarray(_nearness(age) @ (self.by_age[0] / self.by_age[1]) * self.by_node * self.by_time)

    def after(self, rows: Array, errors: Array, blended: Array, age: Array) -> "Blend":
        """`errors` are the rivals' at these nodes in the experts' deviations, and `blended` the blend's in its own."""
        near = _nearness(age[rows]).T
        errors = errors / np.sqrt(1 + (errors**2).min(axis=1, keepdims=True) / h.HEAVIEST)
        errors = np.clip(errors, -1e3, 1e3)
        sums = h.BLEND_MEMORY * self.errors + (near[:, None] * errors.T) @ errors
        counts = h.BLEND_MEMORY * self.counts + near.sum(axis=1)

        squares = 1.25 * np.minimum(blended**2, 9)  # made up for the heavy tails that are cut off
        factors = self.by_age[0] / self.by_age[1] @ near
        by_age = 0.998 * self.by_age + 0.01 + np.array([near @ (squares * factors), near.sum(axis=1)])
        by_node = self.by_node.copy()
        by_node[rows] = (by_node[rows] * (0.9 + 0.1 * squares)) ** 0.97
        by_time = float(self.by_time * (squares.sum() + 30) / (len(rows) + 30)) ** 0.95
        return self._replace(errors=sums, counts=counts, by_age=by_age, by_node=by_node, by_time=by_time)

    def refitted(self, variance: Array, age: Array) -> "Blend":
        """`variance` is the experts', standardised. It shows how an error grows with age, with no reading to say so."""
        near = _nearness(age).T
        sizes = h.SIZE_MEMORY * self.sizes + [near @ np.log(variance), near.sum(axis=1)]
        heard_of = sizes[1] > 0
        logs = sizes[0] / np.where(heard_of, sizes[1], 1)
        growth = np.exp(heard_of * (logs - logs[heard_of.argmax()]))
        return self._replace(sizes=sizes, weights=_least_squares(self.errors, self.counts, growth))


def _without_strays(guesses: Array, last: Array, change: Array) -> Array:
    """The walk stands in for a guess far from both it and the last value, whose expected squared error is `change`."""
    walk = guesses[:, 1:2]
    distance = np.minimum(np.abs(guesses - walk), np.abs(guesses - last[:, None]))
    return np.where(distance > h.STRAY * np.sqrt(change)[:, None], walk, guesses)


def _least_squares(sums: Array, counts: Array, growth: Array) -> Array:
    """For each age, the rivals' weights."""
    means, younger = np.empty_like(sums), np.diag(_UNTRIED)
    for age in range(len(sums)):  # an age that is seldom heard from borrows from the one below
        presumed = h.PRESUMED * (h.AGES[age] >= h.OUTAGE)
        # A rival that is far behind at age 1 stays so, unless the experts' own error grows to meet it.
        behind = means[0].diagonal() / (h.FAR_BEHIND * growth[age] * (means[0].diagonal().min() + 1e-12)) if age else 1
        in_outages = _IN_OUTAGES * outer(np.sqrt(np.maximum(behind / _IN_OUTAGES.diagonal(), 1)))
        total = sums[age] + h.BORROWED * younger + presumed * in_outages
        means[age] = younger = total / (counts[age] + h.BORROWED + presumed)
    return _best_weights(means)


def _best_weights(means: Array) -> Array:
    """Those with the least error that are positive and add up to 1, for each matrix of errors, which it spoils."""
    diagonal(means)[:] = diagonal(means) * (1 + h.BLEND_RIDGE) + 1e-12
    for _ in range(2):  # a rival with a negative weight drops out, and the rest are fitted again
        weights = np.linalg.solve(means, np.ones((RIVALS, 1)))[..., 0]
        diagonal(means)[weights < 0] *= 1e9
    weights = np.maximum(weights, 0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _nearness(age: Array) -> Array:
    return np.asarray(_NEARNESS[np.minimum(age, h.AGES[-1]).astype(np.intp)])
