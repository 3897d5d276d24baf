"""Reads the usual frame in one typed pass. It never refuses: whatever else comes is left to `Frame.parse`."""

import math
from typing import Annotated, Literal

import msgspec
import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.frame import Frame
from sparsestream._wire.codec import SHORT, Encoding

NESTING = 3  # the levels of a usual frame
_Index = Annotated[int, msgspec.Meta(ge=0, lt=2**40)]


class _Packed(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    dtype: Literal["float64", "float32", "complex128", "complex64", "int64", "int32", "int16", "uint16"]
    shape: tuple[_Index]
    data: bytes


class _Usual(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    y: _Packed | list[float]
    seq: Annotated[int, msgspec.Meta(ge=0, le=2**62)] | None = None
    time: float | None = None
    rows: _Packed | list[_Index] | None = None
    truth: _Packed | list[float] | None = None


_DECODERS = {"json": msgspec.json.Decoder(_Usual).decode, "msgpack": msgspec.msgpack.Decoder(_Usual).decode}
_BLANK = dict.fromkeys(Frame.model_fields)


def usual_frame(data: bytes | str, encoding: Encoding) -> Frame | None:
    """What `Frame.parse` would make of this message, or None."""
    if len(data) > SHORT:
        return None
    try:
        usual = _DECODERS[encoding](data)  # type: ignore[arg-type]
        if encoding == "json" and _Packed in (type(usual.y), type(usual.rows), type(usual.truth)):
            return None  # the two readers of base64 differ
        fields = _BLANK.copy()
        fields["y"], fields["seq"], fields["time"] = _readings(usual.y), usual.seq, usual.time
        if usual.rows is not None:
            fields["rows"] = _indices(usual.rows)
        if usual.truth is not None:
            fields["truth"] = _readings(usual.truth)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return None
    if not math.isfinite(usual.time or 0):
        return None
    frame = Frame.__new__(Frame)  # as unpickling does, at a fifth of the cost of `model_construct`
    frame.__setstate__({"__dict__": fields, "__pydantic_fields_set__": set()})
    return frame


def _readings(value: _Packed | list[float]) -> Array:
    array = _unpacked(value) if isinstance(value, _Packed) else np.array(value, float)
    if not math.isfinite(abs(np.vdot(array, array))) and np.isinf(array).any():
        raise ValueError
    return array


def _indices(value: _Packed | list[int]) -> Array:
    array = _unpacked(value) if isinstance(value, _Packed) else np.array(value, np.intp)
    if array.dtype.kind not in "iu" or array.min(initial=0) < 0:
        raise ValueError
    return array.astype(np.intp)


def _unpacked(value: _Packed) -> Array:
    array = np.frombuffer(value.data, value.dtype)
    if array.shape != value.shape:
        raise ValueError
    return array
