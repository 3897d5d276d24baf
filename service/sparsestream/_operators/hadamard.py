"""A single-pixel camera: y = (H x H).ravel()[rows], with H Sylvester's ±1 matrix.

Mirrors cannot show −1. `binary` shows the 0/1 pattern (1 + pattern) / 2; `split` shows that and then its complement.
"""

import math
from functools import cached_property

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_frame, bad_session
from sparsestream._model.frame import Frame
from sparsestream._model.spec import HadamardSpec
from sparsestream._operators.base import Measurement, Operator, as_dtype, check_indices, refuse_fields
from sparsestream._operators.basis import Basis
from sparsestream._operators.scan import RealGrid, Scan, ScanMap, blurred_on_grid, picture_shape
from sparsestream._operators.walsh import WalshGrid, natural_indices, sign_changes

_TELLING = 32  # readings, too many to share a sign by chance


class Patterns(Scan):
    """Some coefficients of a real grid. With `binary`, each reading also includes coefficient 0, the picture's sum."""

    grid: RealGrid
    rows: Array

    def __init__(
        self, grid: RealGrid, indices: Array, scale: float, binary: bool, listed: Array, has_offset: bool = False
    ) -> None:
        self.rows, self.listed, self.has_offset, self.lacks_all_on = indices, listed, has_offset, binary
        self.grid = grid
        self.scale = scale
        self.present = np.ones(len(indices), bool)
        self._indices = indices
        self._binary = binary
        self._shape = grid.roughness.shape
        self.places, self.place_count = None if binary else indices, grid.roughness.size

    def forward(self, picture: Array) -> Array:
        spectrum = self.grid.transform(picture).ravel()
        return np.asarray(spectrum[self._indices] + spectrum[0] if self._binary else spectrum[self._indices])

    def adjoint(self, readings: Array) -> Array:
        spectrum = self._scatter_add(readings)
        if self._binary:
            spectrum[0] += readings.sum()
        return self.grid.transform(spectrum.reshape(self._shape))

    @cached_property
    def coverage(self) -> Array:
        counts = self._scatter_add(np.ones(len(self._indices), np.float32))
        if self._binary:
            counts[0] = len(self._indices)
        return counts.reshape(self._shape)

    @property
    def resolved(self) -> Array:
        return np.asarray(np.minimum(self.coverage, 1))

    def power(self, readings: Array) -> Array:
        return np.asarray(np.abs(readings) ** 2)

    def expected(self, on_grid: Array) -> Array:
        return np.asarray(on_grid.ravel()[self._indices])

    def picture_energy(self, readings: Array) -> float:
        return float(np.median(np.abs(readings)) ** 2) if self._binary else super().picture_energy(readings)

    def only(self, kept: Array) -> "Patterns":
        return Patterns(self.grid, self._indices[kept], self.scale, self._binary, self.listed[kept])

    def over(self, places: Array, weights: Array | None = None) -> "Patterns":
        return Patterns(self.grid, places, self.scale, False, places)

    def signed(self) -> "Patterns":
        """The same patterns as ±1, followed by the all-on one if they lack it."""
        more = [0] * self._binary
        return Patterns(
            self.grid,
            np.append(self._indices, more).astype(int),
            self.scale,
            False,
            np.append(self.listed, more).astype(int),
        )

    def place(self, readings: Array, held: Array | None) -> tuple[Array, Array]:
        spectrum = np.zeros(self._shape, readings.dtype) if held is None else held.copy()
        if self._binary:  # most coefficients are small, so a typical reading shows the sum
            spectrum[0, 0] = np.median(readings.real)
            readings = readings - spectrum[0, 0]
        spectrum.flat[self._indices] = readings
        return spectrum, self.grid.transform(spectrum)

    def _scatter_add(self, values: Array) -> Array:
        spectrum = np.zeros(math.prod(self._shape), values.dtype)
        np.add.at(spectrum, self._indices, values)
        return spectrum


