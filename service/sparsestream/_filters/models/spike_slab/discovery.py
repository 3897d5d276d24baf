"""Searches for a support, in one frame or in several that share it."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.base import QUIETEST, Readings, Window, is_same, stacked
from sparsestream._model.arrays import Array
from sparsestream._solvers.cavities import cavity_solver
from sparsestream._solvers.ep import Propagation
from sparsestream._solvers.linalg import energy
from sparsestream._solvers.mixture import Mixture

FAINTEST = 4.0  # the least variance of a coefficient that is on, over that of a lone coefficient's fit
_SWEEPS = 30  # shared by the views. Each factors an M×M covariance, so this bounds a frame's time
_MOST_VIEWS = 3
_MOST_STACKED = 96  # readings
_LEAST_FREEDOM = 0.3  # of the readings. A fit that leaves fewer degrees of freedom is fitting the noise
_SUGGESTED = 0.2  # the most that one frame's search may say for a coefficient, as that frame is then fitted again

# A search starts from a guess: the noise's share of a frame's power, and the support's size over M.
_FIRST_GUESS = (1 / 4, 1 / 6)
_SECOND_GUESS = (1 / 100, 1 / 3)  # for a crowded frame, where EP has more than one fixed point


class _Search(NamedTuple):
    inclusion: Array
    amplitude: float
    noise: float
    log_evidence: float


def discover(window: Window, initial: Array) -> tuple[Array, float, float]:
    """The chance that each coefficient is on, the energy that one then puts into a frame, and the noise."""
    views = _views(window)
    profile = unit = window[-1].unit
    if not math.isnan(initial[0]) and initial.any():
        profile = initial / np.mean(initial / unit) + 1e-9 * unit
    found = _search(views, profile, _FIRST_GUESS)
    if len(views) == 1 and found.inclusion.sum() > len(views[0].y) / 4:
        found = max(found, _search(views, profile, _SECOND_GUESS), key=lambda each: each.log_evidence)
    return np.clip(found.inclusion, 1e-12, _SUGGESTED if len(window) == 1 else 0.99), found.amplitude, found.noise


def _views(window: Window) -> list[Readings]:
    """The window as independent views of one support.

    Under one matrix, frames are nearly alike; their principal components are not, and have the same noise. Under
    several, each frame is a view, or small frames are one view together.
    """
    newest = window[-1]
    if all(is_same(past.a, newest.a) for past in window):
        frames = np.array([past.y for past in window])
        mixes, strengths, _ = np.linalg.svd(frames, full_matrices=False)
        distinct = strengths[:_MOST_VIEWS] >= 1e-7 * strengths[0]
        return [newest._replace(y=y) for y in mixes[:, : len(distinct)][:, distinct].conj().T @ frames]
    if _MOST_VIEWS * len(newest.y) <= _MOST_STACKED:
        return [stacked(window, _MOST_STACKED)]
    return list(window[-_MOST_VIEWS:])


def _search(views: list[Readings], profile: Array, guess: tuple[float, float]) -> _Search:
    """Fits a spike and a slab, learning by EM how many coefficients are on, how large they are, and the noise."""
    noise_share, fullness = guess
    (m, n), stated = views[0].a.shape, views[-1].stated_noise
    sizes = np.array([energy(view.y) for view in views])
    density = min(fullness * m / n, 0.5)
    amplitudes = sizes / (density * n)
    floor = QUIETEST * sizes.mean() / m if math.isnan(stated) else stated
    noise = max(noise_share * sizes.min() / m, floor)

    def prior() -> Mixture:
        slab = np.outer(amplitudes, profile)
        weight = np.repeat([[1 - density], [density]], n, axis=1)
        return Mixture(weight, np.zeros((2, *slab.shape), views[0].y.dtype), np.array([0 * slab, slab]))

    propagation = Propagation([cavity_solver(view.a, view.y) for view in views], prior())
    for _ in range(_SWEEPS // len(views)):
        fit, settled = propagation.sweep(prior(), noise)
        count = float(fit.weight[1].sum())
        density = (count + 0.5) / (n + 1)
        amplitudes = ((np.abs(fit.mean) ** 2 + fit.variance) @ (1 / profile) + amplitudes) / (count + 1)
        amplitudes[0] = max(amplitudes[0], FAINTEST * noise)
        seen = energy(fit.residual) / fit.freedom if math.isnan(stated) else stated
        if math.isnan(stated) and m < n and (lacking := _LEAST_FREEDOM - fit.freedom / (m * len(views))) > 0:
            seen = max(seen, noise * (1 + lacking))
        settled &= abs(seen / noise - 1) < 0.05 or seen < noise <= floor
        noise = max(min(seen, 2 * noise), noise / 2, floor)  # gently: a fit that trusts y too soon sticks
        if settled:
            break
    return _Search(fit.weight[1], float(amplitudes.mean()), noise if math.isnan(stated) else stated, fit.log_evidence)
