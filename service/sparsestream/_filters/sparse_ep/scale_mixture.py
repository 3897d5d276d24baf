"""The compressible account: every coefficient is on, and takes heavy-tailed steps.

    c_t = ρ F c_{t-1} + w_t,    w_i ~ Σ_k π_k N(0, r_k q_i),    q = Σ_j θ_j g_j.

The patterns g_j say where steps are likely: by a power law within each octave, and by a coefficient's own past. EP
gives each step a Gaussian site, with which this is a Kalman filter. θ and the noise follow MacKay's fixed point.

The largest coefficients (the *head*) have a joint covariance. The rest (the *tail*) carry only their means on, so their
errors count as new in each frame. That is false while one matrix is used again, as it meets the same errors each time.
But then the Kalman recursion needs only A P, and not the whole covariance P, so it is kept exactly for all of them.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.problem import Problem
from sparsestream._filters.sparse_ep import hyperparameters as h
from sparsestream._filters.sparse_ep.frames import Frame
from sparsestream._filters.sparse_ep.noise import Noise, Readings
from sparsestream._filters.sparse_ep.spectrum import Spectrum
from sparsestream._filters.sparse_ep.spike_slab import Context
from sparsestream._model.arrays import Array
from sparsestream._solvers.ep import refine_sites, site_cost
from sparsestream._solvers.kalman import shrink
from sparsestream._solvers.linalg import energy, log_determinant, log_weight, plus_diagonal, whitener
from sparsestream._solvers.truncation import truncated_moments


@dataclass(frozen=True, slots=True)
class Track:
    mean: Array  # (N,)
    head: Array  # (K,): indices
    covariance: Array  # (K, K). It leaves out the steps taken since the last update
    tail_variance: Array  # (N,): 0 in the head
    law: Array  # (N,): the variances by the power law
    energy: Array  # (N,): a fading sum of each estimate's square
    sightings: Array  # (N,): a fading sum of how far the data, and not the prior, set each estimate
    scales: Array  # (2, patterns): θ, for the head's steps and for the tail
    step_variance: Array  # (N,): the last q
    noise: Noise
    persistence: float = 1.0
    """ρ: the share of a coefficient that carries over to the next frame."""
    persistence_precision: float = 0.0
    drift: float = 0.0
    """The number of steps since the last update, as far as ρ has not undone them."""
    projected: Array | None = None
    """(M, N): A P for the last frame's matrix, if there is a tail, F is a number, and that matrix may come again."""

    @property
    def variance(self) -> Array:
        """Each coefficient's own variance, drawn towards the law."""
        return np.asarray((h.TRUST_IN_LAW * self.law + self.energy) / (h.TRUST_IN_LAW + self.sightings))


class Outcome(NamedTuple):
    track: Track
    log_evidence: float
    is_shock: bool
    readings: Readings


def afresh(spectrum: Spectrum, frame: Frame, context: Context) -> Outcome:
    """A first frame is one step from 0. The scales that it shows go into the law."""
    nothing = np.zeros(len(spectrum.variance))
    head = np.sort(np.argsort(-spectrum.variance, kind="stable")[: h.HEAD])
    blank = Track(
        mean=nothing.astype(frame.y.dtype),
        head=head,
        covariance=np.zeros((len(head), len(head)), frame.y.dtype),
        tail_variance=nothing,
        law=spectrum.variance,
        energy=nothing,
        sightings=nothing,
        scales=np.full((2, _octaves(context.problem).max() + 2), 0.5),
        step_variance=nothing,
        noise=spectrum.noise,
        drift=1.0,
    )
    outcome = update(blank, frame, context)
    track, scales = outcome.track, blank.scales * [[h.FIRST_STEP], [1.0]]
    track = replace(track, law=track.step_variance, scales=scales, step_variance=h.FIRST_STEP * track.variance)
    return outcome._replace(track=track)


def predict(track: Track, steps: float, problem: Problem) -> Track:
    transition, head, kept = problem.transition, track.head, track.persistence ** min(steps, 2**20)
    moving = transition.among(head) if transition.is_matrix else transition
    fading = track.persistence**2
    drift = (1 - kept**2) / (1 - fading) if fading < 1 - 1e-9 else transition.drift(steps)
    projected, tail_variance = None, track.tail_variance
    if track.projected is not None:
        projected, tail_variance = (kept**2 * moving.move_variance(v, steps) for v in (track.projected, tail_variance))
    return replace(
        track,
        mean=kept * transition.move(track.mean, steps),
        covariance=kept**2 * moving.move_covariance(track.covariance, np.zeros(len(head)), steps),
        tail_variance=tail_variance,
        drift=kept**2 * track.drift + drift,
        projected=projected,
    )


