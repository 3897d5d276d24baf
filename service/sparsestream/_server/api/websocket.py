"""A websocket, on the `websockets` core that has no I/O. Messages go straight to a callback as they arrive.

uvicorn hands over each connection that asks for an upgrade. The app checks and routes it, and finds the `Connection` in
its scope. Only a refusal of the handshake passes through ASGI. There is no compression, which costs a large reply many
times its transfer.
"""

import asyncio
import contextlib
import logging
import socket
import struct
import time
from collections.abc import Callable, Sequence
from typing import Any, cast
from urllib.parse import unquote

from websockets.frames import CloseCode, Frame, Opcode
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol

from sparsestream._model.errors import CLOSE_CODES, SparseStreamError
from sparsestream._model.limits import MIB
from sparsestream._server.api import http
from sparsestream._server.log import log
from sparsestream._server.sessions.hub import Hub
from sparsestream._server.sessions.memory import COPIES_OF_A_MESSAGE, Allotment
from sparsestream._server.sessions.session import Incoming
from sparsestream._wire import codec

GRACE = 2  # seconds that connections have to end when the server stops
_CLOSE_TIMEOUT = 10.0  # seconds that a peer has to answer a close
_LINGER = 1.0  # seconds of silence that show that a refused peer has stopped sending
_PING_PERIOD = (
    20.0  # seconds. It keeps proxies from closing a quiet link; a pong may wait behind frames, so none is due
)
_UNSENT = 2**16  # bytes
_SHORT = 2**16  # bytes that cost less to copy than to write apart
_OPEN, _TEXT, _BINARY, _CONT = State.OPEN, Opcode.TEXT, Opcode.BINARY, Opcode.CONT


