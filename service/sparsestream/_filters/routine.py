"""A routine frame of `sparse-ep` in one compiled call: the spike and slab runs alone, and nothing is a surprise.

The referee's `predict`, `update`, `belief` and `diagnose` state the algorithm. This is the one way through them that a
settled stream nearly always takes, made of the same kernels and rules. Any other frame is handed back to them.
"""

import math
from typing import Any, cast

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.base import Outcome
from sparsestream._filters.belief import Belief
from sparsestream._filters.models.base import Readings
from sparsestream._filters.models.spike_slab.kernels import NEGLIGIBLE, mixture, summary, turnover
from sparsestream._filters.models.spike_slab.model import SpikeSlab
from sparsestream._filters.referee.matrices.channels import summed
from sparsestream._filters.referee.matrices.contest import LONE_APPRAISAL, convinces, is_onset, leaves_enough
from sparsestream._filters.referee.matrices.noise import Misfit, misfit_sums
from sparsestream._filters.referee.matrices.overflow import NO_ROWS, has_a_peak
from sparsestream._filters.referee.matrices.referee import MatrixReferee, State, in_frame_units, remembered
from sparsestream._filters.referee.matrices.rival import Past, white_evidence
from sparsestream._filters.referee.matrices.turn import SURPRISE, WILD, credible, echo_credit, echo_of
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._solvers.active_set import active_set_fit
from sparsestream._solvers.linalg import log_weight, sum_of_squares


def routine_frame(referee: MatrixReferee, state: State, frame: Measurement, stated_noise: float) -> Outcome | None:
    """One step later. None if the frame is not routine."""
    if not _is_settled(referee, state, frame, stated_noise):
        return None
    [rival], last, y, unit, channels = state.rivals, state.past[-1].readings, frame.y, state.unit, state.channels
    model: Any = referee.models[rival.place]
    readings = Readings(last.a, y, last.rows, last.weights, unit, stated_noise, 1, True)
    slab, noise, is_learnt = rival.state, rival.noise_of(readings), math.isnan(stated_noise)
    is_routine, seen, residual, sums, channel_sums, shown, sizes, numbers = _filtered(
        last.a.matrix,
        last.a.column_energy,
        y,
        last.y,
        last.rows,
        cast(Array, rival.residual),
        channels.counts,
        channels.energy,
        unit,
        referee.flat,
        referee.problem.stated.initial,
        slab.inclusion,
        slab.mean,
        slab.variance,
        slab.steps.variance,
        noise.variance,
        log_weight(y.dtype),
        *model.rates(slab, 1.0, slab.births, noise.variance),
    )
    misfit, (log_evidence, echo, size, missed) = Misfit(*sums), numbers
    if not (is_routine and math.isfinite(sizes[3]) and noise.excess(misfit) < SURPRISE):
        return None
    log_evidence = credible(log_evidence, misfit, noise, y) + echo_credit(echo, misfit, y)
    rota = state.rota.later(rival.saving, leaves_enough(misfit, y), convinces(rival, y))
    if rota.next is not None or log_evidence == -math.inf:
        return None

    power = size / len(y)
    learnt = noise.after(misfit, power, len(y)) if is_learnt else rival.noise
    rival = rival.older(len(y), model.posterior(slab, 1.0, seen, unit, noise.variance), learnt, residual, 0.0)
    lead = log_evidence - white_evidence(readings, power)
    calibration = state.calibration.after(len(y), misfit, noise, echo, learnt.variance, lead)
    channels = channels.with_sums(*channel_sums) if is_learnt else channels
    past = remembered(state.past, Past(readings, log_evidence))
    state = State(unit, None, (rival,), rota, past, channels, calibration, NO_ROWS, 0, state.updates + 1)
    belief = calibration.widened(plain := Belief(*shown), learnt.variance, unit, rival.appraised_on)
    diagnosis = state.diagnosis(sizes) if belief is plain else referee.diagnose(state, belief)
    return Outcome(state, math.sqrt(missed / size), belief, diagnosis)


def _is_settled(referee: MatrixReferee, state: State, frame: Measurement, stated_noise: float) -> bool:
    """Whether the spike and slab leads alone, under the session's own matrix as it is, and is not due an appraisal."""
    if len(state.rivals) != 1 or not state.past or state.steps or not state.updates % LONE_APPRAISAL:
        return False
    [rival], a = state.rivals, state.past[-1].readings.a
    return (
        type(referee.models[rival.place]) is SpikeSlab
        and referee.problem.transition.is_identity
        and not (rival.state.confusion or rival.record)
        and a is frame.a is frame.whole
        and not (a.has_like_columns or a.dependence)
        and (state.channels.weights is None or not math.isnan(stated_noise))
    )


@kernel
def _filtered(
    a: Array,
    column_energy: Array,
    y: Array,
    last_y: Array,
    rows: Array,
    last_residual: Array,
    counts: Array,
    squares: Array,
    unit: Array,
    flat: Array,
    initial: Array,
    on: Array,
    mean: Array,
    variance: Array,
    step: Array,
    noise: float,
    w: float,
    amplitude: float,
    birth: float,
    death: float,
    leap: float,
    sign: float,
) -> tuple[Any, ...]:
    """Whether the frame may be routine, and all that its arrays give."""
    (m, n), size, predicted = a.shape, sum_of_squares(y), np.empty(len(on))
    for i in range(n):
        predicted[i] = variance[i] + step[i]
    weight, centre, spread = mixture(on, mean, predicted, initial, unit, size, amplitude, birth, death, leap, sign)
    posterior, new_mean, new_variance, seen, blur, residual, freedom, evidence = active_set_fit(
        weight, centre, spread, a, column_energy, y, noise, w
    )
    new_on, new_mean, new_variance, births, birth_energy, deaths = turnover(on, posterior, new_mean, new_variance, unit)

    # As `Account.of_fit` and the turn do.
    expected = np.empty(m)
    for i in range(m):
        residual[i] *= m / freedom
        expected[i] = m / freedom * noise
    misfit = misfit_sums(residual, expected, noise)
    is_quiet = misfit[2] <= WILD**2 and 0 < size < np.inf and not (has_a_peak(y) or is_onset(y, last_y))
    shown, shown_variance = summary(new_on, new_mean, new_variance, step, 0.0)
    return (
        is_quiet,
        (new_on, new_mean, new_variance, births, birth_energy, deaths, seen, blur),
        residual,
        misfit,
        summed(counts, squares, expected[:0], rows, residual, expected),
        (shown, _above(new_on, 0.5), shown_variance),
        in_frame_units(shown_variance, shown, unit, flat),
        (evidence, echo_of(last_residual, residual), size, _missed(a, y, on, mean)),
    )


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
