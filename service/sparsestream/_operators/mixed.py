"""Any other operator as a scan of a picture: masks, speckle, scanned pixels, a projector. It needs only products."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import LinearMap, Matrix
from sparsestream._operators.scan import Filtering, Grid, Scan, ScanMap
from sparsestream._operators.select import Selection

_PROBES = 24  # random vectors, to estimate what a large operator sees of each frequency
_DAMPING = 0.02
_MOST_SKIPPED = 0.3  # of the pixels: more than the corners that a round field of view leaves out


class CosineGrid(Grid):
    """The orthonormal DCT-II."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.frequency = down, across = self.frequencies(shape)
        self.roughness = 4 * (np.sin(np.pi * down / 2) ** 2 + np.sin(np.pi * across / 2) ** 2).astype("f4")

    @staticmethod
    def frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
        down, across = (np.arange(side) / side for side in shape)
        return down[:, None], across

    def filter(self, gains: Array, mask: Array) -> Filtering:
        return lambda picture: mask * fft.idctn(gains * fft.dctn(mask * picture, norm="ortho"), norm="ortho")


class Mixed(Scan):
    """Each reading mixes all frequencies, so all are taken to have the same variance."""

    is_mixed = True

    def __init__(
        self, a: LinearMap, shape: tuple[int, ...], whole: LinearMap | None = None, rows: Array | None = None
    ) -> None:
        """`a` may be these `rows` of the map `whole`."""
        self._whole, self.matrix = whole, a if isinstance(a, Matrix) else None
        self.is_orthogonal = bool(whole and whole.row_gain)
        if whole is not None:
            self.places, self.place_count = np.arange(a.shape[0]) if rows is None else rows, whole.shape[0]
        self.grid = _grid(shape)
        self.present = np.ones(a.shape[0], bool)
        self._a = a
        self._shape = self.grid.roughness.shape
        seen, self.skips_pixels = self._survey()
        undersampling = max(a.shape[1] / a.shape[0], 1)
        # So scaled, a typical frequency is covered as it would be by orthonormal rows.
        self.scale = math.sqrt(float(np.median(seen) + 1e-3 * seen.mean()) * undersampling)
        self._coverage = (seen / self.scale**2).astype(np.float32)
        self._single: Array | None = (a.matrix / self.scale).astype(_single(a.dtype)) if isinstance(a, Matrix) else None
        # Masks of 0 and 1 see the mean so strongly that a short solve would attend to nothing else.
        self._flat = (flat := self._product(np.ones(self._shape, _single(a.dtype)))) / (np.linalg.norm(flat) + 1e-30)
        self._clipping = 1 - 1 / math.sqrt(max(float(self._coverage[0, 0]), 1))
        self._coverage[0, 0] = min(self._coverage[0, 0], 1)
        # A blur or a projector sees coarse detail far more strongly, and the solve must be stable there too.
        self.strength = max(float(self._coverage.mean()) * undersampling, 1)
        self.damping = _DAMPING * self.strength
        if isinstance(a, Selection):
            self.rows = self.listed = a.rows

    def clipped(self, readings: Array) -> Array:
        """With the part that a flat picture gives scaled down to the size of the rest."""
        return np.asarray(readings - self._flat * (self._clipping * np.vdot(self._flat, readings)))

    def scaled(self, values: Array) -> Array:
        return self.clipped(values / self.scale)

    def raw(self, readings: Array) -> Array:
        return self._unclipped(readings) * self.scale

    def inverse(self, readings: Array) -> Array:
        assert self._whole is not None
        assert self._whole.row_gain
        return self.adjoint(self._unclipped(self._unclipped(readings))) * (self.scale**2 / self._whole.row_gain)

    def _unclipped(self, readings: Array) -> Array:
        return np.asarray(readings + self._flat * (np.vdot(self._flat, readings) * (1 / (1 - self._clipping) - 1)))

    def detail(self, readings: Array) -> Array:
        """Without what the picture's mean gives, which says nothing of the rest."""
        return np.asarray(readings - self._flat * np.vdot(self._flat, readings))

    def forward(self, picture: Array) -> Array:
        return self.clipped(self._product(picture))

    def adjoint(self, readings: Array) -> Array:
        readings = self.clipped(readings)
        if self._single is not None:
            return np.asarray((readings.conj() @ self._single).conj().reshape(self._shape))
        picture = self._a.adjoint(readings.astype(self._a.dtype)) / self.scale
        return picture.astype(readings.dtype).reshape(self._shape)

    def _product(self, picture: Array) -> Array:
        if self._single is not None:
            return np.asarray(self._single @ picture.ravel())
        return (self._a.forward(picture.ravel().astype(self._a.dtype)) / self.scale).astype(picture.dtype)

    def only(self, kept: Array) -> "Mixed":
        assert isinstance(self._a, Selection)
        fewer = Mixed(self._a.only(kept), self._shape, self._whole, self._a.rows[kept])
        fewer.scale = self.scale
        return fewer

    def over(self, places: Array, weights: Array | None = None) -> "Mixed":
        assert self._whole is not None
        a = self._whole.only(places)
        return (
            Mixed(a, self._shape, self._whole, places) if weights is None else Mixed(a.weighted(weights), self._shape)
        )

    @property
    def coverage(self) -> Array:
        return self._coverage

    @property
    def resolved(self) -> Array:
        return np.asarray(np.minimum(self._coverage, 1))

    def gain(self, prior: Array, noise: float) -> Array:
        """Frequencies alias, so each is measured against the variance of all that are left unresolved."""
        signal, count = self._coverage * prior, len(self.present)
        blur = noise + float(np.median(signal)) * prior.size / count
        for _ in range(12):
            gain = signal / (signal + blur)
            blur = noise + blur * float(gain.sum()) / count
        return np.asarray(1 - np.sqrt(1 - gain))

    def power(self, readings: Array) -> Array:
        return np.asarray(np.abs(self.detail(readings)) ** 2)

    def expected(self, on_grid: Array) -> Array:
        return np.full(len(self.present), self._coverage.ravel()[1:] @ on_grid.ravel()[1:] / len(self.present))

    def picture_energy(self, readings: Array) -> float:
        """That of the picture along the backprojection that best explains the readings."""
        size = float(np.abs(readings).max()) or 1.0
        back = self.adjoint((readings / size).astype(_single(readings.dtype)))
        along = np.vdot(back, back).real ** 3 / (np.vdot(image := self.forward(back), image).real ** 2 + 1e-30)
        return size**2 * max(float(along), float(abs(self.level(readings / size))) ** 2 * back.size)

    def level(self, readings: Array) -> Any:
        flat = self.forward(np.ones(self._shape, _single(readings.dtype)))
        return np.vdot(flat, readings) / max(np.vdot(flat, flat).real, 1e-3 * self._coverage.sum())

    def _survey(self) -> tuple[Array, bool]:
        """The diagonal of AᴴA on the grid, and `skips_pixels`."""
        a = self._a
        if isinstance(a, Selection):
            return np.full(self._shape, a.gain), True
        signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, a.shape[0])).astype(a.dtype) / math.sqrt(_PROBES)
        rows = a.matrix if isinstance(a, Matrix) else np.array([a.adjoint(probe) for probe in signs])
        on_grid = np.sum(np.abs(fft.dctn(rows.reshape(-1, *self._shape), axes=(1, 2), norm="ortho")) ** 2, axis=0)
        by_pixel = np.einsum("ij,ij->j", rows.conj(), rows).real
        return on_grid, bool(np.mean(by_pixel < 0.05 * by_pixel.mean()) > _MOST_SKIPPED)


def scan_of(measurement: Measurement, shape: tuple[int, ...]) -> tuple[Scan, Array]:
    """A frame of any operator as a scan and its readings. The scan is kept with the map, which a session may reuse."""
    a: Any = measurement.a
    if isinstance(a, ScanMap):
        return a.scan, a.readings(measurement.y)
    if "scan" not in vars(a):
        a.scan = Mixed(a, shape, measurement.whole, measurement.rows)
    return a.scan, a.scan.scaled(measurement.y)


@lru_cache(maxsize=16)
def _grid(shape: tuple[int, ...]) -> CosineGrid:
    return CosineGrid(shape if len(shape) == 2 else (math.prod(shape[:-1]), shape[-1]))


def _single(dtype: np.dtype) -> type:
    return np.complex64 if dtype.kind == "c" else np.float32