def belief(track: Track) -> Belief:
    covariance = plus_diagonal(track.covariance.copy(), track.drift * track.step_variance[track.head])
    significant = np.flatnonzero(np.abs(track.mean) ** 2 > 4 * marginal_variance(track))
    # The tail's variance may be that of its last step alone. What the frames never showed of it is as the law says.
    tail_variance = np.maximum(track.tail_variance, track.law * (1 - (1 - h.ENERGY_MEMORY) * track.sightings))
    tail_variance[track.head] = 0
    return Belief(track.mean, significant, tail_variance, covariance, track.head)


def marginal_variance(track: Track) -> Array:
    variance = track.tail_variance.copy()
    variance[track.head] = track.covariance.diagonal().real + track.drift * track.step_variance[track.head]
    return variance


class _Carried(NamedTuple):
    """The errors that are carried into a frame."""

    columns: Array | slice  # the head, or all coefficients
    projected: Array  # (M, columns): A P

    @property
    def is_whole(self) -> bool:
        return isinstance(self.columns, slice)


class _Solve(NamedTuple):
    """The Gaussian half of EP: one frame, given each step's site and each reading's variance."""

    white: Array  # (M, M): whitens the innovation e, whose covariance is C
    innovation: Array  # (M,): whitened
    backprojected: Array  # (N,): Aᴴ C⁻¹ e
    precision: Array  # (N,): the diagonal of Aᴴ C⁻¹ A
    residual: Array  # (M,): C⁻¹ e
    row_precision: Array  # (M,): the diagonal of C⁻¹
    noise: Array  # (M,): each reading's variance


class _Tilted(NamedTuple):
    """The other half: each step under its true prior, given its cavity."""

    mean: Array
    variance: Array
    wanted: Array
    had: Array
    """The evidence rises with a step's scale as `wanted` − `had`."""
    log_evidence: float


def update(track: Track, frame: Frame, context: Context) -> Outcome:
    a, problem = frame.a.matrix, context.problem
    track, carried = _carried(track, frame, problem)
    carried_spread, predicted = carried.projected @ a[:, carried.columns].conj().T, a @ track.mean
    patterns = _patterns(track, context, frame.a.has_like_columns, frame.is_repeat and carried.is_whole)
    scales = track.scales.ravel()
    scale = scales @ patterns
    mixture = np.array([(1.0, 1.0)] if frame.a.has_like_columns else h.STEP_MIXTURE)  # there EP would not settle
    site_mean, site_variance = _tilted(track, problem, mixture, scale, np.zeros_like(track.mean), 1e9 * scale)[:2]
    noise, glitch_variance, surprise = track.noise, np.zeros(len(frame.y)), None
    for sweep in range(h.MIXTURE_SWEEPS):
        error = frame.y - predicted - a @ site_mean
        solve = _solve(a, error, carried_spread, site_variance, noise.variance + glitch_variance)
        seen = site_mean + solve.backprojected / solve.precision
        blur = np.maximum(1 / solve.precision - site_variance, 1e-12 / solve.precision)
        tilted = _tilted(track, problem, mixture, scale, seen, blur)
        sites = site_mean[None], site_variance[None], seen[None], blur[None]
        if sweep == h.MIXTURE_SWEEPS - 1:
            break
        more = _glitch_variance(solve, frame.a.checked_rows)
        if more.any() and np.count_nonzero(glitch_variance + more) <= 1 + h.MOST_GLITCHES * len(more):
            glitch_variance = glitch_variance + more
            continue
        surprise = surprise or energy(solve.innovation) / len(error)
        clean = glitch_variance == 0
        misfit, freedom = energy(solve.residual[clean]), float(solve.row_precision[clean].sum())
        power = energy(frame.y[clean]) / len(error)
        noise = track.noise.after(noise.variance**2 * misfit, noise.variance * freedom + 1e-12, power)
        shares = scales[:, None] * patterns / scale
        wanted, had = shares @ tilted.wanted, shares @ tilted.had
        damping = h.TRUST_IN_SCALES * (had / had.sum() + 0.1)
        scales = np.maximum(scales * np.clip((wanted + damping) / (had + damping), 0.1, 30), 1e-12)
        scale = scales @ patterns
        (site_mean,), (site_variance,), _ = refine_sites(*sites, tilted.mean[None], tilted.variance[None])

    cost = log_determinant(solve.white) + energy(solve.innovation) - site_cost(*sites)
    log_evidence = tilted.log_evidence - log_weight(a.dtype) * cost
    log_evidence += math.log(h.LEAST_GLITCH_RATE) * np.count_nonzero(glitch_variance)
    z_squared = np.abs(solve.residual) ** 2 / solve.row_precision + h.GLITCH**2 * (glitch_variance > 0)
    cleaned = frame.y - glitch_variance * solve.residual
    readings = Readings(
        z_squared, z_squared.max(), np.flatnonzero(glitch_variance), cleaned, energy(cleaned) / len(cleaned)
    )
    updated = _conditioned(track, frame, solve, carried, site_mean, site_variance)
    step_variance = scale / max(track.drift, 1e-9)
    learnt = replace(updated, scales=scales.reshape(2, -1), step_variance=step_variance, noise=noise)
    # Until a step has been seen its size is a guess, and to start afresh would only make that guess again.
    shock = h.MIXTURE_SHOCK if track.persistence_precision else h.MIXTURE_SHOCK / h.FIRST_STEP
    return Outcome(learnt, log_evidence, not (surprise or 1.0) < shock, readings)


