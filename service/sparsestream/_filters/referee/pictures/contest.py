"""The challengers' part in a frame: how each is judged, which make a picture, and when they rest.

Where rows are orthogonal, a model is judged by how it predicts the readings of rows that were read before. Where rows
overlap, a fit to some says nothing of the others. So there a few rows are withheld from every model in a *trial*.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.models.pictures.base import Challenger, Look
from sparsestream._filters.referee.pictures.scores import Scores
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._solvers.linalg import energy

_WITHHELD = 12  # one row in so many
_FEWEST_WITHHELD = 8
_GOLDEN = (5**0.5 - 1) / 2  # its multiples pick rows evenly, and with no period
_FIRST_WAIT, _GROWTH, _LONGEST_WAIT = 4, 4, 256  # frames between trials that the lead wins
_LONGER = 5  # times as long, where challengers need no trial, and so forget while they rest


class Test(NamedTuple):
    """The readings that were withheld, in the models' units, and the variance of their noise."""

    measurement: Measurement
    noise: float

    def residual(self, picture: Array) -> Array:
        y, a, *_ = self.measurement
        return np.asarray(y - a.forward(picture.ravel().astype(y.dtype)))


class Contest(NamedTuple):
    states: tuple[Any, ...]
    """Each challenger's. None for one that rests, or that the last frame did not suit."""
    pictures: tuple[Array | None, ...]
    """Of those that have weight."""
    scores: Scores
    rest: int = 0
    """Frames until the next trial."""
    wait: int = _FIRST_WAIT

    @classmethod
    def of(cls, challengers: int) -> "Contest":
        return cls((None,) * challengers, (None,) * challengers, Scores.untried(1 + challengers))

    def split(self, measurement: Measurement) -> tuple[Measurement, Measurement | None]:
        """The readings to fit, and if a trial is due, those that test the fits. They are always of the same rows."""
        whole = measurement.whole
        if self.rest or not (self.states and measurement.a.can_drop_rows) or (whole is not None and whole.row_gain):
            return measurement, None
        rows = np.arange(len(measurement.y)) if measurement.rows is None else measurement.rows
        is_withheld = rows * _GOLDEN % 1 > 1 - 1 / _WITHHELD
        if np.count_nonzero(is_withheld) < _FEWEST_WITHHELD:
            return measurement, None
        return measurement.only(np.flatnonzero(~is_withheld)), measurement.only(np.flatnonzero(is_withheld))

    def judged(self, models: list[Challenger[Any]], look: Look, importance: Array, is_known: Array) -> "Contest":
        """By orthogonal rows, before the models have seen them. `is_known` marks those that were read before."""
        scan, scores, residuals = look.scan, self.scores, {0: look.innovation}
        for place, (model, state, picture) in enumerate(zip(models, self.states, self.pictures, strict=True), 1):
            if state is not None and model.suits(scan, None):
                expected = model.expected(state, scan) if picture is None else scan.forward(picture)
                residuals[place] = look.readings - expected
        if len(residuals) > 1 and is_known.any():
            judged, unjudged = (np.sqrt(importance * mask, dtype=np.float32) for mask in (is_known, ~is_known))
            noise = look.spread.levels[-1] * look.readings[0].size * energy(judged)
            weighted = {place: (judged * each.T).T for place, each in residuals.items()}
            scores = scores.after(weighted, noise, energy(unjudged * look.innovation.T) if unjudged.any() else 0.0)
        elif len(residuals) > 1 and not (scores.products.any() or scan.redundant):
            # Until a row is read twice, nothing shows change or noise, and the plainest model loses no reading.
            scores = scores._replace(weights=np.eye(len(scores.weights))[list(residuals)[1]])
        return self._replace(scores=scores)

    def after(self, models: list[Challenger[Any]], look: Look, guide: Array, test: Test | None) -> "Contest":
        """With the frame taken in. `guide` is the lead's picture of it."""
        scores, pictures, states = self.scores, {0: guide}, [None] * len(models)
        for place, model in enumerate([] if self.rest and look.scan.is_orthogonal else models):
            if model.suits(look.scan, guide if (own := self.pictures[place]) is None else own):
                states[place] = model.update(self.states[place], look)
                if test or scores.weights[1 + place]:
                    pictures[1 + place] = model.picture(states[place], look, guide)
        if test:
            residuals = {place: test.residual(each) for place, each in pictures.items()}
            scores = scores.after(residuals, test.noise * len(test.measurement.y), blends=False)

        rest, wait = max(self.rest - 1, 0), self.wait
        if is_beaten := scores.weights[0] == 1 and (test or scores.is_decided):
            rest, wait = wait * (1 if test else _LONGER) - 1, min(_GROWTH * wait, _LONGEST_WAIT)
        if is_beaten or not set(np.flatnonzero(scores.weights).tolist()) <= set(pictures):
            scores = Scores.untried(len(scores.weights))
        kept = tuple(pictures[place] if weight else None for place, weight in enumerate(scores.weights) if place)
        return Contest(tuple(states), kept, scores, rest, wait)

    @property
    def winner(self) -> Array | None:
        """The picture of the challenger that has most weight, if that is more than the lead's."""
        return (None, *self.pictures)[self.scores.weights.argmax()]

    def blended(self, lead: Array) -> Array:
        """The estimate, from the lead's picture."""
        if (weights := self.scores.weights.tolist())[0] == 1:
            return lead
        pairs = zip(weights, (lead, *self.pictures), strict=True)
        return np.asarray(sum(weight * picture for weight, picture in pairs if weight))

    def rescaled(self, models: list[Challenger[Any]], size: float) -> "Contest":
        pairs = zip(models, self.states, strict=True)
        return self._replace(
            states=tuple(None if state is None else model.rescaled(state, size) for model, state in pairs),
            pictures=tuple(None if each is None else each / size for each in self.pictures),
        )
