"""A picture from one set of readings, with no past: the minimum of |y − A x|² / 2 + weight · TV(x)."""

import math

import numpy as np

from sparsestream._filters.models.pictures.stencils import add_penalty, edge_weights
from sparsestream._filters.models.pictures.step import Step, like
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy

_DEVIATIONS = 2.0  # of the noise in a pixel's backprojection: the usual weight
_SOFTNESS = 0.02  # a gradient below this is no edge
_RIDGE = 1e-4  # on each step, which keeps it finite where nothing is measured
_KNEE = 0.12  # of a smooth picture's spectrum
_MOST_ITERATIONS = 30
_PAST_THE_BEST = 4  # iterations


def usual_weight(scan: Scan, noise: float) -> float:
    return _DEVIATIONS * math.sqrt(noise * float(scan.coverage.mean()))


def fit(scan: Scan, readings: Array, weight: float, start: Array, passes: int = 4, iterations: int = 8) -> Array:
    """By iteratively reweighted least squares, each pass of which takes so many steps of conjugate gradients."""
    picture, ones = start, np.ones(start.shape, np.float32)
    for _ in range(passes):
        edges = np.float32(weight) * edge_weights(picture, _SOFTNESS)
        target = add_penalty(like(start, scan.adjoint(readings - scan.forward(picture))), picture, -edges)
        picture = picture + Step(scan, _RIDGE * ones, ones, edges, None).solve(target, None, iterations).value
    return picture


def smooth_fit(scan: Scan, readings: Array, model: Array) -> tuple[Array, float]:
    """A smooth picture of `model`'s type that fits the readings, and the variance of their noise.

    Conjugate gradients fit the signal before the noise, and stop where generalised cross-validation says. The same
    steps on a random probe show how many degrees of freedom they leave, after Girard.
    """
    smoothed = scan.grid.filter(scan.grid.spectrum(_KNEE), np.ones(model.shape, np.float32))
    probe = np.random.default_rng(0).choice([-1, 1], readings.shape).astype(readings.dtype)
    picture = direction = probe_direction = np.zeros_like(model)
    residual, left, before = readings, probe, np.inf
    best = np.inf, 0, picture, energy(readings) / readings.size
    for iteration in range(_MOST_ITERATIONS):
        gradient, probe_gradient = (like(model, scan.adjoint(each)) for each in (residual, left))
        guess = like(model, smoothed(gradient))
        if not (now := float(np.vdot(gradient, guess).real)) > 1e-20 or iteration > best[1] + _PAST_THE_BEST:
            break
        direction = guess + now / before * direction
        probe_direction = like(model, smoothed(probe_gradient)) + now / before * probe_direction
        length, before = now / energy(seen := scan.forward(direction)), now
        picture, residual = picture + length * direction, residual - length * seen
        left = left - length * scan.forward(probe_direction)
        freedom = max(float(np.vdot(probe, left).real), 1e-3 * readings.size)
        if (score := energy(residual) / freedom**2) < best[0]:
            best = score, iteration, picture, energy(residual) / freedom
    return best[2:]
