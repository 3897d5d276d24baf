"""Sorts a scan's readouts into series, and gives each frame once it is complete."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsestream._model.errors import bad_request
from sparsestream._model.limits import Limits
from sparsestream._server.mrd.cartesian import Cartesian
from sparsestream._server.mrd.framing import Framing, Time
from sparsestream._server.mrd.header import Geometry
from sparsestream._server.mrd.messages import Readout, ismrmrd
from sparsestream._server.mrd.noise import Whitener
from sparsestream._server.mrd.notes import Notes
from sparsestream._server.mrd.trajectories import NonCartesian
from sparsestream._server.settings import MrdReading

_NOT_IMAGE_DATA = {
    23: "navigator(s)",
    24: "readout(s) for phase correction",
    26: "readout(s) for feedback",
    27: "dummy scan(s)",
    28: "readout(s) for feedback",
    29: "readout(s) for surface-coil correction",
    30: "readout(s) for phase stabilisation",
    31: "readout(s) for phase stabilisation",
}
_CALIBRATION = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
_COMPRESSED = 53, 54, 55, 56
_MOST_SERIES = 256
_MOST_CHANNELS = 1024
_READOUT_OVERHEAD = 1024  # bytes, besides its samples

Key = tuple[int, int, int]
"""What identifies a series: (slice, contrast, set)."""


@dataclass(eq=False)
class Series:
    """The frames that one session gets."""

    key: Key
    channels: int
    framing: Framing
    number: int
    """Its place among the series, in the order that they began."""
    kspace: Cartesian | NonCartesian | None = None
    """The layout of k-space, which is worked out from the first frame."""
    has_maps: bool = False
    """Whether it has had a frame or a reference scan to learn its coil maps from."""

    @property
    def label(self) -> str:
        names = zip(("slice", "contrast", "set"), self.key, strict=True)
        return ", ".join(f"{name} {number}" for name, number in names if number or name == "slice")

    @property
    def spec(self) -> dict[str, Any]:
        assert self.kspace is not None
        signal = {"shape": self.kspace.shape, "complex": True, "basis": "dct"}
        return {"signal": signal, "operator": {"kind": "fourier", "coils": self.channels}}


class ScanFrame(NamedTuple):
    series: Series
    fields: dict[str, Any]
    head: Any
    """The header of its middle readout. None for a reference scan, which makes no image."""
    lines: list[tuple[int, int, bool]]
    """The `line` of each readout."""


class Assembler:
    def __init__(self, geometry: Geometry, reading: MrdReading, limits: Limits, trusts_flags: bool = True) -> None:
        self.geometry = geometry
        self.notes = Notes()
        self._trusts_flags = trusts_flags
        self._partition: int | None = None
        self._reading = reading
        self._limits = limits
        self._series: dict[Key, Series] = {}
        self._references: dict[int, list[Readout]] = {}
        """Each slice's first reference scan or full frame. Its contrasts and sets get their maps and phase from it."""
        self._whitener = Whitener()
        self._buffered_bytes = 0

    def add(self, readout: Readout) -> list[ScanFrame]:
        """The frames that this readout completes, or shows to have been complete."""
        head = readout.head
        if readout.has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
            _check(readout)
            if not self._whitener.add_noise_scan(readout.data):
                self.notes.skipped["noise scan(s) that came after the imaging began"] += 1
            return []
        if unused := self._why_unused(readout):
            self.notes.skipped[unused] += 1
            return []
        _check(readout)
        self._check_encoding(readout)
        key = head.idx.slice, head.idx.contrast, head.idx.set
        series = self._series.get(key) or self._new_series(key, len(readout.data))
        if len(readout.data) != series.channels:
            raise bad_request("active_channels", f"{series.channels}, as before", len(readout.data))
        frames = self._closed(series, series.framing.before(readout))
        self._buffered_bytes += _size(readout)
        if not self._limits.allows_message(self._buffered_bytes):
            advice = ". Its last readout needs a flag, or else --mrd-readouts"
            raise self._limits.refusal("message_mib", "a frame that does not end", advice)
        ended = series.framing.after(readout._replace(data=self._whitener.apply(readout.data)))
        return frames + self._closed(series, ended)

    def finish(self) -> list[ScanFrame]:
        """The frames that the scan's end completes."""
        frames = [frame for each in self._series.values() for frame in self._closed(each, sorted(each.framing.open))]
        for series in self._series.values():
            if isinstance(series.kspace, NonCartesian) and series.kspace.delays and series.kspace.delays.matrix.any():
                self.notes.remarks.append(f"{series.label}: {series.kspace.delays}")
        return frames

    def _why_unused(self, readout: Readout) -> str | None:
        if readout.is_reference and readout.head.encoding_space_ref not in self.geometry.reference_spaces:
            return "reference line(s) of another field of view"
        return next((what for flag, what in _NOT_IMAGE_DATA.items() if readout.has(flag)), None)

    def _check_encoding(self, readout: Readout) -> None:
        """A scan is 2D if its readouts are, whatever its header says of z."""
        if readout.is_reference:
            return
        step = readout.head.idx.kspace_encode_step_2
        self._partition = step if self._partition is None else self._partition
        if step != self._partition:
            raise bad_request(
                "acquisition", "a 2D encoding", "a second kspace_encode_step_2, of 3D, which is not supported"
            )
        if readout.head.encoding_space_ref:
            raise bad_request("acquisition", "the first encoding space", "another, which is not supported")

    def _new_series(self, key: Key, channels: int) -> Series:
        if len(self._series) == _MOST_SERIES:
            raise bad_request("scan", f"at most {_MOST_SERIES} slices, contrasts and sets", "more")
        framing = Framing(self.geometry, self.geometry.segmented, self._reading.mrd_readouts, self._trusts_flags)
        return self._series.setdefault(key, Series(key, channels, framing, len(self._series)))

    def _closed(self, series: Series, times: list[Time]) -> list[ScanFrame]:
        return [frame for time in times for frame in self._close(series, series.framing.open.pop(time))]

    def _close(self, series: Series, readouts: list[Readout]) -> Iterator[ScanFrame]:
        """Finish a frame. Calibration lines count as image data, unless they come from a separate reference scan."""
        self._buffered_bytes -= sum(map(_size, readouts))
        imaging = [readout for readout in readouts if not readout.is_reference]
        if series.kspace is None:
            first = imaging or readouts
            geometry = self.geometry
            if geometry.is_cartesian:
                series.kspace = Cartesian(geometry, first, self._limits, self.notes)
            else:
                series.kspace = NonCartesian(geometry, first, self._reading, self.notes)
        reference = []
        if self.geometry.separate_reference or not imaging:
            reference, readouts = [each for each in readouts if each.has(*_CALIBRATION)], imaging
        if series.channels > 1 and (reference := self._reference(series, reference, readouts)):
            yield ScanFrame(
                series, series.kspace.fields(reference, reference[0].is_reference) | {"calibration": True}, None, []
            )
        if readouts:
            lines = [each.line for each in readouts]
            yield ScanFrame(series, series.kspace.fields(readouts), imaging[len(imaging) // 2].head, lines)

    def _reference(self, series: Series, own: list[Readout], readouts: list[Readout]) -> list[Readout]:
        """What a series learns its maps from before this frame: its `own` reference scan, or at first its slice's."""
        assert series.kspace is not None
        shared = [] if series.has_maps else self._references.get(series.key[0], [])
        source = own or (readouts if not series.has_maps and series.kspace.can_calibrate(readouts) else [])
        held = self._buffered_bytes + sum(map(_size, source))
        if source and series.key[0] not in self._references and self._limits.allows_message(2 * held):
            self._references[series.key[0]] = source
            self._buffered_bytes = held
        reference = own or (shared if shared and len(shared[0].data) == series.channels else [])
        if any(series.key[1:]) and not (series.has_maps or reference or self.geometry.separate_reference):
            self.notes.warn("each contrast and set learns coil maps of its own, so their phases cannot be compared")
        series.has_maps |= bool(reference or source) or not self.geometry.separate_reference
        return reference


def _size(readout: Readout) -> int:
    return readout.data.nbytes + readout.trajectory.nbytes + _READOUT_OVERHEAD


def _check(readout: Readout) -> None:
    head = readout.head
    if readout.has(*_COMPRESSED):
        raise bad_request("acquisition", "plain samples", "compressed ones, which are not supported")
    if not (readout.data.size and head.active_channels <= _MOST_CHANNELS):
        got = f"{head.number_of_samples} samples of {head.active_channels}"
        raise bad_request("acquisition", f"some samples of 1 to {_MOST_CHANNELS} channels", got)
    if not np.abs(readout.data.view(np.float32)).max() < 1e30:
        raise bad_request("acquisition", "finite samples", "NaN, or one past 1e30")
