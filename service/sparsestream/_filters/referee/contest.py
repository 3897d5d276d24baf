"""The rivals that are running, their scores, and the starting of new ones.

A rival's score is the log evidence of the last few frames, had the stream begun with them: that of one frame with no
past, plus a fading sum of how well it predicted each. The first term matters under one matrix. Any model that fits a
still signal then predicts it perfectly, and only the cost of describing it tells them apart.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.models.base import Account, Model, Readings, Window
from sparsestream._filters.referee.noise import Noise
from sparsestream._filters.referee.turn import Turn, screened, take_turn
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import log_weight

# Evidence is in nats.
_FASTEST = 0.3  # the share of the fading sum that a frame renews
_SPAN = 100  # readings, if that makes it slower
REPEATED = 3.0  # under one matrix the saving counts as often as the fading sum holds frames
UNTRIED = 10.0  # what a newcomer is taken to have lost over the frames before its start
FAR_BEHIND = 12.0  # a rival this far behind the leader rests
PROBATION = 100.0  # and a newcomer, which has yet to learn, may be this much further
_YOUNG = 0.5  # a newcomer with more youth than this has seen too little to be compared with its own kind
_FADING = 0.95
_REPLAYED = 3  # frames through which a newcomer catches up, or more if they are small
_FIRST_FREEDOM = 0.1  # of a frame's readings: the weight of the noise that a model starts with


class Rival(NamedTuple):
    model: int
    """Its place in the list of models."""
    state: Any
    noise: Noise
    saving: float
    """The evidence of a frame with no past, over that of white noise."""
    record: float
    """The fading sum of its evidence, less the leader's."""
    standing: float = 0.0
    """What its saving counts for, less the model's handicap."""
    appraised_on: int = 0
    """The number of readings in the frame that gave those two."""
    youth: float = 1.0
    """Fades as the record does."""
    residual: Array | None = None
    """Its last, to tell if the noise repeats itself."""

    @property
    def score(self) -> float:
        return self.standing + self.record

    def after(self, turn: Turn, best: float) -> "Rival":
        readings = turn.readings
        kept = memory(readings)
        learnt = turn.noise.after(turn.misfit, readings.power, len(readings.y))
        noise = learnt if learnt.freedom < math.inf else self.noise
        record = kept * self.record + turn.log_evidence - best
        return Rival(
            self.model,
            turn.account.state,
            noise,
            self.saving,
            record,
            self.standing,
            self.appraised_on,
            kept * self.youth,
            turn.residual,
        )

    def turn(self, model: Model[Any], prior: Any, readings: Readings) -> Turn:
        turn = take_turn(model, prior, readings, self.noise_of(readings))
        return turn.with_echo(readings, self.residual if readings.is_repeat else None)

    def noise_of(self, readings: Readings) -> Noise:
        return self.noise if math.isnan(readings.stated_noise) else Noise(readings.stated_noise, math.inf)


class Past(NamedTuple):
    readings: Readings
    """With what was predicted in place of those that were set aside."""
    log_evidence: float
    """The leader's."""


Entry = tuple[Rival, Turn]
"""A rival after the newest frame, and its turn at it."""


def memory(readings: Readings) -> float:
    return 1 - min(_FASTEST, len(readings.y) / _SPAN)


def white_evidence(readings: Readings) -> float:
    """That of white noise of the readings' own power."""
    return -log_weight(readings.y.dtype) * len(readings.y) * (math.log(readings.power + 1e-300) + 1)


def opened(place: int, model: Model[Any], readings: Readings, mean: Array | None) -> Entry:
    """A model started on this frame alone. `mean` is as in `Model.start`."""

    def fit(some: Readings) -> tuple[Account, Noise]:
        prior, noise = _started(model, (some,), mean)
        if mean is not None and some.steps:
            prior = model.predict(prior, some.steps)
        account = model.update(prior, some, noise.variance)
        if account.log_evidence == -math.inf and model.can_refit:
            account = model.refit(prior, some, noise.variance)
        return account, noise

    turn = screened(fit, readings)
    rival = Rival(place, None, turn.noise._replace(freedom=1.0), 0.0, 0.0).after(turn, turn.log_evidence)
    return appraised(model, (rival._replace(youth=1.0), turn), readings, is_alone=mean is None)


def caught_up(place: int, model: Model[Any], past: tuple[Past, ...], readings: Readings, best: float) -> Entry:
    """A model started on the last few frames, and run through them and the newest, in which the best had `best`."""
    window = (*(each.readings for each in past), readings)
    state, noise = _started(model, window, None)
    rival = Rival(place, state, noise._replace(freedom=min(noise.freedom, len(readings.y))), 0.0, -UNTRIED)
    replayed = (*past, Past(readings, best))[-max(_REPLAYED, _SPAN // len(readings.y)) :]
    for count, (frame, log_evidence) in enumerate(replayed):
        prior = model.predict(rival.state, frame.steps) if count and frame.steps else rival.state
        turn = rival.turn(model, prior, frame)
        rival = rival.after(turn, log_evidence if count else turn.log_evidence)  # the first had no past to go by
    return rival, turn


def appraised(model: Model[Any], entry: Entry, readings: Readings, is_alone: bool = False) -> Entry:
    """With its `saving` on this frame. `is_alone` says that the turn itself was taken with no past."""
    rival, turn = entry
    if 2 * len(readings.y) < rival.appraised_on:  # too small to show again what it has found
        return rival._replace(standing=_FADING * rival.standing, appraised_on=int(_FADING * rival.appraised_on)), turn
    alone = model.evidence_alone(rival.state, turn.readings, rival.noise_of(readings).variance)
    if alone is None and is_alone:
        alone = turn.account.log_evidence
    elif alone is None:
        prior, noise = model.start((turn.readings,), None)
        alone = model.update(prior, turn.readings, noise).log_evidence
    saving = alone - turn.wild_cost - white_evidence(readings)
    standing = (REPEATED if readings.is_repeat else 1) * saving - model.handicap
    return rival._replace(
        saving=saving,
        appraised_on=len(readings.y),
        standing=standing if math.isfinite(saving + turn.log_evidence) else -math.inf,
    ), turn


def ranked(entries: list[Entry]) -> list[Entry]:
    """The better of each model's, if it is worth running on. The leader comes first."""
    entries = sorted((each for each in entries if math.isfinite(each[0].score)), key=lambda each: -each[0].score)
    kept: dict[tuple[int, bool], Entry] = {}
    for rival, turn in entries:
        leader = entries[0][0]
        if leader.score - rival.score < FAR_BEHIND + PROBATION * rival.youth:
            level = rival._replace(record=rival.record - leader.record) if leader.record else rival
            kept.setdefault((rival.model, rival.youth > _YOUNG), (level, turn))
    return list(kept.values())


def weights_of(rivals: tuple[Rival, ...]) -> Array:
    odds = np.exp(np.array([rival.score for rival in rivals]) - rivals[0].score)
    return np.asarray(odds / odds.sum())


def _started(model: Model[Any], window: Window, mean: Array | None) -> tuple[Any, Noise]:
    state, variance = model.start(window, mean)
    if math.isnan(stated := window[-1].stated_noise):
        return state, Noise(variance, 1 + _FIRST_FREEDOM * len(window[-1].y))
    return state, Noise(stated, math.inf)
