"""A sparse signal whose coefficients switch on and off, and walk while they are on.

Each coefficient carries the probability that it is on, and its mean and variance if it is. In the next frame it is
*off*, or *stays* and takes a step, or is *born* at the usual size of a birth, or *leaps* to any size that the frame
allows. The rates of births and deaths, their size and that of the steps are learnt.

Expectation propagation fits this mixture to y = A c + v, and takes the coefficients to be independent afterwards. Most
frames need it only on the coefficients that are on.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsestream._compiled import shared
from sparsestream._filters.belief import Belief
from sparsestream._filters.models.base import SPARSE_HANDICAP, Account, MatrixModel, Readings, Window
from sparsestream._filters.models.confusion import Confusion, confusion_of
from sparsestream._filters.models.spike_slab.discovery import FAINTEST, discover
from sparsestream._filters.models.spike_slab.kernels import (
    BORN,
    LEAST_DEATH_RATE,
    NEGLIGIBLE,
    mixture,
    summary,
    turnover,
)
from sparsestream._filters.models.spike_slab.step_sizes import StepSizes
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.active_set import fit_active_set
from sparsestream._solvers.cavities import cavity_solver
from sparsestream._solvers.ep import Propagation
from sparsestream._solvers.linalg import energy, log_binomial, log_weight
from sparsestream._solvers.mixture import Fit, Mixture

# Set on simulated streams.
_LEAST_BIRTHS = 0.05  # in a frame
_LEAP_RATE = 1e-4  # for a coefficient that is on
_UNSEEN = 1.15  # births and deaths for each one seen, as some are too small to see when they happen
_SLOWEST_RATE = 0.1  # at which those are learnt
_SWEEPS = 12  # of a refit. Each factors an M×M covariance
_SETTLING = 16  # frames, after which one in four is enough to keep the step sizes up to date

Rates: TypeAlias = tuple[float, float, float]


class State(NamedTuple):
    inclusion: Array
    """The probability that each coefficient is on."""
    mean: Array
    variance: Array
    """With `mean`, a coefficient's if it is on. It leaves out the steps taken since the last update."""
    steps: StepSizes
    amplitude: float
    """The energy that a coefficient puts into a frame at its birth."""
    confusion: Confusion | None = None
    drift: float = 0.0
    """The number of steps since the last update."""
    births: float = 0.5
    """Expected in a frame."""
    death_rate: float = 0.01
    frames: int = 0
    given: Array | None = None
    """The support that the session gave, which costs nothing to name."""


