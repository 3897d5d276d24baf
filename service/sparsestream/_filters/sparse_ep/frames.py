"""A frame as both accounts of the signal see it, and the last few frames, which a search looks at together."""

from typing import NamedTuple, TypeAlias

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import Matrix
from sparsestream._operators.outliers import wild_readings
from sparsestream._solvers.linalg import energy

LENGTH = 8
_MOST_NUMBERS = 2**22  # in matrices other than the newest frame's
_MOST_VIEWS = 3
_MOST_STACKED = 96  # measurements


class View(NamedTuple):
    a: Matrix
    y: Array


class Frame(NamedTuple):
    a: Matrix
    y: Array
    steps: float
    """Frames since the one before it."""
    log_evidence: float = -np.inf
    """How well the spike and slab predicted it."""
    reweighting: Array | None = None
    """If the frame before it had the same matrix but for the rows' weights: each row over what it was then."""

    @property
    def is_repeat(self) -> bool:
        return self.reweighting is not None


Window: TypeAlias = tuple[Frame, ...]


def to_frame(measurement: Measurement, levels: Array | None, steps: float) -> Frame:
    """Rows are weighted so that all have the same noise.

    A wild reading is cut down to a size that is still plainly wrong, but no longer swamps the others' digits.
    """
    a = measurement.a if isinstance(measurement.a, Matrix) else measurement.a.as_matrix
    y = measurement.y
    if levels is not None:
        a, y = a.weighted(levels**-0.5), y * levels**-0.5
    wild, limit = wild_readings(a, y)
    if len(wild):
        y = y.copy()
        y[wild] *= limit / np.abs(y[wild])
    return Frame(a, y, steps)


def remember(window: Window, newest: Frame) -> Window:
    window = (*window[1 - LENGTH :], newest)
    while (
        window[0].a is not newest.a
        and sum(past.a.matrix.size for past in window if past.a is not newest.a) > _MOST_NUMBERS
    ):
        window = window[1:]
    return window


def is_same(first: Matrix, second: Matrix) -> bool:
    return first is second or np.array_equal(first.matrix, second.matrix)


def reweighting_of(now: Matrix, before: Matrix) -> Array | None:
    """Each row over what it was, or None if the matrices differ in more than their rows' weights."""
    if now.shape != before.shape:
        return None
    first, former = now.matrix[0], before.matrix[0]
    if abs(np.vdot(first, former)) ** 2 < 0.99 * energy(first) * energy(former):  # one row rules most out, quickly
        return None
    ratio = np.linalg.norm(now.matrix, axis=1) / (np.linalg.norm(before.matrix, axis=1) + 1e-300)
    return ratio if np.allclose(now.matrix, ratio[:, None] * before.matrix, rtol=1e-9, atol=0) else None


def views_of(window: Window, stack: bool) -> list[View]:
    """The window as independent views of one support.

    Under one matrix, frames are nearly alike; their principal components are not, and have the same noise. Under
    several, each frame is a view, or with `stack`, which suits a slow signal, small frames are one view together.
    """
    newest = window[-1].a
    if all(is_same(past.a, newest) for past in window):
        frames = np.array([past.y for past in window])
        mixes, strengths, _ = np.linalg.svd(frames, full_matrices=False)
        distinct = strengths[:_MOST_VIEWS] > 1e-7 * strengths[0]
        return [View(newest, y) for y in mixes[:, : len(distinct)][:, distinct].conj().T @ frames]
    small = window[-(_MOST_STACKED // len(window[-1].y)) :]
    if stack and 2 * len(window[-1].y) <= _MOST_STACKED:
        a = Matrix(np.concatenate([past.a.matrix for past in small]))
        return [View(a, np.concatenate([past.y for past in small]))]
    return [View(past.a, past.y) for past in window[-_MOST_VIEWS:]]
