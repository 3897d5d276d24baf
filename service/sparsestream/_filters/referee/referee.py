"""A filter that runs a list of models against each other, and knows none of them by name.

In each frame every running model takes its `turn`, and the `contest` scores it. The estimate is their blend by those
scores. Those far behind rest, and the `rota` starts one afresh now and then. After a shock the first few of the list
start afresh at once, and if one of them does better with no past than all did with theirs, the stream begins anew.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.base import SelfTuning
from sparsestream._filters.belief import Belief, marginal_variance, widened
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._filters.models.base import Model, Readings, is_same
from sparsestream._filters.problem import Variances
from sparsestream._filters.referee import contest
from sparsestream._filters.referee.calibration import Calibration
from sparsestream._filters.referee.channels import Channels, original_rows
from sparsestream._filters.referee.contest import Entry, Past, Rival
from sparsestream._filters.referee.rota import Rota
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import Matrix
from sparsestream._operators.outliers import wild_readings
from sparsestream._solvers.linalg import energy, log_weight

OPENERS = 3  # models that start in one frame, which bounds its time
_WINDOW = 7  # past frames that a newcomer may look at
_MOST_NUMBERS = 2**22  # in their matrices, other than the newest frame's
_LONE_APPRAISAL = 16
_APPRAISAL = 4  # frames between fresh looks at the rivals' savings
SHOCK = 0.5  # of a surprising frame's energy that went unpredicted
CUT = 8.0  # nats by which a fresh start must then beat the past
_CHECKED = 0.5  # of a frame's degrees of freedom. A leader that leaves fewer could hardly be surprised
_CONVINCING = 1.0  # a leader's saving for each reading, as the logarithm of a ratio of variances
_UNIT_SPAN = 64  # frames
_NEGLIGIBLE = 1e-4  # a weight
_NO_ROWS = np.empty(0, np.intp)


class State(NamedTuple):
    rivals: tuple[Rival, ...]
    """Those that are running, the leader first. There are none before the first update."""
    given: Array | None
    """The session's mean, until then."""
    unit: Array
    rota: Rota
    channels: Channels = Channels()
    calibration: Calibration = Calibration()
    past: tuple[Past, ...] = ()
    steps: float = 0
    """Since the last update."""
    updates: int = 0
    set_aside: Array = _NO_ROWS


