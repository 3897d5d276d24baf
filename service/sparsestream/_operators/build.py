"""From a session's spec to its basis and operator."""

import math

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_session, brief, suggestion
from sparsestream._model.matrices import is_sparse, stored_entries
from sparsestream._model.spec import (
    DenseSpec,
    FourierSpec,
    HadamardSpec,
    SelectSpec,
    SessionSpec,
    SignalSpec,
    SinusoidSpec,
)
from sparsestream._operators.base import Operator
from sparsestream._operators.basis import Basis, Dictionary
from sparsestream._operators.dct import Dct
from sparsestream._operators.dense import Dense
from sparsestream._operators.hadamard import Hadamard
from sparsestream._operators.linear import SMALL
from sparsestream._operators.mri.fourier import Fourier, SelfCalibrating
from sparsestream._operators.select import Select
from sparsestream._operators.sinusoid import Sinusoid
from sparsestream._operators.wavelet import WAVELETS, Wavelet


def build_basis(signal: SignalSpec) -> Basis:
    shape = tuple(signal.shape)
    if signal.basis_name in WAVELETS:
        return Wavelet(shape, signal.basis, signal.levels)
    plain = {"identity": Basis, "dct": Dct}
    if isinstance(signal.basis, str) and signal.basis not in plain:
        raise bad_session(
            "signal.basis",
            "identity, dct, an orthogonal wavelet (haar, dbN, symN, coifN) or a matrix",
            brief(signal.basis) + suggestion(signal.basis, [*plain, *WAVELETS]),
        )
    if signal.levels is not None:
        raise bad_session("signal.levels", f"none for the {signal.basis_name} basis", signal.levels)
    return plain[signal.basis](shape) if isinstance(signal.basis, str) else _dictionary(signal)


def _dictionary(signal: SignalSpec) -> Dictionary:
    atoms, entries = signal.basis, math.prod(signal.shape)
    if atoms.shape[0] != entries:
        expected = f"shape ({entries}, K), with an atom in each column, as signal.shape is {signal.shape}"
        raise bad_session("signal.basis", expected, f"shape {atoms.shape}")
    if atoms.dtype.kind == "c" and signal.complex is False:
        raise bad_session("signal.basis", "real numbers, as signal.complex is false", "complex ones")
    atoms = atoms.toarray() if is_sparse(atoms) else atoms
    return Dictionary(tuple(signal.shape), atoms.astype(complex if atoms.dtype.kind == "c" else float))


def signal_dtype(spec: SessionSpec) -> np.dtype:
    is_complex = spec.signal.complex
    if is_complex is None:
        matrix = spec.operator.matrix if isinstance(spec.operator, DenseSpec) else None
        dtypes = (each.dtype for each in (matrix, spec.signal.basis) if not isinstance(each, str | None))
        is_complex = isinstance(spec.operator, FourierSpec) or any(each.kind == "c" for each in dtypes)
    return np.dtype(complex if is_complex else float)


def matrix_rows(spec: SessionSpec) -> int:
    """The rows of the session's matrix, or 0 if it has none. Then each frame's size is checked as it arrives."""
    matrix = spec.operator.matrix if isinstance(spec.operator, DenseSpec) else None
    return 0 if matrix is None or len(matrix.shape) < 2 else int(matrix.shape[0])


def matrix_entries(spec: SessionSpec, measurements: int) -> int:
    """How many numbers the `dense` operator holds of its matrix."""
    if not isinstance(spec.operator, DenseSpec):
        return 0
    matrix = spec.operator.matrix
    entries = measurements * max(math.prod(spec.signal.shape), spec.signal.coefficients)
    if isinstance(matrix, np.ndarray) or entries <= SMALL:
        return entries
    return SMALL if matrix is None else stored_entries(matrix).size


def build_operator(spec: SessionSpec, basis: Basis, weights: Array | None) -> Operator:
    match spec.operator:
        case DenseSpec(matrix=matrix):
            return Dense(matrix, basis, signal_dtype(spec), weights)
        case SelectSpec():
            return Select(basis, signal_dtype(spec), weights)
        case HadamardSpec():
            return Hadamard(spec.operator, basis, signal_dtype(spec), weights)
        case SinusoidSpec():
            return Sinusoid(spec.operator, basis, signal_dtype(spec), weights)
        case FourierSpec():
            kind = SelfCalibrating if hides_phase(spec) else Fourier
            return kind(spec.operator, basis, signal_dtype(spec), weights)


def coil_count(spec: SessionSpec) -> int:
    if not isinstance(spec.operator, FourierSpec):
        return 0
    maps = spec.operator.coil_maps
    return spec.operator.coils or (len(maps) if maps is not None and maps.ndim == 3 else 1)


def hides_phase(spec: SessionSpec) -> bool:
    """Whether its coils' maps are learnt, which leaves the signal's phase open."""
    return isinstance(spec.operator, FourierSpec) and spec.operator.coil_maps is None and coil_count(spec) > 1
