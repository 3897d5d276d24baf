"""A Fourier single-pixel camera: each row (u, v) is a sinusoid, shown in three or four phases.

Its phases give the picture's Fourier coefficient F, whatever the detector reads in the dark. Re F ∓ Im F are the
Hartley coefficients at (u, v) and (−u, −v). That transform is real, orthonormal and its own inverse, as Walsh's is, so
the filters see these patterns as they do Hadamard's.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_frame, bad_session
from sparsestream._model.frame import Frame
from sparsestream._model.spec import SinusoidSpec
from sparsestream._operators.base import Measurement, Operator, as_dtype, check_indices, refuse_fields
from sparsestream._operators.basis import Basis
from sparsestream._operators.hadamard import Patterns
from sparsestream._operators.scan import Filtering, RealGrid, ScanMap, blurred_on_grid, picture_shape


class HartleyGrid(RealGrid):
    def __init__(self, shape: tuple[int, int]) -> None:
        self.frequency = down, across = self.frequencies(shape)
        self.roughness = 4 * (np.sin(np.pi / 2 * down) ** 2 + np.sin(np.pi / 2 * across) ** 2).astype(np.float32)

    def transform(self, picture: Array) -> Array:
        if picture.dtype.kind == "c":
            return np.asarray(self.transform(picture.real) + 1j * self.transform(picture.imag))
        spectrum = fft.fft2(picture, norm="ortho")
        return np.asarray(spectrum.real - spectrum.imag)

    def filter(self, gains: Array, mask: Array) -> Filtering:
        """Mirrored coefficients are read together, and so have one gain. Half a spectrum then does."""
        half = gains[:, : gains.shape[1] // 2 + 1]

        def filtered(picture: Array) -> Array:
            if picture.dtype.kind == "c":
                return np.asarray(filtered(picture.real) + 1j * filtered(picture.imag))
            return np.asarray(mask * fft.irfft2(half * fft.rfft2(mask * picture), picture.shape))

        return filtered

    @staticmethod
    def frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
        down, across = (2 * np.abs(fft.fftfreq(side)) for side in shape)
        return down[:, None], across


class Sinusoid(Operator):
    def __init__(self, spec: SinusoidSpec, basis: Basis, dtype: np.dtype, weights: Array | None) -> None:
        super().__init__(basis, dtype, weights)
        shape = picture_shape(basis, "sinusoid", weights)
        self._grid, self._mirrors, self._phases = HartleyGrid(shape), mirrors(shape), spec.phases
        cos, sin = (wave(2 * np.pi * np.arange(spec.phases) / spec.phases) for wave in (np.cos, np.sin))
        self._unmixing = np.transpose([cos - sin, cos + sin]) / math.sqrt(spec.phases)  # which keeps the noise
        self._scale = math.sqrt(basis.entries * spec.phases) / 4
        self.choices = unmirrored(shape)
        self.fineness = fineness(shape)[self.choices]

    def measure(self, frame: Frame) -> Measurement:
        refuse_fields(frame, "sinusoid", "matrix", "trajectory", "calibration")
        y, phases = as_dtype("y", frame.y, self.dtype), self._phases
        rows = np.arange(self.basis.entries) if frame.rows is None else frame.rows
        check_indices("rows", rows, self.basis.entries)
        if y.size and y.shape != (self.readings_of(rows),):
            expected = f"shape ({self.readings_of(rows)},): {phases} phases for each of the {len(rows)} rows"
            raise bad_frame("y", expected, f"shape {y.shape}")
        is_whole = ~np.isnan(y := y.reshape(-1, phases)).any(axis=1)
        y, rows = y[is_whole], rows[: len(y)][is_whole]
        readings, indices, listed = (
            (y @ self._unmixing).ravel(),
            np.c_[rows, self._mirrors[rows]].ravel(),
            rows.repeat(2),
        )
        if len(rows) and rows.all():  # with no flat pattern, only the readings' mean shows the picture's
            total = 2 * y.mean() * self._scale / math.sqrt(self.basis.entries)
            readings, indices, listed = np.r_[readings, total], np.r_[indices, 0], np.r_[listed, 0]
        scan = Patterns(self._grid, indices, self._scale, False, listed)
        return Measurement(readings, ScanMap(scan, self.basis, self.dtype, complex_readings=False), frame.support)

    def readings_of(self, rows: Array) -> int:
        return self._phases * len(rows)

    def powers(self, x: Array) -> Array:
        power = np.abs(self._grid.transform(x).ravel()) ** 2
        return np.asarray((power + power[self._mirrors])[self.choices])

    def blurred(self, values: Array) -> Array:
        (height, width), (u, v) = self.basis.shape, np.divmod(self.choices, self.basis.shape[1])
        return blurred_on_grid(values, u * width + (v + width // 2) % width, (height // 2 + 1, width))

    def _rows_read(self, frame: Frame) -> tuple[Array, Array]:
        rows = np.arange(self.basis.entries) if frame.rows is None else frame.rows
        places = np.searchsorted(self.choices, np.minimum(rows, self._mirrors[rows]))
        return places, np.asarray(~np.isnan(frame.y).reshape(len(rows), -1).all(axis=1))


def mirrors(shape: tuple[int, ...]) -> Array:
    """The row (−u, −v) of each. It shows the same patterns, in another order."""
    down, across = (-np.arange(side) % side for side in shape)
    return np.asarray((down[:, None] * shape[1] + across).ravel())


def unmirrored(shape: tuple[int, ...]) -> Array:
    """One of each two rows that are mirrors."""
    return np.flatnonzero(np.arange(math.prod(shape)) <= mirrors(shape))


def fineness(shape: tuple[int, ...]) -> Array:
    down, across = (side * fft.fftfreq(side) for side in shape)
    return np.asarray((1 + np.hypot(down[:, None], across)).ravel() ** 2)


def sinusoid_patterns(shape: tuple[int, int], rows: ArrayLike, phases: int) -> Array:
    """The pictures to show for these `rows` of the `sinusoid` operator, with values from 0 to 1.

    Returns:
        An array of shape (len(rows) * phases, H, W), in the order that `y` has.

    Example:
        >>> sinusoid_patterns((8, 8), [0, 9], 3).shape
        (6, 8, 8)
    """
    listed = Frame.parse({"y": [], "rows": rows}, "bad_frame").rows
    assert listed is not None
    check_indices("rows", listed, math.prod(shape))
    if phases not in (3, 4):
        raise bad_session("phases", "3 or 4", phases)
    (u, v), (i, j) = np.divmod(listed[:, None, None, None], shape[1]), np.indices(shape)
    turns = u * i / shape[0] + v * j / shape[1] + np.arange(phases)[:, None, None] / phases
    return np.asarray((1 + np.cos(2 * np.pi * turns)).reshape(-1, *shape) / 2)
