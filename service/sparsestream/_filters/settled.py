"""A settled stream of `sparse-ep`: the spike and slab runs alone, under one real matrix, and nothing is a surprise.

The referee's `predict`, `update`, `belief` and `diagnose`, and the verdict's `review`, state the algorithm. This is the
one way through them that such a stream takes, in one compiled call, and made of the same kernels and rules. Between
frames it holds only what they change, as plain tuples. A frame that would take another way is left to them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel, shared
from sparsestream._filters.belief import Belief
from sparsestream._filters.diagnosis import EXACTING
from sparsestream._filters.models.spike_slab.kernels import NEGLIGIBLE, mixture, summary, turnover
from sparsestream._filters.models.spike_slab.model import SpikeSlab, learns_steps, rates_after
from sparsestream._filters.models.spike_slab.step_sizes import StepSizes, learnt
from sparsestream._filters.referee.matrices.calibration import Calibration
from sparsestream._filters.referee.matrices.channels import Channels, evening, is_due, summed
from sparsestream._filters.referee.matrices.contest import LONE_APPRAISAL, convinces, is_onset, leaves_enough
from sparsestream._filters.referee.matrices.noise import Misfit, Noise, excess, misfit_sums
from sparsestream._filters.referee.matrices.overflow import NO_ROWS, has_a_peak
from sparsestream._filters.referee.matrices.referee import WINDOW, MatrixReferee, State, in_frame_units, remembered
from sparsestream._filters.referee.matrices.rival import Past, evidence_of_white, retention
from sparsestream._filters.referee.matrices.rota import paced
from sparsestream._filters.referee.matrices.turn import SURPRISE, WILD, credible, echo_credit, echo_of
from sparsestream._filters.referee.verdict import Health, examined, is_too_open, keeps_failing
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Operator
from sparsestream._solvers.active_set import active_set_fit
from sparsestream._solvers.linalg import sum_of_squares

_W = 0.5  # the `log_weight` of real numbers
_noise_after, _calibrated = shared(Noise.after), shared(Calibration.after)
_is_noise, _has_echo, _excess = shared(Calibration.is_noise), shared(Calibration.has_echo), shared(Calibration.excess)


class Settled(NamedTuple):
    origin: State
    """As it was so many `frames` ago."""
    frames: int
    fixed: tuple[Any, ...]
    """Arrays and numbers that routine frames do not change."""
    arrays: tuple[Array, ...]
    steps: tuple[Array, ...]
    numbers: tuple[tuple[float, ...], ...]
    recent: tuple[tuple[Array, float], ...]
    """The last few frames' readings and evidence."""

    @classmethod
    def of(cls, referee: MatrixReferee, operator: Operator, state: State, health: Health | None) -> "Settled | None":
        """None unless the stream has settled."""
        if len(state.rivals) != 1 or not state.past or state.steps or health is None or health.level is None:
            return None
        [rival], (last, evidence), problem, channels = state.rivals, state.past[-1], referee.problem, state.channels
        model, slab, a, stated = referee.models[rival.place], rival.state, last.a, problem.stated
        is_alone = type(model) is SpikeSlab and not (slab.confusion or rival.record) and problem.transition.is_identity
        is_plain = a is operator.whole and a.dtype.kind == "f" and operator.weights is channels.weights is None
        if not (is_alone and is_plain) or a.has_like_columns or a.dependence or rival.residual is None:
            return None
        assert isinstance(model, SpikeSlab)
        matrices = a.matrix, a.column_energy, last.rows, state.unit, referee.flat, stated.initial
        terms = stated.noise, model.leap_rate, problem.sign, rival.saving, min(state.rota.due), convinces(rival, last.y)
        arrays = slab.inclusion, slab.mean, slab.variance, rival.residual, channels.counts, channels.energy
        rates, times = (slab.amplitude, slab.births, slab.death_rate), (*state.rota[2:], rival.youth, slab.frames)
        numbers = tuple(_floats(each) for each in (rival.noise, state.calibration, health, rates, times))
        return cls(state, 0, (matrices, _floats(terms)), arrays, tuple(slab.steps), numbers, ((last.y, evidence),))

    def step(self, y: Array) -> "tuple[Settled, Belief, float, float] | None":
        """With the belief, the relative error of the prediction, and the expected error. None for a surprise."""
        origin, frames, fixed, arrays, steps, numbers, recent = self
        if y.shape != recent[-1][0].shape or y.dtype.kind == "c" or not (origin.updates + frames) % LONE_APPRAISAL:
            return None
        y = y.astype(float)
        is_routine, arrays, steps, numbers, belief, scores = _step(fixed, arrays, steps, numbers, recent[-1][0], y)
        if not is_routine or (is_due(origin.channels.frames + frames) and evening(*arrays[4:]) is not None):
            return None
        evidence, residual, expected_mse = scores
        recent = (*recent[1 - WINDOW :], (y, evidence))
        return (
            Settled(origin, frames + 1, fixed, arrays, steps, numbers, recent),
            Belief(*belief),
            residual,
            expected_mse,
        )

    def unfolded(self) -> tuple[State, Health]:
        """As the referee and the verdict hold it."""
        state, frames, [rival] = self.origin, self.frames, self.origin.rivals
        inclusion, mean, variance, residual, counts, squares = self.arrays
        noise, calibration, health, (amplitude, births, death_rate), (time, best_saving, youth, age) = self.numbers
        slab = rival.state._replace(inclusion=inclusion, mean=mean, variance=variance, steps=StepSizes(*self.steps))
        slab = slab._replace(amplitude=amplitude, births=births, death_rate=death_rate, frames=int(age))
        past, stated_noise = state.past, self.fixed[1][0]
        for y, evidence in self.recent[-frames:]:
            readings = past[-1].readings._replace(y=y, stated_noise=stated_noise, steps=1, is_repeat=True)
            past = remembered(past, Past(readings, evidence))
        state = state._replace(
            rivals=(rival._replace(state=slab, noise=Noise(*noise), youth=youth, residual=residual),),
            rota=state.rota._replace(time=time, best_saving=best_saving),
            past=past,
            channels=Channels(counts, squares, None, state.channels.frames + frames * math.isnan(stated_noise)),
            calibration=Calibration(*calibration),
            set_aside=NO_ROWS,
            updates=state.updates + frames,
        )
        return state, Health(*health)


