"""The true support of each frame, from a mask or from indices."""

from collections.abc import Callable

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request


def supports(given: Array, frames: int, size: int, time_last: bool, first_index: Callable[[], int]) -> list[Array]:
    """Of `size` coefficients. Rows of indices may be padded with NaN, or with a number below the first index."""
    is_mask = given.dtype == bool or (given.size % size == 0 and bool(np.isin(given, (0, 1)).all()))
    is_column = given.shape == ((1, frames) if time_last else (frames, 1))
    if given.size == size if is_mask else np.squeeze(given).ndim <= 1 and not is_column:
        rows = given.reshape(1, -1)
    else:
        is_last = given.shape[-1] == frames and (time_last or len(given) != frames)
        rows = np.moveaxis(given, -1, 0) if is_last else given
    expected = f"a mask of {size:,} coefficients or their indices, for all frames or for each of {frames:,}"
    if len(rows) not in (1, frames) or (rows[0].size != size if is_mask else rows.ndim != 2 or rows.dtype.kind == "c"):
        raise bad_request("support", expected, f"shape {given.shape}")
    if is_mask:
        return [np.flatnonzero(row) for row in rows] * (frames // len(rows))
    found = [row[row >= 0] for row in rows.astype(float) - first_index()]
    if any((row % 1).any() or (row >= size).any() or len(set(row)) < len(row) for row in found):
        raise bad_request("support", expected, "numbers that repeat, or are no such indices", "See --first-index")
    return [row.astype(int) for row in found] * (frames // len(rows))
