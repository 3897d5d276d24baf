"""A compressible signal: every coefficient is on, and takes heavy-tailed steps.

    c_t = ρ F c_{t-1} + w_t,    w_i ~ Σ_k π_k N(0, r_k q_i),    q = Σ_j θ_j g_j.

The patterns g_j say where steps are likely: by a power law within each octave, and by a coefficient's own past.
Expectation propagation gives each step a Gaussian site, with which this is a Kalman filter. θ follows MacKay's fixed
point, and ρ is the regression of each frame on its prediction.

The largest coefficients (the *head*) have a joint covariance. The rest (the *tail*) carry only their means on, so their
errors count as new in each frame. That is false while one matrix is used again, as it meets the same errors each time.
But then the Kalman recursion needs only A P, and not the whole covariance P, so it is kept exactly for all of them.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.models.base import QUIETEST, SPARSE_HANDICAP, Account, MatrixModel, Readings, Window
from sparsestream._filters.models.scale_mixture.spectrum import fit_spectrum
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.ep import refine_sites, site_cost
from sparsestream._solvers.kalman import shrink
from sparsestream._solvers.linalg import energy, log_determinant, log_weight, plus_diagonal, whitener
from sparsestream._solvers.truncation import truncated_moments

HEAD = 384  # coefficients
TALLEST = 2  # readings for each coefficient. A sweep factors an M×M covariance, and more readings need no such prior

# Set on an electrocardiogram and on temperatures.
_MIXTURE = np.array([(1 / 8, 0.106), (1, 0.855), (8, 0.037), (64, 0.0019), (512, 1e-4)])  # each r_k and π_k
_SWEEPS = 6
_FIRST_STEP = 0.1  # a step's variance over the coefficient's, until that is learnt
_ENERGY_MEMORY = 0.8
_TRUST_IN_LAW = 2.0  # in frames
_TRUST_IN_SCALES = 3.0  # in degrees of freedom


@dataclass(frozen=True, slots=True)
class State:
    mean: Array  # (N,)
    head: Array  # (K,): indices
    covariance: Array  # (K, K). It leaves out the steps taken since the last update
    tail_variance: Array  # (N,): 0 in the head
    law: Array  # (N,): the variances by the power law
    energy: Array  # (N,): a fading sum of each estimate's square
    sightings: Array  # (N,): a fading sum of how far the data, and not the prior, set each estimate
    scales: Array  # (2, patterns): θ, for the head's steps and for the tail
    step_variance: Array  # (N,): the last q
    persistence: float = 1.0
    """ρ: the share of a coefficient that carries over to the next frame."""
    persistence_precision: float = 0.0
    drift: float = 1.0
    """The steps since the last update, as far as ρ has not undone them. The first frame is one step from 0."""
    projected: Array | None = None
    """(M, N): A P for the last frame's matrix, if there is a tail, F is a number, and that matrix may come again."""
    last: Readings | None = None

    @property
    def variance(self) -> Array:
        """Each coefficient's own variance, drawn towards the law."""
        return np.asarray((_TRUST_IN_LAW * self.law + self.energy) / (_TRUST_IN_LAW + self.sightings))


class _Carried(NamedTuple):
    """The errors that are carried into a frame."""

    columns: Array | slice  # the head, or all coefficients
    projected: Array  # (M, columns): A P

    @property
    def is_whole(self) -> bool:
        return isinstance(self.columns, slice)


class _Solve(NamedTuple):
    """The Gaussian half of EP: one frame, given each step's site."""

    white: Array  # (M, M): whitens the innovation e, whose covariance is C
    innovation: Array  # (M,): whitened
    backprojected: Array  # (N,): Aᴴ C⁻¹ e
    precision: Array  # (N,): the diagonal of Aᴴ C⁻¹ A
    weighted: Array  # (M,): C⁻¹ e
    noise: float


class _Tilted(NamedTuple):
    """The other half: each step under its true prior, given its cavity."""

    mean: Array
    variance: Array
    fitted_energy: Array
    well_determined: Array
    """MacKay's two terms. The evidence rises with a step's scale as the first less the second."""
    log_evidence: float


