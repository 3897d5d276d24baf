"""Learns the dynamics from the stream, by block-online expectation maximisation (EM)."""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._filters.field_kf.dynamics import INPUTS, Dynamics, diagonal, equicorrelated, outer, with_lag
from sparsestream._filters.field_kf.smoother import Moments, Record, Smoother, all_weights
from sparsestream._model.arrays import Array

_TERMS = 2 + INPUTS  # of a node's own: its value, its trend and its inputs


class Learner(NamedTuple):
    usual: Array
    """The median over the nodes of their own terms' weights."""
    records: tuple[Record, ...] = ()
    """This block so far."""
    smoother: Smoother | None = None
    """At work on the block before."""
    moments: Moments | None = None
    blocks: int = 0

    @classmethod
    def untaught(cls) -> "Learner":
        return cls(h.PERSISTENCE * np.eye(_TERMS)[0])

    def after(self, record: Record, dynamics: Dynamics, kind: h.Kind) -> tuple["Learner", Dynamics]:
        records, smoother = (*self.records, record), self.smoother
        if smoother and smoother.records:
            smoother = smoother.back()
        if sum(max(len(each.moves), 0.25) for each in records) < min(h.BLOCK, 4 + self.blocks):
            return self._replace(records=records, smoother=smoother), dynamics
        following = self._replace(records=(), smoother=Smoother.over(records, dynamics, kind.calm))
        block = smoother.moments() if smoother else None
        return following._refitted(block, dynamics, kind) if block and block.steps else (following, dynamics)

    def _refitted(self, block: Moments, dynamics: Dynamics, kind: h.Kind) -> tuple["Learner", Dynamics]:
        """The M-step."""
        keep = min((self.blocks + 1) / (self.blocks + 1 + h.FORGETTING), 1 - h.BLOCK / kind.memory)
        moments = block if self.moments is None else self.moments.faded(keep, block)
        (transition, drive, _, white), usual = dynamics, self.usual
        if kind.regresses:
            weights, drive, usual = _regressed(moments, usual)
            transition = _stable(weights)
        process = _process(moments, all_weights(transition, drive), kind)
        white = (moments.residuals + 0.1 * white) / (moments.freedom + 0.1)  # MacKay's rule, much faster than EM's
        dynamics = Dynamics(transition, drive, process, np.maximum(white, h.LEAST_WHITE * diagonal(process)))
        return self._replace(usual=usual, moments=moments, blocks=self.blocks + 1), dynamics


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
    diagonal(ridged)[:] += h.OTHERS_RIDGE * n * spread[:, state]
    inverse = np.linalg.inv(ridged)
    explained = inverse @ gram[:, state]
    # A node's own terms are fitted to what the ridge regression on all nodes leaves.
    by_node = gram.reshape(-1, k, _TERMS, n).transpose(0, 3, 2, 1)
    explained_by_node = explained.reshape(-1, 2 * n, _TERMS, n).transpose(0, 3, 1, 2)
    own_gram = (
        np.einsum("gaibi->giab", gram.reshape(-1, _TERMS, n, _TERMS, n)) - by_node[..., state] @ explained_by_node
    )
    diagonal(own_gram)[:] += h.OWN_RIDGE * spread.reshape(-1, _TERMS, n).mT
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
    power, growth = with_lag(weights), np.zeros(len(weights))
    for _ in range(8):
        power = power @ power
        size = np.sqrt((power**2).sum(axis=(1, 2))) + 1e-300
        power /= size[:, None, None]
        last, growth = growth, 2 * growth + np.log(size)
    radius = np.exp((growth - last) / 2**7)
    return with_lag(weights * np.minimum(1 / radius, 1)[:, None, None] ** 2)


def _process(moments: Moments, weights: Array, kind: h.Kind) -> Array:
    """The covariance of what the weights leave, shrunk towards one correlation for all pairs."""
    n, k = weights.shape[1:]
    left = moments.products[:, k:] - weights @ moments.products[:, :k]
    process = (left[:, :, k:] - left[:, :, :k] @ weights.mT) / moments.steps
    diagonal(process)[:] = np.maximum(diagonal(process), h.LEAST_STEP)
    sizes = outer(np.sqrt(diagonal(process)))
    alike = np.clip(((process / sizes).sum(axis=(1, 2)) - n) / max(n * n - n, 1), 0, 0.999)
    share = kind.prior * n / (kind.prior * n + moments.steps)
    variances = diagonal(process)
    sizes = outer(np.sqrt(variances + kind.pooling * (variances.mean(axis=1, keepdims=True) - variances)))
    return np.asarray((1 - share) * (process + process.mT) / 2 + share * sizes * equicorrelated(alike, n))
