"""Numbers that loggers write where they have no reading, such as -999."""

import re

import numpy as np

from sparsestream._model.arrays import Array

_NINES = re.compile(r"-?99+(\.9+)?")
_FEWEST = 3  # times that any other number must appear


def find_sentinels(readings: Array) -> tuple[Array, set[float]]:
    """For (rows, columns): a mask of the sentinels, and other numbers that may be some.

    A sentinel lies further from the rest of its column than that rest is wide. One of nines is sure. Any other is only
    suspect, as a real reading can stand apart too.
    """
    sure, suspect = np.zeros(readings.shape, bool), set()
    for column, values in enumerate(readings.T):
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        ends = {*distinct[:2].tolist(), *distinct[-2:].tolist()}
        nines = [value for value in ends if _NINES.fullmatch(f"{value:.9g}")]
        rest = np.setdiff1d(distinct, nines)
        apart = [value for value in nines if (_stands_apart(value, rest) if len(rest) > 1 else value <= -999)]
        sure[:, column] = np.isin(values, apart)
        if len(rest) > _FEWEST:
            for value, others in (rest[0], rest[1:]), (rest[-1], rest[:-1]):
                if value and counts[distinct == value] >= _FEWEST and _stands_apart(value, others):
                    suspect.add(float(value))
    return sure, suspect


def _stands_apart(value: float, ordered: Array) -> bool:
    return bool(max(ordered[0] - value, value - ordered[-1]) > ordered[-1] - ordered[0])
