"""One schema, two encodings: JSON as text, MessagePack as bytes."""

import json
from typing import Any, Literal

import msgpack
import numpy as np
import orjson

from sparsestream._protocol.arrays import packed
from sparsestream._protocol.errors import Code, SparseStreamError

Encoding = Literal["json", "msgpack"]

MEDIA_TYPES: dict[Encoding, str] = {"json": "application/json", "msgpack": "application/msgpack"}


def encode(message: object, encoding: Encoding) -> bytes:
    if encoding == "json":
        return orjson.dumps(message, default=_for_json, option=orjson.OPT_SERIALIZE_NUMPY)
    return bytes(msgpack.packb(message, default=_for_msgpack))


def decode(data: bytes | str, encoding: Encoding, code: Code = "bad_request") -> Any:
    """Plain data, with arrays still in their wire form. A refusal carries `code`."""
    try:
        return _from_json(data) if encoding == "json" else msgpack.unpackb(data)
    except (ValueError, RecursionError, msgpack.UnpackException) as error:
        expected = "JSON" if encoding == "json" else "MessagePack"
        cause = str(error)[:120] or type(error).__name__
        raise SparseStreamError(
            code, f"message: expected {expected}, got something that does not decode ({cause})"
        ) from None


def _from_json(data: bytes | str) -> Any:
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        # Python's own `json.dumps` writes NaN, and Windows a byte-order mark: orjson takes neither.
        return json.loads(data)


def _for_json(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"real": array.real.copy(), "imag": array.imag.copy()}
        return array.tolist()
    raise TypeError(f"expected plain data or an array, got {type(value).__name__}")


def _for_msgpack(value: object) -> object:
    if isinstance(value, np.generic) and value.dtype.kind != "c":
        return value.item()
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"expected plain data or an array of numbers, got {type(value).__name__}")
    return packed(array)
