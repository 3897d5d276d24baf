"""What a network of named nodes is made from, and what its nodes send."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from typing import Annotated, Any, NamedTuple, Self, TypedDict

from pydantic import Field, model_validator

from sparsestream._model.errors import SparseStreamError, bad_frame, brief
from sparsestream._model.limits import Limits
from sparsestream._model.schema import Finite, Message, Natural, NonNegative, as_seconds

_LONGEST_NAME = 200
_MOST_LATENESS = 200  # steps, as each look at the nodes filters them all again
_LARGEST = 1e100
_FIELDS = "node", "time", "values", "position"
_NO_TEXT = re.compile("[\x00\ud800-\udfff]")
Name = Annotated[str, Field(min_length=1, max_length=_LONGEST_NAME)]
Position = tuple[float, float]


class NodeSpec(Message):
    position: tuple[Finite, Finite] | None = None
    """[x, y], in any one unit of length."""


class NetworkSpec(Message):
    step_seconds: Annotated[Finite, Field(ge=1e-3, le=1e9)]
    """The usual time between a node's readings."""
    lateness_seconds: NonNegative | None = None
    """How much older than the newest a reading may be, and still be used. By default, three steps."""
    nodes: dict[Name, NodeSpec] = Field(default_factory=dict)
    """Others join with their first reading."""

    @property
    def lateness(self) -> float:
        return 3 * self.step_seconds if self.lateness_seconds is None else self.lateness_seconds

    @model_validator(mode="after")
    def _not_too_late(self) -> Self:
        if self.lateness > _MOST_LATENESS * self.step_seconds:
            raise ValueError(f"expected lateness_seconds of at most {_MOST_LATENESS} steps, got {self.lateness:g} s")
        return self


class NetworkSessionSpec(Message):
    """The body of `POST /v1/sessions`, for a network of named nodes."""

    name: Annotated[str, Field(max_length=200)] = ""
    network: NetworkSpec
    keep: Natural = 10_000
    """How many of the newest steps' estimates are stored for `/estimates`, as far as the server's limit allows."""


class Reading(NamedTuple):
    place: int
    """In its list."""
    node: str
    time: float
    values: dict[str, float]
    position: Position | None = None


class Refusal(TypedDict):
    index: int
    message: str


def read_readings(message: object, now: float, limits: Limits) -> tuple[list[Reading], list[Refusal]]:
    """Each is judged alone. One with no time gets `now`."""
    if not isinstance(message, list):
        raise bad_frame("readings", "a list of them, as this session is a network", brief(message))
    limits.check("readings", "the number of readings", len(message))
    readings, refused = [], []
    for index, each in enumerate(message):
        try:
            readings.append(_reading(index, each, now, limits))
        except SparseStreamError as error:
            refused.append(Refusal(index=index, message=error.message))
    return readings, refused


def read_time(value: object, field: str = "time") -> float:
    """Unix seconds, or ISO 8601. With no offset, that is in UTC."""
    if isinstance(value, str):
        try:
            value = float(value) if re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?", value) else datetime.fromisoformat(value)
        except ValueError:
            raise bad_frame(field, "Unix seconds or ISO 8601", brief(value)) from None
    return _number(field, as_seconds(value))


def _reading(index: int, given: Any, now: float, limits: Limits) -> Reading:
    if not isinstance(given, Mapping):
        raise bad_frame("reading", "an object", brief(given))
    for key in given:
        if key not in _FIELDS:
            raise bad_frame("reading", f"fields among {', '.join(_FIELDS)}", brief(key))
    node, time, values, position = map(given.get, _FIELDS)
    if not isinstance(values, Mapping):
        raise bad_frame("values", "an object with a number for each quantity", brief(values))
    limits.check("quantities", "the number of values", len(values))
    # Null and NaN mark a gap, as they do in a frame.
    numbers = {
        _name("values", key): _number(f"values.{key}", x) for key, x in values.items() if x is not None and x == x
    }
    if not numbers:
        raise bad_frame("values", "at least one number", "none")
    if position is not None:
        if not (isinstance(position, list | tuple) and len(position) == 2):
            raise bad_frame("position", "[x, y]", brief(position))
        position = _number("position", position[0]), _number("position", position[1])
    return Reading(index, _name("node", node), now if time is None else read_time(time), numbers, position)


def _name(field: str, name: object) -> str:
    if not (isinstance(name, str) and 0 < len(name) <= _LONGEST_NAME) or _NO_TEXT.search(name):
        raise bad_frame(field, f"a name of 1 to {_LONGEST_NAME} characters", brief(name))
    return str(name)


def _number(field: str, value: Any) -> float:
    is_number = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
    if not (is_number and abs(value) < _LARGEST and math.isfinite(value)):
        raise bad_frame(field, "a finite number", brief(value))
    return float(value)
