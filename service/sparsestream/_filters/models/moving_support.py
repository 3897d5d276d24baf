"""Sources that move to like columns, as under a blur or across an antenna array.

    y_t ~ N(A c_{t-1}, s A diag(γ) Aᴴ + σ² I),    γ the squares of c_{t-1}, spread over the columns like theirs.

That prediction gives the evidence, with the scale s learnt. The estimate is `FreshSupport`'s, from a search that starts
at γ. A model whose support stays put can predict such frames as well, by values that cancel, but is then far off.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.models import fresh_support
from sparsestream._filters.models.base import Account, MatrixModel, Readings, Window
from sparsestream._filters.models.fresh_support import FreshSupport
from sparsestream._filters.problem import Problem
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.cavities import cavity_solver
from sparsestream._solvers.linalg import log_weight

_REACH = 5  # the power of the squared correlation between columns. The higher, the shorter a move
_SCALES = (1 / 3, 1, 3)  # times the last s, from which the evidence chooses
_FIRST_SCALE = 0.1
_SLIGHTEST = 1e-3  # of a source's largest share, below which a column gets none
_LEAP_COST = 5.0  # nats, for a frame that has nothing to do with the last


class State(NamedTuple):
    sources: fresh_support.State
    scale: float = _FIRST_SCALE


class MovingSupport(MatrixModel[State]):
    name = "moving-support"
    handicap = FreshSupport.handicap

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._fresh = FreshSupport(problem)

    def suits(self, readings: Readings) -> bool:
        return readings.a.has_like_columns and self._fresh.suits(readings)

    def start(self, window: Window, mean: Array | None) -> tuple[State, float]:
        sources, noise = self._fresh.start(window, mean)
        return State(sources), noise

    def predict(self, state: State, steps: float) -> State:
        return state._replace(sources=self._fresh.predict(state.sources, steps))

    def update(self, state: State, readings: Readings, noise: float) -> Account:
        a, last = readings.a, state.sources.mean
        if not len(on := np.flatnonzero(last)):
            account = self._fresh.update(state.sources, readings, noise)
            return account._replace(state=State(account.state))
        shares = a.likeness(on) ** _REACH
        shares *= shares > _SLIGHTEST
        shares /= shares.sum(axis=1, keepdims=True) + 1e-300
        sizes = np.abs(last[on]) * np.sqrt(a.column_energy[on])
        account = self._fresh.fitted(readings, noise, sizes @ shares)

        spread = sizes**2 @ shares
        near = np.flatnonzero(spread)
        solve = cavity_solver(Matrix(a.with_unit_columns.columns(near)), readings.y - a.forward(last))
        cost, scale = min(
            (solve(np.zeros(len(near), last.dtype), scale * spread[near], noise).cost, scale)
            for scale in np.clip(state.scale * np.array(_SCALES), 1e-9, 10).tolist()
        )
        predicted = -log_weight(last.dtype) * cost - math.log(len(_SCALES))
        log_evidence = max(predicted, account.log_evidence - _LEAP_COST)
        return account._replace(state=State(account.state, scale), log_evidence=log_evidence)

    def evidence_alone(self, state: State, readings: Readings, noise: float) -> float:
        return self._fresh.evidence_alone(state.sources, readings, noise)

    def belief(self, state: State) -> Belief:
        return self._fresh.belief(state.sources)

    def variances(self, state: State, unit: Array) -> tuple[Array, Array]:
        return self._fresh.variances(state.sources, unit)

    def learnt(self, state: State) -> dict[str, Any]:
        return self._fresh.learnt(state.sources) | {"relative_step": math.sqrt(state.scale)}
