"""The update: from an innovation to the levels, the prior that they give, and the most probable picture under it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.pictures.base import Look
from sparsestream._filters.models.pictures.moving import hyperparameters as h
from sparsestream._filters.models.pictures.moving.state import State
from sparsestream._filters.models.pictures.moving.variances import CHANGE, PICTURE, Levels, laws_of, on_grid
from sparsestream._filters.models.pictures.stencils import add_penalty, edge_weights, local_energy
from sparsestream._filters.models.pictures.step import Step
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy


class Prior(NamedTuple):
    levels: Levels
    error: float
    """The mean variance of the prediction."""
    noise: float
    """As the solve assumes it."""
    precision: Array
    """On the grid: that noise over each coefficient's variance. The weights below are times it too."""
    gain: Array
    edge_weight: float
    smoothness: float
    motion_trust: float
    shows_motion: bool
    """Whether the frame shows enough change, and where it is."""
    filling: float
    """The share of the innovation that was expected of what had never been seen."""


class Fit(NamedTuple):
    picture: Array
    motion: Array | None
    smoother: Callable[[], Array]
    """Gives how the picture would have moved under more total variation."""


def edge_weight_of(state: State, levels: Levels, stated: float | None) -> float:
    """λ. Unless it is stated, it is less for a scene that changes much."""
    usual = (
        state.steering.edge_boost
        * h.EDGE_WEIGHT
        * (h.USUAL_CHANGE / max(levels.change, h.FAINTEST_CHANGE)) ** h.EDGE_POWER
    )
    return usual if stated is None else stated


def prior_of(state: State, look: Look, backprojected: Array, edge_weight: float | None) -> Prior:
    scan, settings, stated, design = look.scan, h.settings_of(look.scan), look.stated, look.spread.design
    levels, shares, noise = state.levels, np.zeros(4), stated.noise
    if not (levels.knows_change or scan.redundant or scan.is_mixed):
        levels = levels._replace(values=np.where(np.arange(4) == CHANGE, h.FIRST_SWEEP_CHANGE, levels.values))
    if scan.is_mixed and state.frames:  # every reading sees some of what was seen before
        levels = levels._replace(knows_change=True)
    if (power := scan.power(look.innovation)).size:
        if math.isnan(noise) and scan.is_mixed:
            noise = state.steering.noise_share * float(np.median(power)) * (1 if state.frames else h.FIRST_NOISE_SHARE)
        levels = levels.after(power, design, stated.change, noise, scan.most_noise(backprojected))
        shares = levels.values * (design @ (1 / (levels.values @ design))) / len(power)
    filling = float(shares[PICTURE].sum())

    # What is unseen is not drawn anew in each frame, so it is left alone until a frame shows some of it.
    unseen, variance = on_grid(scan, state.errors, levels)
    error = float(variance.mean()) + h.UNSEEN_ERROR * float(unseen.mean())
    if scan.is_mixed:  # each reading samples the whole picture
        error = float(levels.values @ design[:, 0]) - levels.noise
    variance += unseen * (
        1 if filling > h.FILLING else h.UNSEEN_IF_REPEATED if scan.is_mixed else scan.resolved
    ) + np.float32(1e-12)
    if scan.coverage[0, 0] > 0.5 and state.errors.unseen[0, 0] > 0.5:  # the mean, read for the first time
        variance[0, 0] *= 1e3

    # Total variation counts once for each fresh look at the scene, so less as a still one is averaged.
    renewal = levels.change / (levels.change + levels.noise * float(state.errors.noisy.mean()))
    trusted = levels.noise * settings.noise_trust ** min(renewal / h.AVERAGING, 1)

    # A short solve stays stable only with enough noise.
    unfilled = filling * float(unseen.mean()) if scan.redundant else 0 if state.frames else float(np.median(unseen))
    noise = max(trusted, scan.damping * (levels.change + h.UNSEEN_DAMPING * unfilled))
    gain = scan.gain(variance, noise)
    if scan.sampled_region is not None:  # total variation would invent detail in the corners of k-space
        variance = np.where(scan.sampled_region, variance, h.UNSAMPLED * variance)

    # Total variation must not vanish with the noise, or a quieter detector would give a worse picture.
    least = h.LEAST_COIL_NOISE * noise if scan.redundant else h.LEAST_EDGE_NOISE * levels.change
    edge_noise = max(h.NOISE_TRUST * levels.noise, least)
    first = h.FIRST_EDGE_WEIGHT * (1 if edge_weight is None else edge_weight / h.EDGE_WEIGHT)
    weight = edge_weight_of(state, levels, edge_weight) * renewal if state.frames else first
    locality = 1.0 if scan.redundant else _locality(scan)
    is_filled = filling < h.FILLING
    return Prior(
        levels=levels,
        error=error,
        noise=noise,
        precision=(noise / variance).astype(np.float32),
        gain=gain,
        edge_weight=weight * math.sqrt(noise * edge_noise),
        smoothness=is_filled * settings.smoothness * noise / (_middle(variance[::2, ::2]) + levels.change),
        motion_trust=is_filled
        * float(shares[CHANGE]) ** h.MOTION_TRUST_POWER
        * min(max(locality, h.LEAST_LOCALITY), 1),
        shows_motion=is_filled and shares[CHANGE] > h.LEAST_FLOW and (scan.is_mixed or locality > h.LEAST_LOCALITY),
        filling=filling,
    )


