"""What the model carries from frame to frame."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.pictures.moving import hyperparameters as h
from sparsestream._filters.models.pictures.moving.variances import Errors, Levels
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import energy


class Steering(NamedTuple):
    """Settings that are moved towards whatever would have predicted the next frame better."""

    smoother: Array
    """How the last picture would have moved under more total variation."""
    change: Array
    """How it did move."""
    keep: float = h.KEEP
    edge_boost: float = 1.0
    noise_share: float = h.NOISE_SHARE
    """Of the innovation's power, for a mixed scan, whose readings cannot tell noise from change."""

    def after(self, backprojected: Array, departure: Array, leeway: float) -> "Steering":
        """From the next frame's Aᴴ innovation. Blur predicts motion better than it shows it, so `leeway` is small."""
        size = energy(backprojected)

        def step(direction: Array, largest: float, enough: float) -> float:
            agreement = float(np.vdot(backprojected, direction).real) / math.sqrt(size * energy(direction) + 1e-60)
            return largest * min(max(agreement / enough, -1), 1)

        boost = self.edge_boost * math.exp(step(self.smoother, *h.EDGE_STEERING))
        share = self.noise_share * math.exp(-step(self.change, *h.NOISE_STEERING))
        keep = min(max(self.keep + step(departure, *h.KEEP_STEERING), h.LEAST_KEEP), 1)
        return self._replace(
            keep=keep,
            edge_boost=min(max(boost, 1 / leeway), leeway),
            noise_share=min(max(share, h.LEAST_NOISE_SHARE), h.MOST_NOISE_SHARE),
        )


class PixelError(NamedTuple):
    """A pixel's mean squared error, by its source."""

    unseen: float = 1.0
    changed: float = 0.0
    noisy: float = 0.0
    predicted: float = 0.0
    """From the frames since the last update."""


class State(NamedTuple):
    picture: Array
    average: Array
    motion: Array | None
    """The recent change's local energy."""
    errors: Errors
    levels: Levels
    steering: Steering
    pixel_error: PixelError = PixelError()
    frames: int = 0
    flow_wait: int = 0
    """Frames until optical flow is next tried."""
    has_moved: bool = False
    """Whether the last frame was fitted along it."""
