"""Linear maps from N coefficients to one frame's M measurements."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.linalg

from sparsestream._model.arrays import Array

SMALL = 2**20
"""The most entries of a matrix that is made an array unasked."""
_WEAKEST_COLUMN = 1e-8  # of the median energy
_FEWEST_TO_CHECK = 8  # readings
_MOST_DERIVED = 5
_CLIFF = 1e-3, 1e-6  # of a row's norm. Rows that add less than the second, when all others add the first, are dependent
_NEARLY = 0.01  # the share of A Aᴴ that may lie off a multiple of the identity

Derived = TypeVar("Derived")


class LinearMap(ABC):
    """A, with y = A c. A subclass gives the products; the rest follows from them."""

    can_drop_rows = False

    def __init__(self, rows: int, size: int, dtype: np.dtype) -> None:
        self.shape = (rows, size)
        self.dtype = dtype

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """A x"""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Aᴴ y"""

    @property
    def is_small(self) -> bool:
        """Whether a solver may ask for `matrix`, rather than make do with products."""
        return self.shape[0] * self.shape[1] <= SMALL

    def columns(self, indices: Array) -> Array:
        """A[:, indices]"""
        return self.matrix.take(indices, axis=1)

    def only(self, kept: Array) -> "LinearMap":
        """The rows with these indices, if it `can_drop_rows`."""
        raise NotImplementedError

    def weighted(self, weights: Array) -> "LinearMap":
        """With each row times its weight, for the maps of an operator that `weighs_rows`."""
        raise NotImplementedError

    @cached_property
    def matrix(self) -> Array:
        """A as an array of shape (M, N). It is made when first asked for."""
        matrix = np.empty(self.shape, self.dtype)
        for i, row in enumerate(matrix):
            row[:] = self.adjoint(np.eye(1, len(matrix), i, self.dtype)[0]).conj()
        return matrix

    @cached_property
    def as_matrix(self) -> "Matrix":
        return Matrix(self.matrix)

    @cached_property
    def transposed(self) -> Array:
        """The columns, each contiguous in memory."""
        return np.ascontiguousarray(self.matrix.T)

    @cached_property
    def gram_columns(self) -> Array:
        """The columns of AᴴA, each contiguous in memory."""
        return np.asarray(self.transposed @ self.matrix.conj())

    @cached_property
    def column_energy(self) -> Array:
        """The squared norm of each column."""
        energy: Array = np.einsum("ij,ij->j", self.matrix.conj(), self.matrix).real.copy()
        return energy

    @cached_property
    def gain(self) -> float:
        """The mean squared norm of a column: noise / gain is the variance of a lone coefficient's fit."""
        return float(self.column_energy.mean())

    @property
    def column_gain(self) -> Array | float:
        """`gain` for each column, where they may differ. A threshold made from it is free of the columns' units."""
        return self.gain

    @cached_property
    def digest(self) -> int:
        """The same for two maps only if they measure the same."""
        return zlib.crc32(self.forward(np.cos(np.arange(self.shape[1], dtype=self.dtype) ** 2)).tobytes())

    @cached_property
    def row_gain(self) -> float | None:
        """The squared norm of each row, if a random probe shows them all to be alike in it, and orthogonal."""
        probe = np.random.default_rng(0).standard_normal(self.shape[0]).astype(self.dtype)
        image = self.forward(self.adjoint(probe))
        gain = float(np.vdot(probe, image).real / np.vdot(probe, probe).real)
        return gain if np.linalg.norm(image - gain * probe) < _NEARLY * np.linalg.norm(image) else None

    @cached_property
    def row_spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of A Aᴴ."""
        gains, axes = np.linalg.eigh(self.matrix @ self.matrix.conj().T)
        return np.maximum(gains, 0), axes


class Matrix(LinearMap):
    """A map held as an array."""

    is_small = True
    can_drop_rows = True

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix.shape[0], matrix.shape[1], matrix.dtype)
        self.matrix = np.ascontiguousarray(matrix)
        self._derived: dict[Hashable, Any] = {}

    def forward(self, x: Array) -> Array:
        return np.asarray(self.matrix.dot(x))

    def adjoint(self, y: Array) -> Array:
        return np.asarray(y.conj().dot(self.matrix)).conj()

    @property
    def as_matrix(self) -> "Matrix":
        return self

    @cached_property
    def checked_rows(self) -> Array:
        """Whether the other readings can check each one: it is not a coefficient's main view, nor a plain sum.

        The sum of a picture's pixels is rightly far larger than any other reading.
        """
        shares = np.abs(self.matrix) ** 2 / (self.column_energy + 1e-300)
        is_sum = (self.matrix == self.matrix[:, :1]).all(axis=1)
        return np.asarray((shares.max(axis=1) < 0.6) & ~is_sum & (len(shares) >= _FEWEST_TO_CHECK))

    @cached_property
    def narrowest_column(self) -> int:
        """The fewest readings that any one coefficient shows in plainly."""
        sizes = np.abs(self.matrix)
        return int((sizes >= 0.1 * sizes.max(axis=0)).sum(axis=0).min())

    @cached_property
    def column_gain(self) -> Array:
        """A column that is all but zero is unseen, and not in other units, so it gets the typical gain."""
        energies = self.column_energy
        typical = np.median(energies[energies > 0]) if energies.any() else 0.0
        return np.where(energies > _WEAKEST_COLUMN * typical, energies, typical)

    @cached_property
    def dependence(self) -> tuple[Array, Array, Array] | None:
        """The independent rows, the dependent ones, and the matrix that makes the second of the first.

        None too where the rows span the signal, and so must leave some dependent, or fade out by degrees, as a blur's.
        """
        upper, order = scipy.linalg.qr(self.matrix.T, mode="r", pivoting=True, check_finite=False)
        norms = np.linalg.norm(self.matrix, axis=1)[order[: min(self.shape)]]
        added = np.abs(upper.diagonal()) / (norms + 1e-300)
        rank = int(np.count_nonzero(added > _CLIFF[1]))
        if rank in (0, len(added)) or added[:rank].min() < _CLIFF[0]:
            return None
        return order[:rank], order[rank:], scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:]).T

    def derived(self, key: Hashable, make: Callable[[], Derived]) -> Derived:
        """What `make` works out from this matrix. The last few such things are kept, for the frames that repeat it."""
        value: Derived = self._derived.pop(key) if key in self._derived else make()
        self._derived[key] = value
        if len(self._derived) > _MOST_DERIVED:
            del self._derived[next(iter(self._derived))]
        return value

    def weighted(self, weights: Array) -> "Matrix":
        return self.derived(("weighted", weights.tobytes()), lambda: Matrix(weights[:, None] * self.matrix))

    def only(self, kept: Array) -> "Matrix":
        return self.derived(("only", kept.tobytes()), lambda: Matrix(self.matrix[kept]))

    def likeness(self, indices: Array) -> Array:
        """The squared correlation of these columns with every column, less the part that all columns share."""
        units = self.with_unit_columns.matrix
        squared = np.abs(units[:, indices].conj().T @ units) ** 2
        shared = np.median(squared, axis=1, keepdims=True)
        return np.asarray(np.clip((squared - shared) / np.maximum(1 - shared, 1e-12), 0, 1))

    @cached_property
    def has_like_columns(self) -> bool:
        """Whether most columns have a neighbour far more like them than chance makes, as under a blur."""
        m, n = self.shape
        if m < _FEWEST_TO_CHECK or n < 4:
            return False
        nearest = np.partition(self.likeness(np.linspace(0, n - 1, 9).astype(int)), -2, axis=1)[:, -2]
        by_chance = 1 - n ** (-2 / (m - 1))
        return bool(np.median(nearest) > (1 + by_chance) / 2)

    @cached_property
    def with_unit_columns(self) -> "Matrix":
        return Matrix(self.matrix / np.sqrt(self.column_energy + 1e-30 * self.gain))
