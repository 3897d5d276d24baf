"""One Kalman filter over the standardised field, with the learning of its dynamics."""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.field_kf import dynamics as kalman
from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._filters.field_kf.dynamics import Dynamics, Gaussian
from sparsestream._filters.field_kf.learning import Learner
from sparsestream._filters.field_kf.smoother import Move, Record
from sparsestream._model.arrays import Array


class Expert(NamedTuple):
    field: Gaussian
    dynamics: Dynamics
    learner: Learner
    moves: tuple[Move, ...] = ()
    """Since the last update."""

    @classmethod
    def untaught(cls, kind: h.Kind, count: int, n: int) -> "Expert":
        dynamics = kalman.random_walk(count, n, has_trend=kind.regresses)
        copies = dynamics.transition.shape[1] // n
        field = Gaussian(np.zeros((count, copies * n)), np.tile(dynamics.process, (1, copies, copies)))
        return cls(field, dynamics, Learner.untaught())

    @property
    def mean(self) -> Array:
        return self.field.mean[:, : self.dynamics.white.shape[1]]

    @property
    def variance(self) -> Array:
        """Of a reading of each node."""
        white = self.dynamics.white
        return np.asarray(np.abs(self.field.covariance.diagonal(0, 1, 2)[:, : white.shape[1]]) + white)

    def moved(self, inputs: Array) -> "Expert":
        move = Move(self.field, inputs[:, : self.dynamics.drive.shape[1]])
        moves = (*self.moves, move)[-h.REMEMBERED_MOVES :]
        return Expert(kalman.moved(self.field, self.dynamics, move.inputs), self.dynamics, self.learner, moves)

    def leapt(self, steps: int) -> "Expert":
        return self._replace(field=kalman.leapt(self.field, self.dynamics, steps))

    def updated(self, kind: h.Kind, z: Array, least_white: Array, offset: float) -> tuple["Expert", Array, Array]:
        """With the mean and variance of each node's reading, given the others'.

        The readings came `offset` steps off the grid.
        """
        dynamics = self.dynamics._replace(white=np.maximum(self.dynamics.white, least_white))
        noise = dynamics.white + abs(offset) * dynamics.process.diagonal(0, 1, 2)
        field, correction = kalman.corrected(self.field, z, noise)
        learner, dynamics = self.learner.after(Record(self.moves, correction), dynamics, kind)
        return Expert(field, dynamics, learner), *kalman.left_out(field, correction, z, noise)

    def standardised_anew(self, ratio: Array, shift: Array) -> "Expert":
        mean = self.field.mean.reshape(len(ratio), -1, ratio.shape[1]) * ratio[:, None] + shift[:, None]
        return self._replace(field=Gaussian(mean.reshape(len(ratio), -1), self.field.covariance))
