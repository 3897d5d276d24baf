"""A model that is running, its score, and the two ways in which one is started.

The score is the log evidence of the last few frames, had the stream begun with them: that of one frame with no past
(the *saving*), plus a fading sum of how well it predicted each (the *record*). The saving matters under one matrix. Any
model that fits a still signal then predicts it perfectly, and only the cost of describing that signal tells them apart.
"""

import math
from typing import Any, NamedTuple

from sparsestream._compiled import shared
from sparsestream._filters.models.base import Account, MatrixModel, Readings, Window
from sparsestream._filters.referee.matrices.noise import Noise
from sparsestream._filters.referee.matrices.turn import Turn, screened, take_turn
from sparsestream._model.arrays import Array

# Evidence is in nats.
_FASTEST = 0.3  # the share of the record that a frame renews
_SPAN = 100  # readings, if that makes it slower
REPEATED = 3.0  # under one matrix, the saving counts once for each frame that the record holds
_FADING = 0.95  # of a saving, at each appraisal by a frame that is too small to show it again
_UNTRIED = 10.0  # what a newcomer is taken to have lost over the frames before its start
_REPLAYED = 3  # frames through which it catches up, or more if they are small
_FIRST_FREEDOM = 0.1  # of a frame's readings: the weight of the noise that a model starts with


class Past(NamedTuple):
    readings: Readings
    """With what was predicted in place of those that were set aside."""
    log_evidence: float
    """The leader's."""


class Rival(NamedTuple):
    place: int
    """Of its model in the lineup."""
    state: Any
    noise: Noise
    record: float
    """Less the leader's."""
    youth: float = 1.0
    """Fades as the record does."""
    residual: Array | None = None
    """Its last, to tell if the noise repeats itself."""
    saving: float = 0.0
    """Over the evidence of white noise."""
    standing: float = 0.0
    """What the saving counts for, less the model's handicap."""
    appraised_on: int = 0
    """The number of readings in the frame that gave those two."""

    @property
    def score(self) -> float:
        return self.standing + self.record

    def noise_of(self, readings: Readings) -> Noise:
        return self.noise if math.isnan(readings.stated_noise) else Noise(readings.stated_noise, math.inf)

    def predicted(self, model: MatrixModel[Any], steps: float) -> "Rival":
        return Rival(self.place, model.predict(self.state, steps), *self[2:])

    def turn(self, model: MatrixModel[Any], readings: Readings) -> Turn:
        return take_turn(model, self.state, readings, self.noise_of(readings), self.residual)

    def after(self, turn: Turn, leader_evidence: float) -> "Rival":
        count, noise = len(turn.readings.y), self.noise
        if turn.noise.freedom < math.inf:
            noise = turn.noise.after(turn.misfit, turn.readings.power, count)
        kept = retention(count)
        record = kept * self.record + turn.log_evidence - leader_evidence
        return Rival(self.place, turn.account.state, noise, record, kept * self.youth, turn.residual, *self[-3:])


class Entry(NamedTuple):
    """A rival after the newest frame, and its turn at it."""

    rival: Rival
    turn: Turn

    def appraised(self, model: MatrixModel[Any], readings: Readings, had_no_past: bool = False) -> "Entry":
        """With its saving on this frame."""
        rival, turn = self
        if 2 * len(readings.y) < rival.appraised_on:
            faded = rival._replace(standing=_FADING * rival.standing, appraised_on=int(_FADING * rival.appraised_on))
            return Entry(faded, turn)
        alone = model.evidence_alone(rival.state, turn.readings, rival.noise_of(readings).variance)
        if alone is None and had_no_past:
            alone = turn.account.log_evidence
        elif alone is None:
            prior, noise = model.start((turn.readings,), None)
            alone = model.update(prior, turn.readings, noise).log_evidence
        saving = alone - turn.wild_cost - white_evidence(readings)
        standing = (REPEATED if readings.is_repeat else 1) * saving - model.handicap
        return Entry(rival._replace(saving=saving, standing=standing, appraised_on=len(readings.y)), turn)


@shared
def retention(count: int) -> float:
    """The share of a record that outlasts a frame of so many readings."""
    return 1 - min(_FASTEST, count / _SPAN)


def white_evidence(readings: Readings) -> float:
    """That of white noise of the readings' own power."""
    return evidence_of_white(readings.power, len(readings.y), readings.w)


@shared
def evidence_of_white(power: float, count: int, w: float) -> float:
    return -w * count * (math.log(power + 1e-300) + 1)


def opened(place: int, model: MatrixModel[Any], readings: Readings, mean: Array | None) -> Entry:
    """A model started on this frame alone. `mean` is as in `MatrixModel.start`."""

    def fit(some: Readings) -> tuple[Account, Noise]:
        prior, noise = _started(model, (some,), mean)
        if mean is not None and some.steps:
            prior = model.predict(prior, some.steps)
        account = model.update(prior, some, noise.variance)
        if account.log_evidence == -math.inf and model.can_refit:
            account = model.refit(prior, some, noise.variance)
        return account, noise

    turn = screened(fit, readings)
    rival = Rival(place, None, Noise(turn.noise.variance, 1.0), 0.0).after(turn, turn.log_evidence)
    return Entry(rival._replace(youth=1.0), turn).appraised(model, readings, had_no_past=mean is None)


def caught_up(place: int, model: MatrixModel[Any], frames: tuple[Past, ...], least_saving: float) -> Entry | None:
    """A model started on the last few frames, and run through them. None if the first shows too small a saving."""
    newest = frames[-1].readings
    state, noise = _started(model, tuple(each.readings for each in frames), None)
    rival = Rival(place, state, Noise(noise.variance, min(noise.freedom, len(newest.y))), -_UNTRIED)
    for count, (readings, leader_evidence) in enumerate(frames[-max(_REPLAYED, _SPAN // len(newest.y)) :]):
        if count and readings.steps:
            rival = rival.predicted(model, readings.steps)
        turn = rival.turn(model, readings)
        if not count and turn.log_evidence - white_evidence(readings) < least_saving:
            return None
        rival = rival.after(turn, leader_evidence if count else turn.log_evidence)  # the first had no past to go by
    return Entry(rival, turn).appraised(model, newest)


def _started(model: MatrixModel[Any], window: Window, mean: Array | None) -> tuple[Any, Noise]:
    state, variance = model.start(window, mean)
    if math.isnan(stated := window[-1].stated_noise):
        return state, Noise(variance, 1 + _FIRST_FREEDOM * len(window[-1].y))
    return state, Noise(stated, math.inf)
