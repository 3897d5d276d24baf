"""uvicorn's websocket protocol, with fewer copies, a memory budget and timeouts. ASGI gives no access to these."""

import asyncio
import contextlib
import socket
import struct
import time
from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import CloseCode, Opcode
from websockets.protocol import State

from sparsestream._model.errors import CLOSE_CODES, SparseStreamError
from sparsestream._model.limits import MIB
from sparsestream._server.api import http
from sparsestream._server.sessions.hub import Hub
from sparsestream._server.sessions.memory import COPIES_OF_A_MESSAGE, Allotment
from sparsestream._wire import codec

GRACE = 2  # seconds that connections have to end when the server stops
_LINGER = 1.0  # seconds of silence that show that a refused peer has stopped sending
_PROMPT = 0.001  # seconds
_UNSENT = 2**16  # bytes
_LONGEST_CONTROL = 139  # bytes of a ping or a pong


def message_event(messages: list[bytes], encoding: codec.Encoding) -> dict[str, Any]:
    """An ASGI event that only `Connection` can send. The messages go in one write."""
    opcode = Opcode.TEXT if encoding == "json" else Opcode.BINARY
    return {
        "type": "websocket.send",
        "parts": [part for data in messages for part in (_header(opcode, len(data)), data)],
    }


class Connection(WebSocketsSansIOProtocol):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._hub: Hub = self.app_state["hub"]
        self._memory = Allotment(self._hub.budget)
        """Memory reserved for the largest message since the connection was last quiet."""
        self._allotting: asyncio.Task[None] | None = None
        self._partial_bytes = 0
        """The bytes received so far of an incomplete message."""
        self._last_received = self.loop.time()
        self._silence_timer = self.loop.call_later(http.SILENCE / 10, self._check_silence)
        self._is_refused = False
        self._is_prompt = False

    async def send(self, message: Any) -> None:
        """Writes the bytes as they are. uvicorn would make three copies, for each viewer of an estimate."""
        if "parts" in message:
            await self.writable.wait()
            if self.conn.state is State.OPEN and not self.disconnected:
                return self.transport.writelines(message["parts"])
            raise ConnectionResetError
        return await super().send(message)

    async def receive(self) -> Any:
        """The event also says whether `more` messages have arrived already.

        A sender that answered its last reply at once is polled for, and not slept on. Waking would take as long as a
        small frame does, as the core has lost its caches by then.
        """
        began = time.perf_counter()
        while self._is_prompt and self.queue.empty() and time.perf_counter() < began + _PROMPT:
            await asyncio.sleep(0)
        event: Any = await super().receive()
        self._is_prompt = time.perf_counter() < began + _PROMPT
        event["more"] = not (self.queue.empty() or self.close_sent or self.transport.is_closing())
        return event

    def handle_connect(self, event: Any) -> None:
        """Keep a viewer's send buffer small. For one that does not read, the kernel would hold several megabytes."""
        if "/watch" in event.path and (option := getattr(socket, "TCP_NOTSENT_LOWAT", None)):
            with contextlib.suppress(OSError):
                self.transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, option, _UNSENT)
        super().handle_connect(event)

    def data_received(self, data: bytes) -> None:
        self._last_received = self.loop.time()
        if self._is_refused:
            return
        self._partial_bytes += len(data)
        if self._partial_bytes > MIB and self._allotting is None:
            needed = COPIES_OF_A_MESSAGE * self._partial_bytes
            if needed > self._memory.size and not self._memory.try_resize(needed):
                self._allotting = self.loop.create_task(self._make_room(needed))
        super().data_received(data)

    def send_receive_event_to_app(self) -> None:
        self._partial_bytes = 0
        super().send_receive_event_to_app()

    def handle_ping(self) -> None:
        self._discount_control_frame()
        super().handle_ping()

    def handle_pong(self, event: Any) -> None:
        self._discount_control_frame()
        super().handle_pong(event)

    def handle_parser_exception(self) -> None:
        """Refuse the peer, and discard what it still sends. Closing at once would reset it before it learns why."""
        self.queue.put_nowait({"type": "websocket.disconnect", "code": CloseCode.ABNORMAL_CLOSURE})
        self.transport.write(b"".join(self.conn.data_to_send()))
        self.close_sent = self._is_refused = True
        if self.transport.can_write_eof():
            self.transport.write_eof()
        self.read_paused = False
        self.transport.resume_reading()
        self.close_timer = self.loop.call_later(http.SILENCE, self._drop)
        self._silence_timer.cancel()
        self._check_silence()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._silence_timer.cancel()
        if self._allotting is None:
            self._memory.release()

    async def run_asgi(self) -> None:
        """uvicorn closes a connection only once all is written, which is never if the peer does not read."""
        await super().run_asgi()
        if not self.writable.is_set():
            self.loop.call_later(self.close_timeout, self._drop)

    def shutdown(self) -> None:
        super().shutdown()
        self.loop.call_later(0.75 * GRACE, self._drop)

    def _discount_control_frame(self) -> None:
        self._partial_bytes = max(self._partial_bytes - _LONGEST_CONTROL, 0)

    async def _make_room(self, needed: int) -> None:
        self.transport.pause_reading()
        try:
            await self._hub.workers.run(self._memory.resize, needed)
            if not (self.read_paused or self.disconnected):
                self.transport.resume_reading()
        except SparseStreamError as error:
            self._refuse(CLOSE_CODES.get(error.code, CloseCode.MESSAGE_TOO_BIG), error.message)
        finally:
            self._allotting = None
            if self.disconnected:
                self._memory.release()

    def _refuse(self, code: int, reason: str) -> None:
        if not (self.disconnected or self.close_sent):
            self.conn.fail(code, reason[:120])
            self.handle_parser_exception()

    def _check_silence(self) -> None:
        if self.read_paused and not self._is_refused:  # we stopped reading, so the peer is not to blame
            self._last_received = self.loop.time()
        silence = self.loop.time() - self._last_received
        if self._is_refused and silence > _LINGER:
            return self.transport.close()
        self._silence_timer = self.loop.call_later(
            _LINGER if self._is_refused else http.SILENCE / 10, self._check_silence
        )
        if self._partial_bytes and silence > http.SILENCE:
            cause = f"message: expected all of it, got {http.SILENCE:g} s of silence"
            self._refuse(CLOSE_CODES["unavailable"], cause)
        elif not self._partial_bytes and silence > http.SILENCE / 10 and self._allotting is None:
            self._memory.release()
        return None

    def _drop(self) -> None:
        if not self.disconnected:
            self.transport.abort()


def _header(opcode: int, length: int) -> bytes:
    """The header of a final, unmasked frame (RFC 6455, section 5.2)."""
    if length < 126:
        return struct.pack("!BB", 0x80 | opcode, length)
    if length < 2**16:
        return struct.pack("!BBH", 0x80 | opcode, 126, length)
    return struct.pack("!BBQ", 0x80 | opcode, 127, length)
