"""Cartesian SENSE: for each coil, y = fftshift(fft2(ifftshift(map * x), norm="ortho"))[rows].

The readout (axis 1) is fully sampled. So the FFT runs down every column, and then along the sampled lines only.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import fft

from sparsestream._compiled import kernel
from sparsestream._model.arrays import Array
from sparsestream._operators.mri.grid import CoilScan, FourierGrid, centred, float32_scale
from sparsestream._operators.mri.lanes import LANES, conjugate, load, padded, store
from sparsestream._operators.mri.strips import new_strip, plan_for, transform

_LEAKAGE_FLOOR = 0.15  # the preconditioner's least coverage, as a share of the amplitude that leaks between lines
_DAMPING = 0.4  # the damping added for a frame with no lines. It falls to 0 for a fully sampled one
_DENSE = 0.3  # the share of the lines that `most_noise` needs


class CartesianSense(CoilScan):
    """SENSE encoding of some phase-encode lines. Readings have shape (lines, coils, readout)."""

    def __init__(self, grid: FourierGrid, rows: Array, present: Array, scale: float) -> None:
        self.grid = grid
        self.present = present
        self.scale = scale
        self.redundant = present.shape[1] > 1
        self._rows = rows
        self._all_present = bool(present.all())
        self._height = height = grid.maps.shape[1]
        self._on_grid = (rows - height // 2) % height
        self.places, self.place_count = rows if self._all_present else None, height
        self._plan = plan_for(height)
        self.damping += _DAMPING * max(1 - len(rows) / height, 0) ** 2

    def forward(self, picture: Array) -> Array:
        scale = float32_scale(picture)
        lines = self._to_lines(picture * (1 / scale), self.grid.map_strips)
        readings = _along_readout(lines, scale, fft.fft)
        return np.asarray(readings if self._all_present else readings * self.present)

    def adjoint(self, readings: Array) -> Array:
        scale = float32_scale(readings)
        lines = _along_readout(readings, 1 / scale, fft.ifft)
        return np.asarray(self._from_lines(lines, self.grid.map_strips) * scale)

    def normal(self, picture: Array) -> Array:
        """AᴴA picture, to about two digits, since it uses compressed coils."""
        if not self._all_present:
            return super().normal(picture)
        return self._from_lines(self._to_lines(picture, self.grid.compressed_strips), self.grid.compressed_strips)

    def over(self, places: Array, weights: Array | None = None) -> "CartesianSense":
        return CartesianSense(self.grid, places, np.ones((len(places), *self.present.shape[1:]), bool), self.scale)

    def inverse(self, readings: Array) -> Array:
        """As a scanner combines its coils. With several, that is exact only if all the lines are there."""
        return np.asarray(self.adjoint(readings) / np.maximum(self.grid.sensitivity, 1e-6))

    @cached_property
    def coverage(self) -> Array:
        by_line = np.fft.ifft(np.fft.fft(self._counts) * self.grid.line_transfer).real
        return np.asarray(np.maximum(by_line, 0)[:, None].astype(np.float32))

    @cached_property
    def preconditioner_coverage(self) -> Array:
        """`coverage` with a floor, or a truncated solve would put artefacts in the lines that the maps leak into."""
        return np.asarray(np.maximum(self.coverage, _LEAKAGE_FLOOR * self.grid.leakage**0.5))

    @cached_property
    def resolved(self) -> Array:
        measured = np.minimum(self._counts, 1)
        around = np.concatenate([measured[-1:], measured, measured[:1]])
        beside = np.maximum(around[:-2], around[2:]) * self.redundant
        return np.asarray(np.maximum(measured, beside / 2)[:, None].astype(np.float32))

    def power(self, readings: Array) -> Array:
        parts = np.ascontiguousarray(readings).view(readings.real.dtype)
        squares = np.einsum("lcj,lcj->lj", parts, parts)
        return self._used((squares[:, ::2] + squares[:, 1::2]) * (1 / readings.shape[1]))

    def expected(self, on_grid: Array) -> Array:
        lines = on_grid[self._on_grid] * self.grid.mean_sensitivity
        half = (lines.shape[1] + 1) // 2
        return self._used(np.concatenate([lines[:, half:], lines[:, :half]], axis=1))

    def _used(self, values: Array) -> Array:
        """Of (lines, readout), the samples that every coil has."""
        return values.ravel() if self._all_present else np.asarray(values[self.present.all(axis=1)])

    def most_noise(self, picture: Array) -> float:
        """Most of a picture is smooth, so the median curvature along the readout is mostly noise."""
        if not self._all_present or (share := float(self._counts.mean())) < _DENSE or picture.shape[1] < 8:
            return np.inf
        sensitivity = self.grid.sensitivity[:, 1:-1]
        seen = sensitivity > 0.1
        curvature = np.abs(np.diff(picture, 2)[seen]) ** 2 / sensitivity[seen]
        return float(np.median(curvature) / (6 * np.log(2) * share)) if seen.any() else np.inf

    def place(self, readings: Array, held: Array | None) -> tuple[Array, Array]:
        """`held` is k-space, as (C, H, W)."""
        kspace = np.zeros(self.grid.maps.shape, complex) if held is None else held.copy()
        kspace[:, self._rows] = np.where(self.present, readings, kspace[:, self._rows].swapaxes(0, 1)).swapaxes(0, 1)
        return kspace, self.grid.combine(centred(coil, (0, 1), inverse=True) for coil in kspace)

    def coil_pictures(self, readings: Array) -> Array:
        repeats = np.bincount(self._rows)[self._rows, None, None]
        return self._coil_images(centred((readings / repeats).astype(np.complex64), axis=2, inverse=True))

    @property
    def density(self) -> Array:
        taken = np.zeros(self.grid.maps.shape[1:])
        taken[self._rows] = self.present.any(axis=1)
        return np.asarray(fft.ifftshift(taken))

    @cached_property
    def _counts(self) -> Array:
        """How often each line of the grid was sampled."""
        return np.bincount(
            self._on_grid, None if self._all_present else self.present.mean(axis=(1, 2)), self._height
        ).astype(float)

    def _coil_images(self, lines: Array) -> Array:
        """(C, H, W): the inverse FFT down each column, of these lines among zeros."""
        placed = np.zeros_like(self.grid.maps)
        for row, line in zip(self._rows, lines, strict=True):
            placed[:, row] += line
        return centred(placed, axis=1, inverse=True)

    def _to_lines(self, picture: Array, maps: Array) -> Array:
        if not self._plan.is_fast:
            return centred(self.grid.maps * picture.astype(np.complex64), axis=1)[:, self._rows].swapaxes(0, 1)
        return _to_lines(padded(picture, np.complex64), maps, self._on_grid, *self._plan)[..., : picture.shape[1]]

    def _from_lines(self, lines: Array, maps: Array) -> Array:
        if not self._plan.is_fast:
            return np.asarray(np.sum(self.grid.maps.conj() * self._coil_images(lines), axis=0))
        return _from_lines(padded(lines, np.complex64), maps, self._on_grid, *self._plan)[:, : lines.shape[2]]


def _along_readout(lines: Array, scale: Any, transform: Callable[..., Array]) -> Array:
    """`centred` along the last axis, times `scale`. Phase ramps stand in for its shifts, which copy slowly."""
    before, after = _ramps(lines.shape[-1], transform is fft.ifft)
    return np.asarray(transform(lines * before, norm="ortho", overwrite_x=True) * (after * scale))


@lru_cache(maxsize=32)
def _ramps(width: int, inverse: bool) -> tuple[Array, Array]:
    centre = width // 2
    turns = np.array([np.arange(width), np.arange(width) - centre]) * centre % width / width
    before, after = np.exp((-2j if inverse else 2j) * np.pi * turns).astype(np.complex64)
    return before, after


@kernel
def _to_lines(picture: Array, maps: Array, frequencies: Array, radices: Array, roots: Array, places: Array) -> Array:
    """(lines, coils, W): the sampled rows of the centred, orthonormal FFT down each coil's image."""
    height, width = picture.shape
    coils = maps.shape[1]
    norm = np.float32(len(picture) ** -0.5)
    lines = np.empty((len(frequencies), coils, width), np.complex64)
    columns = new_strip(height)
    strip = new_strip(height)
    spare = new_strip(height)
    for left in range(0, width, LANES):
        for i in range(height):
            store(columns, i, 0, load(picture, i, left) * norm)
        for coil in range(coils):
            sensitivity = maps[left // LANES, coil]
            out = lines[:, coil]
            for i in range(height):
                store(strip, _from_centre(i, height), 0, load(columns, i, 0) * load(sensitivity, i, 0))
            transform(strip, radices, roots, spare)
            for line, k in enumerate(frequencies):
                store(out, line, left, load(strip, places[k], 0))
    return lines


@kernel
def _from_lines(lines: Array, maps: Array, frequencies: Array, radices: Array, roots: Array, places: Array) -> Array:
    """The adjoint of `_to_lines`."""
    _, coils, width = lines.shape
    height = len(roots)
    norm = np.float32(len(roots) ** -0.5)
    picture = np.empty((height, width), np.complex64)
    columns = new_strip(height)
    strip = new_strip(height)
    spare = new_strip(height)
    for left in range(0, width, LANES):
        columns[:] = 0
        for coil in range(coils):
            sensitivity = maps[left // LANES, coil]
            coil_lines = lines[:, coil]
            strip[:] = 0
            for line, k in enumerate(frequencies):
                row = height - k if k else 0
                store(strip, row, 0, load(strip, row, 0) + load(coil_lines, line, left))
            transform(strip, radices, roots, spare)
            for i in range(height):
                term = load(strip, places[_from_centre(i, height)], 0) * conjugate(load(sensitivity, i, 0))
                store(columns, i, 0, load(columns, i, 0) + term)
        for i in range(height):
            store(picture, i, left, load(columns, i, 0) * norm)
    return picture


@kernel
def _from_centre(row: int, height: int) -> int:
    """The index of `row` after an ifftshift."""
    return row - height // 2 if row >= height // 2 else row - height // 2 + height
