"""A few lone pixels on black, placed anew in each frame, as the lasso has it: `FreshSupport`, for a picture."""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.base import Readings
from sparsestream._filters.models.fresh_support import FreshSupport
from sparsestream._filters.models.pictures.base import Challenger, Look
from sparsestream._filters.models.pictures.step import like
from sparsestream._filters.problem import Problem
from sparsestream._model.arrays import Array
from sparsestream._operators.mixed import Mixed
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy

_MOST_LIT = 0.25  # of the number of readings: the pixels that may hold the guide's energy, as (Σ|x|)² / Σ|x|²
_MOST_PRODUCTS = 2e8  # multiplications in an iteration


class State(NamedTuple):
    """It keeps nothing."""


class LonePixels(Challenger[State]):
    name = "lone-pixels"

    def __init__(self, problem: Problem) -> None:
        self._model = FreshSupport(problem)

    def suits(self, scan: Scan, guide: Array | None) -> bool:
        if guide is None or not isinstance(scan, Mixed) or scan.matrix is None or scan.is_orthogonal:
            return False
        count = len(scan.present)
        return count**2 * guide.size <= _MOST_PRODUCTS and np.abs(guide).sum() ** 2 < _MOST_LIT * count * energy(guide)

    def update(self, state: State | None, look: Look) -> State:
        return State()

    def picture(self, state: State, look: Look, guide: Array) -> Array:
        scan = look.scan
        assert isinstance(scan, Mixed)
        a = scan.matrix
        assert a is not None
        y, noise = scan.raw(look.readings).astype(a.dtype), look.stated.noise * scan.scale**2
        readings = Readings(a, y, np.arange(len(y)), np.ones(len(y)), 1 / a.column_gain, noise, 1, False)
        prior, noise = self._model.start((readings,), None)
        return like(guide, self._model.update(prior, readings, noise).state.mean.reshape(guide.shape))

    def rescaled(self, state: State, size: float) -> State:
        return state
