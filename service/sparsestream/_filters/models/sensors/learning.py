"""Learns the dynamics from the stream, by block-online expectation maximisation (EM)."""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.sensors.dynamics import (
    Correction,
    Dynamics,
    diagonal,
    equicorrelated,
    outer,
    with_lag,
)
from sparsestream._filters.models.sensors.smoother import Moments, Move, all_weights, smoothed
from sparsestream._model.arrays import Array

INPUTS = 2  # the profile at the last step, and its change since
PERSISTENCE = 0.995  # a node's weight on its own last value, until that is learnt
_TERMS = 2 + INPUTS  # of a node's own: its value, its trend and its inputs
_FIRST_BLOCK = 4  # steps. Each block is one longer than the last
_MOST_EVENTS = 96  # of a block
_FORGETTING = 3.0  # how fast the first blocks, which were smoothed under poor dynamics, lose their weight
_HABIT = 0.03  # how fast the usual surprise follows that of a block
_OTHERS_RIDGE = 2.5  # in frames for each node, on the terms of other nodes
_OWN_RIDGE = 20.0  # in frames, on a node's own terms, towards what is usual among the nodes
_LEAST_STEP = 1e-4
_LEAST_WHITE = 1e-4  # of the step


class Habits(NamedTuple):
    """How a model learns."""

    memory: float
    block: int
    """Both in steps."""
    prior: float
    """In frames for each node: the pull of its covariance towards one correlation for all pairs."""
    pooling: float
    """How far that pull also evens out the sizes of the nodes' steps."""
    calm: float
    """A Student-t's degrees of freedom for each reading of a block. The fewer, the less a loud block counts."""


class Learner(NamedTuple):
    events: tuple[Move | Correction, ...] = ()
    steps: int = 0
    """This block so far."""
    usual: Array = PERSISTENCE * np.eye(_TERMS)[0]
    """The median over the nodes of their own terms' weights."""
    moments: Moments | None = None
    blocks: int = 0
    loudness: Array = np.ones(1)
    """The usual surprise of late. A loud block counts for less only against that, or too small a Q would stay so."""

    def restarted(self) -> "Learner":
        return Learner((), 0, *self[2:])

    def after_move(self, move: Move) -> "Learner":
        learner = self if len(self.events) < _MOST_EVENTS else self.restarted()
        return Learner((*learner.events, move), learner.steps + 1, *self[2:])

    def after(
        self, correction: Correction, dynamics: Dynamics, white: Array, habits: Habits
    ) -> tuple["Learner", Dynamics]:
        """With the dynamics fitted again, if that ends a block. `white` is as the update assumed it."""
        events = (*self.events, correction)
        if self.steps < min(habits.block, _FIRST_BLOCK + self.blocks) and len(events) < _MOST_EVENTS:
            return Learner(events, *self[1:]), dynamics
        if not self.steps:
            return self.restarted(), dynamics
        readings, surprise = np.sum([each.tally for each in events if isinstance(each, Correction)], axis=0)
        loudness = (surprise + 1) / (readings + 1)
        lately = np.maximum(self.loudness ** (1 - _HABIT) * loudness**_HABIT, 1)
        weight = (1 + habits.calm) / (loudness / lately + habits.calm)
        phase = self.blocks if self.steps >= habits.block else None
        block = smoothed(events, dynamics._replace(white=white), weight, phase)
        keep = min((self.blocks + 1) / (self.blocks + 1 + _FORGETTING), 1 - habits.block / habits.memory)
        moments = block if self.moments is None else self.moments.faded(keep, block)
        (transition, drive, *_), usual = dynamics, self.usual
        if drive.size:
            weights, drive, usual = _regressed(moments, usual)
            transition = _stable(weights)
        process = _process(moments, all_weights(transition, drive), habits)
        white = (moments.residuals + 0.1 * white) / (moments.freedom + 0.1)  # MacKay's rule, much faster than EM's
        dynamics = Dynamics(transition, drive, process, np.maximum(white, _LEAST_WHITE * diagonal(process)))
        return Learner((), 0, usual, moments, self.blocks + 1, lately), dynamics