def _floats(numbers: Any) -> tuple[float, ...]:
    return tuple(map(float, numbers))


@kernel
def _step(fixed: Any, arrays: Any, steps: Any, numbers: Any, last_y: Array, y: Array) -> tuple[Any, ...]:
    """Whether the frame is routine; if so, the next `arrays`, `steps` and `numbers`, a `Belief`, and the scores."""
    a, column_energy, rows, unit, flat, initial = fixed[0]
    stated_noise, leap_rate, sign, saving, due, is_convincing = fixed[1]
    was_on, old_mean, old_variance, last_residual, counts, squares = arrays
    noise, calibration, health = Noise(*numbers[0]), Calibration(*numbers[1]), Health(*numbers[2])
    rates, (time, best_saving, youth, frames) = numbers[3:]
    assumed = noise if np.isnan(stated_noise) else Noise(stated_noise, np.inf)
    m, size, level = len(y), sum_of_squares(y), assumed.variance

    # The model.
    predicted = _plus(old_variance, 1.0, steps[0])
    weight, centre, spread = mixture(
        was_on, old_mean, predicted, initial, unit, size, level, rates[0], 1.0, rates[1], rates[2], leap_rate, sign
    )
    weight, mean, variance, cavity_mean, cavity_variance, residual, freedom, evidence = active_set_fit(
        weight, centre, spread, a, column_energy, y, level, _W
    )
    on, mean, variance, seen = turnover(was_on, weight, mean, variance, unit)
    if leap_rate and learns_steps(int(frames)):  # stated steps allow no leap
        stayed = on.copy()
        for i in range(len(on)):
            stayed[i] = min(on[i], was_on[i])
        moved, blur = _plus(cavity_mean, -1.0, old_mean), _plus(old_variance, 1.0, cavity_variance)
        steps = learnt(steps[0], steps[1], steps[2], steps[3], steps[4], stayed, moved, blur, unit, 1.0, _W)
    rates = rates_after(rates, seen, int(frames), 1.0, level)

    # Its turn, and the contest.
    expected = np.empty(m)
    for i in range(m):
        residual[i], expected[i] = m / freedom * residual[i], m / freedom * level
    misfit, echo = Misfit(*misfit_sums(residual, expected, level)), echo_of(last_residual, residual)
    evidence = credible(evidence, misfit, assumed, m, _W) + echo_credit(echo, misfit, _W)
    time, best_saving = paced(time, best_saving, saving, leaves_enough(misfit, y), is_convincing > 0)
    is_routine = 0 < size < np.inf and evidence > -np.inf and misfit.worst <= WILD**2 and time < due
    is_routine = is_routine and excess(assumed, misfit) < SURPRISE and not (has_a_peak(y) or is_onset(y, last_y))

    # The noise, the error bars and the verdict.
    if np.isnan(stated_noise):
        noise = _noise_after(noise, misfit, size / m, m)
        counts, squares = summed(counts, squares, expected[:0], rows, residual, expected)
    lead = evidence - evidence_of_white(size / m, m, _W)
    calibration = _calibrated(calibration, m, misfit, assumed, echo, noise.variance, lead)
    shown, doubt = summary(on, mean, variance, predicted, 0.0)
    doubt = _plus(doubt, max(_excess(calibration) - 1, 0.0), doubt)
    expected_mse, error, along, varied = in_frame_units(doubt, shown, unit, flat)
    health, share, _, is_degraded = examined(health, error, along, varied, noise.variance, calibration.surprise)
    is_doubted = _is_noise(calibration, noise.variance) or keeps_failing(health) or is_too_open(health, share, EXACTING)
    return (
        is_routine and np.isfinite(varied) and not (is_doubted or is_degraded or _has_echo(calibration)),
        (on, mean, variance, residual, counts, squares),
        steps,
        (noise[:], calibration[:], health[:], rates, (time, best_saving, retention(m) * youth, frames + 1)),
        (shown, _above(on, 0.5), doubt),
        (evidence, np.sqrt(_missed(a, y, was_on, old_mean) / size), expected_mse),
    )


@kernel
def _plus(first: Array, factor: float, second: Array) -> Array:
    total = np.empty(len(first))
    for i in range(len(first)):
        total[i] = first[i] + factor * second[i]
    return total


@kernel
def _above(values: Array, limit: float) -> Array:
    """The places at which the value is above the limit."""
    places, count = np.empty(len(values), np.intp), 0
    for i in range(len(values)):
        places[count] = i
        count += values[i] > limit
    return places[:count]


@kernel
def _missed(a: Array, y: Array, on: Array, mean: Array) -> float:
    """The energy of the readings less their prediction."""
    places, total = _above(on, NEGLIGIBLE), 0.0
    for row in range(len(a)):
        miss = y[row]
        for i in places:
            miss -= a[row, i] * (on[i] * mean[i])
        total += abs2(miss)
    return total
