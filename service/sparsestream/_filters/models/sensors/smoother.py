"""The E-step: the moments of a block of steps with hindsight, by Durbin and Koopman's disturbance smoother."""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.sensors.dynamics import Correction, Dynamics
from sparsestream._model.arrays import Array

_EVERY = 4  # steps, which is no more than a block has


class Move(NamedTuple):
    """A step of the forward pass, and the filter's Gaussian before it."""

    mean: Array
    covariance: Array
    inputs: Array


_HEED = 0.8  # the power of a block's weight in the noise. With 1, a noise that is far too small would hardly rise


class Moments(NamedTuple):
    """Sums over steps, as expected given the readings."""

    products: Array
    """Of (z, m, u, the next z) with itself."""
    steps: float
    residuals: Array
    """Of each node's squared white noise."""
    freedom: Array
    """The degrees of freedom of those residuals."""

    def faded(self, keep: float, new: "Moments") -> "Moments":
        return Moments._make(keep * old + each for old, each in zip(self, new, strict=True))  # type: ignore[operator]


def smoothed(events: tuple[Move | Correction, ...], dynamics: Dynamics, weight: Array, phase: int | None) -> Moments:
    """What the readings show counts by each neighbourhood's `weight`.

    Covariances cost much and vary little. With a `phase`, they are taken from a few steps, counted from that one.
    """
    every, phase = (1, 0) if phase is None else (_EVERY, phase)
    f, drive, process, white = dynamics
    weights = all_weights(f, drive)
    groups, n, terms = weights.shape

    # Their r and N: the gradient and curvature of the later readings' likelihood, in the state.
    score, information = np.zeros_like(f[:, :1]), np.zeros_like(f)
    state, cross, disturbance = np.zeros_like(f), np.zeros_like(f[:, :n]), np.zeros_like(f[:, :n, :n])
    means, residuals, spreads, sampled = list[tuple[Array, Array, Array]](), [], [], 0
    for event in reversed(events):
        if isinstance(event, Move):
            onward, push = information @ f, score[..., :n] @ process
            here, score, information = information[:, :n, :n], score @ f, f.mT @ onward
            if (len(means) + phase) % every == 0:
                disturbance += here
                sampled += 1
                if drive.size:  # only a regression needs the state's moments
                    state += event.covariance - event.covariance @ information @ event.covariance
                    cross += onward[:, :n] @ event.covariance
            means.append((event.mean + (score @ event.covariance)[:, 0], event.inputs.reshape(groups, -1), push[:, 0]))
        else:
            informed = event.gain @ information
            residual, spread = (
                event.weighted[:, None] - score @ event.gain.mT,
                event.precision + informed @ event.gain.mT,
            )
            score[..., :n] += residual
            information[:, :n] -= informed
            information[:, :, :n] -= informed.mT
            information[:, :n, :n] += spread
            residuals.append(residual[:, 0])
            spreads.append(spread.diagonal(0, 1, 2))

    size, smooth = f.shape[1], np.concatenate([np.array(part) for part in zip(*means, strict=True)], 2).swapaxes(0, 1)
    share = len(means) / sampled
    products, cross = weight[:, None, None] * smooth.mT @ smooth, share * process @ cross
    products[:, :size, :size] += share * state
    products[:, terms:, terms:] += len(means) * process - share * process @ disturbance @ process
    products[:, terms:, :size] -= cross
    products[:, :size, terms:] -= cross.mT
    products[:, terms:] += weights @ products[:, :terms]  # from the disturbance to the next z
    products[:, :, terms:] += products[:, :, :terms] @ weights.mT
    squares = weight[:, None] ** _HEED * white**2 * np.square(residuals).sum(axis=0)
    return Moments(products, len(means), squares, white * np.sum(spreads, axis=0))


def all_weights(transition: Array, drive: Array) -> Array:
    """The matrix that predicts z from (z, m, u)."""
    n = drive.shape[2]
    return np.concatenate(
        [transition[:, :n], *(drive[:, each, None] * np.eye(n) for each in range(drive.shape[1]))], axis=2
    )