class ScaleMixture(MatrixModel[State]):
    name = "scale-mixture"
    handicap = SPARSE_HANDICAP

    def suits(self, readings: Readings) -> bool:
        return len(readings.y) <= TALLEST * self.problem.size and not self.problem.has_stated_steps

    def start(self, window: Window, mean: Array | None) -> tuple[State, float]:
        first, nothing = window[0], np.zeros(self.problem.size)
        law, noise, _ = fit_spectrum(first, self.problem.basis.frequency)
        if mean is not None and not np.isnan(stated := self.problem.stated.initial).any():
            law = stated + QUIETEST * law
        head = np.sort(np.argsort(-law, kind="stable")[:HEAD])
        return State(
            mean=nothing.astype(first.y.dtype) if mean is None else mean,
            head=head,
            covariance=np.zeros((len(head), len(head)), first.y.dtype),
            tail_variance=nothing,
            law=law,
            energy=nothing,
            sightings=nothing,
            scales=np.full((2, self._octaves().max() + 2), 0.5),
            step_variance=nothing,
        ), noise

    def predict(self, state: State, steps: float) -> State:
        transition, head, kept = self.problem.transition, state.head, state.persistence ** min(steps, 2**20)
        moving = transition.among(head) if transition.is_matrix else transition
        fading = state.persistence**2
        drift = (1 - kept**2) / (1 - fading) if fading < 1 - 1e-9 else transition.drift(steps)
        projected, tail_variance = None, state.tail_variance
        if state.projected is not None:
            projected, tail_variance = (
                kept**2 * moving.move_variance(v, steps) for v in (state.projected, tail_variance)
            )
        return replace(
            state,
            mean=kept * transition.move(state.mean, steps),
            covariance=kept**2 * moving.move_covariance(state.covariance, np.zeros(len(head)), steps),
            tail_variance=tail_variance,
            drift=1.0 if state.last is None else kept**2 * state.drift + drift,
            projected=projected,
        )

    def update(self, state: State, readings: Readings, noise: float) -> Account:
        a, is_first = readings.a.matrix, state.last is None
        reweighting = _reweighting(state.last, readings)
        state, carried = self._carried(state, readings.a, reweighting)
        carried_spread, error = carried.projected @ a[:, carried.columns].conj().T, readings.y - a @ state.mean
        patterns, scales = self._patterns(state, reweighting is not None and carried.is_whole), state.scales.ravel()
        scale = scales @ patterns
        site_mean, site_variance = self._tilted(state, scale, np.zeros_like(state.mean), 1e9 * scale)[:2]
        for sweep in range(_SWEEPS):
            solve = _solve(a, error - a @ site_mean, carried_spread, site_variance, noise)
            cavity_mean = site_mean + solve.backprojected / solve.precision
            cavity_variance = np.maximum(1 / solve.precision - site_variance, 1e-12 / solve.precision)
            tilted = self._tilted(state, scale, cavity_mean, cavity_variance)
            sites = site_mean[None], site_variance[None], cavity_mean[None], cavity_variance[None]
            if sweep == _SWEEPS - 1:
                break
            shares = scales[:, None] * patterns / scale
            fitted, determined = shares @ tilted.fitted_energy, shares @ tilted.well_determined
            damping = _TRUST_IN_SCALES * (determined / determined.sum() + 0.1)
            scales = np.maximum(scales * np.clip((fitted + damping) / (determined + damping), 0.1, 30), 1e-12)
            scale = scales @ patterns
            (site_mean,), (site_variance,), _ = refine_sites(*sites, tilted.mean[None], tilted.variance[None])

        posterior = self._conditioned(state, readings, solve, carried, site_mean, site_variance)
        if is_first:  # the scales that it shows go into the law
            scales, step_variance = state.scales * [[_FIRST_STEP], [1.0]], _FIRST_STEP * posterior.variance
            posterior = replace(posterior, law=scale, scales=scales, step_variance=step_variance)
        else:
            posterior = replace(posterior, scales=scales.reshape(2, -1), step_variance=scale / max(state.drift, 1e-9))
        cost = log_determinant(solve.white) + energy(solve.innovation) - site_cost(*sites)
        precision = np.einsum("ij,ij->j", solve.white.conj(), solve.white).real
        log_evidence = tilted.log_evidence - log_weight(a.dtype) * cost
        return Account(posterior, solve.weighted / precision, 1 / precision, log_evidence)

    def belief(self, state: State) -> Belief:
        covariance = plus_diagonal(state.covariance.copy(), state.drift * state.step_variance[state.head])
        variance = state.tail_variance.copy()
        variance[state.head] = covariance.diagonal().real
        # The tail's variance may be that of its last step alone. What the frames never showed of it is as the law says.
        tail_variance = np.maximum(state.tail_variance, state.law * (1 - (1 - _ENERGY_MEMORY) * state.sightings))
        tail_variance[state.head] = 0
        significant = np.flatnonzero(np.abs(state.mean) ** 2 > 4 * variance)
        return Belief(state.mean, significant, tail_variance, covariance, state.head)

    def mean(self, state: State) -> Array:
        return state.mean

    def variances(self, state: State, unit: Array) -> tuple[Array, Array]:
        return state.step_variance, state.variance

    def learnt(self, state: State) -> dict[str, Any]:
        return {"persistence": state.persistence}

    def _conditioned(
        self, state: State, readings: Readings, solve: _Solve, carried: _Carried, site_mean: Array, site_variance: Array
    ) -> State:
        """The Kalman update, with the sites for the steps."""
        head, a = state.head, readings.a
        mean = state.mean + site_mean + site_variance * solve.backprojected
        mean[carried.columns] += solve.weighted @ carried.projected.conj()
        cross = solve.white @ (carried.projected + a.matrix[:, carried.columns] * site_variance[carried.columns])
        if carried.is_whole:
            resolved = np.einsum("ij,ij->j", cross.conj(), cross).real
            variance = np.maximum(state.tail_variance + site_variance - resolved, 0)
            projected, cross = solve.noise * solve.white.conj().T @ cross, cross[:, head]
        else:
            variance, projected = site_variance * np.maximum(1 - site_variance * solve.precision, 0), None
        covariance = shrink(plus_diagonal(state.covariance.copy(), site_variance[head]), cross)
        tail_variance = variance.copy()
        tail_variance[head] = 0
        variance[head] = covariance.diagonal().real

        curvature = _ENERGY_MEMORY * state.persistence_precision + energy(solve.white @ a.forward(state.mean))
        growth = max(1 + np.vdot(state.mean, solve.backprojected).real / (curvature + 1), 0)
        persistence = float(np.clip(state.persistence * growth ** (1 / max(readings.steps, 1)), 0.1, 1))
        sighted = np.clip(1 - variance / np.maximum(state.variance, site_variance), 0, 1)
        return replace(
            state,
            mean=mean,
            covariance=covariance,
            tail_variance=tail_variance,
            energy=_ENERGY_MEMORY * state.energy + np.abs(mean) ** 2,
            sightings=_ENERGY_MEMORY * state.sightings + sighted,
            persistence=persistence if self.problem.transition.is_identity else 1.0,
            persistence_precision=curvature,
            drift=0.0,
            projected=projected,
            last=readings,
        )

    def _carried(self, state: State, a: Matrix, reweighting: Array | None) -> tuple[State, _Carried]:
        """Also gives the state, whose head is chosen anew unless all errors were being carried already."""
        if reweighting is not None and state.projected is not None:
            return state, _Carried(slice(None), reweighting[:, None] * state.projected)
        state = _with_new_head(state)
        projected = a.columns(state.head) @ state.covariance
        may_repeat = reweighting is not None or state.last is None
        if len(state.head) == self.problem.size or self.problem.transition.is_matrix or not may_repeat:
            return state, _Carried(state.head, projected)
        whole = a.matrix * state.tail_variance
        whole[:, state.head] = projected
        return state, _Carried(slice(None), whole)

    def _tilted(self, state: State, scale: Array, cavity_mean: Array, cavity_variance: Array) -> _Tilted:
        """Rows are the mixture's components."""
        ratios, weights = _MIXTURE.T[..., None]
        prior = ratios * scale
        width = prior + cavity_variance
        determined = prior / width
        mean, variance = determined * cavity_mean, determined * cavity_variance
        log_odds = np.log(weights) - log_weight(mean.dtype) * (np.log(width) + np.abs(cavity_mean) ** 2 / width)
        narrowing: Array | float = 0.0
        if self.problem.has_bounded_coefficients:  # they hold for the step plus the carried value, with its own error
            carried, bounds = np.zeros(len(scale)), self.problem.bounds
            carried[state.head] = np.maximum(state.covariance.diagonal(), 0)
            inside, narrowed, log_mass = truncated_moments(state.mean + mean, variance + carried, *bounds)
            log_odds += log_mass - truncated_moments(state.mean, prior + carried, *bounds)[2]
            share = variance / (variance + carried)
            mean, narrowing = mean + share * (inside - state.mean - mean), share**2 * (variance + carried - narrowed)
        best = log_odds.max(axis=0)
        odds = np.exp(log_odds - best)
        chance = odds / odds.sum(axis=0)
        centre = np.sum(chance * mean, axis=0)
        surplus = np.sum(chance * (np.abs(mean) ** 2 - narrowing) / prior, axis=0)
        return _Tilted(
            mean=centre,
            variance=np.sum(chance * (variance - narrowing + np.abs(mean - centre) ** 2), axis=0),
            fitted_energy=np.maximum(surplus, 0),
            well_determined=np.sum(chance * determined, axis=0) + np.maximum(-surplus, 0),
            log_evidence=float(np.sum(best + np.log(odds.sum(axis=0)))),
        )

    def _octaves(self) -> Array:
        return np.asarray(np.log2(self.problem.basis.frequency).astype(int))

    def _patterns(self, state: State, all_step: bool) -> Array:
        """The g_j as rows: those of the head's steps, and then the tail's, which joins the head if `all_step`."""
        octaves = self._octaves()
        sizes = np.vstack([state.law * (octaves == np.arange(octaves.max() + 1)[:, None]), state.variance])
        in_head = np.full(len(octaves), float(all_step))
        in_head[state.head] = 1
        return np.vstack([max(state.drift, 1e-9) * in_head * sizes, (1 - in_head) * sizes])


