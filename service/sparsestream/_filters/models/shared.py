"""Any model, with one more unknown that a whole frame shares: an offset in every reading, or a gain on the signal."""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.belief import Belief, marginal_variance, widened
from sparsestream._filters.models.base import QUIETEST, Account, MatrixModel, Readings, Window
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import LinearMap, Matrix
from sparsestream._solvers.linalg import energy, log_weight

_HANDICAP = 15.0  # nats: a flat signal or a step can often pass for either, and is then the likelier cause
_FEWEST = 3  # readings in a frame, of which the shared unknown takes up one
_FIRST_SWING = 0.1  # the deviation of the gain's step, until some are seen
_SWING_MEMORY = 0.9
_WIDEST_SWING = 10.0  # the factor by which the gain may change in a frame


class OffsetState(NamedTuple):
    inner: Any
    offset: complex = 0.0
    """In the newest frame."""


class WithOffset(MatrixModel[OffsetState]):
    """y_t = A_t c_t + b_t + v_t. The offset b_t is drawn anew for each frame, about as large as a reading.

    A reflection takes the offset's direction to the first reading, and leaves the others almost as they were. The
    inner model sees those others.
    """

    def __init__(self, inner: MatrixModel[Any]) -> None:
        super().__init__(inner.problem)
        self._inner = inner
        self.name, self.handicap = f"{inner.name} with offset", inner.handicap + _HANDICAP
        self.can_refit = inner.can_refit

    def suits(self, readings: Readings) -> bool:
        return len(readings.y) >= _FEWEST and (rest := _without_offset(readings)).a.gain > 0 and self._inner.suits(rest)

    def start(self, window: Window, mean: Array | None) -> tuple[OffsetState, float]:
        inner, noise = self._inner.start(tuple(map(_without_offset, window)), mean)
        return OffsetState(inner), noise

    def predict(self, state: OffsetState, steps: float) -> OffsetState:
        return state._replace(inner=self._inner.predict(state.inner, steps))

    def update(self, state: OffsetState, readings: Readings, noise: float) -> Account:
        return self._completed(self._inner.update(state.inner, _without_offset(readings), noise), readings)

    def refit(self, state: OffsetState, readings: Readings, noise: float) -> Account:
        return self._completed(self._inner.refit(state.inner, _without_offset(readings), noise), readings)

    def evidence_alone(self, state: OffsetState, readings: Readings, noise: float) -> float | None:
        rest = self._inner.evidence_alone(state.inner, _without_offset(readings), noise)
        return None if rest is None else rest + _offset_evidence(readings)

    def belief(self, state: OffsetState) -> Belief:
        return self._inner.belief(state.inner)

    def variances(self, state: OffsetState, unit: Array) -> tuple[Array, Array]:
        return self._inner.variances(state.inner, unit)

    def learnt(self, state: OffsetState) -> dict[str, Any]:
        return self._inner.learnt(state.inner) | {"offset": np.asarray(state.offset)}

    def expected(self, state: OffsetState, a: LinearMap, weights: Array) -> Array:
        return np.asarray(self._inner.expected(state.inner, a, weights) + state.offset * weights)

    def _completed(self, account: Account, readings: Readings) -> Account:
        weights = readings.weights
        left = readings.y - self._inner.expected(account.state, readings.a, weights)
        return Account(
            state=OffsetState(account.state, (weights @ left / energy(weights)).item()),
            residual=_reflected(np.r_[0, account.residual], weights),
            variance=np.r_[account.variance.mean(), account.variance],
            log_evidence=account.log_evidence + _offset_evidence(readings),
        )


def _reflected(values: Array, weights: Array) -> Array:
    """By Householder's reflection of `weights` onto the first axis. It is its own inverse."""
    normal = weights / np.linalg.norm(weights)
    normal[0] += 1
    return np.asarray(values - np.multiply.outer(normal, normal @ values) / normal[0])


