"""From readouts with a trajectory to the `fourier` operator's `y` and `trajectory`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request
from sparsestream._operators.mri.spokes import Delays, Spoke, spokes_of
from sparsestream._server.mrd.header import Geometry
from sparsestream._server.mrd.messages import Readout
from sparsestream._server.mrd.notes import Notes
from sparsestream._server.settings import MrdReading

_SAME = 0.02  # two scales that differ by less are one reading


class NonCartesian:
    """The picture has the reconstructed pixels. It has a wider field of view if the body does, and was sampled so."""

    def __init__(self, geometry: Geometry, first: Sequence[Readout], reading: MrdReading, notes: Notes) -> None:
        paths = [_path(each) for each in first]
        spokes = spokes_of(paths)
        resolution = np.array(geometry.recon.matrix) * _finer_by(geometry, spokes, reading.mrd_oversampling, notes)
        scales = _scales(geometry, resolution)
        units = reading.mrd_units or _units(scales, [points for _, points in paths], spokes, geometry, resolution)
        sides = _sides(geometry, [each._replace(step=each.step * scales[units]) for each in spokes])
        widening = sides / geometry.recon.matrix
        self.shape, self.field_mm = tuple(sides.tolist()), tuple(widening * geometry.recon.field_mm)
        self.delays = None if reading.no_gradient_delays else Delays()
        self._scale = scales[units] * widening

    def fields(self, readouts: Sequence[Readout], is_reference: bool = False) -> dict[str, Any]:
        paths = [_path(each) for each in readouts]
        if self.delays:  # in cycles for each millimetre, where a delay is the same in every direction
            to_physical = self._scale / self.field_mm
            physical = self.delays.corrected([(y, points * to_physical) for y, points in paths])
            points = np.concatenate(physical) * self.field_mm
        else:
            points = np.concatenate([points for _, points in paths]) * self._scale
        y = np.concatenate([y for y, _ in paths], axis=1)
        inside = (np.abs(points) <= np.array(self.shape) / 2 + 0.5).all(axis=1)  # the rest is finer than a pixel
        return {"y": y[:, inside], "trajectory": points[inside].astype(np.float32)}

    def can_calibrate(self, readouts: Sequence[Readout]) -> bool:
        """Whether this frame alone gives good coil maps."""
        return len(readouts) >= 32


def _path(readout: Readout) -> tuple[Array, Array]:
    """Its samples, and their (ky, kx). A third dimension holds density weights, which are not needed."""
    if readout.trajectory.shape[1] not in (2, 3) or not np.isfinite(readout.trajectory).all():
        raise bad_request("trajectory", "finite kx and ky in each acquisition of a scan that is not Cartesian", "none")
    if (readout.trajectory[:, 2:] < 0).any():
        raise bad_request("trajectory", "a 2D one, with or without weights", "a kz, of 3D, which is not supported")
    valid = readout.valid
    return readout.data[:, valid], readout.trajectory[valid, 1::-1].astype(float)


def _finer_by(geometry: Geometry, spokes: list[Spoke], oversampling: float | None, notes: Notes) -> float:
    """The encoded resolution over the image's.

    Twice the samples over one field of view may be twice the resolution, or oversampling that the header leaves out.
    The body then fills the readout, or half of it.
    """
    samples = geometry.encoded.matrix[1] / geometry.recon.matrix[1]
    if oversampling is not None:
        return samples / oversampling
    stated = samples * geometry.recon.field_mm[1] / geometry.encoded.field_mm[1]
    if stated < 1.9:
        return stated
    if not spokes:  # a spiral's header often counts its samples
        return 1
    pixels = [4 * each.reach * max(each.centre, each.y.shape[1] - each.centre) for each in spokes[:16]]
    filled = float(np.median(pixels)) / max(geometry.recon.matrix)  # by the body, if the image has the spokes' pixels
    if filled > 1.2:
        notes.warn(
            "the body fills the readouts, so they are finer than the image, and not oversampled (--mrd-oversampling)"
        )
        return stated
    if not 0.5 < filled <= 1.1:
        expected, got = "a header or a body that shows whether the readouts are oversampled", "one that fits either way"
        raise bad_request("trajectory", expected, got, f"Pass --mrd-oversampling 1 or {samples:.3g}")
    notes.warn(f"the readouts are taken as oversampled {samples:.3g}-fold, which the header omits (--mrd-oversampling)")
    return 1


def _scales(geometry: Geometry, resolution: Array) -> dict[str, Array]:
    """For each unit in use, what turns it into cycles over the image's field of view."""
    mm = np.array(geometry.recon.field_mm)
    physical = {"1/m": mm / 1000, "1/cm": mm / 10, "1/mm": mm}
    return {
        "half": resolution,
        "pi": resolution / (2 * np.pi),
        "cycles": np.ones(2),
        "cycles-x": mm / mm[1],
        "cycles-y": mm / mm[0],
        "encoded": mm / geometry.encoded.field_mm[1],
        **physical,
        **{name.replace("1", "rad"): scale / (2 * np.pi) for name, scale in physical.items()},
    }


def _units(
    scales: dict[str, Array], paths: list[Array], spokes: list[Spoke], geometry: Geometry, resolution: Array
) -> str:
    """The unit in which the readouts end at the edge of k-space, or else one that gives their samples' spacing."""
    misfits, spaced = {}, {}
    for name, scale in scales.items():
        shares = [2 * points * scale / resolution for points in paths]  # of the way to the edge of k-space
        reaches = np.array([np.hypot(*each.T).max() for each in shares])
        side = max(np.abs(each).max() for each in shares)
        # In cycles over the encoded field of view, in which spokes are sampled once a cycle.
        spacing = (
            np.hypot(*(spokes[0].step * scale / geometry.recon.field_mm)) * geometry.encoded.field_mm[1]
            if spokes
            else 0
        )
        if side > 1.1 or spacing * geometry.recon.field_mm[1] / geometry.encoded.field_mm[1] > 1.1:
            continue
        if reaches.max() > 0.8:
            misfits[name] = float(np.abs(reaches - 1).mean() if spokes else min(abs(reaches.max() - 1), abs(side - 1)))
        elif abs(spacing - 1) < _SAME:
            spaced[name] = 0.0
    misfits = misfits or spaced
    fitting = [
        name for name in sorted(misfits, key=misfits.__getitem__) if misfits[name] <= 2 * min(misfits.values()) + _SAME
    ]
    if not fitting or not all(np.allclose(scales[name], scales[fitting[0]], rtol=_SAME) for name in fitting):
        reach = max(np.abs(points).max() for points in paths)
        got = f"one that reaches {reach:.3g}, which fits {' or '.join(fitting) or 'none'}"
        raise bad_request("trajectory", "one whose units the header's resolution shows", got, "Pass --mrd-units")
    return fitting[0]


def _sides(geometry: Geometry, spokes: list[Spoke]) -> Array:
    """The image's, and more where the body reaches past them. The spokes' steps are in cycles over the image."""
    sides = np.array(geometry.recon.matrix)
    if not spokes:  # a spiral is designed for the encoded field of view
        wanted = sides * min(*np.divide(geometry.encoded.field_mm, geometry.recon.field_mm), 2)
    else:
        along = [max(spokes, key=lambda each: abs(each.direction[axis])) for axis in (0, 1)]
        wanted = sides * [2 * each.reach / math.hypot(*each.step) for each in along]
    return np.where(
        wanted > sides + 3, np.minimum(sides + 8 * np.ceil((wanted + 2 - sides) / 8), 2 * sides), sides
    ).astype(int)
