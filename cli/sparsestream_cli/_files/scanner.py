"""ISMRMRD files, as HDF5 or as a saved stream: raw data in, images out. Nothing of the patient is copied."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError, bad_request, brief
from sparsestream._model.limits import Limits
from sparsestream._server.mrd.assembler import Assembler, ScanFrame, Series
from sparsestream._server.mrd.header import Geometry, read_header
from sparsestream._server.mrd.images import Images, on_recon_grid
from sparsestream._server.mrd.messages import Id, Readout, ismrmrd, read_body, readout
from sparsestream._server.settings import MrdReading
from sparsestream_cli._files.containers import check_total
from sparsestream_cli._files.messages import note
from sparsestream_cli._files.placing import Placing
from sparsestream_clients._instruments.stream import Stream

_AT_ONCE = 1024  # readouts


@dataclass(frozen=True)
class RawScan:
    geometry: Geometry
    series: dict[Series, list[ScanFrame]]
    with_phase: bool

    def streams(self, name: str, basis: str) -> list[Stream]:
        return [_stream(f"{name}, {series.label}", series, frames, basis) for series, frames in self.series.items()]

    def pictures(self, estimates: list[Array]) -> list[Array]:
        """For each series, (frames, H, W) on the header's grid."""
        return [
            np.array([on_recon_grid(x, frame, self.geometry) for x, frame in each]) for each in self._paired(estimates)
        ]

    def placing(self) -> Placing:
        """Of `pictures`. A readout's position is that of pixel n // 2, where the Fourier transform has its origin."""
        sides, field = (np.array(pair[::-1]) for pair in self.geometry.recon)
        heads = [[frame.head for frame in frames if frame.head is not None] for frames in self.series.values()]
        planes = [np.array([[head.read_dir, head.phase_dir, head.position] for head in each], float) for each in heads]
        for plane in planes:
            plane[:, 2] -= (sides // 2 * field / sides) @ plane[:, :2]
        axes = np.concatenate(planes)[:, :2]
        are_stated = np.allclose(axes @ axes.mT, np.eye(2), atol=1e-3)  # many writers leave them at zero
        return Placing(tuple((field / sides).tolist()), self.geometry.thickness_mm, planes if are_stated else None)

    def write(self, path: Path, estimates: list[Array], about: str) -> None:
        images = Images(self.geometry, self.with_phase)
        with ismrmrd.Dataset(str(path), "dataset") as dataset:
            dataset.write_xml_header(images.header())
            for x, frame in (pair for each in self._paired(estimates) for pair in each):
                for kind, image in enumerate(images.of(x, frame)):
                    dataset.append_image(f"image_{kind}", image)
        with h5py.File(path, "r+") as file:
            file.attrs["sparsestream"] = about

    def _paired(self, estimates: list[Array]) -> Iterator[list[tuple[Array, ScanFrame]]]:
        for own, frames in zip(estimates, self.series.values(), strict=True):
            yield [(x, frame) for x, frame in zip(own, frames, strict=True) if frame.head is not None]


def append_images(path: Path, frames: Array) -> None:
    """(time, slices, ..., channels) that came from no scan. They get no header, which would state a field of view."""
    kind = ismrmrd.IMTYPE_REAL
    if np.iscomplexobj(frames):  # ismrmrd's `File` cannot read the complex images that its `Dataset` writes
        frames, kind = np.abs(frames), ismrmrd.IMTYPE_MAGNITUDE
    with ismrmrd.Dataset(str(path), "dataset") as dataset:
        for index, (s, t) in enumerate(np.ndindex(frames.shape[1::-1]), 1):
            values = np.moveaxis(np.array(frames[t, s], np.float32, ndmin=4), -1, 0)
            counters = {"slice": s, "image_series_index": s, "repetition": t % 65536, "image_index": index % 65536}
            dataset.append_image("image_0", ismrmrd.Image.from_array(values, image_type=kind, **counters))


class _Raw(NamedTuple):
    header: bytes
    readouts: list[Readout]
    skipped: Counter[str]


def read_scan(path: Path, groups: list[str], wanted: str | None, reading: MrdReading) -> RawScan:
    """`groups` are those of an HDF5 file that hold acquisitions. With none, the file is a stream."""
    check_total(path, [path.stat().st_size])
    try:
        raw = _from_hdf5(path, groups, wanted) if groups else asyncio.run(_from_stream(path))
        assembler, frames = _assembled(raw, reading, trusts_flags=True)
        if reading.mrd_readouts is None and _are_pieces(frames, assembler.geometry):
            assembler, frames = _assembled(raw, reading, trusts_flags=False)
            assembler.notes.warn("end flags come in the middle of frames, so the counters alone tell the frames apart")
    except SparseStreamError as error:
        raise SparseStreamError(error.code, f"{path}: {error}") from None
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise bad_request(path, "whole ISMRMRD acquisitions", f"an error ({error})") from None
    imaged = sorted({frame.series for frame in frames if frame.head is not None}, key=lambda series: series.key)
    if not imaged:
        raise bad_request(path, "some image data", "only noise, calibration or navigators")
    assembler.notes.skipped += raw.skipped
    for line in assembler.notes.lines():
        note(f"{path.name}: {line}.")
    series = {each: [frame for frame in frames if frame.series is each] for each in imaged}
    return RawScan(assembler.geometry, series, reading.mrd_phase)


def _assembled(raw: _Raw, reading: MrdReading, trusts_flags: bool) -> tuple[Assembler, list[ScanFrame]]:
    assembler = Assembler(read_header(raw.header), reading, Limits(), trusts_flags)
    frames = [frame for each in raw.readouts for frame in assembler.add(each)]
    return assembler, frames + assembler.finish()


def _are_pieces(frames: list[ScanFrame], geometry: Geometry) -> bool:
    """Whether flags have cut up what the counters call one frame, and the pieces have no line in common.

    Spokes never repeat, so for them the counters must be seen to count.
    """
    pieces = defaultdict(list)
    for frame in frames:
        if frame.head is not None:
            pieces[frame.series, frame.head.idx.repetition, frame.head.idx.phase].append(frame.lines)
    counters_count = len({key[1:] for key in pieces}) > 1
    cut = [each for each in pieces.values() if len(each) > 1]
    are_disjoint = all(sum(len(set(lines)) for lines in each) == len(set().union(*each)) for each in cut)
    return bool(cut) and are_disjoint and (counters_count or geometry.is_cartesian)


def _from_hdf5(path: Path, groups: list[str], wanted: str | None) -> _Raw:
    if wanted not in (None, *groups):
        raise bad_request("--measurements", f"one of the groups {brief(groups)}", repr(wanted))
    with h5py.File(path, "r") as file:
        name = wanted or max(reversed(groups), key=lambda each: len(file[each]["data"]))
        skipped = Counter[str]()
        for other in groups:
            if other != name:
                skipped[f"acquisition(s) of group {brief(other)} (--measurements)"] = len(file[other]["data"])
        skipped["waveform(s)"] = len(file[name].get("waveforms", ()))
        return _Raw(np.ravel(file[name]["xml"])[0], list(_readouts(file[name]["data"])), skipped)


async def _from_stream(path: Path) -> _Raw:
    """Its messages are read as a socket's are. The close at its end may be missing."""
    headers, readouts, skipped = [], [], Counter[str]()
    with path.open("rb") as file:

        async def read(count: int) -> bytes:
            if len(data := file.read(count)) < count:
                raise bad_request("stream", "whole messages", "a truncated one")
            return data

        while file.peek(1):
            body = await read_body(number := int.from_bytes(await read(2), "little"), read)
            if isinstance(body, Readout):
                readouts.append(body)
            elif number == Id.HEADER:
                headers.append(body)
            elif number in (Id.WAVEFORM, Id.ARRAY):
                skipped[f"{Id(number).name.lower()}(s)"] += 1
    if len(headers) != 1:
        raise bad_request("stream", "one header", len(headers), "Convert each measurement to a file of its own")
    return _Raw(headers[0], readouts, skipped)


def _readouts(records: Any) -> Iterator[Readout]:
    for start in range(0, len(records), _AT_ONCE):
        some = records[start : start + _AT_ONCE]
        heads = some["head"].astype(ismrmrd.hdf5.acquisition_header_dtype)
        for head, trajectory, data in zip(heads, some["traj"], some["data"], strict=True):
            yield readout(ismrmrd.AcquisitionHeader.from_buffer_copy(head.tobytes()), trajectory, data)


def _stream(name: str, series: Series, frames: list[ScanFrame], basis: str) -> Stream:
    signal = series.spec["signal"] | {"basis": basis}
    operator = series.spec["operator"]
    return Stream(name, signal, operator, lambda: (frame.fields for frame in frames), length=len(frames))
