"""Moves readings from a broker to a session. A message is acknowledged only once the server has stored it."""

import hashlib
import json
import math
import os
import queue
import re
import time
from collections.abc import Callable, Collection
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from sparsestream._model.errors import SparseStreamError, bad_request, needs_extra
from sparsestream_cli._mqtt.messages import Pattern, reading_of
from sparsestream_clients._client import Session

with needs_extra("mqtt", "MQTT"):
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.enums import CallbackAPIVersion

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MOST_WAITING = 100_000  # messages. The broker holds back those that need an acknowledgement, but not the others
_BATCH = 1000
_LONGEST_PAYLOAD = 2**16  # bytes
_PAUSE = 0.5  # seconds
_QUIET = 60.0  # seconds for which a note is not repeated


class _Arrival(NamedTuple):
    message: MQTTMessage
    time: float
    connection: int
    """A message's id means nothing on a later one."""


class Bridge:
    def __init__(
        self,
        broker: str,
        session: Session,
        patterns: list[Pattern],
        path: str | None,
        only: Collection[str],
        say: Callable[[str], None],
    ) -> None:
        self._session, self._patterns, self._path, self._only, self._say = session, patterns, path, only, say
        self._waiting: queue.Queue[_Arrival] = queue.Queue(_MOST_WAITING)
        self._connections = self._taken = 0
        self._said: dict[str, float] = {}
        self._own_topics: set[str] = set()
        self._fault: SparseStreamError | None = None
        # With a fixed id and no clean session, the broker keeps what comes while the bridge is away.
        # Two bridges with one id would take turns to throw each other out.
        own = hashlib.sha256(repr([session.id, sorted(each.filter for each in patterns), path, sorted(only)]).encode())
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, f"sparsestream{own.hexdigest()[:11]}", clean_session=False, manual_ack=True
        )
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._arrived
        client.on_connect_fail = lambda *_: self._note("The broker is away. Trying again")
        client.on_disconnect = lambda *_: self._note(
            "The broker left, or a copy of this bridge is running. Trying again"
        )
        client.reconnect_delay_set(1, 5)
        _aim(client, broker)

    def run(self, publish: str | None, period: float) -> None:
        """Until it is interrupted. With a topic to `publish` to, each node is sent there in every `period`."""
        due = time.monotonic() + period
        self._client.loop_start()
        try:
            while self._fault is None:
                self._forward(self._batch())
                if publish is not None and time.monotonic() > due:
                    self._publish(publish)
                    due = time.monotonic() + period
            raise self._fault
        finally:
            self._client.on_disconnect = None
            self._client.disconnect()
            self._client.loop_stop()

    def _batch(self) -> list[_Arrival]:
        try:
            first = self._waiting.get(timeout=_PAUSE)
        except queue.Empty:
            return []
        return [first, *(self._waiting.get() for _ in range(min(self._waiting.qsize(), _BATCH)))]

    def _forward(self, batch: list[_Arrival]) -> None:
        if readings := [reading for each in batch if (reading := self._reading(each))]:
            answer = self._patiently(lambda: self._session.send(readings))
            if answer["taken"] and not self._taken:
                self._say(f"Readings are coming in, such as {json.dumps(readings[0], ensure_ascii=False)[:200]}")
            self._taken += answer["taken"]
            for each in answer["refused"]:
                self._note(f"A reading of {readings[each['index']]['node'][:200]} was refused", each["message"])
            if answer["late"]:
                self._note("Readings came later than the session's lateness_seconds, and were not used")
        for message, _, connection in batch:
            if connection == self._connections:
                self._client.ack(message.mid, message.qos)

    def _reading(self, arrival: _Arrival) -> dict[str, Any] | None:
        message = arrival.message
        if len(message.payload) > _LONGEST_PAYLOAD or (topic := message.topic) in self._own_topics:
            return None
        names = next(filter(None, (pattern.names(topic) for pattern in self._patterns)), None)
        reading = None if names is None else reading_of(*names, bytes(message.payload), self._path, self._only)
        if reading is None and names is not None and (self._path or self._only):
            self._note_unwanted(*names, bytes(message.payload))
        if reading is None or (message.retain and "time" not in reading):  # a retained value may be of any age
            return None
        return {"time": arrival.time} | reading

    def _note_unwanted(self, node: str, quantity: str | None, payload: bytes) -> None:
        if not self._taken and (whole := reading_of(node, quantity, payload, None, ())):
            self._note("--values and --only leave nothing of a message", f"it has {', '.join(whole['values'])[:400]}")

    def _publish(self, topic: str) -> None:
        now = self._patiently(self._session.nodes)
        for node in now["nodes"]:
            self._own_topics.add(own := topic.replace("{node}", re.sub("[+#]", "_", node["name"])))
            self._client.publish(own, json.dumps({"time": now["time"]} | {k: node[k] for k in ("status", "x", "std")}))

    def _patiently(self, call: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        while True:
            try:
                return call()
            except SparseStreamError as error:
                if not error.retry:
                    raise
                self._note("The server is away. Trying again", error.message)
                time.sleep(_PAUSE)

    def _note(self, what: str, cause: str = "") -> None:
        if time.monotonic() - self._said.get(what, -math.inf) > _QUIET:
            self._said = ({} if len(self._said) > _BATCH else self._said) | {what: time.monotonic()}
            self._say(f"{what} ({cause})" if cause else what)

    # On the client's own thread, which an exception would end.

    def _connected(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._connections += 1
        if not reason.is_failure:
            client.subscribe([(pattern.filter, 1) for pattern in self._patterns])
        elif reason != "Server unavailable":
            self._fault = SparseStreamError("unauthorized", f"the broker refused the connection: {reason}")

    def _subscribed(self, client: Client, _: Any, mid: int, reasons: list[Any], properties: Any) -> None:
        topics = ", ".join(pattern.filter for pattern in self._patterns)
        if any(reason.is_failure for reason in reasons):
            self._fault = SparseStreamError("forbidden", f"the broker refused a subscription to {topics}")
        else:
            self._say(f"Subscribed to {topics}")

    def _arrived(self, client: Client, _: Any, message: MQTTMessage) -> None:
        try:
            self._waiting.put_nowait(_Arrival(message, time.time(), self._connections))
        except queue.Full:
            self._note("Too many messages wait for the server, and new ones are lost")


def _aim(client: Client, broker: str) -> None:
    try:
        parts = urlsplit(broker)
        host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
    except (ValueError, KeyError):
        host = None
    if not host or parts.scheme not in _PORTS:  # it is not quoted, as it may hold a password
        raise bad_request("the broker", "an address like mqtt://HOST:1883 or mqtts://USER@HOST", "another")
    if parts.username:
        password = os.environ.get("SPARSESTREAM_MQTT_PASSWORD") or (parts.password and unquote(parts.password))
        client.username_pw_set(unquote(parts.username), password)
    if parts.scheme == "mqtts":
        client.tls_set()
    client.connect_async(host, port)
