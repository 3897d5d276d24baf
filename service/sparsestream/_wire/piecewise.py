"""Reads or writes a long message a piece at a time.

A parser in C holds the GIL until it is done, which stops every session, and says nothing of the memory that it takes.
"""

import io
import itertools
import json
import json.scanner
import re
from collections.abc import Callable, Iterator
from typing import Any

import msgpack
import numpy as np
import orjson

from sparsestream._model.arrays import packed

Count = Callable[[int], None]
"""Told of each piece's items before they are made. It raises to stop the reading."""

CONTAINER = 4
"""The memory of an empty list or object, in items."""
LARGE = 2**16
"""The entries of an array, beyond which it is written in pieces."""
_PIECE = 2**14  # items
_SHORT = 256  # items
_SCALARS = re.compile(rf'([^][{{}}"]{{0,{4 * _PIECE}}})([],])')  # as many as fit a piece, and what follows them
_LISTS, _MAPS = {*range(0x90, 0xA0), 0xDC, 0xDD}, {*range(0x80, 0x90), 0xDE, 0xDF}  # MessagePack's first bytes


def json_items(data: bytes | str) -> int:
    """At least as many as it holds. They can be counted with no parsing."""

    def count(mark: str) -> int:
        return data.count(mark) if isinstance(data, str) else data.count(mark.encode())

    return count(",") + count(":") + CONTAINER * (count("[") + count("{"))


def json_at_once(data: bytes | str) -> Any:
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        # Python's own `json.dumps` writes NaN, and Windows a byte-order mark: orjson takes neither.
        return json.loads(data)


def read_json(data: bytes | str) -> Any:
    """The standard library's parser in Python, which hands runs of numbers to the one in C."""

    def read_list(start: tuple[str, int], read_value: Any) -> tuple[list[Any], int]:
        text, at = start
        items: list[Any] = []
        while run := _SCALARS.match(text, at):
            if not run[1].strip() and (items or run[2] == ","):
                raise json.JSONDecodeError("Expecting value", text, at)
            items += json_at_once(f"[{run[1]}]")
            if run[2] == "]":
                return items, run.end()
            at = run.end()
        rest, end = read_any_list((text, at), read_value)
        return items + rest, end

    decoder: Any = json.JSONDecoder()
    read_any_list = decoder.parse_array
    decoder.parse_array = read_list
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    return decoder.decode(data if isinstance(data, str) else data.decode(json.detect_encoding(data)))


def read_msgpack(data: bytes, count: Count) -> Any:
    try:
        return _with_short_lists(data, count)
    except ValueError:
        return _with_long_lists(data, count)


def _with_short_lists(data: bytes, count: Count) -> Any:
    """Packed arrays go this way, which copies them only once."""

    def counted(container: Any) -> Any:
        count(CONTAINER + len(container) * (2 if type(container) is dict else 1))
        return container

    return msgpack.unpackb(data, max_array_len=_SHORT, max_map_len=_SHORT, list_hook=counted, object_hook=counted)


def _with_long_lists(data: bytes, count: Count) -> Any:
    """The unpacker is told to make no list or map itself, so none goes uncounted."""
    unpacker = msgpack.Unpacker(io.BytesIO(data), max_buffer_size=len(data), max_array_len=0, max_map_len=0)

    def next_mark() -> int:
        if unpacker.tell() >= len(data):
            raise ValueError("it is cut short")
        return int(data[unpacker.tell()])

    def read_key() -> str | bytes:
        if not isinstance(key := read_value(), str | bytes):
            raise ValueError(f"a key is of type {type(key).__name__}")
        return key

    def read_value() -> Any:
        if (mark := next_mark()) in _MAPS:
            count(CONTAINER + 2 * (length := unpacker.read_map_header()))
            return {read_key(): read_value() for _ in range(length)}
        if mark not in _LISTS:
            return unpacker.unpack()
        if (length := unpacker.read_array_header()) > len(data):
            raise ValueError("it is cut short")
        count(CONTAINER + length)
        if length <= _SHORT or next_mark() in _LISTS or next_mark() in _MAPS:
            return [read_value() for _ in range(length)]
        items: list[Any] = []
        while len(items) < length:
            next_mark()
            if not (piece := list(itertools.islice(unpacker, min(_PIECE, length - len(items))))):
                raise ValueError("it is cut short")
            items += piece
        return items

    message = read_value()
    if unpacker.tell() < len(data):
        raise ValueError("more follows its end")
    return message


def json_pieces(value: Any, encode: Callable[[Any], bytes]) -> Iterator[bytes]:
    if type(value) is dict and value:
        for place, (key, item) in enumerate(value.items()):
            yield (b"," if place else b"{") + encode(key) + b":"
            yield from json_pieces(item, encode)
        yield b"}"
    elif not (isinstance(value, np.ndarray) and value.size > LARGE):
        yield encode(value)
    elif value.dtype.kind == "c":
        yield from json_pieces({"real": value.real, "imag": value.imag}, encode)
    else:
        rows = max(_PIECE * len(value) // value.size, 1)
        for start in range(0, len(value), rows):
            yield (b"," if start else b"[") + encode(np.ascontiguousarray(value[start : start + rows]))[1:-1]
        yield b"]"


def msgpack_pieces(value: Any, encode: Callable[[Any], bytes]) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and value.size > LARGE:
        value = packed(value)
    if type(value) is bytes and len(value) > LARGE:
        yield from (b"\xc6" + len(value).to_bytes(4), value)
    elif type(value) in (dict, list) and len(value) <= _SHORT:
        yield (b"\xde" if type(value) is dict else b"\xdc") + len(value).to_bytes(2)
        for item in itertools.chain.from_iterable(value.items()) if type(value) is dict else value:
            yield from msgpack_pieces(item, encode)
    else:
        yield encode(value)