def _reweighting(last: Readings | None, readings: Readings) -> Array | None:
    """Each row over what it was, or None if the matrices differ in more than their rows' weights."""
    if last is None or not np.array_equal(last.rows, readings.rows):
        return None
    ratio = readings.weights / last.weights
    is_alike = last.a is readings.a or np.allclose(readings.a.matrix, ratio[:, None] * last.a.matrix, 1e-9, 0)
    return ratio if is_alike else None


def _solve(a: Array, error: Array, carried_spread: Array, site_variance: Array, noise: float) -> _Solve:
    scaled = a * np.sqrt(site_variance)
    spread = carried_spread + scaled @ scaled.conj().T
    noise = max(noise, QUIETEST * float(spread.diagonal().real.max()))
    white = whitener(plus_diagonal(spread, noise))
    innovation, columns = white @ error, white @ a
    return _Solve(
        white=white,
        innovation=innovation,
        backprojected=innovation @ columns.conj(),
        precision=np.maximum(np.einsum("ij,ij->j", columns.conj(), columns).real, 1e-12 / site_variance),
        weighted=innovation @ white.conj(),
        noise=noise,
    )


def _with_new_head(state: State) -> State:
    merit = state.variance
    merit[state.head] *= 2  # a member keeps its place, and so its past, unless clearly outdone
    head = np.sort(np.argsort(-merit, kind="stable")[:HEAD])
    if np.array_equal(head, state.head):
        return state
    _, now, before = np.intersect1d(head, state.head, assume_unique=True, return_indices=True)
    covariance = np.diag(state.tail_variance[head]).astype(state.mean.dtype)
    covariance[np.ix_(now, now)] = state.covariance[np.ix_(before, before)]
    tail_variance = state.tail_variance.copy()
    tail_variance[head] = 0
    return replace(state, head=head, covariance=covariance, tail_variance=tail_variance)
