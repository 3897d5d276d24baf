"""The envelope of everything that is stored or exported: a mark, a format version, a checksum, and MessagePack."""

import struct
import zlib
from collections.abc import Callable
from typing import Any

import msgpack

from sparsestream._model.errors import SparseStreamError
from sparsestream._wire import codec

VERSION = 3
_MARK = b"SPST"
_HEADER = struct.Struct("<4sHI")


class DamagedError(Exception):
    """The bytes are not what was written."""


def seal(content: Any, is_long: bool = False) -> bytes:
    body = (codec.encode_long if is_long else codec.encode)(content, "msgpack")
    return b"".join([_HEADER.pack(_MARK, VERSION, zlib.crc32(body)), body])  # which lets go of the GIL, as + does not


def unseal(data: bytes, decode: Callable[[Any], Any] = msgpack.unpackb) -> Any:
    if len(data) < _HEADER.size or not data.startswith(_MARK):
        raise DamagedError("it does not start as sparsestream's records do")
    _, version, checksum = _HEADER.unpack_from(data)
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise DamagedError("its checksum does not match")
    check_version(version, "a record")
    try:
        return decode(body)
    except (ValueError, msgpack.UnpackException) as error:
        raise DamagedError(f"it does not decode ({error})") from None


def check_version(version: int, what: str) -> None:
    if version > VERSION:
        message = f"{what} has format version {version}, and this release reads up to {VERSION}. Upgrade sparsestream"
        raise SparseStreamError("unreadable", message)
