"""y = matrix @ x.ravel(), with the session's matrix, some of its rows, or the frame's own."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError, bad_frame, bad_session
from sparsestream._model.frame import Frame
from sparsestream._model.matrices import MatrixLike, is_operator
from sparsestream._operators.base import Measurement, Operator, present_readings, refuse_fields
from sparsestream._operators.basis import Basis
from sparsestream._operators.linear import SMALL, LinearMap, Matrix
from sparsestream._operators.matrix_free import MatrixFree, adjoint_mismatch, as_real, to_dense

_WORST_ADJOINT = 0.1  # lets through the unmatched projectors of tomography, and no wrong sign, scale or transpose
_Refusal = Callable[[str, str, object], SparseStreamError]


class Dense(Operator):
    """A small matrix is held as an array, whatever form it came in. A large sparse one or operator stays as it is."""

    weighs_rows = True

    def __init__(self, matrix: MatrixLike | None, basis: Basis, dtype: np.dtype, weights: Array | None) -> None:
        super().__init__(basis, dtype, weights)
        self._reading_dtype = dtype
        self._source: MatrixLike | None = None
        self._given: MatrixLike = matrix
        self.choices = np.arange(0)
        if matrix is None:
            return
        if not matrix.shape or not matrix.shape[0]:
            raise bad_session("operator.matrix", self._expected_shape(), f"shape {matrix.shape}")
        self._check_weights(matrix.shape[0])
        self.choices = np.arange(matrix.shape[0])
        self._reading_dtype = np.result_type(dtype, complex if matrix.dtype.kind == "c" else float)
        self._source = self._prepared(matrix, "operator.matrix", bad_session)
        if isinstance(self._source, Matrix):
            self.whole = self._source
        else:
            self._all_rows = MatrixFree(self._source, basis, dtype, weights)

    def measure(self, frame: Frame) -> Measurement:
        if frame.trajectory is not None or frame.calibration is not None:
            refuse_fields(frame, "dense", "trajectory", "calibration")
        source = self._source if frame.matrix is None else self._own_matrix(frame.matrix, frame)
        if source is None:
            if not np.isnan(frame.y).all():
                raise bad_frame("matrix", "one in each frame, as the session has none", "nothing")
            source = Matrix(np.empty((frame.y.size, self.basis.size), self.dtype))
        y, rows = present_readings(frame, source.shape[0], np.promote_types(source.dtype, self.dtype))
        weights = None
        if self.weights is not None and y.size:
            weights = self.weights if rows is None else self.weights[rows]
            y = y * weights
        a: LinearMap
        if isinstance(source, Matrix):
            a = source if rows is None else source.only(rows)
        elif rows is None and source is self._source:
            a = self._all_rows
        else:
            a = MatrixFree(source, self.basis, self.dtype, self.weights, rows)
        if y.dtype == self.dtype:
            whole = None if source is not self._source else self.whole or self._all_rows
            return Measurement(y, a, frame.support, rows=rows, weights=weights, whole=whole)
        a = Matrix(as_real(a.matrix)) if isinstance(a, Matrix) else a
        return Measurement(as_real(y), a, frame.support, weights=None if weights is None else np.tile(weights, 2))

    def spreads(self, variance: Array) -> Array:
        return np.full(len(self.choices), variance.sum()) if self._squares is None else self._squares @ variance

    @cached_property
    def _squares(self) -> MatrixLike | None:
        """Of the matrix's entries, if it shows them."""
        if is_operator(given := self._given):
            return None
        squares = abs(given.reshape(given.shape[0], -1) * 1.0) ** 2
        return squares if self.weights is None else sparse.diags_array(self.weights**2) @ squares

    def _own_matrix(self, matrix: MatrixLike, frame: Frame) -> MatrixLike:
        if frame.rows is not None:
            raise bad_frame("rows", "either rows or a matrix", "both")
        if matrix.dtype.kind == "c" and self._reading_dtype.kind != "c":
            raise bad_frame("matrix", "real numbers, as signal.complex is false", "complex ones")
        if self.weights is not None and matrix.shape and len(self.weights) != matrix.shape[0]:
            raise bad_frame("matrix", f"{len(self.weights)} rows, as model.noise_std has", matrix.shape[0])
        return self._prepared(matrix, "matrix", bad_frame)

    def _prepared(self, matrix: MatrixLike, field: str, refusal: _Refusal) -> MatrixLike:
        """A `Matrix` on the coefficients, or the large sparse matrix or operator itself."""
        if matrix.shape[1:] not in ((self.basis.entries,), self.basis.shape):
            raise refusal(field, self._expected_shape(), f"shape {matrix.shape}")
        if not isinstance(matrix, np.ndarray):
            try:
                if matrix.shape[0] * matrix.shape[1] > SMALL:
                    if is_operator(matrix):
                        self._check_adjoint(matrix, field, refusal)
                    return matrix
                matrix = to_dense(matrix)
            except (NotImplementedError, TypeError, ValueError) as error:
                raise refusal(field, "an operator with a working matvec and rmatvec", repr(error)) from error
            if not np.isfinite(matrix).all():
                raise refusal(field, "an operator that gives finite numbers", "NaN or infinity")
        copy = matrix.reshape(len(matrix), self.basis.entries).astype(self._reading_dtype, order="C")
        analysed = self.basis.after(copy)
        return Matrix(analysed if self.weights is None else self.weights[:, None] * analysed)

    def _check_adjoint(self, operator: MatrixLike, field: str, refusal: _Refusal) -> None:
        mismatch = adjoint_mismatch(MatrixFree(operator, self.basis, self.dtype, None))
        if not mismatch < _WORST_ADJOINT:
            raise refusal(field, "an rmatvec that is the adjoint of its matvec", f"one that is {mismatch:.0%} off")

    def _expected_shape(self) -> str:
        masks = f" or (M, {', '.join(map(str, self.basis.shape))})" if len(self.basis.shape) > 1 else ""
        return f"shape (M, {self.basis.entries}){masks}, as signal.shape is {list(self.basis.shape)}"
