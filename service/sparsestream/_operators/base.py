"""What every measurement operator does: check a frame, and turn it into a linear system."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import ndimage

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_frame, bad_session
from sparsestream._model.frame import Frame
from sparsestream._operators.basis import Basis
from sparsestream._operators.linear import LinearMap, Matrix

BLUR = 1.5  # rows


class Measurement(NamedTuple):
    """One frame as a filter sees it: y = A c + v, with c the N coefficients and v white noise.

    Attributes:
        y: The M readings, flat and in the coefficients' dtype. Missing ones are gone, and rows that differ in their
            noise are scaled to have the same.
        a: A, whatever the operator and the basis. It has `shape`, `forward(c)`, `adjoint(y)`, `columns(indices)`, and
            `matrix`, which makes it an array.

    Example:
        A step along the gradient of `|y − A c|²`, in `Filter.update`:

            c + rate * measurement.a.adjoint(measurement.y - measurement.a.forward(c))
    """

    y: Array
    a: LinearMap
    true_support: Array | None = None
    afresh: bool = False
    """Whether it holds all the frames so far, under an operator so changed that the filter must start over."""
    rows: Array | None = None
    """Which of the operator's rows each reading is, where that is not simply its place."""
    weights: Array | None = None
    """What each reading was multiplied by, if not by 1."""
    whole: LinearMap | None = None
    """The map of all the operator's rows, if `a` is some of those."""

    def only(self, kept: Array) -> "Measurement":
        """The readings at these places, for a map that `can_drop_rows`."""
        rows, weights = kept if self.rows is None else self.rows[kept], self.weights
        return self._replace(
            y=self.y[kept], a=self.a.only(kept), rows=rows, weights=None if weights is None else weights[kept]
        )


class Operator(ABC):
    """A session's way of measuring.

    Where rows differ in their noise, `weights` scales each of them so that all have the same.
    """

    hides_phase: ClassVar[bool] = False
    """Whether the measurements leave the signal's phase open, so that errors are of magnitudes."""
    weighs_rows: ClassVar[bool] = False
    """Whether its rows may differ in their noise."""
    calibration_type: ClassVar[Any] = None
    whole: Matrix | None = None
    """The session's own matrix, on the coefficients."""

    def __init__(self, basis: Basis, dtype: np.dtype, weights: Array | None) -> None:
        self.basis = basis
        self.dtype = dtype
        self.weights = weights

    @abstractmethod
    def measure(self, frame: Frame) -> Measurement:
        """Raises `bad_frame` if the frame does not fit this operator."""

    def readings_of(self, rows: Array) -> int:
        return len(rows)

    def doubt(self, y: Array) -> str | None:
        """Why these readings, though some signal would give them, more likely come from another operator."""
        return None

    def calibrated(self, frame: Frame, calibration: Any, last: Callable[[], Array] | None) -> tuple[Measurement, Any]:
        """`measure`, for an operator that learns about itself from the frame and the `last` estimate's coefficients.

        What it has learnt is kept like a filter's state.
        """
        return self.measure(frame), None

    def with_noise(self, measurement: Measurement, frame: Frame) -> tuple[Measurement, float]:
        """Weighted for the frame's own `noise_std` in place of the session's, and the variance that all then have."""
        assert frame.noise_std is not None
        std, y, before = frame.noise_std.astype(float), measurement.y, measurement.weights
        if std.ndim and not self.weighs_rows:
            raise bad_frame("noise_std", "one number for this operator", "an array")
        if std.ndim and std.shape not in (frame.y.shape, (frame.y.size,)):
            raise bad_frame("noise_std", f"a number, or shape {frame.y.shape} as y has", f"shape {std.shape}")
        if std.ndim:  # each complex reading of a real signal has become two
            std = np.resize(std.ravel()[~np.isnan(frame.y).ravel()], len(y))
        if not y.size:
            return measurement, math.nan
        if std.min() < 1e-150:
            raise bad_frame("noise_std", "positive numbers (leave it out to have it learnt)", f"{std.min():g}")
        common = float(std.min() / np.sqrt(np.mean((std.min() / std) ** 2)))  # so that the weights' mean square is 1
        if before is None and std.min() == std.max():
            return measurement, common**2
        weights = np.broadcast_to(common / std, y.shape).copy()
        change = weights if before is None else weights / before
        return measurement._replace(
            y=change * y, a=measurement.a.weighted(change), weights=weights, whole=None
        ), common**2

    # For a plan of the next rows. Each array has an entry for each of the `choices`.

    choices: Array
    """The rows that a plan may ask for."""
    fineness: Array | None = None
    """How fine the detail is that each reads, from 1 up, if they are a picture's spectrum."""

    def chosen(self, frame: Frame) -> Array:
        """Which of them a good frame has a reading of."""
        is_read = np.zeros(len(self.choices), bool)
        if frame.y.size and frame.matrix is None and frame.trajectory is None:
            rows, has_reading = self._rows_read(frame)
            is_read[rows[has_reading]] = True
        return is_read

    def spreads(self, variance: Array) -> Array:
        """The variance of each one's reading, for independent entries. It is asked for if there is no `fineness`."""
        return variance

    def powers(self, x: Array) -> Array:
        """The power that each would read from a picture, up to a common factor."""
        raise NotImplementedError

    def blurred(self, values: Array) -> Array:
        """Each as the mean of its neighbours' in the spectrum."""
        return np.asarray(ndimage.gaussian_filter1d(values, BLUR))

    def _rows_read(self, frame: Frame) -> tuple[Array, Array]:
        """The places of a frame's rows among the `choices`, and whether each has a reading."""
        rows = np.arange(len(self.choices)) if frame.rows is None else frame.rows
        return rows, np.asarray(~np.isnan(frame.y).reshape(len(rows), -1).all(axis=1))

    def _check_weights(self, count: int) -> None:
        if self.weights is not None and len(self.weights) != count:
            raise bad_session("model.noise_std", f"a number, or one for each of the {count} rows", len(self.weights))


def check_indices(field: str, indices: Array, count: int) -> None:
    if indices.size and indices.max() >= count:
        raise bad_frame(field, f"indices from 0 to {count - 1}", indices.max())


def refuse_fields(frame: Frame, kind: str, *fields: str) -> None:
    for field in fields:
        if getattr(frame, field) is not None:
            raise bad_frame(field, f"no {field} in a frame of the {kind} operator", "one")


def as_dtype(field: str, values: Array, dtype: np.dtype) -> Array:
    """A fresh array, so that a caller who refills a buffer cannot change what a filter has kept."""
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise bad_frame(field, "real numbers, as signal.complex is false", "complex ones")
    return values.astype(dtype, order="C")


def present_readings(frame: Frame, count: int, dtype: np.dtype) -> tuple[Array, Array | None]:
    """The readings that are not missing, and their rows among `count`. None stands for every row."""
    y = as_dtype("y", frame.y, dtype)
    rows = frame.rows
    if rows is not None:
        check_indices("rows", rows, count)
    if y.size == 0:
        return y.ravel(), np.empty(0, np.intp)
    expected = count if rows is None else len(rows)
    if y.shape != (expected,) and (y.shape, expected) != ((), 1):
        raise bad_frame("y", f"{expected} values in a flat list, one for each row", f"shape {y.shape}")
    y = y.ravel()
    if not math.isnan(np.vdot(y, y).real):  # quicker than a mask
        return y, rows
    missing = np.isnan(y)
    return y[~missing], np.flatnonzero(~missing) if rows is None else rows[~missing]
