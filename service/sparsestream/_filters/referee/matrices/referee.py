"""The referee of a matrix.

Each frame's noise is first made white (`channels`). Every running model then takes its `turn`, and the `contest` ranks
them. The estimate is their blend by their evidence, with error bars that `calibration` has checked.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.base import Params
from sparsestream._filters.belief import Belief, marginal_variance, widened
from sparsestream._filters.diagnosis import Diagnosis, Faults
from sparsestream._filters.models.base import MatrixModel, Readings, is_same
from sparsestream._filters.problem import Variances
from sparsestream._filters.referee.base import Referee
from sparsestream._filters.referee.matrices.calibration import Calibration
from sparsestream._filters.referee.matrices.channels import Channels, weights_of
from sparsestream._filters.referee.matrices.contest import Contest
from sparsestream._filters.referee.matrices.overflow import NO_ROWS
from sparsestream._filters.referee.matrices.rival import Past, Rival, white_evidence
from sparsestream._filters.referee.matrices.rota import Rota
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.linalg import energy

WINDOW = 7  # past frames that a newcomer may look at
_MOST_NUMBERS = 2**22  # in their matrices
_UNIT_SPAN = 64  # frames, over which the columns' energies are averaged
NEGLIGIBLE = 1e-4  # a weight


class State(NamedTuple):
    unit: Array
    """As in `Readings`."""
    given: Array | None = None
    """The session's mean, until the first update."""
    rivals: tuple[Rival, ...] = ()
    """Those that are running, the leader first."""
    rota: Rota = Rota((), ())
    past: tuple[Past, ...] = ()
    channels: Channels = Channels()
    calibration: Calibration = Calibration()
    set_aside: Array = NO_ROWS
    steps: float = 0
    """Since the last update."""
    updates: int = 0


