"""The spike and slab's loops over its coefficients."""

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.models.spike_slab.discovery import FAINTEST
from sparsestream._model.arrays import Array

OFF, STAYS, BORN, LEAPS = range(4)
NEGLIGIBLE = 1e-3  # probability
LEAST_DEATH_RATE = 1e-3
_LEAP_SHARE = 0.02  # of births, which may be of any size


@kernel
def _if_on(off: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """From a coefficient's moments to the probability that it is on, and its moments if it is."""
    on, on_mean, on_variance = np.empty_like(off), np.empty_like(mean), np.empty_like(variance)
    for i in range(len(off)):
        on[i] = max(1 - off[i], 1e-12)
        on_mean[i] = mean[i] * (1 / on[i])
        on_variance[i] = max(variance[i] / on[i] - off[i] * abs2(on_mean[i]), 0.0)
    return on, on_mean, on_variance


@kernel
def mixture(
    on: Array,
    mean: Array,
    variance: Array,
    stated: Array,
    unit: Array,
    frame_energy: float,
    noise: float,
    amplitude: float,
    frames: float,
    births: float,
    death_rate: float,
    leap: float,
    sign: float,
) -> tuple[Array, Array, Array]:
    """The coefficients' prior, so many `frames` after the last. With a `sign`, births are half-normal."""
    amplitude = max(amplitude, FAINTEST * noise)  # births too small to see could teach of no larger ones
    n, widest = len(on), max(frame_energy, amplitude)
    birth, death = min(frames * births / n, 0.5), frames * death_rate
    weight, centre, spread = np.empty((4, n)), np.zeros((4, 1, n), mean.dtype), np.zeros((4, 1, n))
    frail = np.empty(n)  # the coefficients that die are mostly those near zero
    count = at_risk = 0.0
    for i in range(n):
        frail[i] = 1
        if on[i] > NEGLIGIBLE:
            frail[i] = np.exp(-min(abs2(mean[i]) / (3 * variance[i] + 1e-30 * widest * unit[i]), 50.0))
        count += on[i]
        at_risk += on[i] * frail[i]
    hazard = death * count / (at_risk + 0.5)
    for i in range(n):
        dies = min(hazard * frail[i] + LEAST_DEATH_RATE / 2, 0.6)
        born = (1 - on[i]) * birth
        weight[OFF, i] = (1 - on[i]) * (1 - birth) + on[i] * dies
        weight[STAYS, i] = on[i] * (1 - dies) * (1 - leap)
        weight[BORN, i] = born * (1 - _LEAP_SHARE)
        weight[LEAPS, i] = born * _LEAP_SHARE + on[i] * (1 - dies) * leap
        centre[STAYS, 0, i] = mean[i]
        spread[STAYS, 0, i] = variance[i]
        spread[LEAPS, 0, i] = widest * unit[i]
        spread[BORN, 0, i] = amplitude * unit[i] if np.isnan(stated[i]) else stated[i]
        if sign:
            centre[BORN, 0, i] = sign * np.sqrt(2 / np.pi * spread[BORN, 0, i])
            spread[BORN, 0, i] *= 1 - 2 / np.pi
    return weight, centre, spread


@kernel
def turnover(
    was: Array, weight: Array, mean: Array, variance: Array, unit: Array
) -> tuple[Array, Array, Array, tuple[float, float, float]]:
    """`_if_on`, and then the energy of the births, their number, and the share that died."""
    n = len(was)
    on, mean, variance = _if_on(weight[OFF], mean, variance)
    births = birth_energy = deaths = count = 0.0
    for i in range(n):
        born = max(on[i] - weight[STAYS, i], 0.0)
        births += born
        birth_energy += born * (abs2(mean[i]) + variance[i]) / unit[i]
        deaths += was[i] * (1 - on[i]) * (was[i] > 0.5)
        count += was[i]
    return on, mean, variance, (birth_energy, births, deaths / (count + 1))


@kernel
def summary(on: Array, mean: Array, variance: Array, step: Array, drift: float) -> tuple[Array, Array]:
    """A coefficient that is all but off is exactly 0, or one in small units would drown the others."""
    shown = np.empty_like(mean)
    spread = np.empty_like(variance)
    for i in range(len(on)):
        shown[i] = on[i] * mean[i] * (on[i] > NEGLIGIBLE)
        spread[i] = on[i] * (variance[i] + drift * step[i] + (1 - on[i]) * abs2(mean[i]))
    return shown, spread