def _middle(values: Array) -> float:
    """The median, or a value beside it, at a third of the cost."""
    return float(np.partition(values, values.size // 2, axis=None)[values.size // 2])


def _locality(scan: Scan) -> float:
    """How well a frame can place motion: 0 if it reads no more coarse detail than a random draw, and 1 if far more."""
    resolved = np.broadcast_to(scan.resolved, scan.grid.roughness.shape)
    return (float(np.sum(resolved * laws_of(scan)[CHANGE]) / (resolved.sum() + 1e-30)) - 1) / h.COARSE_EXCESS


def fitted(state: State, look: Look, backprojected: Array, prior: Prior, passes: int) -> Fit:
    """Iteratively reweighted least squares: each pass sets the edges' weights and the motion map for the next."""
    scan, settings, stated = look.scan, h.settings_of(look.scan), look.stated
    change, motion, picture = None, state.motion, state.picture
    attention = _attention(scan, picture) if scan.skips_pixels and state.frames else 1
    for _ in range(passes):
        mobility = relative(motion, picture.shape, prior.motion_trust)
        edges = edge_weights(picture, settings.softness)
        edges *= np.float32(prior.edge_weight) * attention * edges / (edges + np.float32(1 / settings.strong_edge))
        target, anchoring = add_penalty(backprojected.copy(), state.picture, -edges), None
        if stated.bounds is not None and picture.any():  # a pixel that has reached a bound is drawn to it
            inside = np.clip(picture, *stated.bounds)
            anchoring = np.isin(inside, np.float32(stated.bounds)) * (h.BOUND_WEIGHT * np.median(scan.coverage))  # type: ignore[arg-type]
            target += anchoring * (inside - state.picture)
        if weight := _sparsity_weight(picture, scan, prior):
            shrinking = weight / (np.abs(picture) + settings.sparsity_softness)
            target -= shrinking * state.picture
            anchoring = shrinking if anchoring is None else anchoring + shrinking
        step = Step(scan, prior.precision, 1 / np.sqrt(mobility), edges + prior.smoothness / mobility, anchoring)
        change = step.solve(target, change, settings.iterations)
        picture = state.picture + change.value
        if prior.filling < h.FILLING:
            moved = local_energy(change.value, settings.motion_radius)
            motion = moved if state.motion is None else state.motion + h.MOTION_RATE * (moved - state.motion)
    # Only the reply is clipped: a clipped state would meet the same innovation again in each frame.
    return Fit(picture, motion, lambda: step.solve_roughly(add_penalty(np.zeros_like(picture), picture, -edges)))


def _attention(scan: Scan, picture: Array) -> Array:
    """1 near the pixels that a frame reads, and 0 far from them, where total variation would only wear detail away."""
    near = local_energy(np.sqrt(np.abs(scan.normal(np.ones_like(picture)))), 1.0)
    return np.asarray(np.minimum(near * np.float32(3 / (near.mean() + 1e-30)), 1))


def _sparsity_weight(picture: Array, scan: Scan, prior: Prior) -> float:
    weight, darkness = h.settings_of(scan).sparsity_weight, max(1 - density(picture) / h.SPARSE, 0)
    if not scan.is_mixed:
        return min(2 * darkness, 1) ** 2 * weight * prior.levels.noise * h.NOISE_TRUST
    # What it shrinks away comes back as innovation, and is taken for noise. With no limit, all would go black.
    return darkness * weight * min(prior.noise, h.MOST_SPARSITY_NOISE * scan.strength)


def relative(energies: Array | None, shape: tuple[int, ...], trust: float = 1.0) -> Array:
    """A map with a mean of 1, in which no pixel is below about `STILL`."""
    if energies is None or not (mean := float(energies.mean())) > 1e-30:
        return np.ones(shape, np.float32)
    share = trust / (1 + h.STILL)
    return np.asarray(energies * (share / mean) + (1 - share))


def density(picture: Array) -> float:
    """The mean magnitude over the root mean square: near 1 for a bright scene, and near 0 for beads on black."""
    size = math.sqrt(energy(picture) / picture.size)
    return float(np.abs(picture).mean()) / size if size else 1.0