class Hadamard(Operator):
    def __init__(self, spec: HadamardSpec, basis: Basis, dtype: np.dtype, weights: Array | None) -> None:
        super().__init__(basis, dtype, weights)
        shape = checked_sides(picture_shape(basis, "hadamard", weights))
        self._grid = WalshGrid(shape)
        self._patterns = spec.patterns
        self._order = natural_indices(shape, spec.order) if isinstance(spec.order, str) else spec.order
        if not self._order.size or self._order.max() >= basis.entries:
            got = self._order.max() if self._order.size else "none"
            raise bad_session("operator.order", f"indices from 0 to {basis.entries - 1}", got)
        self.choices, self.fineness = np.arange(len(self._order)), fineness(shape)[self._order]

    def measure(self, frame: Frame) -> Measurement:
        refuse_fields(frame, "hadamard", "matrix", "trajectory", "calibration")
        y = as_dtype("y", frame.y, self.dtype)
        per_pattern = 2 if self._patterns == "split" else 1
        rows = np.arange(min(y.size // per_pattern, len(self._order))) if frame.rows is None else frame.rows
        check_indices("rows", rows, len(self._order))
        if y.size and (y.ndim > 1 or y.size != per_pattern * len(rows)):
            each = "two" if per_pattern == 2 else "one"
            expected = f"{per_pattern * len(rows)} values in a flat list, {each} for each pattern"
            raise bad_frame("y", expected, f"shape {y.shape}")
        y = y.ravel()
        scale = math.sqrt(self.basis.entries)
        if self._patterns == "split":  # a pair's difference is the signed reading; the factor keeps its noise
            y = (y[::2] - y[1::2]) / math.sqrt(2)
            scale = scale / math.sqrt(2)
        present = ~np.isnan(y)
        rows = rows[: len(y)][present]
        indices = self._order[rows]
        y = y[present]
        if binary := self._patterns == "binary":
            scale /= 2
            if (all_on := indices == 0).any():  # the all-on pattern reads the sum, so the rest can be made signed
                y = y - y[all_on].mean() / 2
                binary = False
        scan = Patterns(self._grid, indices, scale, binary, rows, has_offset=self._patterns == "binary")
        return Measurement(y, ScanMap(scan, self.basis, self.dtype, complex_readings=False), frame.support)

    def readings_of(self, rows: Array) -> int:
        return len(rows) * (1 + (self._patterns == "split"))

    def powers(self, x: Array) -> Array:
        return np.asarray(np.abs(self._grid.transform(x).ravel()[self._order]) ** 2)

    def blurred(self, values: Array) -> Array:
        return blurred_on_grid(values, self._by_sequency, self.basis.shape)

    @cached_property
    def _by_sequency(self) -> Array:
        down, across = (sign_changes(side) for side in self.basis.shape)
        return np.asarray((down[:, None] * len(across) + across).ravel()[self._order])

    def _rows_read(self, frame: Frame) -> tuple[Array, Array]:
        rows = self.choices[: len(frame.y) // self.readings_of(self.choices[:1])] if frame.rows is None else frame.rows
        return super()._rows_read(frame.model_copy(update={"rows": rows}))

    def doubt(self, y: Array) -> str | None:
        """Taken as signed, the readings of 0/1 patterns give a picture with nearly all its light in the first pixel."""
        if self._patterns != "signed" or len(y) < _TELLING or y.dtype.kind == "c" or not y.min() > 0:
            return None
        cause = "Every reading is positive, which patterns of ±1 seldom give"
        return f'{cause}. If yours are of zeros and ones, set operator.patterns to "binary"'


def fineness(shape: tuple[int, ...]) -> Array:
    """The number of pieces in each pattern."""
    return np.outer(*(1 + sign_changes(side) for side in shape)).ravel()


def checked_sides(shape: tuple[int, int]) -> tuple[int, int]:
    for side in shape:
        if side & (side - 1):
            lower = 1 << (side.bit_length() - 1)
            raise bad_session("signal.shape", f"powers of two for hadamard, such as {lower} or {2 * lower}", side)
    return shape
