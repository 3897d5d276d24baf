"""Splits a large network into runs of nodes that each get a full covariance, so that the cost stays linear."""

import math

import numpy as np

from sparsestream._filters.models.sensors.base import Reports
from sparsestream._model.arrays import Array

_SMALLEST = 2  # nodes


class Neighbourhoods:
    """Where there are several, each has one more entry, for the mean of the whole field, which ties them together."""

    def __init__(self, nodes: int, whole: int) -> None:
        """Up to `whole` nodes are one neighbourhood. Past that they shrink as the network grows."""
        count = math.ceil(nodes / max(whole * (whole / nodes) ** (2 / 3), _SMALLEST))
        self._nodes, self._size, self._is_split = nodes, math.ceil(nodes / count), count > 1
        self.shape = count, self._size + self._is_split

    def split(self, values: Array, field: float | None = None) -> Array:
        """A row for each neighbourhood, of which the last is filled up with the first nodes.

        `field` is by default the mean of the values.
        """
        if not self._is_split:
            return values[None]
        rows = np.empty(self.shape, values.dtype)
        rows[:, :-1], rows[:, -1] = (
            np.resize(values, (len(rows), self._size)),
            values.mean() if field is None else field,
        )
        return rows

    def readings(self, reports: Reports) -> Array:
        return self.split(reports.z, reports.field if self._is_split else None)

    def joined(self, values: Array) -> Array:
        return values[:, :-1].ravel()[: self._nodes] if self._is_split else values[0]

    def blocks(self, matrix: Array) -> Array:
        """The part of a matrix over all nodes that lies within each neighbourhood."""
        members = self.split(np.arange(self._nodes), 0)[:, : self._size]
        return np.pad(matrix[members[:, :, None], members[:, None]], [(0, 0), *[(0, self._is_split)] * 2])
