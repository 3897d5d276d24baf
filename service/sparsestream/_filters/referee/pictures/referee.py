"""The referee of a picture.

The first model of the lineup is the *lead*, and always runs. Against its prediction, a frame loses what all of its
readings share (`shared`), and is screened (`readings`). The other models challenge it (`contest`), and get weight in
the estimate only as far as they plainly do better (`scores`). `calibration` sizes the error bars.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.base import P
from sparsestream._filters.belief import Belief
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._filters.models.pictures.base import Challenger, Lead, Look, PictureModel, Stated
from sparsestream._filters.models.pictures.step import like, single
from sparsestream._filters.problem import Variances
from sparsestream._filters.referee.base import Referee
from sparsestream._filters.referee.pictures import shared
from sparsestream._filters.referee.pictures.calibration import Calibration
from sparsestream._filters.referee.pictures.contest import Contest, Test
from sparsestream._filters.referee.pictures.readings import Miss, screened
from sparsestream._filters.referee.pictures.scores import importance_of
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.hadamard import Patterns
from sparsestream._operators.mixed import Mixed, scan_of
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy

_STEADY = 0.8  # a picture's root mean square stays within this factor of the unit
_DARKEST = 1e-3  # unless it is less than this
_STALEST = 0.5  # of a picture's variance: the most error that is expected of it
_UNSEEN_CHANGE = 0.003  # the variance of a step that a filter beside this one is told, until one is seen
_LEAST_NOISE = 0.01  # of that step, in what such a filter is told
_NONE = np.empty(0, np.intp)


class State(NamedTuple):
    unit: float
    """It follows the picture's root mean square, and any gain."""
    lead: Any
    contest: Contest
    calibration: Calibration = Calibration()
    read_at: Array | None = None
    """The frame in which each of the instrument's places was last read, or −1. Only orthogonal ones keep it."""
    frames: int = 0
    """Since the start, or the last cut."""
    dark: float = 0.0
    """What the detector reads with no light."""
    doubted: tuple[int, ...] = ()
    digest: int | None = None
    """Of the last map, if its scan was mixed."""
    scale: float = 1.0
    """Of the last scan."""
    miss: Miss = Miss()
    set_aside: Array = _NONE


