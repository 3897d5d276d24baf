"""A filter's state as arrays and plain data, and back again, exactly.

No class is named in the data: the way back follows the state's type annotations. So stored states depend only on the
names of their fields, and a new field needs only a default.
"""

import dataclasses
import functools
import operator
import types
import typing
from typing import Any

import numpy as np

from sparsestream._filters.base import Filter
from sparsestream._model.arrays import packed, to_array
from sparsestream._operators.linear import Matrix

_PLAIN = frozenset({bool, int, float, str, bytes, type(None)})


def to_plain(value: Any, shared: Matrix | None = None) -> Any:
    """`shared` is the session's own matrix, which is stored with its spec and not again."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray):  # the order in memory decides how sums are rounded
        return {"fortran": packed(value.T)} if value.flags.fnc else {"array": packed(value)}
    if isinstance(value, np.generic):  # NumPy's numbers set a result's precision, and Python's do not
        return {"scalar": packed(np.asarray(value))}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, Matrix):
        return {"matrix": None if value is shared else packed(value.matrix)}
    if isinstance(value, dict):
        return {"entries": {key: to_plain(entry, shared) for key, entry in value.items()}}
    if type(value) is list:
        return {"list": [to_plain(entry, shared) for entry in value]}
    if type(value) is tuple:
        return [to_plain(entry, shared) for entry in value]
    kind: Any = type(value)
    return {"fields": {name: to_plain(getattr(value, name), shared) for name in _fields(kind)}}


def from_plain(data: Any, kind: Any, shared: Matrix | None = None, records: tuple[type, ...] = ()) -> Any:
    """Raises ValueError or TypeError if the data does not fit `kind`. `Any` stands for one of the `records`."""
    options = typing.get_args(kind) if typing.get_origin(kind) in (typing.Union, types.UnionType) else (kind,)
    inner = functools.partial(from_plain, shared=shared, records=records)
    match data:
        case list():
            return tuple(inner(entry, (*typing.get_args(options[0]), Any)[0]) for entry in data)
        case {"array": array}:
            return to_array(array).copy()
        case {"fortran": array}:
            return to_array(array).copy().T
        case {"scalar": array}:
            return to_array(array)[()]
        case {"complex": [real, imag]}:
            return complex(real, imag)
        case {"matrix": array}:
            return shared if array is None else Matrix(to_array(array).copy())
        case {"list": list(entries)}:
            return [inner(entry, (*typing.get_args(options[0]), Any)[0]) for entry in entries]
        case {"entries": dict(entries)}:
            return {key: inner(entry, Any) for key, entry in entries.items()}
        case {"fields": dict(fields)}:
            for option in records if kind is Any else options:
                if _is_record(option) and fields.keys() <= (hints := _fields(option)).keys():
                    return option(**{name: inner(entry, hints[name]) for name, entry in fields.items()})
            raise ValueError(f"no state has the fields {', '.join(fields)}. Annotate each type that holds it")
    return data


def state_from_plain(data: Any, algorithm: Filter[Any, Any], shared: Matrix | None = None) -> Any:
    return from_plain(data, _state_type(type(algorithm)), shared, algorithm._records)


@functools.cache
def _state_type(algorithm: type[Filter[Any, Any]]) -> Any:
    """What its `start` is annotated to return. Failing that, any record that its class or module holds."""
    if (annotated := typing.get_type_hints(algorithm.start).get("return")) is not None:
        return annotated
    near = [*vars(algorithm).values(), *algorithm.start.__globals__.values()]
    records = [each for each in near if isinstance(each, type) and _is_record(each)]
    own = [each for each in records if not each.__module__.startswith("sparsestream.")]
    return functools.reduce(operator.or_, own, type(None))


def _is_record(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")


@functools.cache
def _fields(kind: Any) -> dict[str, Any]:
    if not _is_record(kind):
        raise TypeError(f"expected a state of arrays, numbers, named tuples and dataclasses, got a {kind.__name__}")
    hints = typing.get_type_hints(kind)
    names = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
    return {name: hints.get(name, Any) for name in names}
