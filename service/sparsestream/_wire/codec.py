"""One schema, two encodings: JSON as text, MessagePack as bytes."""

from collections.abc import Callable
from typing import Any, Literal, cast

import msgpack
import msgspec
import numpy as np
import orjson

from sparsestream._model.arrays import packed
from sparsestream._model.errors import Code, SparseStreamError
from sparsestream._model.limits import MIB, Limits
from sparsestream._model.matrices import is_operator, is_sparse, to_csr_message
from sparsestream._wire import piecewise

Encoding = Literal["json", "msgpack"]

MEDIA_TYPES: dict[Encoding, str] = {"json": "application/json", "msgpack": "application/msgpack"}
_BYTES_PER_ITEM = 48  # of a list, as Python holds it
SHORT = 2**15  # bytes of a message that need no counting
_AT_ONCE = 2**19  # items of JSON, which take some 30 ms


def encode(message: object, encoding: Encoding) -> bytes:
    if encoding == "json":
        return orjson.dumps(message, default=_for_json, option=orjson.OPT_SERIALIZE_NUMPY)
    return _ENCODER.encode(message)


def encode_long(message: object, encoding: Encoding) -> bytes:
    """The same, with pauses in which other threads can run."""
    write = piecewise.json_pieces if encoding == "json" else piecewise.msgpack_pieces
    return b"".join(write(message, lambda piece: encode(piece, encoding)))


def decode(
    data: bytes | str,
    encoding: Encoding,
    code: Code = "bad_request",
    limits: Limits | None = None,
    reserve: Callable[[int], None] | None = None,
) -> Any:
    """Plain data, with arrays still in their wire form. A refusal carries `code`.

    `reserve` is asked for the bytes that long lists take, before they are made.
    """
    try:
        if len(data) <= SHORT:
            message = piecewise.json_at_once(data) if encoding == "json" else msgpack.unpackb(data)
        else:
            message = _decode_long(data, encoding, _counter(limits, reserve))
    except (ValueError, RecursionError, msgpack.UnpackException) as error:
        if limits is not None and isinstance(error, RecursionError | msgpack.StackError):
            raise limits.refusal("nesting", "the message's nesting") from None
        expected = "JSON" if encoding == "json" else "MessagePack"
        cause = str(error)[:120] or type(error).__name__
        raise SparseStreamError(
            code, f"message: expected {expected}, got something that does not decode ({cause})"
        ) from None
    if limits is not None and _is_deeper(message, limits.max_nesting):
        raise limits.refusal("nesting", "the message's nesting")
    return message


def _decode_long(data: bytes | str, encoding: Encoding, count: piecewise.Count) -> Any:
    if encoding == "msgpack":
        return piecewise.read_msgpack(cast(bytes, data), count)
    count(items := piecewise.json_items(data))
    return piecewise.json_at_once(data) if items <= _AT_ONCE else piecewise.read_json(data)


def _counter(limits: Limits | None, reserve: Callable[[int], None] | None) -> piecewise.Count:
    needed = reserved = 0

    def count(items: int) -> None:
        nonlocal needed, reserved
        needed += items * _BYTES_PER_ITEM
        if limits is not None and not limits.allows_memory(needed):
            raise limits.refusal("session_mib", "the memory to read these lists", "; send packed arrays")
        if reserve is not None and needed > reserved + MIB:
            reserve(needed - reserved)
            reserved = needed

    return count


def _is_deeper(value: object, levels: int) -> bool:
    """Of a list it follows only the first item: arrays are regular, and any other list is refused later."""
    inner = value.values() if type(value) is dict else value[:1] if type(value) is list else None
    if inner is None or not levels:
        return inner is not None
    return any(_is_deeper(each, levels - 1) for each in inner if type(each) in (dict, list))


def _for_json(value: object) -> object:
    if is_sparse(value):
        return to_csr_message(value)
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"real": array.real.copy(), "imag": array.imag.copy()}
        return array.tolist()
    raise TypeError(f"expected plain data or an array, got {type(value).__name__}")


def _for_msgpack(value: object) -> object:
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return packed(value, copies=False)
    if is_sparse(value):
        return to_csr_message(value)
    if isinstance(value, np.generic) and value.dtype.kind != "c":
        return value.item()
    if isinstance(value, type):
        raise TypeError("expected an algorithm's name, got a class, which a server runs only from an installed package")
    if is_operator(value):
        raise TypeError("expected an array or a sparse matrix, got a LinearOperator, which only a Tracker can run")
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"expected plain data or an array of numbers, got {type(value).__name__}")
    return packed(array)


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_for_msgpack)
