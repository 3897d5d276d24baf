"""What every incoming message shares: field types, and errors that say what was expected and what came."""

import math
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import ErrorDetails

from sparsestream._model.arrays import Array, to_array
from sparsestream._model.errors import Code, SparseStreamError, brief, suggestion
from sparsestream._model.matrices import MatrixLike, is_operator, stored_entries, to_matrix


def _matrix(value: object) -> MatrixLike:
    _finite(stored_entries(matrix := to_matrix(value)))
    return matrix


def _with_entries(value: object) -> MatrixLike:
    if is_operator(value):
        raise ValueError("expected an array or a sparse matrix, got an operator with no entries")
    return _matrix(value)


def _name_or_matrix(value: object) -> MatrixLike:
    if isinstance(value, str):
        return value
    if (matrix := _with_entries(value)).ndim != 2 or not min(matrix.shape):
        raise ValueError(f"expected a name, or a matrix of shape (N, K), got shape {matrix.shape}")
    return matrix


def _finite(value: object) -> Array:
    array = to_array(value)
    if not np.isfinite(array).all():
        raise ValueError(f"expected finite numbers, got {array[~np.isfinite(array)].flat[0]}")
    return array


def _finite_or_missing(value: object) -> Array:
    array = to_array(value)
    if not math.isfinite(abs(np.vdot(array, array))) and np.isinf(array).any():  # the first test is the quicker
        where = np.flatnonzero(np.isinf(array))[0]
        raise ValueError(f"expected finite numbers, or NaN for a missing one, got infinity at index {where}")
    return array


def _deviations(value: object) -> Array:
    array = _finite(value)
    if array.dtype.kind in "bc":
        raise ValueError(f"expected real numbers, got {array.dtype}")
    if array.size and not 0 <= array.min() <= float(array.max()) <= 1e150:
        stray = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"expected standard deviations from 0 to 1e150, got {stray:g}")
    return array


def _indices(value: object) -> Array:
    array = to_array(value)
    if array.ndim > 1 or array.dtype.kind in "bc":
        raise ValueError(f"expected a flat list of indices, got {array.dtype} of shape {array.shape}")
    valid = array >= 0
    if array.dtype.kind != "i":
        valid &= (array.astype(float) < 2**53) & (array == np.floor(array))
    if not valid.all():
        raise ValueError(f"expected whole numbers from 0, got {array[~valid].flat[0]:g}")
    return array.astype(np.intp).ravel()


def _not_text_or_flag(value: object) -> object:
    if isinstance(value, str | bytes | bool):
        raise ValueError(f"expected a number, got {brief(value)}")
    return value


def as_seconds(value: object) -> object:
    """A date as Unix time, or a span as its length, whatever its unit. Anything else stays as it is."""
    if isinstance(value, np.datetime64):
        value = value - np.datetime64(0, "s")
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    return value.total_seconds() if isinstance(value, timedelta) else value


_LISTS = {"type": "array", "items": {}, "title": "nested lists; null is NaN"}
_PAIR = {"real": _LISTS, "imag": _LISTS}
_BYTES = {
    "dtype": {"type": "string", "examples": ["float64"]},
    "shape": {"type": "array", "items": {"type": "integer", "minimum": 0}},
    "data": {"type": "string", "description": "C order, little-endian; base64 in JSON"},
}
_FORMS = [
    _LISTS,
    {"type": "object", "title": "complex", "properties": _PAIR, "required": list(_PAIR)},
    {"type": "object", "title": "packed", "properties": _BYTES, "required": list(_BYTES)},
]
_CSR = {"format": {"const": "csr"}, "shape": _BYTES["shape"]} | {
    name: {"anyOf": _FORMS} for name in ("indptr", "indices", "data")
}
_MATRICES = [*_FORMS, {"type": "object", "title": "sparse", "properties": _CSR, "required": list(_CSR)}]
_MATRIX = WithJsonSchema({"anyOf": _MATRICES})
_NUMBER_OR_MATRIX = WithJsonSchema({"anyOf": [{"type": "number"}, *_MATRICES]})
_NAME_OR_MATRIX = WithJsonSchema({"anyOf": [{"type": "string"}, *_MATRICES]})
_ARRAY = WithJsonSchema({"anyOf": _FORMS})
_INDICES = WithJsonSchema({"type": "array", "items": {"type": "integer", "minimum": 0}})
_NUMBER_OR_ARRAY = WithJsonSchema({"anyOf": [{"type": "number"}, *_FORMS]})

Values = Annotated[Array, PlainValidator(_finite), _ARRAY]
AnyMatrix = Annotated[MatrixLike, PlainValidator(_matrix), _MATRIX]
Readings = Annotated[Array, PlainValidator(_finite_or_missing), _ARRAY]
Indices = Annotated[Array, PlainValidator(_indices), _INDICES]
Deviations = Annotated[Array, PlainValidator(_deviations), _NUMBER_OR_ARRAY]
NumberOrMatrix = Annotated[MatrixLike, PlainValidator(_with_entries), _NUMBER_OR_MATRIX]
NameOrMatrix = Annotated[MatrixLike, PlainValidator(_name_or_matrix), _NAME_OR_MATRIX]

_NUMERIC = BeforeValidator(_not_text_or_flag)
Natural = Annotated[int, Field(ge=0, le=2**62), _NUMERIC]
Count = Annotated[int, Field(ge=1, le=2**62), _NUMERIC]
Finite = Annotated[float, Field(allow_inf_nan=False), _NUMERIC]
Seconds = Annotated[Finite, BeforeValidator(as_seconds)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), _NUMERIC]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), _NUMERIC]
Probability = Annotated[float, Field(gt=0, lt=1), _NUMERIC]


class Message(BaseModel):
    """Refuses unknown fields, so that a typing slip cannot pass silently."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_fields(cls, data: Any) -> Any:
        known = cls.__pydantic_fields__
        if isinstance(data, dict) and not data.keys() <= known.keys():
            stray = next(key for key in data if key not in known)
            raise ValueError(f"expected fields among {', '.join(known)}, got {brief(stray)}{suggestion(stray, known)}")
        return data

    @classmethod
    def parse(cls, data: object, code: Code, within: str = "") -> Self:
        """Validate plain data. `within` is the field that holds it, for the error."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            faults = [explain(fault, within) for fault in error.errors()[:3]]
            raise SparseStreamError(code, "; ".join(faults)) from None


def explain(fault: ErrorDetails, within: str = "") -> str:
    """Word a pydantic error as `field: expected this, got that`."""
    field = ".".join(str(part) for part in (within, *fault["loc"]) if part != "") or "message"
    got = brief(fault["input"])
    context = fault.get("ctx", {})
    match fault["type"]:
        case "value_error":
            return f"{field}: {context['error']}"
        case "missing":
            return f"{field}: expected this field, got nothing"
        case "model_type" | "dict_type" | "model_attributes_type":
            return f"{field}: expected an object, got {got}"
        case "int_parsing_size":
            return f"{field}: expected a whole number that fits 64 bits, got {got}"
        case "union_tag_invalid":
            return f"{field}.kind: expected one of {context['expected_tags']}, got {brief(context['tag'])}"
        case "union_tag_not_found":
            return f"{field}.kind: expected this field, got nothing"
    wanted = fault["msg"].split(" should ", 1)[-1].removeprefix("be ").removeprefix("have ")
    return f"{field}: expected {wanted}, got {got}"
