"""Readings so wild that they would swamp the others' digits, as a loose plug or an overflow gives."""

from collections.abc import Callable

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import Matrix

_WILDEST = 100.0  # times the size that nine in ten of a frame's readings stay under
_UNFORESEEN = 10.0  # times its prediction
NO_ROWS = np.empty(0, np.intp)


def wild_readings(a: Matrix, y: Array) -> tuple[Array, float]:
    """Their places, and the size that they are past."""
    if not has_a_peak(y):
        return NO_ROWS, np.inf
    size = np.abs(y)
    # Under a sparse matrix or a blur, one true coefficient may make only a few readings large.
    place = max(int(0.9 * (len(y) - 1)), len(y) - max(a.narrowest_column, 2))
    limit = _WILDEST * float(np.sort(size)[place])
    return np.flatnonzero((size > limit) & (limit > 0) & a.checked_rows), limit


def without_overflow(measurement: Measurement, last_mean: Callable[[], Array]) -> tuple[Measurement, Array]:
    """For a filter with no referee: without the wild readings that it did not foresee, and their rows."""
    y, a = measurement.y, measurement.a
    if not (isinstance(a, Matrix) and y.size and len(wild := wild_readings(a, y)[0])):
        return measurement, NO_ROWS
    wild = wild[np.abs(y[wild]) > _UNFORESEEN * np.abs(a.matrix[wild] @ last_mean())]
    return measurement.only(np.delete(np.arange(len(y)), wild)), wild if measurement.rows is None else measurement.rows[
        wild
    ]


@kernel
def has_a_peak(y: Array) -> bool:
    """A quick test that nearly every frame fails, and none with a wild reading."""
    largest = total = 0.0
    for reading in y:
        size = np.sqrt(abs2(reading))
        largest = max(largest, size)
        total += size
    return largest * len(y) > 6 * total
