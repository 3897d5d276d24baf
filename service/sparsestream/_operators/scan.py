"""What the imaging operators share: a frame is some coefficients of a fast transform of the picture."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_session
from sparsestream._operators.base import BLUR, Measurement
from sparsestream._operators.basis import Basis
from sparsestream._operators.linear import LinearMap

Filtering = Callable[[Array], Array]


class Grid(ABC):
    """The orthonormal transform T that an instrument samples, for pictures of one shape."""

    frequency: tuple[Array, Array]
    """Each coefficient's vertical and horizontal frequency, from 0 to 1 (Nyquist)."""
    roughness: Array
    """The energy of each basis picture's gradient."""
    visible: Array | None = None
    """Which pixels the instrument sees, if not all."""

    @staticmethod
    @abstractmethod
    def frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
        """`frequency`, for any shape."""

    def spectrum(self, knee: float) -> Array:
        """That of a smooth picture, which falls as the square of the frequency past this `knee`."""
        return np.asarray(1 / (1 + (np.hypot(*self.frequency) / knee) ** 2), np.float32)

    @abstractmethod
    def filter(self, gains: Array, mask: Array) -> Filtering:
        """picture ↦ mask · Tᴴ (gains · T (mask · picture)), for real `gains` and `mask` in single precision."""


class RealGrid(Grid):
    """One whose transform is real, and its own inverse."""

    @abstractmethod
    def transform(self, picture: Array) -> Array: ...

    def filter(self, gains: Array, mask: Array) -> Filtering:
        return lambda picture: mask * self.transform(gains * self.transform(mask * picture))


class Scan(ABC):
    """One frame's measurements of a picture. Its products are divided by `scale`, so that AᴴA is at most about 1.

    Readings have the instrument's own shape, and are 0 where `present` is false.
    """

    grid: Grid
    scale: float
    present: Array
    redundant: bool = False
    """Whether several coils see each coefficient."""
    is_mixed: bool = False
    """Whether each reading mixes all of the grid's coefficients."""
    skips_pixels: bool = False
    """Whether it reads some pixels, and sees next to nothing of many others."""
    rows: Array | None = None
    """What each reading is of, where single readings can be left out."""
    listed: Array
    """The same as the frame's `rows` counted them."""
    places: Array | None = None
    """Which of the instrument's `place_count` rows or lines the readings are, if it has a fixed set, read whole."""
    place_count: int
    is_orthogonal: bool = True
    """Whether those are, so that a fit to some leaves the others as they were."""
    sampled_region: Array | None = None
    """A mask of the part of the grid that such scans can sample, such as a radial scan's disc. None is all of it."""
    strength: float = 1.0
    """How many times the energy that orthonormal rows would take from a picture of white noise."""
    damping: float = 0.01
    """The least ratio of noise variance to process variance at which a solve of a few iterations stays stable."""

    @abstractmethod
    def forward(self, picture: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, readings: Array) -> Array: ...

    def normal(self, picture: Array) -> Array:
        """AᴴA picture."""
        return self.adjoint(self.forward(picture))

    @property
    @abstractmethod
    def coverage(self) -> Array:
        """The diagonal of AᴴA on the grid. Broadcasts to the picture's shape."""

    @property
    def preconditioner_coverage(self) -> Array:
        """The diagonal of AᴴA as a preconditioner should assume it."""
        return self.coverage

    @property
    @abstractmethod
    def resolved(self) -> Array:
        """How fully this frame determines each coefficient of the grid, from 0 to 1."""

    def gain(self, prior: Array, noise: float) -> Array:
        """The Kalman gain of each coefficient, given their variances."""
        return np.asarray(self.resolved * prior / (prior + noise))

    @abstractmethod
    def power(self, readings: Array) -> Array:
        """The power of each place that was read, averaged over coils."""

    @abstractmethod
    def expected(self, on_grid: Array) -> Array:
        """What `power` would be if the picture's power spectrum were `on_grid`."""

    def picture_energy(self, readings: Array) -> float:
        """Roughly, that of a picture which gives these readings."""
        return float(np.vdot(readings, readings).real)

    def level(self, readings: Array) -> Any:
        """Of the flat picture that a filter should start from. A scan that reads the mean directly needs none."""
        return 0.0

    def only(self, kept: Array) -> "Scan":
        """The scan of some of its readings, if it has `rows`."""
        raise NotImplementedError

    def over(self, places: Array, weights: Array | None = None) -> "Scan":
        """The same instrument's scan of other `places`. Only a mixed one takes `weights` for them."""
        raise NotImplementedError

    def inverse(self, readings: Array) -> Array:
        """The least picture that gives these readings, if it `is_orthogonal`."""
        return self.adjoint(readings)

    def scaled(self, values: Array) -> Array:
        """Its readings, from the instrument's own."""
        return values * (1 / self.scale)

    def raw(self, readings: Array) -> Array:
        """The inverse of `scaled`."""
        return readings * self.scale

    def most_noise(self, picture: Array) -> float:
        """An upper bound on the noise variance, from the `adjoint` of some readings. Only a dense scan has one."""
        return np.inf

    def place(self, readings: Array, held: Array | None) -> tuple[Array, Array]:
        """Write the readings over those `held` from earlier frames. Returns all of them, and their picture."""
        raise NotImplementedError


