"""A signal that is smooth, or simply not sparse: a Gaussian process under a Kalman filter.

    c_0 ~ N(m, Σ_j θ_j K_j),    c_t = μ + ρ (c_{t-1} − μ) + N(0, Σ_j φ_j K_j),    y_t = A_t c_t + v_t.

The `kernels` K_j run from white to constant, and the steps have one more: the directions in which the signal has
lately moved. With the white one alone and ρ = 1 this is the textbook filter for a random walk, and with ρ = 0 it is
Tikhonov's method on each frame. θ, φ and ρ come of `learning`, and the level μ is a running mean of the beliefs. What
the session states replaces its part, so with all of it stated this is `kalman`.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.models.base import QUIETEST, Account, MatrixModel, Readings, Window, stacked
from sparsestream._filters.models.gaussian_process.kernels import Kernels, View
from sparsestream._filters.models.gaussian_process.learning import Dynamics, Whitened, first_scales, mackay_step
from sparsestream._filters.problem import Problem
from sparsestream._model.arrays import Array
from sparsestream._solvers.kalman import shrink
from sparsestream._solvers.linalg import energy, log_determinant, log_weight, plus_diagonal, whitener

# Set on simulated streams.
_FIRST_READINGS = 96  # of small frames, that θ is fitted to together
_TELLING = 8  # readings. From fewer θ is a guess, so the first prior is made wider, and the first steps smaller
_TILT = 1.5  # as far as the frames leave θ open, it grows as this power of a kernel's length
_ITERATIONS = 5  # of φ within a frame: for the first step, and for a surprise
_ITERATION_COST = 3.0  # nats, for so fitting the frame that is then scored
_DETERMINED = 0.01  # a state whose variance is less than this share of its energy
_RECENCY = 3  # the level weighs a frame by about this power of its number, less one
_LEVEL_SPAN = 1000  # frames
_WIDEST = 1e10  # a stated prior over what one frame resolves. More would only lose the covariance's digits


class State(NamedTuple):
    mean: Array  # (K,)
    covariance: Array  # (K, K). It leaves out the steps taken since the last update
    level: Array  # (K,): μ
    level_covariance: Array  # (K, K)
    white: Array  # (K,): the white kernel's diagonal
    initial: Array  # (J,): θ
    dynamics: Dynamics
    drift: float = 0.0
    """The number of steps since the last update, as far as ρ has not undone them."""


class GaussianProcess(MatrixModel[State]):
    name = "gaussian-process"
    can_refit = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._kernels = Kernels(problem.basis)

    def suits(self, readings: Readings) -> bool:
        return self._kernels.is_exact or not self.problem.transition.is_matrix

    def start(self, window: Window, mean: Array | None) -> tuple[State, float]:
        readings, kernels, stated = stacked(window, _FIRST_READINGS), self._kernels, self.problem.stated.initial
        centre = kernels.state_of(np.zeros(self.problem.size, readings.y.dtype) if mean is None else mean)
        view, white = kernels.view(readings.a), kernels.white(readings.unit)
        error, outside = view.innovation(readings.y, centre)
        told = min(len(readings.y) / _TELLING, 1)
        shares = np.clip(kernels.lengths, 0.5, max(self.problem.basis.shape)) ** (_TILT * told)
        initial, noise = first_scales(view.grams(white), shares, error, outside, readings, _most_noise(window))
        covariance = kernels.sum(initial / told**2, white)
        if mean is not None and not math.isnan(stated[0]):
            widest = max(_WIDEST * noise, 100 * energy(error)) * readings.unit
            covariance = kernels.covariance_of(np.minimum(stated, widest))
        covariance = covariance.astype(centre.dtype)
        return State(
            centre, covariance, centre, covariance, white, initial, Dynamics.untaught(told * initial, centre)
        ), noise

    def predict(self, state: State, steps: float) -> State:
        transition = self.problem.transition
        if transition.is_identity:
            return _reverted(state, transition.drift(steps))
        # A number F commutes with the steps, so they can all wait until the frame has shown their size.
        last = min(steps, 1) if transition.is_matrix else steps
        covariance = self._predicted(state)
        if steps > last:
            covariance = transition.move_covariance(covariance, self._process(state), steps - last)
        return state._replace(
            mean=transition.move(state.mean, steps),
            covariance=transition.move_covariance(covariance, np.zeros(len(covariance)), last),
            dynamics=state.dynamics._replace(sensitivity=transition.move(state.dynamics.sensitivity.T, steps).T),
            drift=transition.drift(last),
        )

    def update(self, state: State, readings: Readings, noise: float) -> Account:
        return self._update(state, readings, noise) if state.dynamics.frames else self.refit(state, readings, noise)

    def refit(self, state: State, readings: Readings, noise: float) -> Account:
        if not self._learns(state):
            return self._update(state, readings, noise)
        view, scales = self._kernels.view(readings.a), state.dynamics.scales
        error, grams = view.innovation(readings.y, state.mean)[0], state.drift * _step_grams(state, view)
        carried = plus_diagonal(view.a @ state.covariance @ view.a.conj().T, noise)
        for _ in range(_ITERATIONS):
            scales = np.append(
                mackay_step(scales[:-1], grams[:-1], carried + scales[-1] * grams[-1], error)[0], scales[-1]
            )
        account = self._update(state._replace(dynamics=state.dynamics._replace(scales=scales)), readings, noise)
        return account._replace(log_evidence=account.log_evidence - _ITERATION_COST)

    def belief(self, state: State) -> Belief:
        mean, covariance = self._kernels.coefficients_of(state.mean), self._predicted(state)
        variance = self._kernels.variance_of(covariance)
        significant = np.flatnonzero(np.abs(mean) ** 2 > 4 * variance)
        return (
            Belief(mean, significant, None, covariance)
            if self._kernels.is_exact
            else Belief(mean, significant, variance)
        )

    def mean(self, state: State) -> Array:
        return self._kernels.coefficients_of(state.mean)

    def variances(self, state: State, unit: Array) -> tuple[Array, Array]:
        kernels = self._kernels
        return kernels.variance_of(self._process(state)), kernels.variance_of(kernels.sum(state.initial, state.white))

    def learnt(self, state: State) -> dict[str, Any]:
        """For each kernel, its length in entries, and the deviations that it gives an entry and that one's step."""
        sizes = self._kernels.sizes(state.white)
        lengths = ["white in the columns' units", "white", *self._kernels.lengths[2:-1].tolist(), "constant"]
        learnt = {"kernels": lengths, "signal_stds": np.sqrt(sizes * state.initial)}
        if self.problem.has_stated_steps:
            return learnt
        dynamics = state.dynamics
        return learnt | {
            "step_stds": np.sqrt(sizes * dynamics.scales[:-1]),
            "persistence": math.exp(-dynamics.reversion),
        }

    def _learns(self, state: State) -> bool:
        return state.drift > 0 and not self.problem.has_stated_steps

    def _update(self, state: State, readings: Readings, noise: float) -> Account:
        view, prior = self._kernels.view(readings.a), self._predicted(state)
        error, outside = view.innovation(readings.y, state.mean)
        cross = view.a @ prior
        spread = cross @ view.a.conj().T
        white = whitener(plus_diagonal(spread, max(noise, QUIETEST * float(spread.diagonal().real.max()))))
        cross, innovation, dynamics = white @ cross, white @ error, state.dynamics
        mean, covariance = state.mean + innovation @ cross.conj(), shrink(prior, cross)
        if self._learns(state):
            a = white @ view.a
            pull = innovation @ a.conj()
            pushes = np.vstack([state.white * pull, self._kernels.smooth @ pull, dynamics.moves @ pull])
            grams = white @ _step_grams(state, view) @ white.conj().T
            share = noise * math.isnan(readings.stated_noise) * white @ white.conj().T
            frame = Whitened(innovation, a, cross, grams, pushes, share, len(readings.y) - len(error))
            is_determined = np.trace(covariance).real < _DETERMINED * energy(mean)
            dynamics = dynamics.after(frame, state.drift, is_determined)
        rate = max(_RECENCY / (dynamics.frames + _RECENCY), 1 / _LEVEL_SPAN)
        level = state.level + rate * (mean - state.level)
        # The level is never less sure than the present, or the first, wide prior would linger in it.
        is_narrower = np.trace(covariance).real < np.trace(state.level_covariance).real
        level_covariance = covariance if is_narrower else (1 - rate) * state.level_covariance + rate * covariance
        posterior = State(
            mean, covariance, level, level_covariance, self._kernels.white(readings.unit), state.initial, dynamics
        )
        return _account(posterior, view, white, innovation, outside, noise)

    @cached_property
    def _stated_process(self) -> Array:
        return self._kernels.covariance_of(self.problem.stated.process)

    def _predicted(self, state: State) -> Array:
        return state.covariance + state.drift * self._process(state) if state.drift else state.covariance

    def _process(self, state: State) -> Array:
        if self.problem.has_stated_steps:
            return self._stated_process
        scales = state.dynamics.scales
        return np.asarray(self._kernels.sum(scales[:-1], state.white) + scales[-1] * state.dynamics.moves)