class Connection(asyncio.Protocol):
    def __init__(self, config: Any, server_state: Any, app_state: dict[str, Any], **_: Any) -> None:
        self._app, self._server, self._hub = config.loaded_app, server_state, cast(Hub, app_state["hub"])
        self._loop = asyncio.get_running_loop()
        self._core = ServerProtocol(max_size=config.ws_max_size, logger=logging.getLogger("uvicorn.error"))
        self.on_messages: Callable[[list[Incoming]], None] = lambda messages: None
        self.on_writable: Callable[[], None] = lambda: None
        self.is_writable = True
        self.ended: asyncio.Future[None] = self._loop.create_future()
        """Resolves when nothing more can be sent."""
        self._fragments: list[Frame] = []
        self._unparsed = 0
        """Bytes received since the handshake that are in no whole message yet."""
        self._memory = Allotment(self._hub.budget)
        """For the largest message since the connection was last quiet."""
        self._holds: set[str] = set()
        self._heard = self._pinged = time.perf_counter()
        self._refusal: dict[str, Any] = {"status": 403, "headers": []}

    def accept(self, is_viewer: bool = False) -> None:
        """A viewer gets a small send buffer. For one that does not read, the kernel would hold several megabytes."""
        if is_viewer and (option := getattr(socket, "TCP_NOTSENT_LOWAT", None)):
            with contextlib.suppress(OSError):
                self._transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, option, _UNSENT)
        if self._core.state is State.CONNECTING and not self.ended.done():
            self._core.send_response(self._response)
            self._flush()
            self.hold("handshake", False)

    def send(self, messages: Sequence[bytes], encoding: codec.Encoding) -> None:
        """In one write. The core would copy each twice, for each viewer of an estimate."""
        if self._core.state is _OPEN and not self.ended.done():
            first = 0x81 if encoding == "json" else 0x82
            parts = [part for data in messages for part in (_header(first, len(data)), data)]
            if len(messages[0]) < _SHORT:
                self._transport.write(b"".join(parts))
            else:
                self._transport.writelines(parts)

    def hold(self, reason: str, is_held: bool) -> None:
        """Nothing is read while there is any reason not to."""
        if is_held != (reason in self._holds) and not self.ended.done():
            self._holds ^= {reason}
            self._heard = time.perf_counter()
            if self._holds == {reason}:
                self._transport.pause_reading()
            elif not self._holds:
                self._transport.resume_reading()

    def close(self, code: int, reason: str = "", has_failed: bool = False) -> None:
        """What the peer still sends is discarded. Dropping it at once would reset the peer before it learns why."""
        self.accept()
        if not self.ended.done():
            text = reason.encode()[:120].decode(errors="ignore")  # all that a close frame holds
            (self._core.fail if has_failed else self._core.send_close)(code, text)
            self._flush()

    # What the event loop and uvicorn call.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.connections.add(self)
        self._watch = self._loop.call_later(http.SILENCE / 10, self._check_silence)

    def connection_lost(self, exc: Exception | None) -> None:
        self._end()
        self._watch.cancel()
        self._server.connections.discard(self)

    def pause_writing(self) -> None:
        self.is_writable = False

    def resume_writing(self) -> None:
        self.is_writable = True
        self.on_writable()

    def shutdown(self) -> None:
        self.close(CloseCode.SERVICE_RESTART)
        self._transport.close()
        self._loop.call_later(0.75 * GRACE, self._transport.abort)

    def retire(self, within: float) -> None:
        """A websocket has no way to ask its peer to move."""

    def data_received(self, data: bytes) -> None:
        core, messages = self._core, []
        self._heard = now = time.perf_counter()
        if core.state is State.CONNECTING:
            return self._begin(data)
        core.receive_data(data)
        self._unparsed += len(data)
        for frame in cast(list[Frame], core.events_received()):
            size = len(frame.data)
            self._unparsed -= size + (6 if size < 126 else 8 if size < 2**16 else 14)
            if frame.opcode is _BINARY and frame.fin:
                messages.append(Incoming(bytes(frame.data), "msgpack", now))
            elif frame.opcode in (_TEXT, _BINARY, _CONT) and (message := self._joined(frame, now)):
                messages.append(message)
        if messages and not self.ended.done():
            self.on_messages(messages)
        if self._unparsed > MIB and "memory" not in self._holds and not self.ended.done():
            needed = COPIES_OF_A_MESSAGE * self._unparsed
            if needed > self._memory.size and not self._memory.try_resize(needed):
                self.hold("memory", True)
                self._start(self._make_room(needed))
        return self._flush()

    def _joined(self, frame: Frame, now: float) -> Incoming | None:
        """The message that this frame completes, if it does."""
        self._fragments.append(frame)
        if not frame.fin:
            self._unparsed += len(frame.data)
            return None
        frames, self._fragments = self._fragments, []
        data = b"".join([each.data for each in frames])
        self._unparsed -= len(data) - len(frame.data)
        try:
            return Incoming(data.decode(), "json", now) if frames[0].opcode is _TEXT else Incoming(data, "msgpack", now)
        except UnicodeDecodeError as error:
            self.close(CloseCode.INVALID_DATA, f"message: expected UTF-8, got {error.reason}", has_failed=True)
            return None

    def _begin(self, data: bytes) -> None:
        self._core.receive_data(data)
        request = next(iter(self._core.events_received()), None)
        if not isinstance(request, Request):
            return self._refuse(self._core.reject(400, "Failed to open a WebSocket connection: invalid request.\n"))
        self._response = self._core.accept(request)
        if self._response.status_code != 101:
            return self._refuse(self._response)
        self.hold("handshake", True)
        path, _, query = request.path.partition("?")
        info, pairs = self._transport.get_extra_info, request.headers.raw_items()
        scope = {
            "type": "websocket",
            "asgi": {"version": "3.0"},
            "scheme": "wss" if info("sslcontext") else "ws",
            "client": info("peername") and info("peername")[:2],
            "path": unquote(path),
            "query_string": query.encode(errors="replace"),
            "headers": [(name.lower().encode(), value.encode("latin-1", "replace")) for name, value in pairs],
            "extensions": {"websocket.http.response": {}},
            "connection": self,
        }
        return self._start(self._run_app(scope))

    async def _run_app(self, scope: dict[str, Any]) -> None:
        async def receive() -> dict[str, Any]:
            return {"type": "websocket.connect"}

        async def refuse(event: dict[str, Any]) -> None:
            if event["type"] == "websocket.http.response.start":
                self._refusal = event
                return
            response = self._core.reject(self._refusal["status"], "")
            for name, value in self._refusal["headers"]:
                response.headers.pop(name.decode(), None)
                response.headers[name.decode()] = value.decode("latin-1")
            response.body = event.get("body", b"")
            self._refuse(response)

        try:
            await self._app(scope, receive, refuse)
        except Exception as error:
            log(logging.ERROR, "websocket_failed", error)
            self.close(CloseCode.INTERNAL_ERROR)

    def _start(self, job: Any) -> None:
        self._server.tasks.add(task := self._loop.create_task(job))
        task.add_done_callback(self._server.tasks.discard)

    def _refuse(self, response: Any) -> None:
        if not self.ended.done():
            self._transport.write(response.serialize())
            self._end()
        self._transport.close()

    async def _make_room(self, needed: int) -> None:
        try:
            await self._hub.workers.run(self._memory.resize, needed)
        except SparseStreamError as error:
            self.close(CLOSE_CODES.get(error.code, CloseCode.MESSAGE_TOO_BIG), error.message, has_failed=True)
        self.hold("memory", False)
        if self.ended.done():
            self._memory.release()

    def _flush(self) -> None:
        """Writes what the core has to say for itself. Empty data means that it has no more."""
        for data in self._core.data_to_send():
            if self._transport.is_closing():
                break
            if data:
                self._transport.write(data)
            elif self._core.close_rcvd is not None:
                self._transport.close()
            elif self._transport.can_write_eof():
                self._transport.write_eof()
        if self._core.state is not _OPEN and not self.ended.done():
            self._end()
            self._watch.cancel()
            self._await_close(time.perf_counter() + (http.SILENCE if self._core.eof_sent else _CLOSE_TIMEOUT))

    def _end(self) -> None:
        if not self.ended.done():
            if self._holds and not self._transport.is_closing():
                self._transport.resume_reading()
            if "memory" not in self._holds:
                self._memory.release()
            self._fragments.clear()
            self.ended.set_result(None)

    def _await_close(self, deadline: float) -> None:
        if (now := time.perf_counter()) > deadline:
            return self._transport.abort()
        if self._core.eof_sent and now - self._heard > _LINGER:
            self._transport.close()
        self._watch = self._loop.call_later(_LINGER, self._await_close, deadline)
        return None

    def _check_silence(self) -> None:
        self._watch = self._loop.call_later(http.SILENCE / 10, self._check_silence)
        now = time.perf_counter()
        silence = 0 if self._holds else now - self._heard  # if we stopped reading, the peer is not to blame
        if self._unparsed > 0 and silence > http.SILENCE:
            cause = f"message: expected all of it, got {http.SILENCE:g} s of silence"
            self.close(CLOSE_CODES["unavailable"], cause, has_failed=True)
        elif self._unparsed <= 0 and silence > http.SILENCE / 10:
            self._memory.release()
        if self._core.state is _OPEN and self.is_writable and now - self._pinged > _PING_PERIOD:
            self._pinged = now
            self._core.send_ping(b"")
            self._flush()


def _header(first: int, length: int) -> bytes:
    """Of a final, unmasked frame (RFC 6455, section 5.2)."""
    if length < 126:
        return struct.pack("!BB", first, length)
    return struct.pack("!BBH", first, 126, length) if length < 2**16 else struct.pack("!BBQ", first, 127, length)
