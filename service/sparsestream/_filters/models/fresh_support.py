"""A support that starts afresh in each frame, as the lasso has it: for sources that hop, slide or come and go.

    y_t = A_t c_t + v_t,    c_t independent of the past, with S of its N entries not zero.

The estimate minimises |y − A c|² / σ² + (2κ / p) Σ |c_i ‖a_i‖ / σ|^p. With p = 1 that is the lasso, and a smaller p
shrinks the large entries less. It is found by iteratively reweighted least squares (FOCUSS, after Gorodnitsky and Rao),
which unlike expectation propagation also settles under like columns, as of a blur or an antenna array. The evidence is
that of a Gaussian on the support that it finds, less the nats that it takes to name that support.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.models.base import QUIETEST, SPARSE_HANDICAP, Account, MatrixModel, Readings, Window
from sparsestream._filters.models.confusion import confusion_of
from sparsestream._model.arrays import Array
from sparsestream._solvers.cavities import Narrow
from sparsestream._solvers.linalg import energy, log_binomial, log_weight, ridge_fit

# Set on simulated blurs and arrays. Sizes are in deviations of the noise, for unit columns.
_POWER = 0.6  # p
_WEIGHT = 1.5  # κ
_LIVE = 0.5  # a coefficient that ends above this is on
_DEAD = 1e-3  # and one that falls below this leaves the iteration
_ITERATIONS = 16
_GUIDED_ITERATIONS = 6
_FIRST_NOISE = 0.01  # of the readings' power
_MOST_PRODUCTS = 2e8  # multiplications in an iteration


class State(NamedTuple):
    mean: Array
    variance: Array
    size: Array
    """What each coefficient's square is likely to be, once the support has changed."""
    log_evidence: float = 0.0
    is_stale: bool = False


class FreshSupport(MatrixModel[State]):
    name = "fresh-support"
    handicap = SPARSE_HANDICAP

    def suits(self, readings: Readings) -> bool:
        m, n = readings.a.shape
        return not self.problem.has_stated_dynamics and m * n * min(m, n) <= _MOST_PRODUCTS

    def start(self, window: Window, mean: Array | None) -> tuple[State, float]:
        readings, nothing = window[0], np.zeros(self.problem.size)
        noise = readings.stated_noise
        if math.isnan(noise):
            noise = self._focuss(readings, _FIRST_NOISE * readings.power + 1e-290, None, learns_noise=True)[1]
        return State(nothing.astype(readings.y.dtype), nothing, nothing), noise

    def predict(self, state: State, steps: float) -> State:
        return state._replace(is_stale=True)

    def update(self, state: State, readings: Readings, noise: float) -> Account:
        return self.fitted(readings, noise, None)

    def fitted(self, readings: Readings, noise: float, guess: Array | None) -> Account:
        """`guess` is of each coefficient's magnitude, for unit columns."""
        a, y, n = readings.a, readings.y, self.problem.size
        values, _ = self._focuss(readings, noise, guess)
        on = np.flatnonzero(np.abs(values) > _LIVE * math.sqrt(noise))
        squares = np.abs(values[on]) ** 2 + noise
        fit = Narrow(a.with_unit_columns.columns(on), y)(np.zeros(len(on), y.dtype), squares, noise)
        log_evidence = -log_weight(y.dtype) * fit.cost - log_binomial(n, len(on))
        variance = np.full(n, noise / n)
        variance[on] = 1 / (1 / fit.variance + 1 / squares)
        mean = np.zeros_like(values)
        mean[on] = values[on]
        gain = a.column_gain
        size = np.full(n, energy(mean) / n) / gain
        posterior = State(mean / np.sqrt(gain), variance / gain, size, log_evidence)
        if a.has_like_columns and (confusion := confusion_of(a, posterior.mean, noise)):
            posterior = posterior._replace(
                variance=posterior.variance + confusion.variance + np.abs(confusion.shift) ** 2
            )
        return Account.of_fit(posterior, y - a.with_unit_columns.forward(mean), fit.freedom, noise, log_evidence)

    def evidence_alone(self, state: State, readings: Readings, noise: float) -> float:
        return state.log_evidence

    def belief(self, state: State) -> Belief:
        """Between frames it keeps its last estimate, and doubts all of it."""
        variance = state.variance + state.size + np.abs(state.mean) ** 2 if state.is_stale else state.variance
        return Belief(state.mean, np.flatnonzero(state.mean), variance)

    def variances(self, state: State, unit: Array) -> tuple[Array, Array]:
        size = state.size * len(unit) / max(np.count_nonzero(state.mean), 1) + state.variance
        return size, size

    def learnt(self, state: State) -> dict[str, Any]:
        return {"support_size": int(np.count_nonzero(state.mean))}

    def _focuss(
        self, readings: Readings, noise: float, guess: Array | None, learns_noise: bool = False
    ) -> tuple[Array, float]:
        """The coefficients of the unit columns, and the noise."""
        a, y, sign = readings.a.with_unit_columns, readings.y, self.problem.sign
        size = (np.abs(a.adjoint(y)) / 8 if guess is None else guess) + 0.1 * math.sqrt(noise)
        values = np.zeros(len(size), y.dtype)
        for iteration in range(_ITERATIONS * (1 + learns_noise) if guess is None else _GUIDED_ITERATIONS):
            live = np.flatnonzero(size > _DEAD * math.sqrt(noise))
            variance = size[live] ** (2 - _POWER) * noise ** (_POWER / 2) / _WEIGHT
            values = np.zeros_like(values)
            values[live], freedom = ridge_fit(a.columns(live), y, variance, max(noise, 1e-12 * readings.power))
            size = np.maximum(sign * values.real, 0.02 * size) if sign else np.abs(values)
            if learns_noise and iteration > 2:
                seen = energy(y - a.forward(values)) / max(freedom, 1e-9)
                noise = max(min(seen, 2 * noise), noise / 2, QUIETEST * readings.power)
        return values, noise
