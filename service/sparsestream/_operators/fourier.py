"""Cartesian MRI: for each coil, y = fftshift(fft2(ifftshift(map * x), norm="ortho"))[rows].

The readout (axis 1) is whole, so only the lines need transforming, and one matrix product does that for all coils.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from sparsestream._compiled import kernel
from sparsestream._operators.base import Measurement, Operator, check_indices, refuse_fields
from sparsestream._operators.basis import Basis
from sparsestream._operators.scan import Grid, Scan, ScanMap, picture_shape
from sparsestream._protocol.arrays import Array
from sparsestream._protocol.errors import bad_frame, bad_session
from sparsestream._protocol.frame import Frame
from sparsestream._protocol.spec import FourierSpec

_NEGLIGIBLE = 1e-2  # of the coils' energy


class FourierGrid(Grid):
    """The plain 2-D FFT, with frequency 0 first, and the coils that see the picture."""

    def __init__(self, maps: Array) -> None:
        height, width = maps.shape[1:]
        down, across = (2 * np.abs(fft.fftfreq(side)) for side in (height, width))
        self.frequency = down[:, None], across
        self.roughness = 4 * (np.sin(np.pi * down / 2)[:, None] ** 2 + np.sin(np.pi * across / 2) ** 2).astype(
            np.float32
        )
        self.sensitivity = np.sum(np.abs(maps) ** 2, axis=0)
        self.maps = np.ascontiguousarray(maps.transpose(1, 0, 2), np.complex64)  # (H, C, W)
        self.few_maps = _compressed(self.maps)
        self.lines = centred(np.eye(height), axis=0).astype(np.complex64)
        self.leak = np.sum(np.abs(fft.fft(maps, axis=1)) ** 2, axis=(0, 2)) / (height**2 * width)
        """How the coils spread a line's energy over its neighbours."""

    def transform(self, picture: Array) -> Array:
        return np.asarray(fft.fft2(picture, norm="ortho"))

    def inverse(self, spectrum: Array) -> Array:
        return np.asarray(fft.ifft2(spectrum, norm="ortho", overwrite_x=True))


