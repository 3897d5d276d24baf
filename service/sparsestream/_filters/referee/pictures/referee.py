"""The referee of a picture.

The first model of the lineup is the *lead*, and always runs. Against its prediction, a frame loses what all of its
readings share (`shared`), and is screened (`readings`). The other models challenge it, and get weight in the estimate
only as far as they plainly do better (`scores`).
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
from sparsestream._filters.referee.pictures.readings import Miss, screened
from sparsestream._filters.referee.pictures.scores import Scores, importance
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.hadamard import Patterns
from sparsestream._operators.mixed import Mixed, scan_of
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy

_WITHHELD = 12  # in a trial, one row in so many
_FEWEST_WITHHELD = 8
_FIRST_WAIT, _LONGEST_WAIT = 4, 256  # frames between trials that the lead wins. Each wait is four times the last
_PROBATION = 5  # frames that a challenger gets with no rows withheld. Its rests are so many times as long
_STEADY = 0.8  # a picture's root mean square stays within this factor of the unit
_DARKEST = 1e-3  # unless it is less than this
_STALEST = 0.5  # of a picture's variance
_UNSEEN_CHANGE = 0.003  # the variance of a step that a filter beside this one is told, until one is seen
_NONE = np.empty(0, np.intp)


class State(NamedTuple):
    unit: float
    """It follows the picture's root mean square, and any gain."""
    lead: Any
    challengers: tuple[Any, ...]
    """None for one that the last frame did not suit."""
    pictures: tuple[Array | None, ...]
    """Of those that have weight."""
    scores: Scores
    calibration: Calibration = Calibration()
    read_at: Array | None = None
    """The frame in which each of the instrument's places was last read, or −1."""
    frames: int = 0
    """Since the start, or the last cut."""
    next_trial: int = 0
    trial_wait: int = _FIRST_WAIT
    dark: float = 0.0
    """What the detector reads with no light, in its own units."""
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
        assert isinstance(lead := self.models[0], Lead)
        return lead

    @cached_property
    def _challengers(self) -> list[Challenger[Any]]:
        return [each for each in self.models if isinstance(each, Challenger)]

    def start(self, first: Measurement, variances: Variances) -> State:
        basis = self.problem.basis
        scan, readings = scan_of(first, basis.shape)
        mean = basis.synthesise(self.problem.initial_mean).reshape(scan.grid.roughness.shape)
        mean = mean if mean.any() else like(mean, mean + scan.level(readings))
        unit = math.sqrt(max(scan.picture_energy(readings), energy(mean)) / mean.size) or 1.0
        return self._blank(unit, single(mean / unit))

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        return state._replace(lead=self._lead.predict(state.lead, steps), set_aside=_NONE)

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        fitted, test = self._split(state, measurement)
        scan, readings = scan_of(fitted, self.problem.basis.shape)
        digest = measurement.a.digest if scan.is_mixed else None
        state, look = self._look(state, scan, readings, variances, is_new=digest is None or digest != state.digest)
        miss, before = Miss.of(look), self._lead.picture(state.lead)
        if self._lead.levels(state.lead)[1] is None:  # with no step seen yet, none is a surprise
            miss = miss._replace(surprise=1.0)
        if miss.is_cut:
            unit = math.sqrt(scan.picture_energy(readings) / before.size) or state.unit
            flat = like(before, np.full(before.shape, scan.level(readings) / unit))
            state, look = self._look(self._blank(unit, flat), scan, readings, variances, is_new=True)
        look, set_aside, doubted = screened(look, self._lead.picture(state.lead), state.doubted)
        if test is not None and test.rows is not None:
            look = look._replace(withheld=test.rows)

        state, weights = self._judged_by_innovation(state, look)
        lead, hindsight = self._lead.update(state.lead, look)
        guide = self._lead.picture(lead)
        if state.frames and (scan.is_orthogonal or not scan.is_mixed):
            moved = energy(guide - hindsight.picture) / guide.size
            state = state._replace(calibration=state.calibration.after(look, weights, hindsight, moved, self._lead.error(lead)))
        if hindsight.innovation is not look.innovation:  # motion that the lead has followed is no surprise
            miss = miss._replace(surprise=min(miss.surprise, look.surprise_of(hindsight.innovation)))
        pairs = zip(self._challengers, state.challengers, strict=True)
        is_resting = scan.is_orthogonal and state.frames < state.next_trial
        challengers = tuple(m.update(each, look) if not is_resting and m.suits(look.scan, guide) else None for m, each in pairs)
        state = self._with_pictures(state._replace(lead=lead, challengers=challengers), look, test)
        return self._rescaled(
            state._replace(
                frames=state.frames + 1,
                doubted=doubted,
                digest=digest,
                scale=scan.scale,
                miss=miss,
                set_aside=set_aside,
            )
        )

    def belief(self, state: State) -> Belief:
        """The lead says where its errors are. Those of the other models may be anywhere."""
        mean, variance, share = self._mean(state), self._lead.variance(state.lead).ravel(), state.scores.weights[0]
        error = self._diagnosis(state, mean).expected_mse
        variance = np.multiply(variance, share * error / (self._lead.error(state.lead) or 1), dtype=float)
        return Belief(mean, variance=variance + (1 - share) * error)

    def diagnose(self, state: State, belief: Belief) -> Diagnosis:
        size = energy(picture := self._lead.picture(state.lead)) / picture.size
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
        process, initial = (decay / decay.mean() for decay in (1 / frequency, 1 / frequency**2))
        noise, change = self._lead.levels(state.lead)
        change = change or _UNSEEN_CHANGE
        return Variances(max(noise, 0.01 * change) * state.scale**2 * square, change * square * process, square * initial)

    def standings(self, state: State) -> dict[int, dict[str, Any]]:
        standings = {place: {"weight": weight} for place, weight in enumerate(state.scores.weights.tolist())}
        return standings | {0: standings[0] | self._lead.learnt(state.lead)}

    def _belief_without_errors(self, state: State) -> Belief:
        return Belief(self._mean(state))

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        return updated.miss.share * energy(measurement.y)

    def _mean(self, state: State) -> Array:
        pictures = zip(state.scores.weights.tolist(), (self._lead.picture(state.lead), *state.pictures), strict=True)
        parts = [np.multiply(each, w * state.unit, dtype=self.problem.dtype) for w, each in pictures if each is not None]
        return sum(parts[1:], parts[0]).ravel()

    def _diagnosis(self, state: State, mean: Array) -> Diagnosis:
        """However stale a picture is, it is seldom off by as much as it varies. The verdict does not count on that."""
        square, (noise, change) = state.unit**2, self._lead.levels(state.lead)
        error = self._lead.error(state.lead) * state.calibration.widening * state.scores.saving * square
        diagnosis = Diagnosis.of_blend(mean, error)
        if change is None or not (stalest := _STALEST * diagnosis.spread / mean.size + noise * square):
            return diagnosis
        return diagnosis._replace(expected_mse=min(error, stalest))

    def _blank(self, unit: float, picture: Array) -> State:
        nothing = (None,) * len(self._challengers)
        return State(unit, self._lead.start(picture), nothing, nothing, Scores.untried(len(self.models)))

    def _split(self, state: State, measurement: Measurement) -> tuple[Measurement, Measurement | None]:
        """The readings to fit, and if a trial is due, those that test the fits. They are always of the same rows."""
        a, rows = measurement.a, np.arange(len(measurement.y)) if measurement.rows is None else measurement.rows
        if state.frames < state.next_trial or not (self._challengers and a.can_drop_rows):
            return measurement, None
        if measurement.whole is not None and measurement.whole.row_gain:
            return measurement, None
        is_withheld = rows * 0.618033988749895 % 1 > 1 - 1 / _WITHHELD  # evenly spread, and with no period
        if np.count_nonzero(is_withheld) < _FEWEST_WITHHELD:
            return measurement, None
        fitted, test = (np.flatnonzero(each) for each in (~is_withheld, is_withheld))
        return measurement.only(fitted), measurement.only(test)

    def _look(self, state: State, scan: Scan, readings: Array, variances: Variances, is_new: bool) -> tuple[State, Look]:
        """With the state's dark level and unit as this frame shows them."""
        picture, unit, dark = self._lead.picture(state.lead), state.unit, state.dark
        readings = single(readings * (1 / unit))
        signed = scan.signed() if isinstance(scan, Patterns) and scan.has_offset else scan
        spread = self._lead.spread(state.lead, signed, is_new)
        if isinstance(scan, Patterns) and scan.has_offset:
            readings, dark = shared.without_offset(scan, readings, picture, spread.variance, dark / unit)
            scan, dark = signed, dark * unit
        predicted = scan.forward(picture)
        if isinstance(scan, Mixed) and not scan.is_orthogonal:
            offset = scan.scaled(np.ones(len(readings), readings.dtype))
            dark += unit * shared.dark_step(scan, readings - dark / unit * offset - predicted, bool(dark))
            readings = readings - dark / unit * offset
        innovation = readings - predicted
        if state.frames and not self.problem.has_stated_dynamics:
            seen = readings, innovation
            if state.read_at is not None and scan.places is not None and state.read_at[scan.places].min() < 0:
                seen = tuple(((state.read_at[scan.places] >= 0) * each.T).T for each in seen)  # a guess shows no gain
            if (gain := shared.gain_step(scan, *seen, spread.variance)) != 1:
                unit, readings = unit * gain, readings / gain
                innovation = readings - predicted
        low, high = self.problem.bounds
        stated = Stated(
            change=float(variances.process[0] and variances.process.mean()) / unit**2,
            noise=variances.noise / scan.scale**2 / unit**2,
            bounds=(low / unit, high / unit) if self.problem.is_bounded else None,
        )
        return state._replace(unit=unit, dark=dark), Look(scan, readings, innovation, spread, stated, _NONE, is_new)

    def _judged_by_innovation(self, state: State, look: Look) -> tuple[State, Array | float]:
        """With the importance of each reading."""
        scan, scores = look.scan, state.scores
        if scan.places is None or not scan.is_orthogonal:
            return state, 1.0
        read_at = np.full(scan.place_count, -1) if state.read_at is None else state.read_at.copy()
        ages, is_known = importance(state.frames - read_at, read_at < 0, scan.places), read_at[scan.places] >= 0
        read_at[scan.places] = state.frames
        residuals = {0: look.innovation}
        for place, (model, each, picture) in enumerate(zip(self._challengers, state.challengers, state.pictures, strict=True), 1):
            if each is not None and (expected := model.expected(each, scan)) is not None:
                residuals[place] = look.readings - (expected if picture is None else scan.forward(picture))
        if len(residuals) > 1 and is_known.any():
            judged, unjudged = (np.sqrt(ages * mask, dtype=np.float32) for mask in (is_known, ~is_known))
            noise = look.spread.levels[-1] * look.readings[0].size * energy(judged)
            weighted = {place: (judged * each.T).T for place, each in residuals.items()}
            scores = scores.after(weighted, noise, energy(unjudged * look.innovation.T) if unjudged.any() else 0.0)
        elif len(residuals) > 1 and not (scores.products.any() or scan.redundant):
            # Until a row is read twice, nothing shows change or noise, and the plainest model loses no reading.
            scores = scores._replace(weights=np.eye(len(self.models))[list(residuals)[1]])
        return state._replace(scores=scores, read_at=read_at), ages.repeat(look.spread.design.shape[1] // len(ages))

    def _with_pictures(self, state: State, look: Look, test: Measurement | None) -> State:
        """With the pictures of the challengers that have weight. In a trial, the `test` decides which those are."""
        scores, pictures = state.scores, {0: self._lead.picture(state.lead)}
        for place, (model, each) in enumerate(zip(self._challengers, state.challengers, strict=True), 1):
            if each is not None and (test is not None or scores.weights[place]):
                pictures[place] = model.picture(each, look, pictures[0])
        if test is not None:
            y, dtype = (test.y - state.dark) / state.unit, self.problem.dtype
            scores = scores.after({k: y - test.a.forward(each.ravel().astype(dtype)) for k, each in pictures.items()}, self._lead.levels(state.lead)[0] * look.scan.scale**2 * len(y), blends=False)
        if scores.weights[0] == 1 and (test is not None or (scores.is_decided and state.frames > state.next_trial + _PROBATION)):
            scores, wait = Scores.untried(len(self.models)), min(_FIRST_WAIT * state.trial_wait, _LONGEST_WAIT)
            state = state._replace(next_trial=state.frames + state.trial_wait * (1 if test else _PROBATION), trial_wait=wait)
        if any(weight and place not in pictures for place, weight in enumerate(scores.weights)):
            scores = Scores.untried(len(self.models))
        kept = tuple(pictures[place] if weight else None for place, weight in enumerate(scores.weights) if place)
        return state._replace(scores=scores, pictures=kept)

    def _rescaled(self, state: State) -> State:
        size = math.sqrt(energy(picture := self._lead.picture(state.lead)) / picture.size)
        if _STEADY < size < 1 / _STEADY or size < _DARKEST:
            return state
        pairs = zip(self._challengers, state.challengers, strict=True)
        return state._replace(
            unit=state.unit * size,
            lead=self._lead.rescaled(state.lead, size),
            challengers=tuple(None if each is None else model.rescaled(each, size) for model, each in pairs),
            pictures=tuple(None if each is None else each / size for each in state.pictures),
        )
