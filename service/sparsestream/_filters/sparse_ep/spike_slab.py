"""The sparse account: coefficients switch on and off, and walk while they are on.

Each coefficient carries the probability that it is on, and its mean and variance if it is. In the next frame it is
*off*, or *stays* and takes a step, or is *born* at the usual size of a birth, or *leaps* to any size that the frame
allows. Each reading's glitch is one more unknown, whose column is that of the identity. Expectation propagation fits
this mixture to the frame.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.belief import Belief
from sparsestream._filters.problem import Problem, Variances
from sparsestream._filters.sparse_ep import hyperparameters as h
from sparsestream._filters.sparse_ep.frames import Frame
from sparsestream._filters.sparse_ep.hyperparameters import LEAP_RATE, LEAP_SHARE, LEAST_DEATH_RATE
from sparsestream._filters.sparse_ep.noise import Noise, Readings
from sparsestream._filters.sparse_ep.step_sizes import StepSizes
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.active_set import fit_active_set
from sparsestream._solvers.cavities import cavity_solver, with_glitches
from sparsestream._solvers.ep import Propagation
from sparsestream._solvers.linalg import energy
from sparsestream._solvers.mixture import Fit, Mixture

OFF, STAYS, BORN, LEAPS = range(4)
_SETTLING = 16  # frames
_NEGLIGIBLE = 1e-3  # probability
_NO_ROWS = np.empty(0, np.intp)


class Track(NamedTuple):
    inclusion: Array
    """The probability that each coefficient is on."""
    mean: Array
    variance: Array
    """With `mean`, a coefficient's if it is on. It leaves out the steps taken since the last update."""
    steps: StepSizes
    noise: Noise
    amplitude: float
    """The energy that a coefficient puts into a frame at its birth."""
    drift: float = 0.0
    """The number of steps since the last update."""
    births: float = 0.5
    """Expected in a frame."""
    death_rate: float = 0.01
    frames: int = 0
    proven_noise: float = 0.0
    """The least noise at which its support has paid for its own description. 0 if the user gave the support."""


class Outcome(NamedTuple):
    track: Track
    log_evidence: float
    is_shock: bool
    """Whether the frame is left unexplained, or is explained by so many births that it may be another signal."""
    readings: Readings
    is_doubtful: bool
    """Whether the frame needed a full fit, is mostly put down to noise, or leaves the support in doubt."""


class Context(NamedTuple):
    """What an account is told."""

    problem: Problem
    stated: Variances
    unit: Array
    """The variance at which each coefficient puts unit energy into a frame."""
    glitch_rate: float = h.LEAST_GLITCH_RATE


def start(inclusion: Array, mean: Array, variance: Array, amplitude: float, noise: Noise, context: Context) -> Track:
    steps = StepSizes.unknown(context.unit, amplitude)
    if not math.isnan(context.stated.process[0]):
        steps = steps._replace(variance=context.stated.process)
    return Track(inclusion, mean, variance, steps, noise, amplitude, proven_noise=math.inf)


def predict(track: Track, steps: float, problem: Problem) -> Track:
    transition, on = problem.transition, track.inclusion
    drift = track.drift + transition.drift(steps)
    if transition.is_identity:
        return track._replace(drift=drift)
    if not transition.is_matrix:
        variance = transition.move_variance(track.variance, steps)
        return track._replace(mean=transition.move(track.mean, steps), variance=variance, drift=drift)
    # A matrix mixes the coefficients: each is on if one that feeds it was.
    feeds = np.abs(transition.power(steps)) ** 2
    now_on = np.clip(feeds @ on / np.maximum(feeds.max(axis=1), 1e-300), 1e-12, 1)
    mean = transition.move(on * track.mean, steps) / now_on
    marginal = feeds @ (on * (track.variance + (1 - on) * np.abs(track.mean) ** 2))
    variance = np.maximum(marginal / now_on - (1 - now_on) * np.abs(mean) ** 2, feeds @ (on * track.variance))
    return track._replace(inclusion=now_on, mean=mean, variance=variance, drift=drift)


