"""Splits a large network into runs of nodes that each get a full covariance, so that the cost stays linear."""

import math

import numpy as np

from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._model.arrays import Array


class Neighbourhoods:
    """Where there are several, each has one more entry, for the mean of the whole field, which ties them together."""

    def __init__(self, nodes: int, whole: int = h.WHOLE) -> None:
        count, size = self.shape(nodes, whole)
        self.is_split = count > 1
        self._nodes = nodes
        self._members = (np.arange(count * size) % nodes).reshape(count, size)  # the last is filled up with the first

    @staticmethod
    def shape(nodes: int, whole: int) -> tuple[int, int]:
        """How many there are, and the nodes in each. They shrink as the network grows."""
        count = math.ceil(nodes / max(whole * (whole / nodes) ** (2 / 3), h.SMALLEST))
        return count, math.ceil(nodes / count)

    def split(self, values: Array, field: float | None = None) -> Array:
        """A row for each neighbourhood. `field` is by default the mean of the values."""
        if not self.is_split:
            return values[None]
        whole = np.full((len(self._members), 1), values.mean() if field is None else field)
        return np.hstack([values[self._members], whole])

    def joined(self, values: Array) -> Array:
        return values[:, :-1].ravel()[: self._nodes] if self.is_split else values[0]

    def blocks(self, matrix: Array) -> Array:
        """The part of a matrix over all nodes that lies within each neighbourhood."""
        within = matrix[self._members[:, :, None], self._members[:, None]]
        return np.pad(within, [(0, 0), (0, self.is_split), (0, self.is_split)])