def _regressed(moments: Moments, usual: Array) -> tuple[Array, Array, Array]:
    """W, b and the usual weights. Other nodes' terms get a heavy ridge, and a node's own a light one."""
    products = moments.products.copy()
    n = products.shape[1] // (_TERMS + 1)
    k, state = _TERMS * n, slice(2 * n)
    products[:, n : 2 * n] = products[:, :n] - products[:, n : 2 * n]  # from m to the trend, z − m
    products[:, :, n : 2 * n] = products[:, :, :n] - products[:, :, n : 2 * n]
    gram = products[:, :k, :k]
    target = products[:, k:, :k] - np.tensordot(gram.reshape(-1, _TERMS, n, k), usual, (1, 0))
    spread = diagonal(gram) / moments.steps + 1e-9
    spread[:, 2 * n :] = np.maximum(spread[:, 2 * n :], spread[:, state])

    ridged = gram[:, state, state].copy()
    diagonal(ridged)[:] += _OTHERS_RIDGE * n * spread[:, state]
    inverse = np.linalg.inv(ridged)
    explained = inverse @ gram[:, state]
    # A node's own terms are fitted to what the ridge regression on all nodes leaves.
    by_node = gram.reshape(-1, k, _TERMS, n).transpose(0, 3, 2, 1)
    explained_by_node = explained.reshape(-1, 2 * n, _TERMS, n).transpose(0, 3, 1, 2)
    own_gram = (
        np.einsum("gaibi->giab", gram.reshape(-1, _TERMS, n, _TERMS, n)) - by_node[..., state] @ explained_by_node
    )
    diagonal(own_gram)[:] += _OWN_RIDGE * spread.reshape(-1, _TERMS, n).mT
    own_target = np.einsum("giai->gia", target.reshape(-1, n, _TERMS, n))[:, :, None]
    own = np.linalg.solve(own_gram, (own_target - target[:, :, None, state] @ explained_by_node).mT).mT
    weights = (target[:, :, state] - (own @ by_node[..., state])[:, :, 0]) @ inverse
    own = own[:, :, 0] + usual
    diagonal(weights[:, :, :n])[:] += own[..., 0]
    diagonal(weights[:, :, n:])[:] += own[..., 1]
    on_value, on_trend = weights[:, :, :n], weights[:, :, n:]
    return np.concatenate([on_value + on_trend, -on_trend], axis=2), own[..., 2:].mT.copy(), np.median(own, axis=(0, 1))


def _stable(weights: Array) -> Array:
    """The transition, shrunk if it grows. High powers give its spectral radius for less than eigenvalues cost."""
    power, growth = with_lag(weights).astype(np.float32), np.zeros(len(weights))
    for _ in range(8):
        power = power @ power
        size = np.sqrt((power**2).sum(axis=(1, 2))) + 1e-30
        power /= size[:, None, None]
        last, growth = growth, 2 * growth + np.log(size)
    radius = np.exp((growth - last) / 2**7)
    return with_lag(weights * np.minimum(1 / radius, 1)[:, None, None] ** 2)


def _process(moments: Moments, weights: Array, habits: Habits) -> Array:
    """The covariance of what the weights leave, shrunk towards one correlation for all pairs."""
    n, k = weights.shape[1:]
    left = moments.products[:, k:] - weights @ moments.products[:, :k]
    process = (left[:, :, k:] - left[:, :, :k] @ weights.mT) / moments.steps
    diagonal(process)[:] = np.maximum(diagonal(process), _LEAST_STEP)
    sizes = outer(np.sqrt(diagonal(process)))
    alike = np.clip(((process / sizes).sum(axis=(1, 2)) - n) / max(n * n - n, 1), 0, 0.999)
    share = habits.prior * n / (habits.prior * n + moments.steps)
    variances = diagonal(process)
    sizes = outer(np.sqrt(variances + habits.pooling * (variances.mean(axis=1, keepdims=True) - variances)))
    return np.asarray((1 - share) * (process + process.mT) / 2 + share * sizes * equicorrelated(alike, n))