class Referee(SelfTuning[State]):
    @abstractmethod
    def lineup(self) -> list[Model[Any]]:
        """The models, in the order in which they are first tried."""

    @cached_property
    def models(self) -> list[Model[Any]]:
        return self.lineup()

    def start(self, first: Measurement, variances: Variances) -> State:
        is_given = self.problem.has_initial_mean or not math.isnan(variances.initial[0])
        given = self.problem.initial_mean if is_given else None
        return State((), given, self._unit(_as_matrix(first)), Rota.of(len(self.models), OPENERS))

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        rivals = tuple(each._replace(state=self.models[each.model].predict(each.state, steps)) for each in state.rivals)
        return state._replace(rivals=rivals, steps=state.steps + steps)

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        readings = self._readings(state, measurement, variances.noise)
        turns = [
            (rival, rival.turn(model, rival.state, readings))
            for rival in state.rivals
            if (model := self.models[rival.model]).suits(readings)
        ]
        best = next((turn.log_evidence for _, turn in turns if turn.log_evidence > -math.inf), -math.inf)
        entries = contest.ranked([(rival.after(turn, best), turn) for rival, turn in turns])
        past, rota = state.past, state.rota
        if (not entries or self._is_shock(turns[0], readings)) and (
            fresh := self._opened(entries, readings, state.given)
        ):
            entries = contest.ranked([*self._appraised(entries, readings), *fresh])
            past, rota = (), Rota.of(len(self.models), OPENERS)
        elif not entries:
            raise FloatingPointError("no model explains the frame")
        elif readings.y.any():
            leader, turn = entries[0]
            is_checked = turn.is_routine and turn.misfit.freedom > _CHECKED * len(readings.y)
            is_convincing = leader.saving > _CONVINCING * log_weight(readings.y.dtype) * len(readings.y)
            rota = rota.later(leader.saving, is_checked, is_convincing)
            if (place := rota.next) is not None:
                entries, behind = self._with_newcomer(entries, place, past, readings)
                rota = rota.after_start(place, behind if is_checked or is_convincing else 0.0)
                rota = rota if entries[0][0].model == leader.model else rota.after_fall(leader.model)
            elif state.updates % (_APPRAISAL if len(entries) > 1 else _LONE_APPRAISAL) == 0:
                entries = self._appraised(entries, readings)

        leader, turn = entries[0]
        channels, account, set_aside = state.channels, turn.account, _NO_ROWS
        residual, variance = account.residual, account.variance
        if turn.kept is not None:
            is_wild = np.ones(len(readings.y), bool)
            is_wild[turn.kept] = False
            predicted = self.models[leader.model].expected(leader.state, readings.a, readings.weights)
            set_aside, readings = readings.rows[is_wild], readings._replace(y=np.where(is_wild, predicted, readings.y))
        if math.isnan(readings.stated_noise):
            channels = channels.after(turn.readings.rows, residual, variance, set_aside)
        return State(
            rivals=tuple(rival for rival, _ in entries),
            given=None,
            unit=readings.unit,
            rota=rota,
            channels=channels,
            calibration=state.calibration.after(
                turn, leader.noise.variance, turn.log_evidence - contest.white_evidence(readings)
            ),
            past=_remembered(past, Past(readings, turn.log_evidence + turn.wild_cost)) if readings.y.any() else (),
            updates=state.updates + 1,
            set_aside=set_aside,
        )

    def belief(self, state: State) -> Belief:
        """The blend's variance includes the rivals' disagreement, which shows what the frames have never measured."""
        if not state.rivals:
            mean = self.problem.initial_mean if state.given is None else state.given
            return Belief(self.problem.transition.move(mean, state.steps))
        leader = state.rivals[0]
        belief = self.models[leader.model].belief(leader.state)
        if len(state.rivals) > 1 and (weights := contest.weights_of(state.rivals))[1] > _NEGLIGIBLE:
            others = (self.models[each.model].belief(each.state) for each in state.rivals[1:])
            belief = _blend([belief, *others], weights)
        seen = len(state.past[-1].readings.y) / len(state.unit) if state.past else 1.0
        return state.calibration.widened(belief, leader.noise.variance * state.unit, seen)

    def learnt(self, state: State) -> Variances:
        leader = state.rivals[0]
        return Variances(leader.noise.variance, *self.models[leader.model].variances(leader.state, state.unit))

    def diagnose(self, state: State, belief: Belief) -> Diagnosis:
        """Each coefficient counts by what it puts into a frame, so that its units do not matter."""
        mse, error, level, spread = _in_frame_units(marginal_variance(belief), belief.mean, state.unit, self._flat)
        return Diagnosis(
            expected_mse=mse,
            error=error,
            level=level,
            spread=spread,
            resolution=state.rivals[0].noise.variance,
            is_noise=state.calibration.is_noise,
            surprise=state.calibration.surprise,
            set_aside=state.set_aside,
        )

    def _describe(self, state: State) -> dict[str, Any]:
        weights = contest.weights_of(state.rivals)
        running = [
            {"name": model.name, "weight": float(weight), "noise_std": math.sqrt(rival.noise.variance)}
            | model.learnt(rival.state)
            for rival, weight in zip(state.rivals, weights, strict=True)
            for model in [self.models[rival.model]]
        ]
        names = {each["name"] for each in running}
        resting = [{"name": model.name, "weight": 0.0} for model in self.models if model.name not in names]
        return super()._describe(state) | {"models": running + resting}

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        if not prior.rivals:
            return super()._misfit(prior, updated, measurement)
        leader, weights = prior.rivals[0], _weights(measurement)
        return energy(measurement.y - self.models[leader.model].expected(leader.state, measurement.a, weights))

    def _readings(self, state: State, measurement: Measurement, stated_noise: float) -> Readings:
        a, y, unit = _as_matrix(measurement), measurement.y, state.unit
        rows = np.arange(len(y)) if measurement.rows is None else measurement.rows
        weights = _weights(measurement)
        if math.isnan(stated_noise) and (evening := state.channels.weights_of(rows)) is not None:
            a, y, weights = a.weighted(evening), evening * y, evening * weights
        wild, limit = wild_readings(a, y)
        if len(wild):  # cut down to a size that is still plainly wrong, but no longer swamps the others' digits
            y = y.copy()
            y[wild] *= limit / np.abs(y[wild])
        readings = Readings(a, y, rows, weights, unit, stated_noise, state.steps, is_repeat=True)
        if (original := original_rows(a, y)) is not None:
            readings = readings.only(original)
        if state.past and is_same(readings.a, state.past[-1].readings.a):
            return readings
        gain = 1 / unit + (1 / self._unit(readings.a) - 1 / unit) / min(state.updates + 1, _UNIT_SPAN)  # a running mean
        return readings._replace(unit=1 / gain, is_repeat=False)

    def _is_shock(self, before: Entry, readings: Readings) -> bool:
        """Whether the frame may be of another signal. `before` is the leader as it predicted it, and its turn."""
        leader, turn = before
        if turn.is_routine or self.problem.has_stated_steps or not readings.y.any():
            return False
        predicted = self.models[leader.model].expected(leader.state, readings.a, readings.weights)
        return turn.is_surprise or turn.is_louder or energy(readings.y - predicted) > SHOCK * energy(readings.y)

    def _opened(self, entries: list[Entry], readings: Readings, given: Array | None) -> list[Entry]:
        """The openers, if they explain the frame better with no past. Otherwise none."""
        suited = [(place, model) for place, model in enumerate(self.models) if model.suits(readings)]
        fresh = contest.ranked([contest.opened(place, model, readings, given) for place, model in suited[:OPENERS]])
        if not (entries and fresh):
            return fresh
        lead = fresh[0][0].saving + contest.white_evidence(readings) - entries[0][1].log_evidence - CUT
        best = max(turn.log_evidence for _, turn in entries) - entries[0][1].log_evidence
        return [(rival._replace(record=lead), turn) for rival, turn in fresh] if lead > best else []

    def _with_newcomer(
        self, entries: list[Entry], place: int, past: tuple[Past, ...], readings: Readings
    ) -> tuple[list[Entry], float]:
        """Also gives how far the newcomer is behind the leader."""
        model = self.models[place]
        if not (model.suits(readings) and all(model.suits(each.readings) for each in past)):
            return entries, math.inf
        entries = self._appraised(entries, readings)
        leader, turn = entries[0]
        newcomer = contest.appraised(
            model, contest.caught_up(place, model, past, readings, turn.log_evidence), readings
        )
        behind = leader.score - newcomer[0].score
        return contest.ranked([*entries, newcomer]), max(behind, 0) if math.isfinite(behind) else math.inf

    def _appraised(self, entries: list[Entry], readings: Readings) -> list[Entry]:
        return (
            contest.ranked([contest.appraised(self.models[each[0].model], each, readings) for each in entries])
            or entries
        )

    def _unit(self, a: Matrix) -> Array:
        """Columns may be in unlike units. A basis mixes them, so its coefficients are all in the same."""
        gain = a.column_gain
        return 1 / (gain if self.problem.basis.is_identity else np.full(len(gain), np.median(gain)))

    @cached_property
    def _flat(self) -> Array:
        """The coefficients of a signal of ones."""
        return self.problem.basis.analyse(np.ones(self.problem.size))