class ScanMap(LinearMap):
    """A scan as a map from flat coefficients to the flat readings that are present."""

    def __init__(self, scan: Scan, basis: Basis, dtype: np.dtype, complex_readings: bool) -> None:
        # A complex reading of a real signal is two real ones. The factor keeps the noise's variance.
        self._parts = 2 if complex_readings and dtype.kind != "c" else 1
        super().__init__(self._parts * int(np.count_nonzero(scan.present)), basis.size, dtype)
        self.scan = scan
        self._basis = basis
        self._factor = scan.scale * np.sqrt(self._parts)
        self._all_present = bool(scan.present.all())
        self.gain = self._factor**2 * float(scan.coverage.mean()) if self.shape[0] else 0.0

    def flatten(self, readings: Array) -> Array:
        """The flat vector y of the readings that are present."""
        y = readings.ravel() if self._all_present else readings[self.scan.present]
        scaled: Array = np.multiply(y, self._factor, dtype=self.dtype if self._parts == 1 else complex)
        return scaled.view(self.dtype)

    def readings(self, y: Array) -> Array:
        """The inverse of `flatten`: y in the scan's own shape, with 0 for missing readings."""
        values = (y if self._parts == 1 else np.ascontiguousarray(y).view(complex)) * (1 / self._factor)
        if self._all_present:
            return np.asarray(values.reshape(self.scan.present.shape))
        readings = np.zeros(self.scan.present.shape, values.dtype)
        readings[self.scan.present] = values
        return readings

    def forward(self, x: Array) -> Array:
        return self.flatten(self.scan.forward(self._basis.synthesise(x).reshape(self._basis.shape)))

    def adjoint(self, y: Array) -> Array:
        return self.coefficients(self._factor**2 * self.scan.adjoint(self.readings(y)))

    def coefficients(self, picture: Array) -> Array:
        flat = picture.ravel() if self.dtype.kind == "c" else picture.real.ravel()
        return self._basis.analyse(flat.astype(self.dtype, copy=False))


def scan_map(measurement: Measurement) -> ScanMap:
    """The map of a measurement that an imaging operator made."""
    assert isinstance(measurement.a, ScanMap)
    return measurement.a


def picture_shape(basis: Basis, kind: str, weights: Array | None) -> tuple[int, int]:
    """The picture's (H, W), after the checks that every imaging operator makes of its session."""
    if len(basis.shape) != 2:
        raise bad_session("signal.shape", f"[height, width] for the {kind} operator", list(basis.shape))
    if weights is not None:
        raise bad_session("model.noise_std", f"one number for the {kind} operator", "an array")
    return basis.shape[0], basis.shape[1]


def blurred_on_grid(values: Array, places: Array, shape: tuple[int, ...]) -> Array:
    """`places` are the values' flat indices in a grid, which they need not fill."""
    grids = np.zeros((2, math.prod(shape)), np.float32)
    grids[0, places], grids[1, places] = values / (unit := values.max() or 1), 1
    if len(places) == grids.shape[1]:
        return np.asarray(unit * ndimage.gaussian_filter(grids[0].reshape(shape), BLUR, truncate=2).ravel()[places])
    total, weight = ndimage.gaussian_filter(grids.reshape(2, *shape), BLUR, truncate=2, axes=(1, 2)).reshape(2, -1)
    return np.asarray(unit * total[places] / weight[places])
