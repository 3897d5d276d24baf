"""The `fourier` operator, with coil maps that are given (`Fourier`) or learnt from the stream (`SelfCalibrating`)."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_frame, bad_session
from sparsestream._model.frame import Frame
from sparsestream._model.spec import FourierSpec
from sparsestream._operators.base import Measurement, Operator
from sparsestream._operators.basis import Basis
from sparsestream._operators.mri.calibration import Calibration, first_guess, refined
from sparsestream._operators.mri.grid import FourierGrid
from sparsestream._operators.mri.samples import Samples, samples_of
from sparsestream._operators.scan import ScanMap, picture_shape


def fineness(height: int) -> Array:
    """Of each line."""
    return 1 + np.abs(np.arange(height) - height // 2) / (height / 16)


class Fourier(Operator):
    def __init__(self, spec: FourierSpec, basis: Basis, dtype: np.dtype, weights: Array | None) -> None:
        super().__init__(basis, dtype, weights)
        self._shape = shape = picture_shape(basis, "fourier", weights)
        maps = np.ones((spec.coils or 1, *shape)) if spec.coil_maps is None else spec.coil_maps
        maps = maps[None] if maps.ndim == 2 else maps
        if maps.shape[1:] != shape or len(maps) != (spec.coils or len(maps)):
            raise bad_session("operator.coil_maps", f"shape ({spec.coils or 'C'}, {shape[0]}, {shape[1]})", maps.shape)
        if not maps.any():
            raise bad_session("operator.coil_maps", "some sensitivity", "only zeros")
        self._scale = float(np.sqrt(np.sum(np.abs(maps.astype(complex)) ** 2, axis=0).max()))
        self._grid = FourierGrid(maps / self._scale)
        self._coils = len(maps)
        self.choices, self.fineness = np.arange(shape[0]), fineness(shape[0])

    def measure(self, frame: Frame) -> Measurement:
        if frame.calibration:
            raise bad_frame("calibration", "it only where several coils have no maps", "it with nothing to learn")
        return self._measurement(samples_of(frame, self._coils, self._shape), self._grid, self._scale, frame)

    def powers(self, x: Array) -> Array:
        return np.fft.fftshift(np.sum(np.abs(fft.fft(x, axis=0)) ** 2, axis=1))

    def _rows_read(self, frame: Frame) -> tuple[Array, Array]:
        rows = self.choices if frame.rows is None else frame.rows
        return rows, np.asarray(~np.isnan(frame.y).reshape(self._coils, len(rows), -1).all(axis=(0, 2)))

    def _measurement(self, samples: Samples, grid: FourierGrid, scale: float, frame: Frame) -> Measurement:
        scan, readings = samples.scan(grid, scale)
        a = ScanMap(scan, self.basis, self.dtype, complex_readings=True)
        return Measurement(a.flatten(readings), a, frame.support)


class SelfCalibrating(Fourier):
    """Several coils with no maps. The picture is then their root sum of squares, with a smooth phase taken out."""

    hides_phase = True
    calibration_type = Calibration
    _cached_grid: tuple[Array, FourierGrid] | None = None

    def calibrated(
        self, frame: Frame, calibration: Calibration | None, last: Callable[[], Array] | None
    ) -> tuple[Measurement, Calibration | None]:
        samples = samples_of(frame, self._coils, self._shape)
        afresh = False
        has_signal = np.nan_to_num(samples.y).any()
        if frame.calibration:
            still_gathering = calibration is not None and calibration.gathered is not None
            # Once the filter has a picture and the maps have settled, new maps would not match that picture.
            if has_signal and (last is None or still_gathering):
                calibration = first_guess(samples, None, self._shape)[0]._replace(gathered=None, frames=0)
                afresh = True
            samples = Samples.none(self._coils, self._shape)
        elif has_signal and (calibration is None or calibration.gathered is not None):
            calibration, samples = first_guess(samples, calibration, self._shape)
            afresh = True
        elif has_signal and calibration is not None and last is not None:
            calibration = calibration._replace(frames=calibration.frames + 1)
            if calibration.is_due:
                picture = self.basis.synthesise(last()).reshape(self._shape)
                calibration = refined(calibration, samples, self._grid_of(calibration), picture)
        if calibration is None:
            return self._measurement(samples, self._grid, self._scale, frame), None
        measurement = self._measurement(calibration.compress(samples), self._grid_of(calibration), 1, frame)
        return measurement._replace(afresh=afresh), calibration

    def _grid_of(self, calibration: Calibration) -> FourierGrid:
        if (cached := self._cached_grid) is None or cached[0] is not calibration.splines:
            self._cached_grid = cached = calibration.splines, FourierGrid(calibration.maps(self._shape))
        return cached[1]