def belief(track: Track) -> Belief:
    mean, variance = _summary(track.inclusion, track.mean, track.variance, track.steps.variance, track.drift)
    return Belief(mean, (track.inclusion > 0.5).nonzero()[0], variance)


def update(track: Track, frame: Frame, context: Context, sweeps: int = h.TRACKING_SWEEPS) -> Outcome:
    """Most frames need only a small solve on the coefficients that are on.

    A frame that this leaves unexplained has either many births or more noise. The evidence decides which.
    """
    if (outcome := routine_update(track, frame, context)) is not None:
        return outcome
    track = _detectable(track)
    fit = _full_fit(track, frame, context, sweeps)
    if (noise := _noise_if_nothing_was_born(track, frame)) is not None:
        louder = track._replace(noise=noise)
        rival = _small_fit(louder, frame, context, with_glitches(frame.a))
        if rival is not None and not rival.log_evidence < fit.log_evidence + h.DECISIVE:
            rival = rival._replace(log_evidence=rival.log_evidence - h.DECISIVE)
            return _outcome(louder, rival, frame, context, is_routine=False)._replace(is_shock=True)  # or a cut
    return _outcome(track, fit, frame, context, is_routine=False)


def routine_update(track: Track, frame: Frame, context: Context) -> Outcome | None:
    """None if the frame is a surprise."""
    track = _detectable(track)
    has_glitches = context.glitch_rate > 2 * h.LEAST_GLITCH_RATE
    for seeks_glitches in (True,) if has_glitches else (False, True):  # looking for them takes time
        a = with_glitches(frame.a) if seeks_glitches else frame.a
        fit = _small_fit(track, frame, context, a)
        if fit is not None and track.noise.excess(fit.misfit, fit.freedom) < h.SURPRISE:
            outcome = _outcome(track, fit, frame, context, is_routine=True)
            if seeks_glitches or outcome.readings.worst < h.GLITCH**2:
                return outcome
    return None


def _detectable(track: Track) -> Track:
    """Births too small to detect would explain nothing, and leave no way to learn of larger ones."""
    amplitude = max(track.amplitude, h.FAINTEST * track.noise.variance)
    return track if amplitude == track.amplitude else track._replace(amplitude=amplitude)


def _prior(track: Track, births: float, frame: Frame, context: Context, glitches: int) -> Mixture:
    """Of the coefficients, and then of the first `glitches` readings' glitches."""
    frames = max(track.drift, 1.0)
    weight, centre, spread = _mixture(
        track.inclusion,
        track.mean,
        track.variance + track.drift * track.steps.variance,
        context.stated.initial,
        context.unit,
        track.amplitude,
        widest := max(energy(frame.y), track.amplitude),
        min(frames * births / len(track.inclusion), 0.5),
        frames * track.death_rate,
        context.problem.sign,
        glitches,
    )
    if glitches:  # of three sizes, from a few deviations to the frame's own
        rate, least = context.glitch_rate * frame.a.checked_rows + 1e-12, 30 * track.noise.variance
        weight[OFF, -glitches:], weight[1:, -glitches:] = 1 - rate, rate / 3
        spread[1:, 0, -glitches:] = [least], [math.sqrt(least * (least + widest))], [least + widest]
    return Mixture(weight, centre, spread)


def _small_fit(track: Track, frame: Frame, context: Context, a: Matrix) -> Fit | None:
    """`a` is the frame's matrix, with or without columns for glitches."""
    prior = _prior(track, track.births, frame, context, a.shape[1] - frame.a.shape[1])
    return fit_active_set(prior, a, frame.y, track.noise.variance)


def _full_fit(track: Track, frame: Frame, context: Context, sweeps: int) -> Fit:
    """Learns this frame's births and noise as it goes."""
    size, n = energy(frame.y), len(track.inclusion)
    floor = 1e-10 * max(size, track.amplitude)  # with less noise, the sweeps would work on rounding errors
    births, noise = max(track.births, 1.0), track.noise
    a = with_glitches(frame.a)
    prior = _prior(track, births, frame, context, a.shape[1] - n)
    propagation = Propagation([cavity_solver(a, frame.y)], prior)
    for _ in range(sweeps):
        fit, settled = propagation.sweep(prior, max(noise.variance, floor))
        if settled:
            break
        prior = _prior(track, (track.births + float(fit.weight[BORN:, :n].sum())) / 2, frame, context, a.shape[1] - n)
        noise = track.noise.after(fit.misfit, fit.freedom, size / len(frame.y))
    return fit.of_view(0)


