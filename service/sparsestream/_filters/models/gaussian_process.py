"""A signal that is smooth, or simply not sparse: a Gaussian process under a Kalman filter.

    c_0 ~ N(m, Σ_j θ_j K_j),    c_t = F c_{t-1} + N(0, Σ_j φ_j K_j),    y_t = A_t c_t + v_t.

The kernels K_j are white, constant, and squared exponentials an octave apart in length. With the white one alone this
is the textbook filter for a random walk, and on one frame it is Tikhonov's method. A stated `initial_std` or
`process_std` replaces its sum, so with both stated it is `kalman`.

θ maximises the evidence of the first frames, by MacKay's fixed point. φ follows the evidence's gradient from frame to
frame, with the covariance's own dependence on φ cut off after one step. A long signal is held by its lowest cosines.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.models.base import QUIETEST, Account, Model, Readings, Window, stacked
from sparsestream._model.arrays import Array
from sparsestream._operators.dct import lowest_cosines
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.kalman import shrink
from sparsestream._solvers.linalg import energy, log_determinant, log_weight, plus_diagonal, whitener

# The cost of a frame grows as the square of the state's size, which these bound.
LONGEST_EXACT = 512  # coefficients
COSINES = 128  # that stand for a longer signal
_LENGTHS = 7  # squared exponentials at most, from half of the signal's length down

# Set on simulated streams.
_FIRST_READINGS = 96  # of small frames, that θ is fitted to together
_FIRST_ITERATIONS = 20
_FIRST_NOISE = 0.01  # of the readings' power, from where those iterations start
_FIRST_STEP = 0.01  # φ over θ, until a step is seen
_YOUNG = 2  # frames with a step, in which φ is iterated as after a surprise
_ITERATIONS = 5
_INDIFFERENCE = 0.1  # degrees of freedom. A kernel that has fewer shrinks no further, and stays in the error bars
_SLOWEST = 0.1  # the least step of log φ, in deviations of its gradient
_GRADIENT_MEMORY = 0.95
_FAINTEST = 1e-7  # of the largest scale, so that each can still grow back
_WIDEST = 1e10  # a stated prior over what one frame resolves. More would only lose the covariance's digits


class State(NamedTuple):
    mean: Array  # (K,): the coefficients, or the lowest cosines
    covariance: Array  # (K, K). It leaves out the steps taken since the last update
    white: Array  # (K,): the white kernel's diagonal, which follows the columns' units
    initial: Array  # (J,): θ
    process: Array  # (J,): φ
    sensitivity: Array  # (J, K): the derivative of the mean by each φ_j
    gradient_power: Array  # (J,): the running mean square of each relative gradient
    drift: float = 0.0
    """The number of steps since the last update."""
    frames: int = 0
    """Updates that have seen a step."""


class _Seen(NamedTuple):
    """What a matrix sees of the state. One with more rows than that has entries is reduced by its QR factors."""

    a: Array  # (R, K)
    axes: Array | None  # (M, R): the Q of that reduction
    grams: Array  # (J − 1, R, R): A K_j Aᴴ for the smooth kernels


class GaussianProcess(Model[State]):
    name = "gaussian-process"
    can_refit = True

    def suits(self, readings: Readings) -> bool:
        return self._cosines is None or not self.problem.transition.is_matrix

    def start(self, window: Window, mean: Array | None) -> tuple[State, float]:
        readings, stated = stacked(window, _FIRST_READINGS), self.problem.stated.initial
        centre = self._reduced(np.zeros(self.problem.size, readings.y.dtype) if mean is None else mean)
        seen, white = self._seen(readings.a), self._white(readings.unit)
        error, outside = _innovation(seen, readings.y, centre)
        initial, noise = _first_scales(_grams(seen, white), error, outside, readings)
        covariance = self._covariance(initial, white)
        if mean is not None and not math.isnan(stated[0]):
            widest = max(_WIDEST * noise, 100 * energy(error)) * readings.unit
            covariance = self._independent(np.minimum(stated, widest))
        sensitivity = np.zeros((len(initial), len(centre)), centre.dtype)
        covariance = covariance.astype(centre.dtype)
        return State(centre, covariance, white, initial, _FIRST_STEP * initial, sensitivity, 0 * initial), noise

    def predict(self, state: State, steps: float) -> State:
        transition = self.problem.transition
        if transition.is_identity:
            return state._replace(drift=state.drift + transition.drift(steps))
        # A number F commutes with the steps, so they can wait until the frame has shown their size.
        last = min(steps, 1) if transition.is_matrix else steps
        covariance, process = self._predicted(state), self._process(state)
        if steps > last:
            covariance = transition.move_covariance(covariance, process, steps - last)
        return state._replace(
            mean=transition.move(state.mean, steps),
            covariance=transition.move_covariance(covariance, np.zeros(len(covariance)), last),
            sensitivity=transition.move(state.sensitivity.T, steps).T,
            drift=transition.drift(last),
        )

    def update(self, state: State, readings: Readings, noise: float) -> Account:
        return self._update(state, readings, noise, _ITERATIONS if state.frames < _YOUNG else 0)

    def refit(self, state: State, readings: Readings, noise: float) -> Account:
        return self._update(state, readings, noise, _ITERATIONS)

    def belief(self, state: State) -> Belief:
        mean, covariance = state.mean, self._predicted(state)
        if (cosines := self._cosines) is None:
            significant = np.flatnonzero(np.abs(mean) ** 2 > 4 * covariance.diagonal().real)
            return Belief(mean, significant, covariance=covariance)
        mean, variance = mean @ cosines, np.einsum("ki,ki->i", covariance.real @ cosines, cosines)
        return Belief(mean, np.flatnonzero(np.abs(mean) ** 2 > 4 * variance), variance)

    def variances(self, state: State, unit: Array) -> tuple[Array, Array]:
        process, initial = (self._covariance(each, state.white).diagonal() for each in (state.process, state.initial))
        cosines = self._cosines
        return (process.copy(), initial.copy()) if cosines is None else (process @ cosines**2, initial @ cosines**2)

    def learnt(self, state: State) -> dict[str, Any]:
        """For each kernel, its length in entries (0 is white) and its share of an entry's variances."""
        sizes = np.r_[state.white.sum(), np.trace(self._kernels, axis1=1, axis2=2)] / self.problem.size
        learnt = {
            "lengths": np.r_[0, _lengths(self.problem.basis.shape)],
            "signal_stds": np.sqrt(sizes * state.initial),
        }
        return learnt | ({} if self.problem.has_stated_steps else {"step_stds": np.sqrt(sizes * state.process)})

    def _learns(self, state: State) -> bool:
        return state.drift > 0 and not self.problem.has_stated_steps

    def _update(self, state: State, readings: Readings, noise: float, iterations: int) -> Account:
        seen = self._seen(readings.a)
        a, (error, outside) = seen.a, _innovation(seen, readings.y, state.mean)
        if iterations and self._learns(state):
            carried = plus_diagonal(a @ state.covariance @ a.conj().T, noise)
            grams, process = state.drift * _grams(seen, state.white), state.process
            for _ in range(iterations):
                process = _mackay(process, grams, carried, error)[0]
            state = state._replace(process=process)

        prior = self._predicted(state)
        cross = a @ prior
        spread = cross @ a.conj().T
        floor = max(noise, QUIETEST * float(spread.diagonal().real.max()))
        white = whitener(plus_diagonal(spread, floor))
        cross, innovation = white @ cross, white @ error
        weighted = innovation @ white.conj()  # C⁻¹ e
        posterior = state._replace(
            mean=state.mean + innovation @ cross.conj(), covariance=shrink(prior, cross), drift=0.0
        )
        if self._learns(state):
            posterior = self._with_steps_learnt(posterior, seen, white, weighted, cross)

        cost = log_determinant(white) + energy(innovation)
        if seen.axes is None:
            precision = np.sum(np.abs(white) ** 2, axis=0)
        else:  # what lies outside of the matrix's range is noise alone
            cost += (len(outside) - len(error)) * math.log(noise) + energy(outside) / noise
            weighted = seen.axes @ weighted + outside / noise
            precision = np.sum(np.abs(seen.axes @ white.conj().T) ** 2, axis=1)
            precision += np.maximum(1 - np.sum(np.abs(seen.axes) ** 2, axis=1), 0) / noise
        return Account(posterior, weighted / precision, 1 / precision, -log_weight(error.dtype) * cost)

    def _with_steps_learnt(self, state: State, seen: _Seen, white: Array, weighted: Array, cross: Array) -> State:
        """One step of log φ along the gradient, in units of its usual size. Errors that persist call for more."""
        pull = weighted @ seen.a.conj()
        moved = np.vstack([state.white * pull, self._kernels @ pull])
        expected = _grams(seen, state.white).reshape(len(moved), -1) @ (white.T @ white.conj()).ravel()
        gradient = ((moved + 2 * state.sensitivity) @ pull.conj()).real / (expected.real + 1e-300) - 1
        sensitivity = state.sensitivity + moved
        sensitivity -= sensitivity @ seen.a.T @ white.T @ cross.conj()

        frames = state.frames + 1
        power = state.gradient_power + max(1 / frames, 1 - _GRADIENT_MEMORY) * (gradient**2 - state.gradient_power)
        process = state.process * np.exp(max(frames**-0.5, _SLOWEST) * gradient / np.sqrt(power + 0.1))
        process = np.maximum(process, _FAINTEST * max(process.max(), QUIETEST * state.initial.max()))
        return state._replace(process=process, sensitivity=sensitivity, gradient_power=power, frames=frames)

    def _predicted(self, state: State) -> Array:
        return state.covariance + state.drift * self._process(state) if state.drift else state.covariance

    def _process(self, state: State) -> Array:
        if self.problem.has_stated_steps:
            return self._independent(self.problem.stated.process)
        return self._covariance(state.process, state.white)

    def _covariance(self, scales: Array, white: Array) -> Array:
        return plus_diagonal(np.tensordot(scales[1:], self._kernels, 1), scales[0] * white)

    def _independent(self, variance: Array) -> Array:
        """The state's covariance, for independent coefficients."""
        return np.diag(variance) if self._cosines is None else (self._cosines * variance) @ self._cosines.T

    def _white(self, unit: Array) -> Array:
        relative = unit / np.median(unit)
        return relative if self._cosines is None else np.ones(COSINES)

    def _reduced(self, coefficients: Array) -> Array:
        return coefficients if self._cosines is None else coefficients @ self._cosines.T

    def _seen(self, matrix: Matrix) -> _Seen:
        def make() -> _Seen:
            a, axes = self._reduced(matrix.matrix), None
            if a.shape[0] > a.shape[1]:
                axes, a = np.linalg.qr(a)
            return _Seen(a, axes, a @ self._kernels @ a.conj().T)

        return matrix.derived(self.name, make)

    @functools.cached_property
    def _cosines(self) -> Array | None:
        """(K, N): those that the state stands for, as coefficients. None if it holds the coefficients themselves."""
        basis = self.problem.basis
        return None if basis.size <= LONGEST_EXACT else basis.analyse(lowest_cosines(basis.shape, COSINES)[0])

    @functools.cached_property
    def _kernels(self) -> Array:
        """(J − 1, K, K): the smooth ones."""
        basis = self.problem.basis
        if self._cosines is not None:
            return np.array([np.diag(each) for each in _spectra(basis.shape, COSINES)])
        kernels = _kernels(basis.shape)
        return kernels if basis.is_identity else basis.analyse(basis.analyse(kernels).mT)