def _conditioned(
    track: Track, frame: Frame, solve: _Solve, carried: _Carried, site_mean: Array, site_variance: Array
) -> Track:
    """The Kalman update, with the sites for the steps. ρ is the regression of the frame on its prediction."""
    head = track.head
    mean = track.mean + site_mean + site_variance * solve.backprojected
    mean[carried.columns] += solve.residual @ carried.projected.conj()
    cross = solve.white @ (carried.projected + frame.a.matrix[:, carried.columns] * site_variance[carried.columns])
    if carried.is_whole:
        variance = np.maximum(track.tail_variance + site_variance - np.einsum("ij,ij->j", cross.conj(), cross).real, 0)
        projected, cross = (solve.noise[:, None] * solve.white.conj().T) @ cross, cross[:, head]
    else:
        variance, projected = site_variance * np.maximum(1 - site_variance * solve.precision, 0), None
    covariance = shrink(plus_diagonal(track.covariance.copy(), site_variance[head]), cross)
    tail_variance = variance.copy()
    tail_variance[head] = 0
    variance[head] = covariance.diagonal().real

    curvature = h.ENERGY_MEMORY * track.persistence_precision + energy(solve.white @ frame.a.forward(track.mean))
    growth = max(1 + np.vdot(track.mean, solve.backprojected).real / (curvature + 1), 0)
    sighted = np.clip(1 - variance / np.maximum(track.variance, site_variance), 0, 1)
    return replace(
        track,
        mean=mean,
        covariance=covariance,
        tail_variance=tail_variance,
        energy=h.ENERGY_MEMORY * track.energy + np.abs(mean) ** 2,
        sightings=h.ENERGY_MEMORY * track.sightings + sighted,
        persistence=float(np.clip(track.persistence * growth ** (1 / max(frame.steps, 1)), 0.1, 1)),
        persistence_precision=curvature,
        drift=0.0,
        projected=projected,
    )


def _carried(track: Track, frame: Frame, problem: Problem) -> tuple[Track, _Carried]:
    """Also gives the track, whose head is chosen anew unless all errors were being carried already."""
    if frame.reweighting is not None and track.projected is not None:
        return track, _Carried(slice(None), frame.reweighting[:, None] * track.projected)
    track = _with_new_head(track)
    projected = frame.a.columns(track.head) @ track.covariance
    may_repeat = frame.is_repeat or not track.sightings.any()
    if len(track.head) == problem.size or problem.transition.is_matrix or not may_repeat:
        return track, _Carried(track.head, projected)
    whole = frame.a.matrix * track.tail_variance
    whole[:, track.head] = projected
    return track, _Carried(slice(None), whole)