class Still(GaussianProcess):
    """The same with no steps at all, which is recursive least squares. Learning that they are 0 would never end."""

    name = "still-gaussian-process"

    def __init__(self, problem: Problem) -> None:
        super().__init__(replace(problem, stated=replace(problem.stated, process=np.zeros(problem.size))))
        self._is_free = not problem.has_stated_dynamics

    def suits(self, readings: Readings) -> bool:
        return self._is_free


def _most_noise(window: Window) -> float:
    """What two frames under one matrix share is no noise, though in one frame fine detail looks like it."""
    if len(window) < 2 or not (window[-1].is_repeat and len(window[-1].y) >= _TELLING):
        return math.inf
    return energy(window[-1].y - window[-2].y) / len(window[-1].y)


def _step_grams(state: State, view: View) -> Array:
    return np.concatenate([view.grams(state.white), [view.a @ state.dynamics.moves @ view.a.conj().T]])


def _reverted(state: State, steps: float) -> State:
    reversion, departure = state.dynamics.reversion, state.mean - state.level
    state = state._replace(dynamics=state.dynamics.moved(steps, departure))
    if not reversion:
        return state._replace(drift=state.drift + steps)
    kept = math.exp(-reversion * steps)
    return state._replace(
        mean=state.level + kept * departure,
        covariance=kept**2 * state.covariance + (1 - kept**2) * state.level_covariance,
        drift=kept**2 * state.drift + math.expm1(-2 * reversion * steps) / math.expm1(-2 * reversion),
    )


def _account(posterior: State, view: View, white: Array, innovation: Array, outside: Array, noise: float) -> Account:
    """A left-out residual is (C⁻¹ e)_i / (C⁻¹)_ii. What lies outside of a tall matrix's range is noise alone."""
    weighted, cost = innovation @ white.conj(), log_determinant(white) + energy(innovation)
    if view.axes is None:
        precision = np.sum(np.abs(white) ** 2, axis=0)
    else:
        cost += (len(outside) - len(innovation)) * math.log(noise) + energy(outside) / noise
        weighted = view.axes @ weighted + outside / noise
        precision = np.sum(np.abs(view.axes @ white.conj().T) ** 2, axis=1)
        precision += np.maximum(1 - np.sum(np.abs(view.axes) ** 2, axis=1), 0) / noise
    return Account(posterior, weighted / precision, 1 / precision, -log_weight(innovation.dtype) * cost)