def _noise_if_nothing_was_born(track: Track, frame: Frame) -> Noise | None:
    columns = frame.a.columns(np.flatnonzero(track.inclusion > 0.5))
    freedom = len(frame.y) - columns.shape[1]
    if track.noise.freedom == math.inf or freedom < 8:
        return None
    variance = energy(frame.y - columns @ np.linalg.lstsq(columns, frame.y)[0]) / freedom
    return Noise(variance, 1.0) if variance > track.noise.variance else None


def _outcome(track: Track, fit: Fit, frame: Frame, context: Context, is_routine: bool) -> Outcome:
    """Learns the model from the fit."""
    n, unit = len(track.inclusion), context.unit
    inclusion, mean, variance, births, birth_energy, deaths, doubt = _turnover(
        track.inclusion, fit.weight, fit.mean, fit.variance, unit
    )
    steps = track.steps
    # Once the step sizes have settled, one routine frame in three is enough to keep them up to date.
    is_due = not is_routine or track.frames < _SETTLING or track.frames % 3 == 0
    if is_due and track.drift and math.isnan(context.stated.process[0]):
        moved, blur = fit.cavity_mean[:n] - track.mean, track.variance + fit.cavity_variance[:n]
        steps = steps.after(np.minimum(track.inclusion, inclusion), moved, blur, track.drift, unit)
    readings = readings_of(frame, fit.mean, fit.weight[OFF], track.noise.variance * fit.freedom)
    power = readings.power
    rate, counted = max(1 / (track.frames + 1), 0.1), h.UNSEEN / max(track.drift, 1.0)
    size = (birth_energy + 0.1 * track.amplitude) / (births + 0.1)
    learnt = Track(
        inclusion=inclusion,
        mean=mean,
        variance=variance,
        steps=steps,
        noise=track.noise.after(fit.misfit, fit.freedom, power),
        amplitude=track.amplitude * (size / track.amplitude) ** min(2 * rate * births, 0.7),
        births=track.births + rate * (max(counted * births, h.LEAST_BIRTHS) - track.births),
        death_rate=track.death_rate + rate * (max(counted * deaths, LEAST_DEATH_RATE) - track.death_rate),
        frames=track.frames + 1,
        proven_noise=track.proven_noise,
    )
    is_doubtful = not is_routine or learnt.noise.variance > 0.1 * power or doubt > 1
    is_shock = not is_routine and (
        births > h.MANY_BIRTHS * (track.births + 1) or not track.noise.excess(fit.misfit, fit.freedom) < h.SHOCK
    )
    return Outcome(learnt, fit.log_evidence, is_shock, readings, is_doubtful)


def readings_of(frame: Frame, mean: Array, off: Array, expected: float) -> Readings:
    """From a fit's means and its probabilities of being off. `expected` is the energy that the noise leaves."""
    n = frame.a.shape[1]
    z_squared, worst, power = _residuals(frame.y, frame.a.forward(mean[:n]), len(frame.y) / expected)
    if len(off) == n:
        return Readings(z_squared, worst, _NO_ROWS, frame.y, power)
    cleaned = frame.y.copy()
    set_aside = np.flatnonzero(off[n:] < 0.01)
    cleaned[set_aside] -= mean[n + set_aside]
    return Readings(z_squared, worst, set_aside, cleaned, energy(cleaned) / len(cleaned))


@kernel
def _residuals(y: Array, fitted: Array, precision: float) -> tuple[Array, float, float]:
    """Each residual's square over its variance, the largest of those, and the readings' mean square."""
    z_squared = np.empty(len(y))
    worst = size = 0.0
    for row in range(len(y)):
        z_squared[row] = abs2(y[row] - fitted[row]) * precision
        worst = max(worst, z_squared[row])
        size += abs2(y[row])
    return z_squared, worst, size / len(y)