def _solve(a: Array, error: Array, carried_spread: Array, site_variance: Array, noise: Array) -> _Solve:
    scaled = a * np.sqrt(site_variance)
    spread = carried_spread + scaled @ scaled.conj().T
    noise = np.maximum(noise, 1e-13 * spread.diagonal().real.max())
    white = whitener(plus_diagonal(spread, noise))
    innovation, columns = white @ error, white @ a
    return _Solve(
        white=white,
        innovation=innovation,
        backprojected=innovation @ columns.conj(),
        precision=np.maximum(np.einsum("ij,ij->j", columns.conj(), columns).real, 1e-12 / site_variance),
        residual=innovation @ white.conj(),
        row_precision=np.einsum("ij,ij->j", white.conj(), white).real,
        noise=noise,
    )


def _tilted(track: Track, problem: Problem, mixture: Array, scale: Array, seen: Array, blur: Array) -> _Tilted:
    """Rows are the mixture's components."""
    ratios, weights = mixture.T[..., None]
    prior = ratios * scale
    determined = prior / (prior + blur)
    mean, variance = determined * seen, determined * blur
    log_odds = np.log(weights) - log_weight(seen.dtype) * (np.log(prior + blur) + np.abs(seen) ** 2 / (prior + blur))
    narrowing: Array | float = 0.0
    if problem.has_bounded_coefficients:  # they hold for the step plus the carried value, which has its own error
        carried = np.zeros(len(scale))
        carried[track.head] = np.maximum(track.covariance.diagonal(), 0)
        inside, narrowed, log_mass = truncated_moments(track.mean + mean, variance + carried, *problem.bounds)
        log_odds += log_mass - truncated_moments(track.mean, prior + carried, *problem.bounds)[2]
        share = variance / (variance + carried)
        mean, narrowing = mean + share * (inside - track.mean - mean), share**2 * (variance + carried - narrowed)
    best = log_odds.max(axis=0)
    odds = np.exp(log_odds - best)
    chance = odds / odds.sum(axis=0)
    centre = np.sum(chance * mean, axis=0)
    surplus = np.sum(chance * (np.abs(mean) ** 2 - narrowing) / prior, axis=0)
    return _Tilted(
        mean=centre,
        variance=np.sum(chance * (variance - narrowing + np.abs(mean - centre) ** 2), axis=0),
        wanted=np.maximum(surplus, 0),
        had=np.sum(chance * determined, axis=0) + np.maximum(-surplus, 0),
        log_evidence=float(np.sum(best + np.log(odds.sum(axis=0)))),
    )


def _glitch_variance(solve: _Solve, checked: Array) -> Array:
    """For the readings that the others predict worst, the squared error of that prediction."""
    z_squared = checked * np.abs(solve.residual) ** 2 / solve.row_precision
    typical = max(float(np.median(z_squared)) / 0.455, 1)  # the median of χ² with one degree of freedom
    return np.asarray((z_squared > max(h.GLITCH**2 * typical, z_squared.max() / 2)) * z_squared / solve.row_precision)


def _octaves(problem: Problem) -> Array:
    return np.asarray(np.log2(problem.basis.frequency).astype(int))


def _patterns(track: Track, context: Context, is_uniform: bool, all_step: bool) -> Array:
    """The g_j as rows: first those of the head's steps, and then those of the tail, which joins the head if `all_step`.

    Like columns cannot tell one coefficient's variance from its neighbour's, and to try makes the estimate jagged.
    """
    octaves, stated = _octaves(context.problem), context.stated.process
    sizes = np.vstack([track.law * (octaves == np.arange(octaves.max() + 1)[:, None]), track.variance])
    if is_uniform:
        sizes[:] = track.law / len(sizes) * 2
    steps = sizes.copy()
    if not math.isnan(stated[0]) and track.sightings.any():
        steps[-1] = stated / h.FIRST_STEP
    in_head = np.full(len(octaves), float(all_step))
    in_head[track.head] = 1
    return np.vstack([max(track.drift, 1e-9) * in_head * steps, (1 - in_head) * sizes])


def _with_new_head(track: Track) -> Track:
    merit = track.variance
    merit[track.head] *= 2  # a member keeps its place, and so its past, unless clearly outdone
    head = np.sort(np.argsort(-merit, kind="stable")[: h.HEAD])
    if np.array_equal(head, track.head):
        return track
    _, now, before = np.intersect1d(head, track.head, assume_unique=True, return_indices=True)
    covariance = np.diag(track.tail_variance[head]).astype(track.mean.dtype)
    covariance[np.ix_(now, now)] = track.covariance[np.ix_(before, before)]
    tail_variance = track.tail_variance.copy()
    tail_variance[head] = 0
    return replace(track, head=head, covariance=covariance, tail_variance=tail_variance)