def _lengths(shape: tuple[int, ...]) -> Array:
    """In entries. The first is so long that its kernel is constant."""
    halvings = max(shape) / 2.0 ** np.arange(1, 1 + _LENGTHS)
    return np.r_[100.0 * max(shape), halvings[halvings >= 1]]


def _spectra(shape: tuple[int, ...], count: int) -> Array:
    """Each kernel's variance along the lowest cosines, for a variance of 1 in an entry."""
    spectra = np.exp(-0.5 * np.outer(_lengths(shape), lowest_cosines(shape, count)[1]) ** 2)
    return np.asarray(spectra * math.prod(shape) / spectra.sum(axis=1, keepdims=True))


@functools.lru_cache(maxsize=8)
def _kernels(shape: tuple[int, ...]) -> Array:
    places = np.indices(shape).reshape(len(shape), -1)
    squared_distance = np.sum((places[:, :, None] - places[:, None]) ** 2, axis=0)
    kernels = np.exp(-0.5 * squared_distance / _lengths(shape)[:, None, None] ** 2)
    kernels[0] = 1
    return np.asarray(np.where(kernels > 1e-30, kernels, 0))  # subnormal numbers are slow


def _grams(seen: _Seen, white: Array) -> Array:
    return np.concatenate([((seen.a * white) @ seen.a.conj().T)[None], seen.grams])


