"""y = x.ravel()[rows]: each reading is one entry of the signal, as in a sensor network."""

from functools import cached_property

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.frame import Frame
from sparsestream._operators.base import Measurement, Operator, present_readings, refuse_fields
from sparsestream._operators.basis import Basis
from sparsestream._operators.linear import LinearMap


class Selection(LinearMap):
    """Some entries of the signal that the coefficients stand for, each times its weight."""

    can_drop_rows = True

    def __init__(self, rows: Array, weights: Array, basis: Basis, dtype: np.dtype) -> None:
        super().__init__(len(rows), basis.size, dtype)
        self.rows = rows
        self.weights = weights
        self._basis = basis
        self.gain = float(weights @ weights) / basis.entries  # the same in any orthonormal basis, and needs no matrix

    def only(self, kept: Array) -> "Selection":
        return Selection(self.rows[kept], self.weights[kept], self._basis, self.dtype)

    def weighted(self, weights: Array) -> "Selection":
        return Selection(self.rows, self.weights * weights, self._basis, self.dtype)

    def forward(self, x: Array) -> Array:
        return np.asarray(self.weights * self._basis.synthesise(x)[self.rows])

    def adjoint(self, y: Array) -> Array:
        signal = np.zeros(self._basis.entries, self.dtype)
        np.add.at(signal, self.rows, self.weights * y)
        return self._basis.analyse(signal)

    @cached_property
    def matrix(self) -> Array:
        picks = np.zeros((self.shape[0], self._basis.entries), self.dtype)
        picks[np.arange(len(picks)), self.rows] = self.weights
        return np.ascontiguousarray(self._basis.after(picks))


class Select(Operator):
    weighs_rows = True

    def __init__(self, basis: Basis, dtype: np.dtype, weights: Array | None) -> None:
        super().__init__(basis, dtype, weights)
        self._check_weights(basis.entries)
        self.choices = np.arange(basis.entries)
        self._all_rows = Selection(
            np.arange(basis.entries), np.ones(basis.entries) if weights is None else weights, basis, dtype
        )

    def measure(self, frame: Frame) -> Measurement:
        refuse_fields(frame, "select", "matrix", "trajectory", "calibration")
        if frame.y.ndim > 1 and frame.y.shape == self.basis.shape and frame.rows is None:
            frame = frame.model_copy(update={"y": frame.y.ravel()})
        y, rows = present_readings(frame, self.basis.entries, self.dtype)
        a = self._all_rows if rows is None else self._all_rows.only(rows)
        weights = None if self.weights is None else a.weights
        return Measurement(a.weights * y, a, frame.support, rows=a.rows, weights=weights, whole=self._all_rows)
