"""Cartesian k-space: for each coil, y = fftshift(fft2(ifftshift(map * x), norm="ortho"))[rows].

The readout (axis 1) is whole, so only the lines need transforming, and one matrix product does that for all coils.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from sparsestream._compiled import kernel
from sparsestream._operators.mri.grid import CoilScan, FourierGrid, centred, single_scale
from sparsestream._protocol.arrays import Array


class Lines(CoilScan):
    """Readings are (lines, coils, readout)."""

    def __init__(self, grid: FourierGrid, rows: Array, present: Array, scale: float) -> None:
        self.grid, self.present, self.scale = grid, present, scale
        self.redundant = present.shape[1] > 1
        self._rows, self._whole = rows, bool(present.all())
        self._height = height = grid.maps.shape[1]
        self._on_grid, self._lines = (rows - height // 2) % height, _dft_rows(rows - height // 2, height)
        self._back = np.ascontiguousarray(self._lines.conj().T)

    def forward(self, picture: Array) -> Array:
        size = single_scale(picture)
        readings = centred(self._to_lines(picture * (1 / size), self.grid.by_line), axis=2) * size
        return np.asarray(readings if self._whole else readings * self.present)

    def adjoint(self, readings: Array) -> Array:
        size = single_scale(readings)
        return np.asarray(
            self._from_lines(centred(readings * (1 / size), axis=2, inverse=True), self.grid.by_line) * size
        )

    def normal(self, picture: Array) -> Array:
        """To two digits, with as few coils as that takes."""
        if not self._whole:
            return super().normal(picture)
        return self._from_lines(self._to_lines(picture, self.grid.few_by_line), self.grid.few_by_line)

    @cached_property
    def coverage(self) -> Array:
        spread = fft.ifft(fft.fft(self._counts) * fft.fft(self.grid.leak.sum(axis=1)).conj()).real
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
        """`held` is k-space, as (C, H, W)."""
        kspace = np.zeros(self.grid.maps.shape, complex) if held is None else held.copy()
        kspace[:, self._rows] = np.where(self.present, readings, kspace[:, self._rows].swapaxes(0, 1)).swapaxes(0, 1)
        return kspace, self.grid.combine(centred(centred(kspace, axis=1, inverse=True), axis=2, inverse=True))

    def coil_pictures(self, readings: Array) -> Array:
        repeats = np.bincount(self._rows)[self._rows, None, None]
        lines = centred((readings / repeats).astype(np.complex64), axis=2, inverse=True)
        return np.asarray(self._back @ lines.swapaxes(0, 1))

    @property
    def density(self) -> Array:
        taken = np.zeros(self.grid.maps.shape[1:])
        taken[self._rows] = self.present.any(axis=1)
        return np.asarray(fft.ifftshift(taken))

    @cached_property
    def _counts(self) -> Array:
        return np.bincount(self._on_grid, self.present.mean(axis=(1, 2)), self._height)

    def _to_lines(self, picture: Array, maps: Array) -> Array:
        views = _views(maps, np.ascontiguousarray(picture, np.complex64))
        return np.asarray(self._lines @ views.reshape(len(views), -1)).reshape(len(self._lines), *maps.shape[1:])

    def _from_lines(self, lines: Array, maps: Array) -> Array:
        views = self._back @ lines.astype(np.complex64, copy=False).reshape(len(lines), maps[0].size)
        return _combine(maps, views.reshape(maps.shape))


def _dft_rows(cycles: Array, height: int) -> Array:
    """Those rows of the centred, orthonormal DFT matrix."""
    roots = (np.exp(-2j * np.pi * np.arange(height) / height) / np.sqrt(height)).astype(np.complex64)
    return np.asarray(roots.take(np.outer(cycles, np.arange(height) - height // 2) % height))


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