@kernel
def if_on(off: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """From a coefficient's moments to the probability that it is on, and its moments if it is."""
    on, on_mean, on_variance = np.empty_like(off), np.empty_like(mean), np.empty_like(variance)
    for i in range(len(off)):
        on[i] = max(1 - off[i], 1e-12)
        on_mean[i] = mean[i] * (1 / on[i])
        on_variance[i] = max(variance[i] / on[i] - off[i] * abs2(on_mean[i]), 0.0)
    return on, on_mean, on_variance


@kernel
def _mixture(
    on: Array,
    mean: Array,
    variance: Array,
    stated: Array,
    unit: Array,
    amplitude: float,
    widest: float,
    birth: float,
    death: float,
    sign: float,
    glitches: int,
) -> tuple[Array, Array, Array]:
    """The coefficients' prior, with room after it for the glitches'. With a `sign`, births are half-normal."""
    n, width = len(on), len(on) + glitches
    weight, centre, spread = np.empty((4, width)), np.zeros((4, 1, width), mean.dtype), np.zeros((4, 1, width))
    frail = np.empty(n)  # the coefficients that die are mostly those near zero
    count = at_risk = 0.0
    for i in range(n):
        frail[i] = 1
        if on[i] > _NEGLIGIBLE:
            frail[i] = np.exp(-min(abs2(mean[i]) / (3 * variance[i] + 1e-30 * widest * unit[i]), 50.0))
        count += on[i]
        at_risk += on[i] * frail[i]
    hazard = death * count / (at_risk + 0.5)
    for i in range(n):
        dies = min(hazard * frail[i] + LEAST_DEATH_RATE / 2, 0.6)
        born = (1 - on[i]) * birth
        weight[OFF, i] = (1 - on[i]) * (1 - birth) + on[i] * dies
        weight[STAYS, i] = on[i] * (1 - dies) * (1 - LEAP_RATE)
        weight[BORN, i] = born * (1 - LEAP_SHARE)
        weight[LEAPS, i] = born * LEAP_SHARE + on[i] * (1 - dies) * LEAP_RATE
        centre[STAYS, 0, i] = mean[i]
        spread[STAYS, 0, i] = variance[i]
        spread[LEAPS, 0, i] = widest * unit[i]
        spread[BORN, 0, i] = amplitude * unit[i] if np.isnan(stated[i]) else stated[i]
        if sign:
            centre[BORN, 0, i] = sign * np.sqrt(2 / np.pi * spread[BORN, 0, i])
            spread[BORN, 0, i] *= 1 - 2 / np.pi
    return weight, centre, spread


@kernel
def _turnover(
    was: Array, weight: Array, mean: Array, variance: Array, unit: Array
) -> tuple[Array, Array, Array, float, float, float, float]:
    """`if_on`; the number of births, their energy, the share that died, and the variance of the number that are on."""
    n = len(was)
    on, mean, variance = if_on(weight[OFF, :n], mean[:n], variance[:n])
    births = birth_energy = deaths = doubt = count = 0.0
    for i in range(n):
        born = max(on[i] - weight[STAYS, i], 0.0)
        births += born
        birth_energy += born * (abs2(mean[i]) + variance[i]) / unit[i]
        deaths += was[i] * (1 - on[i]) * (was[i] > 0.5)
        doubt += on[i] * (1 - on[i])
        count += was[i]
    return on, mean, variance, births, birth_energy, deaths / (count + 1), doubt


@kernel
def _summary(on: Array, mean: Array, variance: Array, step: Array, drift: float) -> tuple[Array, Array]:
    """A coefficient that is all but off is exactly 0, or one in small units would drown the others."""
    shown = np.empty_like(mean)
    spread = np.empty_like(variance)
    for i in range(len(on)):
        shown[i] = on[i] * mean[i] * (on[i] > _NEGLIGIBLE)
        spread[i] = on[i] * (variance[i] + drift * step[i] + (1 - on[i]) * abs2(mean[i]))
    return shown, spread