class MatrixReferee(Referee[MatrixModel[Any], Params, State]):
    def start(self, first: Measurement, variances: Variances) -> State:
        is_given = self.problem.has_initial_mean or not math.isnan(variances.initial[0])
        return State(self._unit(first.a.as_matrix), self.problem.initial_mean if is_given else None)

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        rivals = tuple([each.predicted(self.models[each.place], steps) for each in state.rivals])
        return state._replace(rivals=rivals, set_aside=NO_ROWS, steps=state.steps + steps)

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        readings = self._readings(state, measurement, variances.noise)
        contest = Contest(self.models, readings)
        entries, past, rota = (
            contest.after(state.rivals, state.past, state.rota, state.updates)
            if state.rivals
            else contest.first(state.given)
        )
        leader, turn = entries[0]
        set_aside, channels = NO_ROWS, state.channels
        if turn.kept is not None:
            is_wild = np.isin(np.arange(len(readings.y)), turn.kept, invert=True)
            predicted = self.models[leader.place].expected(leader.state, readings.a, readings.weights)
            set_aside, readings = readings.rows[is_wild], readings._replace(y=np.where(is_wild, predicted, readings.y))
        if math.isnan(readings.stated_noise):
            channels = channels.after(turn.readings.rows, turn.account.residual, turn.account.variance, set_aside)
        log_evidence = turn.log_evidence + turn.wild_cost
        past = remembered(past, Past(readings, log_evidence)) if readings.power else ()  # zeros give no model a scale
        lead = log_evidence - white_evidence(readings) if past else 0.0
        calibration = state.calibration.after(
            len(turn.residual), turn.misfit, turn.noise, turn.echo, leader.noise.variance, lead
        )
        rivals = tuple([each.rival for each in entries])
        return State(readings.unit, None, rivals, rota, past, channels, calibration, set_aside, 0, state.updates + 1)

    def belief(self, state: State) -> Belief:
        if not state.rivals:
            mean = self.problem.initial_mean if state.given is None else state.given
            return Belief(self.problem.transition.move(mean, state.steps))
        leader = state.rivals[0]
        belief = self.models[leader.place].belief(leader.state)
        if len(state.rivals) > 1 and (weights := _weights(state.rivals))[1] > NEGLIGIBLE:
            belief = _blend(
                [belief, *(self.models[each.place].belief(each.state) for each in state.rivals[1:])], weights
            )
        return state.calibration.widened(belief, leader.noise.variance, state.unit, leader.appraised_on)

    def learnt(self, state: State) -> Variances:
        leader = state.rivals[0]
        return Variances(leader.noise.variance, *self.models[leader.place].variances(leader.state, state.unit))

    def diagnose(self, state: State, belief: Belief) -> Diagnosis:
        """Each coefficient counts by what it puts into a frame, so that its units do not matter."""
        sizes = in_frame_units(marginal_variance(belief), belief.mean, state.unit, self.flat)
        noise, calibration = state.rivals[0].noise.variance, state.calibration
        faults: Faults = {"readings_set_aside": state.set_aside} if len(state.set_aside) else {}
        return Diagnosis(*sizes, noise, calibration.is_noise(noise), calibration.surprise, faults)

    def standings(self, state: State) -> dict[int, dict[str, Any]]:
        """Of a model that runs twice, as after a restart, what the better one has learnt."""
        standings: dict[int, dict[str, Any]] = {}
        for rival, weight in zip(state.rivals, _weights(state.rivals).tolist(), strict=True):
            learnt = {"noise_std": math.sqrt(rival.noise.variance)} | self.models[rival.place].learnt(rival.state)
            standings.setdefault(rival.place, {"weight": 0.0} | learnt)["weight"] += weight
        return standings

    def missed(self, state: State) -> float:
        """The mean squared error with which the leader predicted each reading of the last frame from the others."""
        residual = state.rivals[0].residual if state.rivals else None
        return math.inf if residual is None else energy(residual) / len(residual)

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        if not prior.rivals:
            return super()._misfit(prior, updated, measurement)
        leader = prior.rivals[0]
        predicted = self.models[leader.place].expected(leader.state, measurement.a, weights_of(measurement))
        return energy(measurement.y - predicted)

    def _readings(self, state: State, measurement: Measurement, stated_noise: float) -> Readings:
        a, y, rows, weights = state.channels.whitened(measurement, is_stated=not math.isnan(stated_noise))
        is_repeat, unit = bool(state.past) and is_same(a, state.past[-1].readings.a), state.unit
        if not is_repeat:
            unit = 1 / (1 / unit + (1 / self._unit(a) - 1 / unit) / min(state.updates + 1, _UNIT_SPAN))
        return Readings(a, y, rows, weights, unit, stated_noise, state.steps, is_repeat)

    def _unit(self, a: Matrix) -> Array:
        """Columns may be in unlike units. A basis mixes them, so its coefficients are all in the same."""
        gain = a.column_gain
        return 1 / (gain if self.problem.basis.is_identity else np.full(len(gain), np.median(gain)))

    @cached_property
    def flat(self) -> Array:
        """The coefficients of a signal of ones."""
        return self.problem.basis.analyse(np.ones(self.problem.size))


def remembered(past: tuple[Past, ...], newest: Past) -> tuple[Past, ...]:
    past, a = (*past[1 - WINDOW :], newest), newest.readings.a
    while past[0].readings.a is not a and sum(each.readings.a.matrix.size for each in past[:-1]) > _MOST_NUMBERS:
        past = past[1:]
    return past


def _weights(rivals: tuple[Rival, ...]) -> Array:
    odds = np.exp(np.array([rival.score for rival in rivals]) - rivals[0].score)
    return np.asarray(odds / odds.sum())


def _blend(beliefs: list[Belief], weights: Array) -> Belief:
    """With the leader's support. Its variance includes their disagreement, which shows what was never measured."""
    leader, means = widened(beliefs[0], weights[0]), np.array([each.mean for each in beliefs])
    mean = weights @ means
    variance = weights @ np.abs(means - mean) ** 2 + weights[1:] @ [marginal_variance(each) for each in beliefs[1:]]
    return leader._replace(mean=mean, variance=variance if leader.variance is None else variance + leader.variance)


@kernel
def in_frame_units(variance: Array, mean: Array, unit: Array, flat: Array) -> tuple[float, float, complex, float]:
    """The first four fields of a `Diagnosis`."""
    total = error = spread = flat_energy = 0.0
    along = 0 * mean[0]
    for i in range(len(unit)):
        gain = 1 / unit[i]
        total += variance[i]
        error += variance[i] * gain
        along += flat[i] * mean[i] * gain
        flat_energy += flat[i] * flat[i] * gain
    for i in range(len(unit)):
        spread += abs2(mean[i] - flat[i] * along * (1 / flat_energy)) / unit[i]
    return total / len(unit), error, along * (1 / np.sqrt(flat_energy)), spread