class Lines(Scan):
    """Readings are (lines, coils, readout). The products are in single precision."""

    grid: FourierGrid

    def __init__(self, grid: FourierGrid, rows: Array, present: Array, scale: float) -> None:
        self.grid, self.present, self.scale = grid, present, scale
        self.redundant = present.shape[1] > 1
        self._rows, self._whole = rows, bool(present.all())
        self._on_grid = (rows - len(grid.lines) // 2) % len(grid.lines)
        self._lines = grid.lines[rows]
        self._back = np.ascontiguousarray(self._lines.conj().T)

    def forward(self, picture: Array) -> Array:
        size = _size(picture)
        readings = centred(self._to_lines(picture * (1 / size), self.grid.maps), axis=2) * size
        return np.asarray(readings if self._whole else readings * self.present)

    def adjoint(self, readings: Array) -> Array:
        size = _size(readings)
        return np.asarray(self._from_lines(centred(readings * (1 / size), axis=2, inverse=True), self.grid.maps) * size)

    def normal(self, picture: Array) -> Array:
        """To two digits, with as few coils as that takes."""
        if not self._whole:
            return super().normal(picture)
        return self._from_lines(self._to_lines(picture, self.grid.few_maps), self.grid.few_maps)

    @cached_property
    def coverage(self) -> Array:
        spread = fft.ifft(fft.fft(self._counts) * fft.fft(self.grid.leak).conj()).real
        return np.asarray(np.maximum(spread, 0)[:, None].astype(np.float32))

    @property
    def resolved(self) -> Array:
        measured = np.minimum(self._counts, 1)
        beside = np.maximum(np.roll(measured, 1), np.roll(measured, -1)) * self.redundant
        return np.asarray(np.maximum(measured, beside / 2)[:, None].astype(np.float32))

    def powers(self, readings: Array, on_grid: Array) -> tuple[Array, Array]:
        coils, used = self.present.shape[1], self.present.all(axis=1)
        expected = fft.fftshift(on_grid[self._on_grid], axes=1) * float(self.grid.leak.sum() / coils)
        return np.mean(np.abs(readings) ** 2, axis=1)[used], expected[used]

    def place(self, readings: Array, held: Array | None) -> tuple[Array, Array]:
        kspace = np.zeros(self.grid.maps.shape, complex) if held is None else held.copy()
        kspace[self._rows] = np.where(self.present, readings, kspace[self._rows])
        views = centred(centred(kspace, axis=0, inverse=True), axis=2, inverse=True)
        return kspace, np.sum(self.grid.maps.conj() * views, axis=1) / np.maximum(self.grid.sensitivity, 1e-6)

    @cached_property
    def _counts(self) -> Array:
        return np.bincount(self._on_grid, self.present.mean(axis=(1, 2)), len(self.grid.lines))

    def _to_lines(self, picture: Array, maps: Array) -> Array:
        views = _views(maps, np.ascontiguousarray(picture, np.complex64))
        return np.asarray(self._lines @ views.reshape(len(views), -1)).reshape(len(self._lines), *maps.shape[1:])

    def _from_lines(self, lines: Array, maps: Array) -> Array:
        views = self._back @ lines.astype(np.complex64, copy=False).reshape(len(lines), maps[0].size)
        return _combine(maps, views.reshape(maps.shape))


class Fourier(Operator):
    def __init__(self, spec: FourierSpec, basis: Basis, dtype: np.dtype, weights: Array | None) -> None:
        super().__init__(basis, dtype, weights)
        shape = picture_shape(basis, "fourier", weights)
        if spec.coil_maps is None and (spec.coils or 1) > 1:
            raise bad_session("operator.coil_maps", f"shape {(spec.coils, *shape)}, to combine the coils", "none")
        maps = np.ones(shape) if spec.coil_maps is None else spec.coil_maps
        maps = maps[None] if maps.ndim == 2 else maps
        if maps.shape[1:] != shape or len(maps) != (spec.coils or len(maps)):
            raise bad_session("operator.coil_maps", f"shape ({spec.coils or 'C'}, {shape[0]}, {shape[1]})", maps.shape)
        if not maps.any():
            raise bad_session("operator.coil_maps", "some sensitivity", "only zeros")
        self._scale = float(np.sqrt(np.sum(np.abs(maps.astype(complex)) ** 2, axis=0).max()))
        self._grid = FourierGrid(maps / self._scale)

    def measure(self, frame: Frame) -> Measurement:
        refuse_fields(frame, "fourier", "matrix")
        (height, coils, width), y = self._grid.maps.shape, frame.y
        rows = np.arange(height) if frame.rows is None else frame.rows
        check_indices("rows", rows, height)
        if not y.size:
            y, rows = np.empty((coils, 0, width)), rows[:0]
        y = y[None] if y.ndim == 2 and coils == 1 else y
        if y.shape != (coils, len(rows), width):
            expected = f"shape {(coils, len(rows), width)}: the session's coils, a line for each row, and the width"
            raise bad_frame("y", expected, f"shape {frame.y.shape}")
        readings = np.multiply(y.transpose(1, 0, 2), 1 / self._scale, dtype=complex, order="C")
        present = ~np.isnan(readings)
        kept = present.any(axis=(1, 2))
        a = ScanMap(Lines(self._grid, rows[kept], present[kept], self._scale), self.basis, self.dtype, True)
        return Measurement(a.flatten(readings if kept.all() else readings[kept]), a, frame.support)


def centred(values: Array, axis: int, inverse: bool = False) -> Array:
    """The orthonormal FFT along one axis, with the origin at index n // 2 on both sides."""
    transform = fft.ifft if inverse else fft.fft
    return np.asarray(fft.fftshift(transform(fft.ifftshift(values, axis), axis=axis, norm="ortho"), axis))


def _compressed(maps: Array) -> Array:
    """Fewer maps with nearly the same AᴴA. Columns do not mix, and along one the coils are much alike."""
    columns = maps.transpose(2, 1, 0)
    gains, mixes = np.linalg.eigh(columns @ columns.conj().transpose(0, 2, 1))
    dropped = int(np.searchsorted(gains.sum(axis=0).cumsum(), _NEGLIGIBLE * gains.sum()))
    if not dropped:
        return maps
    return np.ascontiguousarray((mixes[:, :, dropped:].conj().transpose(0, 2, 1) @ columns).transpose(2, 1, 0))


def _size(values: Array) -> Any:
    """What to divide by so that double-precision values fit single precision. It also restores their type."""
    return np.sqrt(np.vdot(values, values).real) + 1e-300 if values.dtype in (float, complex) else 1


@kernel
def _views(maps: Array, picture: Array) -> Array:
    views = np.empty_like(maps)
    for i in range(maps.shape[0]):
        for coil in range(maps.shape[1]):
            for j in range(maps.shape[2]):
                views[i, coil, j] = maps[i, coil, j] * picture[i, j]
    return views


@kernel
def _combine(maps: Array, views: Array) -> Array:
    picture = np.zeros((maps.shape[0], maps.shape[2]), maps.dtype)
    for i in range(maps.shape[0]):
        for coil in range(maps.shape[1]):
            for j in range(maps.shape[2]):
                picture[i, j] += np.conj(maps[i, coil, j]) * views[i, coil, j]
    return picture
