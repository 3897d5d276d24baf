"""Bases Ψ, with x = Ψ c. They act on flat vectors along the last axis. All but a `Dictionary` are orthonormal."""

import math
from functools import cached_property

import numpy as np

from sparsestream._model.arrays import Array


class Basis:
    """The identity basis, and the base class of the others."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.entries = self.size = math.prod(shape)
        """Of the signal; and the number of coefficients."""
        self._axes = tuple(range(-len(shape), 0))

    @property
    def is_identity(self) -> bool:
        return type(self) is Basis

    def analyse(self, signal: Array) -> Array:
        """Ψᴴ x"""
        return signal

    def coefficients_of(self, signal: Array) -> Array:
        """The least that stand for this signal, or come nearest to it."""
        return self.analyse(signal)

    def after(self, rows: Array) -> Array:
        """The product of a matrix and Ψ."""
        return self.analyse(rows)

    def synthesise(self, coefficients: Array) -> Array:
        """The signal that the coefficients stand for, Ψ c."""
        return coefficients

    def spread(self, variance: Array) -> Array:
        """The variance of each entry of Ψ c, for independent coefficients with these variances."""
        return variance

    @cached_property
    def frequency(self) -> Array:
        """How fine each coefficient's detail is, from 1 up: its distance from the first one."""
        indices = np.indices(self.shape).reshape(len(self.shape), -1)
        return np.asarray(1 + np.linalg.norm(indices, axis=0))

    def _unflatten(self, flat: Array) -> Array:
        return flat.reshape(flat.shape[:-1] + self.shape)


class Dictionary(Basis):
    """The user's own atoms, as the columns of a matrix. They need not be orthogonal, nor as many as the entries."""

    def __init__(self, shape: tuple[int, ...], atoms: Array) -> None:
        super().__init__(shape)
        self.size, self._atoms = atoms.shape[1], atoms

    def analyse(self, signal: Array) -> Array:
        return self.after(signal.conj()).conj()

    def coefficients_of(self, signal: Array) -> Array:
        return np.asarray(signal @ self._inverse.T)

    def after(self, rows: Array) -> Array:
        return np.asarray(rows @ self._atoms)

    def synthesise(self, coefficients: Array) -> Array:
        return np.asarray(coefficients @ self._atoms.T)

    def spread(self, variance: Array) -> Array:
        return np.asarray(self._squares @ variance)

    @cached_property
    def _squares(self) -> Array:
        return np.asarray(np.abs(self._atoms) ** 2)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self._atoms)
