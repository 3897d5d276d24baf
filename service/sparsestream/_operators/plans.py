"""Sampling plans: which patterns or k-space lines to take in each frame.

Coarse detail holds most of a picture and of its change, so a quarter of each frame goes to the coarsest rows. The rest
are drawn by a density that falls with frequency, favouring rows that are overdue so that none is neglected.
"""

from collections.abc import Iterator
from typing import get_args

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_session
from sparsestream._model.spec import OrderName
from sparsestream._operators import hadamard, sinusoid
from sparsestream._operators.hadamard import checked_sides
from sparsestream._operators.mri import fourier
from sparsestream._operators.walsh import natural_indices


def line_plan(height: int, lines: int, *, seed: int = 0) -> Iterator[Array]:
    """Endless `rows` for the `fourier` operator: `lines` of the `height` phase-encode lines in each frame.

    Args:
        height: The picture's number of rows, H. The centre of k-space is line H // 2.
        lines: How many to take in each frame.
        seed: The same seed gives the same plan.

    Example:
        >>> next(line_plan(64, 16)).shape
        (16,)
    """
    return _plan(1 / fourier.fineness(height), "lines", lines, seed)


def pattern_plan(
    shape: tuple[int, int], patterns: int, *, order: OrderName = "natural", seed: int = 0
) -> Iterator[Array]:
    """Endless `rows` for the `hadamard` operator with this `order`: `patterns` of them in each frame.

    Args:
        shape: The picture's (H, W), each a power of two.
        patterns: How many to show in each frame.
        order: The operator's `order`, in which the rows are counted.
        seed: The same seed gives the same plan.

    Example:
        >>> next(pattern_plan((32, 32), 100)).shape
        (100,)
    """
    pieces = hadamard.fineness(checked_sides(shape))
    if order not in get_args(OrderName):
        raise bad_session("order", " or ".join(get_args(OrderName)), order)
    return _plan(1 / pieces[natural_indices(shape, order)], "patterns", patterns, seed)


def sinusoid_plan(shape: tuple[int, int], rows: int, *, seed: int = 0) -> Iterator[Array]:
    """Endless `rows` for the `sinusoid` operator, so many in each frame. Of two mirrored frequencies it takes one.

    Example:
        >>> next(sinusoid_plan((24, 32), 40)).shape
        (40,)
    """
    half = sinusoid.unmirrored(shape)
    return (half[each] for each in _plan(1 / sinusoid.fineness(shape)[half], "rows", rows, seed))


def _plan(density: Array, field: str, count: int, seed: int) -> Iterator[Array]:
    if not 1 <= count <= len(density):
        raise bad_session(field, f"from 1 to {len(density)}", count)
    always = np.argsort(-density, kind="stable")[: count // 4]

    def draws() -> Iterator[Array]:
        random = np.random.default_rng(seed)
        due = random.random(len(density)) / density  # when each row next wants to be read
        while True:
            due[always] = -np.inf
            rows = np.sort(np.argpartition(due, count - 1)[:count])
            due[rows] = due[rows].max() + random.uniform(0.5, 1.5, count) / density[rows]
            yield rows

    return draws()
