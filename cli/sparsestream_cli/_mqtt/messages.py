"""From a topic and its payload to a reading. There is no I/O here."""

import json
import re
from collections.abc import Collection, Iterator
from datetime import datetime
from typing import Any

from sparsestream._model.errors import bad_request, brief

_LEVELS = {"{node}": "(?P<node>[^/]+)", "{node...}": "(?P<node>.+)", "{quantity}": "(?P<quantity>[^/]+)", "+": "[^/]*"}
_NO_DEVICE = re.compile(r"^bridge(/|$)|/(set|get|availability)(/|$)")  # Zigbee2MQTT's other topics
_TIMES = "time", "timestamp", "received_at", "last_seen"
_MILLISECONDS = 1e11  # a Unix time past this is not in seconds
_DEEPEST = 4  # levels of an object
_LONGEST_LIST = 8  # such as a meter's phases
_DECIMAL = re.compile(r"-?\d{1,20}\.\d{1,20}")  # in quotes. A whole number there is likelier an id


class Pattern:
    """A topic, of which some levels name the node and the quantity."""

    def __init__(self, text: str) -> None:
        levels = text.split("/")
        nodes = levels.count("{node}") + levels.count("{node...}")
        is_plain = all(level in _LEVELS or not re.search("[{}+#]", level) for level in levels)
        if nodes != 1 or levels.count("{quantity}") > 1 or "{node...}" in levels[:-1] or not is_plain:
            expected = "levels that are text, +, {quantity}, and one {node} or a last {node...}"
            raise bad_request("--topic", expected, brief(text))
        self.filter = "/".join("#" if each == "{node...}" else "+" if each in _LEVELS else each for each in levels)
        self._topic = re.compile("/".join(_LEVELS.get(level) or re.escape(level) for level in levels), re.DOTALL)

    def names(self, topic: str) -> tuple[str, str | None] | None:
        """The node, and any quantity. None if the topic is not of a device."""
        if not (found := self._topic.fullmatch(topic)):
            return None
        if self.filter.endswith("#") and _NO_DEVICE.search(found["node"]):
            return None
        return found["node"], found.groupdict().get("quantity")


def reading_of(
    node: str, quantity: str | None, payload: bytes, path: str | None, only: Collection[str]
) -> dict[str, Any] | None:
    """None if it holds no number. It has a `time` only if the payload gives one beyond doubt.

    `path` leads through an object to the values, and `only` names the quantities that are wanted, if not all.
    """
    try:
        message = json.loads(payload)
    except (ValueError, RecursionError):
        return None
    time = None
    if isinstance(message, dict):
        time = next((found for key in _TIMES if (found := _time(message.get(key))) is not None), None)
        message = {key: value for key, value in message.items() if key not in _TIMES}
    for key in path.split(".") if path else ():
        message = message.get(key) if isinstance(message, dict) else None
    if quantity is not None and isinstance(message, dict) and "value" in message:
        message = message["value"]
    values = {name: x for name, x in _numbers(quantity, message, _DEEPEST) if not only or name in only}
    return {"node": node, "values": values} | ({} if time is None else {"time": time}) if values else None


def _numbers(name: str | None, value: object, depth: int) -> Iterator[tuple[str, float]]:
    """Those within an object are named by their keys, with dots between, and in a short list by their places."""
    if isinstance(value, list) and depth < _DEEPEST and len(value) <= _LONGEST_LIST:
        value = dict(enumerate(value))
    if isinstance(value, dict) and depth:
        for key, each in value.items():
            yield from _numbers(key if name is None else f"{name}.{key}", each, depth - 1)
    elif isinstance(value, str) and _DECIMAL.fullmatch(value):
        yield name or "value", float(value)
    elif type(value) in (int, float) and abs(value) < 1e100:  # type: ignore[arg-type]
        yield name or "value", float(value)  # type: ignore[arg-type]


def _time(value: object) -> float | None:
    """One with no offset from UTC may be in any zone, so it is not used."""
    if isinstance(value, int | float) and not isinstance(value, bool) and 1e9 < value < 1e3 * _MILLISECONDS:
        return value / 1e3 if value > _MILLISECONDS else float(value)
    try:
        date = datetime.fromisoformat(value) if isinstance(value, str) else None
    except ValueError:
        return None
    return date.timestamp() if date is not None and date.tzinfo else None
