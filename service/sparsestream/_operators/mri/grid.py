"""What every MRI scan shares: the Fourier grid, and the coils that see the picture."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from sparsestream._model.arrays import Array
from sparsestream._operators.mri.convolution import convolution
from sparsestream._operators.mri.lanes import LANES, padded
from sparsestream._operators.scan import Filtering, Grid, Scan

# The share of the maps' energy that coil compression may drop. The weak components are what unfolds a regularly
# undersampled scan, and with ten times as much dropped its solve diverges.
_NEGLIGIBLE = 1e-3


class FourierGrid(Grid):
    """The 2-D FFT (frequency 0 first) of the picture times the coils' common phase, and the coil maps.

    What only one kind of scan needs is computed on first use.
    """

    def __init__(self, maps: Array) -> None:
        self.maps = np.ascontiguousarray(maps, np.complex64)
        """(C, H, W): the coil sensitivity maps."""
        self.visible = None if (visible := np.asarray(self.maps.any(axis=0))).all() else visible
        self.frequency = down, across = self.frequencies(maps.shape[1:])
        self.roughness = 4 * (np.sin(np.pi * down / 2) ** 2 + np.sin(np.pi * across / 2) ** 2).astype("f4")

    @staticmethod
    def frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
        down, across = (2 * np.abs(fft.fftfreq(side)) for side in shape)
        return down[:, None], across

    def filter(self, gains: Array, mask: Array) -> Filtering:
        return convolution(gains, (mask if self._phase is None else mask * self._phase)[None])

    def combine(self, images: Iterable[Array]) -> Array:
        """The SENSE combination: the picture that best explains the coil images, by least squares."""
        total = sum(coil.conj() * image for coil, image in zip(self.maps, images, strict=True))
        return np.asarray(total / np.maximum(self.sensitivity, 1e-6))

    @cached_property
    def coil_spectrum(self) -> Array:
        """The maps' total power spectrum: how they spread one k-space sample's energy over its neighbours."""
        maps = self.maps if self._phase is None else self.maps * self._phase.conj()
        return np.asarray(np.sum(np.abs(fft.fft2(maps, norm="forward")) ** 2, axis=0))

    @cached_property
    def mean_sensitivity(self) -> float:
        """The mean square of a map."""
        return float(self.coil_spectrum.sum() / len(self.maps))

    @cached_property
    def line_transfer(self) -> Array:
        """(H,): the transfer function by which the maps spread a reading of one line over the others."""
        return np.fft.fft(self.coil_spectrum.sum(axis=1)).conj()

    @cached_property
    def leakage(self) -> float:
        """The share of a k-space line's energy that the maps spread to other lines."""
        by_line = self.coil_spectrum.sum(axis=1)
        return max(1 - float(by_line.max() / by_line.sum()), 0.0)

    @cached_property
    def coil_autocorrelation(self) -> Array:
        """The maps' autocorrelation, summed over coils, at each offset between two pixels."""
        return np.asarray(fft.fft2(self.coil_spectrum))

    @cached_property
    def compressed_maps(self) -> Array:
        """The maps of fewer, virtual coils with nearly the same AᴴA."""
        return _compress_coils(self.maps.reshape(1, len(self.maps), -1)).reshape(-1, *self.maps.shape[1:])

    @cached_property
    def map_strips(self) -> Array:
        return _in_strips(self.maps)

    @cached_property
    def compressed_strips(self) -> Array:
        """`map_strips` with the coils compressed for each column. Fully sampled lines do not mix the columns."""
        return _in_strips(_compress_coils(self.maps.transpose(2, 0, 1)).transpose(1, 2, 0))

    @cached_property
    def _phase(self) -> Array | None:
        """The coils' common phase, or None if it is negligible.

        For one coil it is the map's phase. For several it is the ramp down the picture, if that shifts k-space by
        more than half a line.
        """
        coils, height, _ = self.maps.shape
        if coils == 1:
            return np.exp(1j * np.angle(self.maps[0])) if self.maps.imag.any() else None
        slope = np.angle(np.vdot(self.maps[:, :-1], self.maps[:, 1:]))
        return np.exp(1j * slope * np.arange(height, dtype="f4"))[:, None] if abs(slope) * height > np.pi else None

    @cached_property
    def sensitivity(self) -> Array:
        """(H, W): the maps' sum of squares."""
        return np.asarray(np.sum(np.abs(self.maps) ** 2, axis=0))


class CoilScan(Scan):
    """A SENSE encoding: coil maps, then Fourier sampling. Its products are in single precision."""

    grid: FourierGrid

    @abstractmethod
    def coil_pictures(self, readings: Array) -> Array:
        """(C, H, W): each coil's zero-filled, density-compensated image from these readings."""

    @property
    @abstractmethod
    def density(self) -> Array:
        """(H, W): the sampling density, in samples for each cell of the grid."""


def centred(values: Array, axis: int | tuple[int, int], inverse: bool = False) -> Array:
    """The orthonormal FFT along one axis or two, with the origin at index n // 2 on both sides."""
    transform = fft.ifftn if inverse else fft.fftn
    return np.asarray(
        fft.fftshift(transform(fft.ifftshift(values, axis), axes=axis, norm="ortho", overwrite_x=True), axis)
    )


def around_centre(values: Array, axis: int, side: int) -> Array:
    """Cut or padded to `side` along an axis, with index n // 2 kept at the centre."""
    length = values.shape[axis]
    start = length // 2 - side // 2
    if side <= length:
        return values.take(range(start, start + side), axis)
    return np.pad(values, [(-start, side - length + start) if k == axis else (0, 0) for k in range(values.ndim)])


def _in_strips(maps: Array) -> Array:
    """The maps as (strips, C, H, LANES), the order in which a Cartesian scan reads them."""
    return padded(maps, np.complex64).reshape(*maps.shape[:2], -1, LANES).transpose(2, 0, 1, 3).copy()


def _compress_coils(groups: Array) -> Array:
    """Project the coils of (groups, C, pixels) onto each group's leading principal components."""
    eigenvalues, eigenvectors = np.linalg.eigh(groups @ groups.conj().transpose(0, 2, 1))
    dropped = int(np.searchsorted(eigenvalues.sum(axis=0).cumsum(), _NEGLIGIBLE * eigenvalues.sum()))
    return np.asarray(eigenvectors[:, :, dropped:].conj().transpose(0, 2, 1) @ groups) if dropped else groups


def float32_scale(values: Array) -> Any:
    """A divisor that brings double-precision values into float32's range. Multiplying by it restores their type."""
    return np.sqrt(np.vdot(values, values).real) + 1e-300 if values.dtype in (float, complex) else 1
