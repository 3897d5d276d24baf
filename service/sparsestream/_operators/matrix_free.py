"""A user's sparse matrix or LinearOperator, used through its products alone."""

from functools import cached_property

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.matrices import MatrixLike, is_sparse
from sparsestream._operators.basis import Basis
from sparsestream._operators.linear import LinearMap

_PROBES = 8  # random vectors, to estimate the mean energy of a column


class MatrixFree(LinearMap):
    """A = W S B Ψ: the basis Ψ, the user's operator B, a selection S of its rows, and their weights W.

    If B is complex and the signal is real, each reading gives two rows, as in `as_real`.
    """

    def __init__(
        self, source: MatrixLike, basis: Basis, dtype: np.dtype, weights: Array | None, rows: Array | None = None
    ) -> None:
        self._source = source
        self._basis = basis
        self._rows = np.arange(source.shape[0]) if rows is None else rows
        self._weights = np.ones(len(self._rows)) if weights is None else weights[self._rows]
        if rows is not None and is_sparse(source):  # so that a product costs only these rows
            self._source, self._rows = source[rows], np.arange(len(rows))
        self._is_split = source.dtype.kind == "c" and dtype.kind != "c"
        super().__init__(len(self._rows) * (2 if self._is_split else 1), basis.size, dtype)
        self.can_drop_rows = not self._is_split

    def only(self, kept: Array) -> "MatrixFree":
        some = MatrixFree(self._source, self._basis, self.dtype, None, self._rows[kept])
        some._weights = self._weights[kept]
        return some

    def weighted(self, weights: Array) -> "MatrixFree":
        weighted = MatrixFree(self._source, self._basis, self.dtype, None, self._rows)
        weighted._weights = self._weights * weights[: len(self._rows)]
        return weighted

    def forward(self, x: Array) -> Array:
        y = self._weights * product(self._source, self._basis.synthesise(x))[self._rows]
        return as_real(y) if self._is_split else y.astype(self.dtype, copy=False)

    def adjoint(self, y: Array) -> Array:
        if self._is_split:
            real, imag = np.split(np.sqrt(2) * y, 2)
            y = real + 1j * imag
        spread = np.zeros(self._source.shape[0], y.dtype)
        np.add.at(spread, self._rows, self._weights * y)
        signal = adjoint_product(self._source, spread)
        return self._basis.analyse((signal.real if self._is_split else signal).astype(self.dtype))

    def columns(self, indices: Array) -> Array:
        if "matrix" in vars(self):
            return super().columns(indices)
        columns = np.empty((self.shape[0], len(indices)), self.dtype)
        for place, index in enumerate(indices):
            columns[:, place] = self.forward(np.eye(1, self.shape[1], index, self.dtype)[0])
        return columns

    @cached_property
    def gain(self) -> float:
        """Exact for a sparse matrix. Otherwise Hutchinson's estimate of the trace of A Aᴴ, over N."""
        if is_sparse(self._source):
            row_energy = abs(self._source).power(2).sum(axis=1)[self._rows]
            return float(self._weights**2 @ row_energy) * (2 if self._is_split else 1) / self.shape[1]
        signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, self.shape[0])).astype(self.dtype)
        return float(np.mean([np.mean(np.abs(self.adjoint(probe)) ** 2) for probe in signs]))


def as_real(values: Array) -> Array:
    """A complex reading of a real signal is two real ones. The factor keeps the noise's variance."""
    return np.asarray(np.sqrt(2) * np.concatenate([values.real, values.imag]))


def product(source: MatrixLike, x: Array) -> Array:
    """B x. A real operator is never handed complex numbers, whose imaginary part it might drop."""
    if x.dtype.kind == "c" and source.dtype.kind != "c":
        return product(source, x.real) + 1j * product(source, x.imag)
    y = np.array(source @ x.astype(np.result_type(source.dtype, float)))
    if y.dtype.kind == "c" and source.dtype.kind != "c":
        raise TypeError(f"it gives complex numbers, but its dtype is {source.dtype}")
    return y


def adjoint_product(source: MatrixLike, y: Array) -> Array:
    """Bᴴ y"""
    if is_sparse(source):
        return np.asarray((source.T @ y.conj()).conj())
    return product(source.H, y)


def to_dense(source: MatrixLike) -> Array:
    """From the forward product where that is not much slower, as an operator may have no adjoint."""
    if is_sparse(source):
        return np.asarray(source.toarray())
    m, n = source.shape
    if n <= max(m, 2**14):
        return np.column_stack([product(source, np.eye(1, n, k)[0]) for k in range(n)])
    return np.array([adjoint_product(source, np.eye(1, m, k)[0]).conj() for k in range(m)])


def adjoint_mismatch(a: LinearMap) -> float:
    """The dot test: how far ⟨A x, y⟩ is from ⟨x, Aᴴ y⟩, as a share of them. y is near A x, so neither is near 0."""
    random = np.random.default_rng(0)

    def draw(size: int) -> Array:
        values = random.standard_normal((size, 2))
        return values.view(complex)[:, 0] if a.dtype.kind == "c" else values[:, 0].copy()

    x = draw(a.shape[1])
    image = a.forward(x)
    y = image + 0.1 * np.sqrt(np.mean(np.abs(image) ** 2)) * draw(a.shape[0])
    there = np.vdot(y, image)
    back = np.vdot(a.adjoint(y), x)
    return float(abs(there - back) / (max(abs(there), abs(back)) or 1))
