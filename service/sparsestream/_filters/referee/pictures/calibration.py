"""Sizes the lead's error bars by its innovations.

They show the error of its prediction, at the places that are read. The update then removes a part of that error, also
where it reads nothing, and the further it moves the picture, the larger that part is. But a move that follows the
readings' noise is an error itself.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.pictures.base import Hindsight
from sparsestream._filters.referee.pictures.scores import LEAST_ERROR
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy

_MEMORY = 0.5
_LEAST_LEFT = 0.2  # of the prediction's error, as an amplitude
MARGIN = 1.5  # on the variance, as errors have heavy tails


class Calibration(NamedTuple):
    """Fading sums, in multiples of a pixel's error as the lead gives it."""

    predicted: float = 0.0
    """The error of the predictions."""
    moved: float = 0.0
    """The energy of the updates."""
    checked: float = 0.0
    """The share of the places that the readings stand for. The lead has to be believed about the others."""
    frames: float = 0.0
    noisy: float = 0.0
    """The part of `moved` that is the readings' noise."""

    @property
    def widening(self) -> float:
        """That the error falls as the square of what is left was measured on films and scans, to within 3 dB."""
        if not self.predicted:
            return 1.0
        found = MARGIN * max(self.predicted * max(1 - self.moved / self.predicted, _LEAST_LEFT) ** 2, self.noisy)
        return found / self.frames * self.checked / self.frames + 1 - self.checked / self.frames

    def after(
        self, scan: Scan, importance: Array | None, lead: Hindsight, picture: Array, error: float
    ) -> "Calibration":
        """The lead's update has given this `picture`, and this `error`. `importance` is that of each place read."""
        power, noise = scan.power(lead.innovation), lead.spread.levels[-1]
        weights = np.ones(1) if importance is None else importance
        total, expected = (weights @ x.reshape(len(weights), -1).mean(axis=1) for x in (power, lead.spread.variance))
        if not min(expected - (noise := noise * weights.sum()), error) > 0:
            return self
        predicted = lead.error * max(total - noise, LEAST_ERROR * total) / (expected - noise)
        checked = 1 if importance is None else importance.sum() / scan.place_count
        moved = energy(picture - lead.picture) / picture.size / error
        sums = predicted / error, moved, checked, 1, moved * (noise / total if total > noise else 1)
        return Calibration(*(_MEMORY * old + float(new) for old, new in zip(self, sums, strict=True)))