def _innovation(seen: _Seen, y: Array, mean: Array) -> tuple[Array, Array]:
    """In the reduced rows, and the part of y that those leave out."""
    inside = y if seen.axes is None else y @ seen.axes.conj()
    return inside - seen.a @ mean, y[:0] if seen.axes is None else y - seen.axes @ inside


def _first_scales(grams: Array, error: Array, outside: Array, readings: Readings) -> tuple[Array, float]:
    """θ and the noise's variance."""
    size = max(energy(error), QUIETEST * energy(readings.y), 1e-290)
    is_stated, spare = not math.isnan(readings.stated_noise), len(readings.y) - len(error)
    noise = readings.stated_noise if is_stated else _FIRST_NOISE * size / len(readings.y)
    scales = np.full(len(grams), size / (np.trace(grams.sum(axis=0)).real + 1e-300))
    identity = np.eye(len(error))
    for _ in range(_FIRST_ITERATIONS):
        scales, misfit, freedom = _mackay(scales, grams, noise * identity, error)
        if not is_stated:
            misfit, freedom = noise**2 * misfit + energy(outside), noise * freedom + spare
            noise = max((misfit + _INDIFFERENCE * noise) / (freedom + _INDIFFERENCE), QUIETEST * readings.power)
    return scales, noise


def _mackay(scales: Array, grams: Array, rest: Array, error: Array) -> tuple[Array, float, float]:
    """One step towards the likeliest scales s, for an error of covariance C = rest + Σ s_j G_j.

    Also gives |C⁻¹ e|² and the trace of C⁻¹, which do the same for the noise.
    """
    white = whitener(rest + np.tensordot(scales, grams, 1))
    precision = white.conj().T @ white
    weighted = precision @ error
    fitted = scales * ((grams @ weighted) @ weighted.conj()).real
    freedom = scales * (grams.reshape(len(grams), -1) @ precision.conj().ravel()).real
    scales = scales * (fitted + _INDIFFERENCE) / (freedom + _INDIFFERENCE)
    return np.maximum(scales, _FAINTEST * scales.max()), energy(weighted), float(np.trace(precision).real)
