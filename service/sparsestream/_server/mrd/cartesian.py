"""From one frame's Cartesian readouts to the `fourier` operator's `y` and `rows`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request
from sparsestream._model.limits import Limits
from sparsestream._operators.mri.grid import around_centre, centred
from sparsestream._server.mrd.header import Geometry, side_for
from sparsestream._server.mrd.messages import Readout, ismrmrd
from sparsestream._server.mrd.notes import Notes

_LEEWAY = 2  # samples by which a ramp of phase may move the peak
_CLEARLY = 10.0  # times the power at a claimed centre, for a peak to overrule it
_CALIBRATION_LINES = 12

Kind = tuple[bool, int, int]
"""Of readout: whether it is reversed, its length, and its claimed centre."""


class Cartesian:
    """The picture has the encoded field of view down, and the reconstructed one across."""

    def __init__(self, geometry: Geometry, first: Sequence[Readout], limits: Limits, notes: Notes) -> None:
        self._geometry = geometry
        self._limits = limits
        self._notes = notes
        self._echoes: dict[Kind, int] = {}
        """The index of kx = 0, once the samples are in order."""
        self._offset = 0.0
        """How far the forward echoes peak from that index."""
        self._find_echoes(first)
        valid, centre = _in_order(first[0])[1], self._echoes[_kind(first[0])]
        if any(np.count_nonzero(np.ptp(each.trajectory[:, :2], 0)) == 2 for each in first):
            raise bad_request("trajectory", "lines along one axis, as the header says Cartesian", "a slanted one")
        kept = np.flatnonzero(valid)
        self._width = side_for(geometry.encoded.matrix[1], centre - kept[0], kept[-1] + 1 - centre)
        share = min(geometry.recon.field_mm[1] / geometry.encoded.field_mm[1], 1)
        self._centre_line, height = self._find_centre_line(first)
        self.shape = height, max(round(self._width * share), 1)
        self.field_mm = geometry.encoded.field_mm[0], geometry.encoded.field_mm[1] * share
        finest = np.array(geometry.recon.matrix) * np.maximum(np.divide(self.field_mm, geometry.recon.field_mm), 1)
        limits.check("unknowns", "the size of an image", int(np.prod(np.maximum(finest, self.shape))))

    def fields(self, readouts: Sequence[Readout], is_reference: bool = False) -> dict[str, Any]:
        height, width = self.shape
        channels = len(readouts[0].data)
        self._limits.check("measurements", "the size of a frame", channels * len(readouts) * self._width // 2)
        self._find_echoes(readouts)
        steps, centre_line = _steps(readouts), self._centre_line
        if is_reference and (readouts[0].head.encoding_space_ref or not steps.min() <= centre_line <= steps.max()):
            # A reference scan may number its lines differently, so take the strongest as the centre.
            centre_line = steps[np.argmax([np.abs(each.data).max() for each in readouts])]
        rows = steps + height // 2 - centre_line
        if rows.min() < 0 or rows.max() >= height:
            expected = f"{height} lines around line {self._centre_line}, as the header says"
            raise bad_request("kspace_encode_step_1", expected, f"{steps.min()} to {steps.max()}")
        lines = np.zeros((channels, len(rows), self._width), np.complex64)
        taken = np.zeros(lines.shape[1:], bool)
        for k, readout in enumerate(readouts):
            (data, valid), centre = _in_order(readout), self._echoes[_kind(readout)]
            places = np.arange(len(valid)) + self._width // 2 - centre
            valid &= (places >= 0) & (places < self._width)
            lines[:, k, places[valid]] = data[:, valid]
            taken[k, places[valid]] = True
        if width < self._width:  # remove the readout oversampling
            lines = centred(around_centre(centred(lines, axis=2, inverse=True), 2, width), axis=2)
            nearest = (np.arange(width) - width // 2) * self._width // width + self._width // 2
            beside = (np.clip(nearest + step, 0, self._width - 1) for step in (-2, 0, 2))  # the cut rings a little
            taken = np.logical_and.reduce([taken[:, each] for each in beside])
        return {"y": np.where(taken, lines, np.nan), "rows": rows}

    def can_calibrate(self, readouts: Sequence[Readout]) -> bool:
        """Whether this frame alone gives good coil maps."""
        middle = self._centre_line + np.arange(_CALIBRATION_LINES) - _CALIBRATION_LINES // 2
        return bool(np.isin(middle, _steps(readouts)).all())

    def _find_centre_line(self, first: Sequence[Readout]) -> tuple[int, int]:
        """With the number of lines in k-space."""
        geometry, steps = self._geometry, _steps(first)
        power = np.array([_power(each.data[:, each.valid]).max() for each in first])
        has_own_numbers = first[0].is_reference and geometry.separate_reference
        if has_own_numbers or (peak := _moved_peak(steps, power, geometry.centre_line)) is None:
            return geometry.centre_line, geometry.height
        self._notes.warn(
            f"k-space peaks at line {peak}, which is taken as its centre. The header says {geometry.centre_line}"
        )
        before, after = (
            max(peak - geometry.lines.start, peak - steps.min()),
            max(geometry.lines.stop, steps.max() + 1) - peak,
        )
        return peak, side_for(geometry.encoded.matrix[0], int(before), int(after))

    def _find_echoes(self, readouts: Sequence[Readout]) -> None:
        """Checks each new kind of readout against its peak. A reversed one's centre may be counted from either end."""
        for kind in sorted({_kind(each) for each in readouts} - self._echoes.keys()):
            is_reversed, count, centre = kind
            power = np.sum(
                [_power(data) * valid for data, valid in (_in_order(e) for e in readouts if _kind(e) == kind)], 0
            )
            if is_reversed:
                centre = min(centre, count - 1 - centre, key=lambda each: abs(_balance(power) - each - self._offset))
            if (peak := _moved_peak(np.arange(count), power, centre)) is not None:
                self._notes.warn(
                    f"the echoes peak at sample {peak}, which is taken as their centre. They claim {centre}"
                )
                centre = peak
            self._echoes[kind] = centre
            if not is_reversed:
                self._offset = _balance(power) - centre


def _steps(readouts: Sequence[Readout]) -> Array:
    return np.array([each.head.idx.kspace_encode_step_1 for each in readouts])


def _power(data: Array) -> Array:
    return np.asarray(np.sum(np.abs(data.astype(complex)) ** 2, axis=0))


def _moved_peak(places: Array, power: Array, claimed: int) -> int | None:
    """Where the data peaks, if that is clearly not at the claimed centre of k-space."""
    peak, distance = int(places[power.argmax()]), np.abs(places - claimed)
    near = distance <= distance.min() + 1
    return (
        peak if abs(peak - claimed) > distance.min() + _LEEWAY and power.max() > _CLEARLY * power[near].max() else None
    )


def _balance(power: Array) -> float:
    """The middle of an echo's peak, to a fraction of a sample."""
    return float(np.average(np.arange(len(power)), weights=(power / (power.max() or 1)) ** 2 + 1e-30))


def _kind(readout: Readout) -> Kind:
    count = readout.data.shape[1]
    if readout.head.center_sample >= count:
        raise bad_request("center_sample", f"one of the {count} samples", readout.head.center_sample)
    return readout.has(ismrmrd.ACQ_IS_REVERSE), count, readout.head.center_sample or count // 2


def _in_order(readout: Readout) -> tuple[Array, Array]:
    """The samples in order of rising kx, and a mask of those not discarded."""
    step = -1 if readout.has(ismrmrd.ACQ_IS_REVERSE) else 1
    return readout.data[:, ::step], readout.valid[::step]