def _as_matrix(measurement: Measurement) -> Matrix:
    return measurement.a if isinstance(measurement.a, Matrix) else measurement.a.as_matrix


def _weights(measurement: Measurement) -> Array:
    return np.ones(len(measurement.y)) if measurement.weights is None else measurement.weights


def _remembered(past: tuple[Past, ...], newest: Past) -> tuple[Past, ...]:
    past, a = (*past[1 - _WINDOW :], newest), newest.readings.a
    while past[0].readings.a is not a and sum(each.readings.a.matrix.size for each in past[:-1]) > _MOST_NUMBERS:
        past = past[1:]
    return past


def _blend(beliefs: list[Belief], weights: Array) -> Belief:
    """It keeps the leader's support, and its share of the leader's covariance."""
    leader, means = widened(beliefs[0], weights[0]), np.array([each.mean for each in beliefs])
    mean = weights @ means
    variance = weights @ np.abs(means - mean) ** 2 + weights[1:] @ [marginal_variance(each) for each in beliefs[1:]]
    return leader._replace(mean=mean, variance=variance if leader.variance is None else variance + leader.variance)


@kernel
def _in_frame_units(variance: Array, mean: Array, unit: Array, flat: Array) -> tuple[float, float, complex, float]:
    """The mean variance, and then `Diagnosis`'s error, level and spread."""
    total = error = size = flat_size = 0.0
    along = 0 * mean[0]
    for i in range(len(unit)):
        gain = 1 / unit[i]
        total += variance[i]
        error += variance[i] * gain
        along += flat[i] * mean[i] * gain
        flat_size += flat[i] * flat[i] * gain
    for i in range(len(unit)):
        size += abs2(mean[i] - flat[i] * along * (1 / flat_size)) / unit[i]
    return total / len(unit), error, along * (1 / np.sqrt(flat_size)), size
