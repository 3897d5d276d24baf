"""A frame of k-space, checked, and not yet tied to any coil maps."""

from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_frame
from sparsestream._model.frame import Frame
from sparsestream._operators.base import check_indices, refuse_fields
from sparsestream._operators.mri.cartesian import CartesianSense
from sparsestream._operators.mri.grid import CoilScan, FourierGrid
from sparsestream._operators.mri.non_cartesian import NonCartesianSense

_OVERSHOOT = 1.1  # measured trajectories pass the edge of k-space a little


class Samples(NamedTuple):
    y: Array
    """The readings, as (C, lines, W) or (C, points). NaN marks a missing one, and no line or point is all NaN."""
    where: Array
    """Where in k-space they lie: each line's row, or each point's (ky, kx)."""

    @classmethod
    def none(cls, coils: int, shape: tuple[int, int]) -> "Samples":
        return cls(np.empty((coils, 0, shape[1])), np.empty(0, np.intp))

    @property
    def is_cartesian(self) -> bool:
        return self.y.ndim == 3

    def scan(self, grid: FourierGrid, scale: float) -> tuple[CoilScan, Array]:
        """The SENSE encoding of these samples with the grid's maps, and their readings over `scale`."""
        y = self.y.swapaxes(0, 1) if self.is_cartesian else self.y
        readings = np.multiply(y, 1 / scale, dtype=complex, order="C")
        present = ~np.isnan(readings) if np.isnan(np.vdot(self.y, self.y)) else np.ones(readings.shape, bool)
        encoding = CartesianSense if self.is_cartesian else NonCartesianSense
        return encoding(grid, self.where, present, scale), readings

    def merged_with(self, earlier: "Samples") -> "Samples":
        """These samples, with those of `earlier` that they do not replace."""
        if self.is_cartesian != earlier.is_cartesian:
            return self
        kept = ~np.isin(earlier.where, self.where) if self.is_cartesian else slice(None)
        y = np.concatenate([earlier.y[:, kept], self.y], 1)
        return Samples(y=y, where=np.concatenate([earlier.where[kept], self.where]))


def samples_of(frame: Frame, coils: int, shape: tuple[int, int]) -> Samples:
    refuse_fields(frame, "fourier", "matrix")
    if frame.trajectory is None:
        where = np.arange(shape[0]) if frame.rows is None else frame.rows
        check_indices("rows", where, shape[0])
        coil_shape = (len(where), shape[1])
        meaning = "a line for each row, and the width"
    else:
        where = _points(frame, frame.trajectory, shape)
        coil_shape = frame.trajectory.shape[:-1]
        meaning = "the trajectory's"
    y = frame.y[None] if coils == 1 and frame.y.shape == coil_shape else frame.y
    if y.size and y.shape != (coils, *coil_shape):
        expected = f"shape {(coils, *coil_shape)}: the session's coils (operator.coils), then {meaning}"
        raise bad_frame("y", expected, f"shape {frame.y.shape}")
    y = y.reshape(coils, -1) if y.size and frame.trajectory is not None else y
    if y.size and not np.isnan(np.vdot(y, y)):  # quicker than a mask
        return Samples(y, where)
    taken = ~np.isnan(y).all(axis=(0, 2) if y.ndim == 3 else 0) if y.size else np.zeros(0, bool)
    if not taken.any():
        return Samples.none(coils, shape)
    return Samples(y, where) if taken.all() else Samples(y[:, taken], where[taken])


def _points(frame: Frame, trajectory: Array, shape: tuple[int, int]) -> Array:
    if frame.rows is not None:
        raise bad_frame("rows", "either rows or a trajectory", "both")
    if trajectory.shape[-1:] != (2,) or trajectory.dtype.kind == "c":
        raise bad_frame("trajectory", "real (ky, kx) along its last axis", f"{trajectory.dtype} of {trajectory.shape}")
    points = trajectory.reshape(-1, 2).astype(float)
    k_max = np.abs(points).max(axis=0, initial=0)
    if (k_max > _OVERSHOOT * np.array(shape) / 2 + 0.5).any():
        expected = f"cycles over the field of view, up to ±{shape[0] / 2:g} and ±{shape[1] / 2:g}"
        raise bad_frame("trajectory", expected, f"up to {k_max[0]:g} and {k_max[1]:g}")
    return points
