"""MRD's streaming messages. The `ismrmrd` package's own reader blocks and trusts lengths, so each is checked here."""

import ctypes
import math
import struct
from collections.abc import Awaitable, Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError, bad_request, needs_extra
from sparsestream._model.limits import MIB

with needs_extra("mri", "MRD"):
    import ismrmrd as ismrmrd

_MOST_TEXT = 4 * MIB  # bytes in one message of text
_MOST_SAMPLES = 32 * MIB  # bytes in one acquisition, waveform or array
_NAME_SIZE = 1024
_MOST_AXES = 32


class Id(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


class Readout(NamedTuple):
    head: Any
    """An `ismrmrd.AcquisitionHeader`."""
    trajectory: Array
    """(samples, dimensions)"""
    data: Array
    """(channels, samples)"""

    def has(self, *flags: int) -> bool:
        """Whether any of these flags is set. Flag N is bit N − 1."""
        return any(self.head.flags >> (flag - 1) & 1 for flag in flags)

    @property
    def is_reference(self) -> bool:
        """Whether it is for calibration alone."""
        also_imaging = self.has(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
        return self.has(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) and not also_imaging

    @property
    def time(self) -> tuple[int, int]:
        return self.head.idx.repetition, self.head.idx.phase

    @property
    def line(self) -> tuple[int, int, bool]:
        """What no two readouts of a frame should share."""
        return self.head.idx.kspace_encode_step_1, self.head.idx.average, self.is_reference

    @property
    def valid(self) -> Array:
        """A mask of the samples that are not discarded."""
        count = self.data.shape[1]
        valid = (np.arange(count) >= self.head.discard_pre) & (np.arange(count) < count - self.head.discard_post)
        if not valid.any():
            raise bad_request("acquisition", "some samples that are not discarded", f"none of {count}")
        return np.asarray(valid)


def readout(head: Any, trajectory: Any, data: Any) -> Readout:
    """A readout from an acquisition header and the two buffers that follow it."""
    samples = head.number_of_samples
    numbers = (np.frombuffer(trajectory, "<f4"), np.frombuffer(data, "<c8"))
    shapes = (samples, head.trajectory_dimensions), (head.active_channels, samples)
    return Readout(head, *(values.reshape(shape) for values, shape in zip(numbers, shapes, strict=True)))


async def read_body(number: int, read: Callable[[int], Awaitable[bytes]]) -> bytes | Readout:
    """Read the body of the message with this id. Text is returned without its closing NUL."""
    match number:
        case Id.CONFIG_NAME:
            return (await read(_NAME_SIZE)).partition(b"\0")[0]
        case Id.CONFIG_TEXT | Id.HEADER | Id.TEXT:
            (length,) = struct.unpack("<I", await read(4))
            return (await read(_checked(number, length, _MOST_TEXT))).rstrip(b"\0")
        case Id.ACQUISITION:
            head = await _structure(ismrmrd.AcquisitionHeader, read)
            trajectory_bytes = 4 * head.trajectory_dimensions * head.number_of_samples
            data_bytes = 8 * head.active_channels * head.number_of_samples
            body = memoryview(await read(_checked(number, trajectory_bytes + data_bytes, _MOST_SAMPLES)))
            return readout(head, body[:trajectory_bytes], body[trajectory_bytes:])
        case Id.WAVEFORM:
            head = await _structure(ismrmrd.WaveformHeader, read)
            return await read(_checked(number, 4 * head.number_of_samples * head.channels, _MOST_SAMPLES))
        case Id.ARRAY:
            kind, _, axes = struct.unpack("<3H", await read(6))
            if (dtype := ismrmrd.image.dtype_mapping.get(kind)) is None or axes > _MOST_AXES:
                raise bad_request("array", f"a known type and up to {_MOST_AXES} axes", f"type {kind} and {axes} axes")
            sides = struct.unpack(f"<{axes}Q", await read(8 * axes))
            return await read(_checked(number, dtype.itemsize * math.prod(sides), _MOST_SAMPLES))
        case Id.CLOSE:
            return b""
        case Id.IMAGE:
            raise bad_request("message", "raw data", "an image, which is not supported")
    raise bad_request("message", f"an id among {', '.join(str(each.value) for each in Id)}", f"the unknown id {number}")


def text_message(text: str) -> bytes:
    body = text.encode(errors="replace") + b"\0"
    return struct.pack("<HI", Id.TEXT, len(body)) + body


def image_message(image: Any) -> bytes:
    return struct.pack("<H", Id.IMAGE) + bytes(image.to_bytes())


CLOSE_MESSAGE = struct.pack("<H", Id.CLOSE)


async def _structure(kind: Any, read: Callable[[int], Awaitable[bytes]]) -> Any:
    return kind.from_buffer_copy(await read(ctypes.sizeof(kind)))


def _checked(number: int, length: int, most: int) -> int:
    if length > most:
        what = Id(number).name.lower().replace("_", " ")
        raise SparseStreamError(
            "limit_exceeded", f"the {what}'s length, {length:,}, is past the limit of {most:,} bytes"
        )
    return length