def _without_offset(readings: Readings) -> Readings:
    weights = readings.weights
    a = readings.a.derived(weights.tobytes(), lambda: Matrix(_reflected(readings.a.matrix, weights)[1:]))
    return readings._replace(a=a, y=_reflected(readings.y, weights)[1:], rows=readings.rows[1:], weights=weights[1:])


def _offset_evidence(readings: Readings) -> float:
    return -log_weight(readings.y.dtype) * (math.log(energy(readings.y) + 1e-290) + 1)


class GainState(NamedTuple):
    inner: Any
    gain: float = 1.0
    swing: float = _FIRST_SWING**2
    """The variance of the gain's relative step."""
    doubt: float = 0.0
    """The gain's own relative variance."""


class WithGain(MatrixModel[GainState]):
    """c_t = g_t c′_t, where c′ follows the inner model and the gain g walks, as under a lamp that wavers.

    Each step of g is fitted to the frame by least squares against the inner model's prediction, before its update.
    """

    def __init__(self, inner: MatrixModel[Any]) -> None:
        super().__init__(inner.problem)
        self._inner = inner
        self.name, self.handicap = f"{inner.name} with gain", inner.handicap + _HANDICAP

    def suits(self, readings: Readings) -> bool:
        return len(readings.y) >= _FEWEST and not self.problem.has_stated_dynamics and self._inner.suits(readings)

    def start(self, window: Window, mean: Array | None) -> tuple[GainState, float]:
        inner, noise = self._inner.start(window, mean)
        return GainState(inner), noise

    def predict(self, state: GainState, steps: float) -> GainState:
        return state._replace(
            inner=self._inner.predict(state.inner, steps), doubt=min(state.doubt + steps * state.swing, 1)
        )

    def update(self, state: GainState, readings: Readings, noise: float) -> Account:
        y, w = readings.y, log_weight(readings.y.dtype)
        predicted = self.expected(state, readings.a, readings.weights)
        step, cost = 0.0, 0.0
        if state.doubt and (size := energy(predicted)) > QUIETEST * energy(y):
            seen = np.vdot(predicted, y).real / size - 1
            blur = max(energy(y - (1 + seen) * predicted) / (len(y) - 1), noise) / size / (2 * w)
            share = state.doubt / (state.doubt + blur)
            step = min(max(share * seen, 1 / _WIDEST_SWING - 1), _WIDEST_SWING - 1)
            cost = (math.log1p(state.doubt / blur) + step**2 / state.doubt) / 2
            swing = _SWING_MEMORY * state.swing + (1 - _SWING_MEMORY) * (step**2 + share * blur)
            state = state._replace(swing=max(swing, QUIETEST))
        gain = state.gain * (1 + step)
        inner = self._inner.update(state.inner, readings._replace(y=y / gain), noise / gain**2)
        return Account(
            state=GainState(inner.state, gain, state.swing),
            residual=gain * inner.residual,
            variance=gain**2 * inner.variance,
            log_evidence=inner.log_evidence - 2 * w * len(y) * math.log(gain) - cost,
        )

    def belief(self, state: GainState) -> Belief:
        belief = self._inner.belief(state.inner)
        if state.doubt:
            belief = Belief(
                belief.mean, belief.support, marginal_variance(belief) + state.doubt * np.abs(belief.mean) ** 2
            )
        return widened(belief._replace(mean=state.gain * belief.mean), state.gain**2)

    def mean(self, state: GainState) -> Array:
        return state.gain * self._inner.mean(state.inner)

    def variances(self, state: GainState, unit: Array) -> tuple[Array, Array]:
        process, initial = self._inner.variances(state.inner, unit)
        return state.gain**2 * (process + state.swing * initial), state.gain**2 * initial

    def learnt(self, state: GainState) -> dict[str, Any]:
        return self._inner.learnt(state.inner) | {"gain": state.gain, "gain_step_std": math.sqrt(state.swing)}
