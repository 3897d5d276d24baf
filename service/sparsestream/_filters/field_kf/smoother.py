"""The E-step: a backward pass over a block of frames, by Durbin and Koopman's disturbance smoother.

It takes one frame at a time, so that its cost can be spread over the frames of the next block.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._filters.field_kf.dynamics import Correction, Dynamics, Gaussian, times
from sparsestream._model.arrays import Array


class Move(NamedTuple):
    before: Gaussian
    inputs: Array


class Record(NamedTuple):
    """A frame of the forward pass: the steps that led to it, and its update."""

    moves: tuple[Move, ...]
    correction: Correction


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


class Smoother(NamedTuple):
    dynamics: Dynamics
    """As in the forward pass."""
    records: tuple[Record, ...]
    """Those still to do."""
    weight: Array
    """Below 1 for a loud block, which must not outweigh the calm ones: a Student-t with one scale to a block."""
    score: Array
    information: Array
    """Durbin and Koopman's r and N: the gradient and curvature of the later readings' likelihood, in the state."""
    means: tuple[Array, ...]
    """For each step done, the smoothed (z, m, u, disturbance)."""
    state: Array
    disturbance: Array
    cross: Array
    """Their smoothed covariances, summed over those steps. The last two still lack their factors of Q."""
    residuals: Array
    freedom: Array

    @classmethod
    def over(cls, records: tuple[Record, ...], dynamics: Dynamics, calm: float) -> "Smoother":
        readings = np.sum([each.correction.read for each in records], axis=(0, 2))
        surprise = np.sum([each.correction.surprise for each in records], axis=0)
        weight = ((1 + calm) * readings + 1) / (surprise + calm * readings + 1)
        square, nothing = np.zeros_like(dynamics.transition), np.zeros_like(dynamics.white)
        sums = square, np.zeros_like(dynamics.process), square[:, : nothing.shape[1]].copy(), nothing, nothing
        return cls(dynamics, records, weight, square[:, 0].copy(), square, (), *sums)

    def back(self) -> "Smoother":
        """Through the last record."""
        moves, (precision, weighted, gain, _, _) = self.records[-1]
        f, _, process, white = self.dynamics
        n, score, information = white.shape[1], self.score.copy(), self.information.copy()
        informed = information @ gain
        residual, spread = weighted - times(gain.mT, score), precision + gain.mT @ informed
        score[:, :n] += residual
        information[:, :, :n] -= informed
        information[:, :n] -= informed.mT
        information[:, :n, :n] += spread

        means, state, disturbance, cross = self.means, self.state, self.disturbance, self.cross
        for (mean, covariance), inputs in reversed(moves):
            onward, push = information @ f, times(process, score[:, :n])
            disturbance, cross = disturbance + information[:, :n, :n], cross + onward[:, :n] @ covariance
            score, information = times(f.mT, score), f.mT @ onward
            state = state + covariance - covariance @ information @ covariance
            means += (np.concatenate([mean + times(covariance, score), inputs.reshape(len(inputs), -1), push], 1),)
        if len(moves) == h.REMEMBERED_MOVES:  # the steps before them are not on record
            score, information = 0 * score, 0 * information
        return self._replace(
            records=self.records[:-1],
            score=score,
            information=information,
            means=means,
            state=state,
            disturbance=disturbance,
            cross=cross,
            residuals=self.residuals + (white * residual) ** 2,
            freedom=self.freedom + white * spread.diagonal(0, 1, 2),
        )

    def moments(self) -> Moments:
        done = self
        while done.records:
            done = done.back()
        f, drive, process, _ = self.dynamics
        weights = all_weights(f, drive)  # the next z is these times (z, m, u), plus the disturbance
        (count, n, k), size = weights.shape, f.shape[1]
        means = np.stack(done.means, axis=1) if done.means else np.zeros((count, 0, k + n))
        products, cross = self.weight[:, None, None] * (means.mT @ means), process @ done.cross
        products[:, :size, :size] += done.state
        products[:, k:, k:] += len(done.means) * process - process @ done.disturbance @ process
        products[:, k:, :size] -= cross
        products[:, :size, k:] -= cross.mT
        products[:, k:] += weights @ products[:, :k]
        products[:, :, k:] += products[:, :, :k] @ weights.mT
        return Moments(products, len(done.means), self.weight[:, None] * done.residuals, done.freedom)


def all_weights(transition: Array, drive: Array) -> Array:
    """The matrix that predicts z from (z, m, u)."""
    n = drive.shape[2]
    return np.concatenate(
        [transition[:, :n], *(drive[:, each, None] * np.eye(n) for each in range(drive.shape[1]))], axis=2
    )
