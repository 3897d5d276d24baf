"""The three forms in which an array travels: nested lists, a pair of them, and packed bytes."""

import base64
import math
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparsestream._model.errors import brief

Array: TypeAlias = NDArray[Any]

_NAMES = {np.dtype(code): np.dtype(code).name for code in "?bhiqBHIQefdFD"}  # `name` is slow to compute
_DTYPES = {name: np.dtype(name) for name in _NAMES.values()}
_PACKED = {"dtype", "shape", "data"}
_MAX_AXES = 8
_BLOCK = 2**16  # numbers


def to_array(value: object) -> Array:
    """Read any of the three forms. Raises ValueError, saying what was expected."""
    if isinstance(value, dict):
        if value.keys() == _PACKED:
            return _unpack(value["dtype"], value["shape"], value["data"])
        if value.keys() == {"real", "imag"}:
            return _join(_from_lists(value["real"]), _from_lists(value["imag"]))
        raise ValueError(
            f"expected an array with the keys real and imag, or dtype, shape and data, got {brief(list(value))}"
        )
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return np.asarray(value)  # a subclass, such as np.matrix, has other arithmetic
    return _from_lists(value)


def packed(array: Array, copies: bool = True) -> dict[str, Any]:
    if array.dtype.byteorder == ">":
        array = array.astype(array.dtype.newbyteorder("<"))
    data = array.tobytes() if copies or not (array.size and array.flags.c_contiguous) else array.data
    return {"dtype": _NAMES.get(array.dtype) or array.dtype.name, "shape": array.shape, "data": data}


def _from_lists(value: object) -> Array:
    """Long lists are read a block at a time, as NumPy keeps the GIL from other sessions until it is done."""
    if type(value) is not list or not value:
        return _from_block(value)
    per_row = 1
    first = value[0]
    for _ in range(_MAX_AXES):
        if type(first) is list and first:
            per_row = per_row * len(first)
            first = first[0]
    if per_row * len(value) <= _BLOCK:
        return _from_block(value)
    if step := _BLOCK // per_row:
        blocks = [_from_block(value[start : start + step]) for start in range(0, len(value), step)]
    else:
        blocks = [_from_lists(row)[None] for row in value]
    if len({block.shape[1:] for block in blocks}) > 1:
        raise ValueError("expected lists of equal length, got ragged lists")
    return np.concatenate(blocks)


def _from_block(value: object) -> Array:
    try:
        cells = np.array(value, dtype=object)
    except ValueError:
        raise ValueError("expected lists of equal length, got ragged lists") from None
    if cells.ndim > _MAX_AXES:
        raise ValueError(f"expected at most {_MAX_AXES} axes, got {cells.ndim}")
    kinds = set(map(type, cells.flat))
    for kind in kinds:
        if kind in (list, tuple, np.ndarray):
            raise ValueError("expected lists of equal length, got ragged lists")
        if not issubclass(kind, Number | np.bool_ | None):
            stray = next(cell for cell in cells.flat if type(cell) is kind)
            raise ValueError(f"expected an array of numbers, got {brief(stray)}")
    if kinds and kinds <= {bool, np.bool_}:
        return cells.astype(bool)
    try:
        return cells.astype(complex if any(issubclass(k, complex | np.complex64) for k in kinds) else float)
    except OverflowError:
        raise ValueError("expected numbers that fit a float64, got a larger one") from None


def _join(real: Array, imag: Array) -> Array:
    if real.shape != imag.shape:
        raise ValueError(f"expected real and imag of one shape, got {real.shape} and {imag.shape}")
    joined = real.astype(complex)
    joined.imag = imag
    return joined


def _unpack(name: object, shape: object, data: object) -> Array:
    if not isinstance(name, str) or name not in _DTYPES:
        raise ValueError(f"expected a dtype among {', '.join(_DTYPES)}, got {brief(name)}")
    if (
        not isinstance(shape, list | tuple)
        or len(shape) > _MAX_AXES
        or not all(type(side) is int and 0 <= side < 2**40 for side in shape)
    ):
        raise ValueError(f"expected a shape of at most {_MAX_AXES} whole numbers, got {brief(shape)}")
    if isinstance(data, str):
        try:
            data = base64.b64decode(data, validate=True)
        except ValueError:
            raise ValueError(f"expected data in base64, got {brief(data)}") from None
    if not isinstance(data, bytes):
        raise ValueError(f"expected data as bytes, got {brief(data)}")
    size = math.prod(shape) * _DTYPES[name].itemsize
    if len(data) != size:
        raise ValueError(f"expected {size} bytes of data for {name} of shape {tuple(shape)}, got {len(data)}")
    return np.frombuffer(data, _DTYPES[name]).reshape(shape)