class PictureReferee(Referee[PictureModel[Any], P, State]):
    @cached_property
    def _lead(self) -> Lead[Any]:
        return next(each for each in self.models if isinstance(each, Lead))

    @cached_property
    def _challengers(self) -> list[Challenger[Any]]:
        return [each for each in self.models if isinstance(each, Challenger)]

    def start(self, first: Measurement, variances: Variances) -> State:
        basis = self.problem.basis
        scan, readings = scan_of(first, basis.shape)
        mean = basis.synthesise(self.problem.initial_mean).reshape(scan.grid.roughness.shape)
        mean = mean if mean.any() else like(mean, mean + scan.level(readings))
        unit = math.sqrt(max(scan.picture_energy(readings), energy(mean)) / mean.size) or 1.0
        return State(unit, self._lead.start(single(mean / unit)), Contest.of(len(self._challengers)))

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        return state._replace(lead=self._lead.predict(state.lead, steps), set_aside=_NONE)

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        fitted, withheld = state.contest.split(measurement)
        state, look = self._screened(state, fitted, measurement, variances)
        scan, contest, importance = look.scan, state.contest, None
        if scan.places is not None and scan.is_orthogonal:
            read_at = np.full(scan.place_count, -1) if state.read_at is None else state.read_at.copy()
            importance = importance_of(state.frames - read_at, read_at < 0, scan.places)
            contest = contest.judged(self._challengers, look, importance, read_at[scan.places] >= 0)
            read_at[scan.places] = state.frames
            state = state._replace(read_at=read_at)

        lead, hindsight = self._lead.update(state.lead, look)
        guide, calibration, miss, test = self._lead.picture(lead), state.calibration, state.miss, None
        if state.frames and (scan.is_orthogonal or not scan.is_mixed):
            calibration = calibration.after(scan, importance, hindsight, guide, self._lead.error(lead))
        if hindsight.innovation is not look.innovation:  # motion that the lead has followed is no surprise
            miss = miss._replace(surprise=min(miss.surprise, look.surprise_of(hindsight.innovation)))
        if withheld is not None and withheld.rows is not None:
            look = look._replace(withheld=withheld.rows)
            withheld = withheld._replace(y=(withheld.y - state.dark) / state.unit)
            test = Test(withheld, self._lead.levels(lead)[0] * scan.scale**2)
        contest = contest.after(self._challengers, look, guide, test)
        return self._rescaled(
            state._replace(lead=lead, contest=contest, calibration=calibration, frames=state.frames + 1, miss=miss)
        )

    def belief(self, state: State) -> Belief:
        """The lead says where its errors are. Those of the other models may be anywhere."""
        mean, share = self._mean(state), state.contest.scores.weights[0]
        error, variance = self._diagnosis(state, mean).expected_mse, self._lead.variance(state.lead).ravel()
        variance = np.multiply(variance, share * error / (self._lead.error(state.lead) or 1), dtype=float)
        return Belief(mean, variance=variance + (1 - share) * error)

    def diagnose(self, state: State, belief: Belief) -> Diagnosis:
        size = energy(belief.mean) / len(belief.mean) / state.unit**2
        return self._diagnosis(state, belief.mean)._replace(
            is_noise=self._lead.levels(state.lead)[0] > 2 * size and 10 * self._lead.error(state.lead) > size,
            surprise=state.miss.surprise,
            faults={"readings_set_aside": state.set_aside} if len(state.set_aside) else {},
        )

    def learnt(self, state: State) -> Variances:
        """For a filter that works in a basis, the usual decay of a picture and of its change."""
        frequency, square = self.problem.basis.frequency, state.unit**2
        if self.problem.basis.is_identity:
            frequency = np.ones_like(frequency)
        process, initial = (square * decay / decay.mean() for decay in (1 / frequency, 1 / frequency**2))
        noise, change = self._lead.levels(state.lead)
        change = change or _UNSEEN_CHANGE
        return Variances(max(noise, _LEAST_NOISE * change) * state.scale**2 * square, change * process, initial)

    def standings(self, state: State) -> dict[int, dict[str, Any]]:
        standings = {place: {"weight": weight} for place, weight in enumerate(state.contest.scores.weights.tolist())}
        return standings | {0: standings[0] | self._lead.learnt(state.lead)}

    def _guide(self, before: State, after: State) -> Any:
        return self._lead.guide(before.lead, after.lead) if after.frames > before.frames else None

    def _guided(self, state: State, guide: Any) -> State:
        return state._replace(lead=self._lead.guided(state.lead, guide))

    def _belief_without_errors(self, state: State) -> Belief:
        return Belief(self._mean(state))

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        return updated.miss.share * energy(measurement.y)

    def _mean(self, state: State) -> Array:
        picture = state.contest.blended(self._lead.picture(state.lead))
        return np.multiply(picture.ravel(), state.unit, dtype=self.problem.dtype)

    def _diagnosis(self, state: State, mean: Array) -> Diagnosis:
        """However stale a picture is, it is seldom off by as much as it varies. The verdict does not count on that."""
        square, (noise, change) = state.unit**2, self._lead.levels(state.lead)
        error = self._lead.error(state.lead) * state.calibration.widening * state.contest.scores.saving * square
        diagnosis = Diagnosis.of_blend(mean, error)
        stalest = _STALEST * diagnosis.spread / mean.size + noise * square
        return diagnosis if change is None else diagnosis._replace(expected_mse=min(error, stalest))

    def _screened(self, state: State, fitted: Measurement, whole: Measurement, stated: Variances) -> tuple[State, Look]:
        """The readings that the models see. After a cut, the state is a new one."""
        scan, readings = scan_of(fitted, self.problem.basis.shape)
        digest = whole.a.digest if scan.is_mixed else None
        state, look = self._look(state, scan, readings, stated, is_new=digest is None or digest != state.digest)
        miss, before = Miss.of(look), self._lead.picture(state.lead)
        if self._lead.levels(state.lead)[1] is None:  # with no step seen yet, none is a surprise
            miss = miss._replace(surprise=1.0)
        if miss.is_cut:
            unit = math.sqrt(scan.picture_energy(readings) / before.size) or state.unit
            flat = like(before, np.full(before.shape, scan.level(readings) / unit))
            state = State(unit, self._lead.start(flat), Contest.of(len(self._challengers)))
            state, look = self._look(state, scan, readings, stated, is_new=True)
        look, set_aside, doubted = screened(look, self._lead.picture(state.lead), state.doubted)
        return state._replace(doubted=doubted, digest=digest, scale=scan.scale, miss=miss, set_aside=set_aside), look

    def _look(self, state: State, scan: Scan, y: Array, variances: Variances, is_new: bool) -> tuple[State, Look]:
        """With the state's dark level and unit as this frame shows them."""
        picture, unit = self._lead.picture(state.lead), state.unit
        readings, dark = single(y * (1 / unit)), state.dark / unit
        if isinstance(scan, Patterns) and scan.has_offset:
            spread = self._lead.spread(state.lead, scan.signed(), is_new)
            readings, dark = shared.without_offset(scan, readings, picture, spread.variance, dark)
            scan = scan.signed()
        else:
            spread = self._lead.spread(state.lead, scan, is_new)
        predicted = scan.forward(picture)
        if isinstance(scan, Mixed) and not scan.is_orthogonal:
            readings, dark = shared.without_dark_level(scan, readings, predicted, dark)
        innovation, gain = readings - predicted, 1.0
        if state.frames and not self.problem.has_stated_dynamics:
            is_known = None if state.read_at is None or scan.places is None else state.read_at[scan.places] >= 0
            best = state.contest.winner  # a beaten lead may be too faint, which is no change of the lamp
            missed = innovation if best is None else readings - scan.forward(best)
            if (gain := shared.gain_step(scan, readings, missed, spread.variance, is_known)) != 1:
                readings, innovation = readings / gain, readings / gain - predicted
        state, unit = state._replace(unit=gain * unit, dark=dark * unit), gain * unit
        low, high = self.problem.bounds
        stated = Stated(
            change=float(variances.process.mean()) / unit**2 if self.problem.has_stated_steps else math.nan,
            noise=variances.noise / scan.scale**2 / unit**2,
            bounds=(low / unit, high / unit) if self.problem.is_bounded else None,
        )
        return state, Look(scan, readings, innovation, spread, stated, _NONE, is_new)

    def _rescaled(self, state: State) -> State:
        size = math.sqrt(energy(picture := self._lead.picture(state.lead)) / picture.size)
        if _STEADY < size < 1 / _STEADY or size < _DARKEST:
            return state
        lead, contest = self._lead.rescaled(state.lead, size), state.contest.rescaled(self._challengers, size)
        return state._replace(unit=state.unit * size, lead=lead, contest=contest)