class SpikeSlab(MatrixModel[State]):
    name = "spike-and-slab"
    handicap = SPARSE_HANDICAP
    can_refit = True

    def start(self, window: Window, mean: Array | None) -> tuple[State, float]:
        """On the support of a given mean, or else on one that a search finds."""
        first, stated, given = window[0], self.problem.stated, None
        if mean is not None and mean.any():
            loudness = np.abs(mean) ** 2 / first.unit
            inclusion = (given := loudness > 1e-4 * loudness.max()).astype(float)
            amplitude = energy(first.y) / inclusion.sum()
            variance = np.where(np.isnan(stated.initial), amplitude * first.unit / 100, stated.initial)
            noise = first.power / 100 if math.isnan(first.stated_noise) else first.stated_noise
        else:
            # Under a matrix F the support moves, so the frames do not share one.
            inclusion, amplitude, noise = discover(
                window[:1] if self.problem.transition.is_matrix else window, stated.initial
            )
            variance = amplitude * first.unit if mean is None or math.isnan(stated.initial[0]) else stated.initial
            mean = np.zeros(len(inclusion), first.y.dtype)
        steps = StepSizes.unknown(first.unit, amplitude)
        if self.problem.has_stated_steps:
            steps = steps._replace(variance=stated.process)
        return State(inclusion, mean, variance, steps, amplitude, given=given), noise

    def predict(self, state: State, steps: float) -> State:
        transition, on = self.problem.transition, state.inclusion
        drift = state.drift + transition.drift(steps)
        if transition.is_identity:
            return state._replace(drift=drift)
        if not transition.is_matrix:
            variance = transition.move_variance(state.variance, steps)
            return state._replace(mean=transition.move(state.mean, steps), variance=variance, drift=drift)
        # A matrix mixes the coefficients: each is on if one that feeds it was.
        feeds = np.abs(transition.power(steps)) ** 2
        now_on = np.clip(feeds @ on / np.maximum(feeds.max(axis=1), 1e-300), 1e-12, 1)
        mean = transition.move(on * state.mean, steps) / now_on
        marginal = feeds @ (on * (state.variance + (1 - on) * np.abs(state.mean) ** 2))
        variance = np.maximum(marginal / now_on - (1 - now_on) * np.abs(mean) ** 2, feeds @ (on * state.variance))
        return state._replace(inclusion=now_on, mean=mean, variance=variance, drift=drift)

    def update(self, state: State, readings: Readings, noise: float) -> Account:
        fit = fit_active_set(self._prior(state, state.births, readings, noise), readings.a, readings.y, noise)
        if fit.log_evidence == -math.inf:
            return Account.of_fit(state, fit.residual, fit.freedom, noise, fit.log_evidence)
        return self._account(state, fit, readings, noise, is_refit=False)

    def refit(self, state: State, readings: Readings, noise: float) -> Account:
        """Fits every coefficient, and learns this frame's number of births as it goes."""
        noise = max(noise, 1e-10 * max(energy(readings.y), state.amplitude))  # or it would sweep rounding errors
        prior = self._prior(state, max(state.births, 1.0), readings, noise)
        propagation = Propagation([cavity_solver(readings.a, readings.y)], prior)
        for _ in range(_SWEEPS):
            fit, settled = propagation.sweep(prior, noise)
            if settled:
                break
            prior = self._prior(state, (state.births + float(fit.weight[BORN:].sum())) / 2, readings, noise)
        return self._account(state, fit.of_view(0), readings, noise, is_refit=True)

    def evidence_alone(self, state: State, readings: Readings, noise: float) -> float:
        """Of the support that it holds, as a search of one frame may not find that again."""
        y, on = readings.y, np.flatnonzero(state.inclusion > 0.5)
        columns = readings.a.columns(on) * np.sqrt(readings.unit[on])
        size = float(np.mean(np.abs(state.mean[on]) ** 2 / readings.unit[on])) if len(on) else 0.0
        noise = max(noise, 1e-12 * size)
        fit = cavity_solver(Matrix(columns), y)(np.zeros(len(on), y.dtype), np.full(len(on), size + noise), noise)
        named = len(on) if state.given is None else np.count_nonzero(~state.given[on])
        return -log_weight(y.dtype) * fit.cost - log_binomial(len(state.mean), int(named))

    def belief(self, state: State) -> Belief:
        mean, variance = summary(state.inclusion, state.mean, state.variance, state.steps.variance, state.drift)
        if state.confusion is not None:
            mean, variance = mean + state.confusion.shift, variance + state.confusion.variance
        return Belief(mean, (state.inclusion > 0.5).nonzero()[0], variance)

    def mean(self, state: State) -> Array:
        return np.asarray(state.inclusion * state.mean * (state.inclusion > NEGLIGIBLE))

    def variances(self, state: State, unit: Array) -> tuple[Array, Array]:
        return state.steps.variance, state.amplitude * unit

    def learnt(self, state: State) -> dict[str, Any]:
        return {"support_size": float(state.inclusion.sum()), "births": state.births, "death_rate": state.death_rate}

    @property
    def leap_rate(self) -> float:
        return 0.0 if self.problem.has_stated_steps else _LEAP_RATE

    def _prior(self, state: State, births: float, readings: Readings, noise: float) -> Mixture:
        variance, problem = state.variance + state.drift * state.steps.variance, self.problem
        sizes = problem.stated.initial, readings.unit, energy(readings.y), noise, state.amplitude
        rates = max(state.drift, 1.0), births, state.death_rate, self.leap_rate
        return Mixture(*mixture(state.inclusion, state.mean, variance, *sizes, *rates, problem.sign))

    def _account(self, state: State, fit: Fit, readings: Readings, noise: float, is_refit: bool) -> Account:
        a, unit, steps, confusion = readings.a, readings.unit, state.steps, None
        inclusion, mean, variance, seen = turnover(state.inclusion, fit.weight, fit.mean, fit.variance, unit)
        if (is_refit or learns_steps(state.frames)) and state.drift and not self.problem.has_stated_steps:
            moved, blur = fit.cavity_mean - state.mean, state.variance + fit.cavity_variance
            steps = steps.after(np.minimum(state.inclusion, inclusion), moved, blur, state.drift, unit)
        if self.problem.transition.is_identity and (a.has_like_columns or not state.frames or state.confusion):
            confusion = confusion_of(a, mean * (inclusion > 0.5), noise)
        before = state.amplitude, state.births, state.death_rate
        amplitude, births, deaths = rates_after(before, seen, state.frames, state.drift, noise)
        frames, given = state.frames + 1, state.given
        new = State(inclusion, mean, variance, steps, amplitude, confusion, 0.0, births, deaths, frames, given)
        return Account.of_fit(new, fit.residual, fit.freedom, noise, fit.log_evidence)


@shared
def learns_steps(frames: int) -> bool:
    return frames < _SETTLING or frames % 4 == 0


@shared
def rates_after(before: Rates, seen: Rates, frames: int, drift: float, noise: float) -> Rates:
    """The amplitude, births and death rate, once `turnover` has `seen` those of one more frame."""
    (amplitude, birth_rate, death_rate), (birth_energy, births, deaths) = before, seen
    amplitude = max(amplitude, FAINTEST * noise)
    if frames:  # the first frame's coefficients were there before it
        rate, counted = max(1 / frames, _SLOWEST_RATE), _UNSEEN / max(drift, 1.0)
        size = (birth_energy + 0.1 * amplitude) / (births + 0.1)
        amplitude *= (size / amplitude) ** min(2 * rate * births, 0.7)
        birth_rate += rate * (max(counted * births, _LEAST_BIRTHS) - birth_rate)
        death_rate += rate * (max(counted * deaths, LEAST_DEATH_RATE) - death_rate)
    return amplitude, birth_rate, death_rate
