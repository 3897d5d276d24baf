"""The two websockets: one sender's stream of frames, and any number of viewers."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from typing import Annotated, Any, Literal, TypeVar

from fastapi import APIRouter, WebSocket
from pydantic import BaseModel, Field, ValidationError, field_validator

from sparsestream._model.errors import CLOSE_CODES, SparseStreamError, brief
from sparsestream._model.limits import MIB
from sparsestream._model.schema import explain
from sparsestream._server.api.http import desk_of
from sparsestream._server.api.websocket import Connection
from sparsestream._server.sessions.desk import Desk, Submit
from sparsestream._server.sessions.rounds import SMALL_MESSAGE
from sparsestream._server.sessions.session import Incoming, Order, Reply
from sparsestream._server.sessions.viewers import WatchOptions
from sparsestream._wire import codec
from sparsestream._wire.estimates import ARRAYS, RESEND_WINDOW

router = APIRouter()
Query = TypeVar("Query", bound=BaseModel)

_MOST_WAITING = 256  # frames
_MOST_BYTES_WAITING = {"wait": MIB, "latest": 64 * MIB}
_STALL_TIMEOUT = 2.0  # seconds that a send to a viewer may block before we check that its session still exists


class _StreamQuery(BaseModel):
    on_error: Literal["continue", "close"] = "continue"


class _WatchQuery(BaseModel):
    encoding: codec.Encoding = "json"
    outputs: frozenset[str] | None = None
    max_fps: Annotated[float, Field(gt=0)] | None = None

    @field_validator("outputs", mode="before")
    @classmethod
    def _split(cls, text: str) -> list[str]:
        names = [name.strip() for name in text.split(",") if name.strip()]
        if not set(names) <= {*ARRAYS, "truth"}:
            raise ValueError(f"expected some of {', '.join(ARRAYS)}, truth, got {brief(text)}")
        return names


@router.websocket("/v1/sessions/{session_id}/stream")
async def stream(socket: WebSocket, session_id: str) -> None:
    desk = desk_of(socket)
    with _closing_with_reason(socket) as connection:
        query = _query(socket, _StreamQuery)
        # The takeover comes before the handshake ends, so of two senders the later one always wins.
        async with desk.sending(session_id) as (overflow, ending, submit):
            frames = _Frames(connection, submit, session_id, overflow, query.on_error == "close")
            connection.accept()
            ends: list[asyncio.Future[Any]] = [connection.ended, ending, frames.failure]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            for reason in frames.failure, ending:
                if reason.done():
                    raise reason.result()


@router.websocket("/v1/sessions/{session_id}/watch")
async def watch(socket: WebSocket, session_id: str) -> None:
    desk = desk_of(socket)
    with _closing_with_reason(socket) as connection:
        query = _query(socket, _WatchQuery)
        options = WatchOptions(query.encoding, query.outputs, newest_only=query.max_fps is not None)
        async with desk.watching(session_id, options) as next_estimate:
            connection.accept(is_viewer=True)
            showing = asyncio.create_task(_show(connection, desk, session_id, next_estimate, query))
            try:
                await asyncio.wait([connection.ended, showing], return_when=asyncio.FIRST_COMPLETED)
            finally:
                showing.cancel()
            if showing.done():
                showing.result()


class _Frames:
    """A sender's frames, in order. One batch is with the hub at a time.

    Reading stops while many wait, so TCP slows a sender that outruns the filter, or that does not read its replies.
    """

    def __init__(
        self, connection: Connection, submit: Submit, session_id: str, overflow: str, stops_at_error: bool
    ) -> None:
        self._connection, self._submit, self._session_id = connection, submit, session_id
        self._skips, self._most_bytes = overflow == "latest", _MOST_BYTES_WAITING[overflow]
        self._stops_at_error = stops_at_error
        self._waiting: deque[Incoming] = deque()
        self._bytes = 0
        self._in_hand = self._is_full = self._is_blocked = False
        self.failure: asyncio.Future[Exception] = asyncio.Future()
        connection.on_messages, connection.on_writable = self._arrived, self._unblock

    def _arrived(self, messages: list[Incoming]) -> None:
        self._waiting.extend(messages)
        for message in messages:
            self._bytes += len(message.data)
        if len(self._waiting) > 1 and (len(self._waiting) >= _MOST_WAITING or self._bytes >= self._most_bytes):
            self._is_full = True
            self._connection.hold("frames", True)
        self._go_on()

    def _unblock(self) -> None:
        self._is_blocked = False
        self._go_on()

    def _go_on(self) -> None:
        waiting, connection = self._waiting, self._connection
        if self._in_hand or self._is_blocked or not waiting or connection.ended.done():
            return
        self._in_hand, first = True, waiting[0]
        if len(waiting) == 1 or self._skips:
            order = Order(self._session_id, (first,), first.encoding, waiting[1] if len(waiting) > 1 else None)
        else:
            order = Order(self._session_id, self._batch(), first.encoding)
        self._submit(order, self._answered)

    def _batch(self) -> list[Incoming]:
        """No more than can be sent again, as a crash may come between their journal and their replies."""
        first, batch = self._waiting[0], list[Incoming]()
        for each in self._waiting:
            if len(batch) == RESEND_WINDOW or each.encoding != first.encoding or len(each.data) > SMALL_MESSAGE:
                break
            batch.append(each)
        return batch or [first]

    def _answered(self, replies: list[Reply] | Exception) -> None:
        if isinstance(replies, Exception):
            return self.failure.set_result(replies)
        self._is_blocked = not self._connection.is_writable  # one reply may be on its way while the next is made
        self._connection.send([reply.data for reply in replies], self._waiting[0].encoding)
        if self._stops_at_error and (code := replies[-1].error):
            cause = "a frame was refused, and those behind it were not taken"
            return self.failure.set_result(SparseStreamError(code, cause))
        for _ in replies:
            self._bytes -= len(self._waiting.popleft().data)
        if self._is_full and len(self._waiting) <= 1:
            self._is_full = False
            self._connection.hold("frames", False)
        self._in_hand = False
        return self._go_on()


async def _show(
    connection: Connection,
    desk: Desk,
    session_id: str,
    next_estimate: Callable[[], Awaitable[bytes]],
    query: _WatchQuery,
) -> None:
    writable = asyncio.Event()
    connection.on_writable = writable.set
    while True:
        while not connection.is_writable:
            writable.clear()
            try:
                await asyncio.wait_for(writable.wait(), _STALL_TIMEOUT)
            except TimeoutError:
                await _check_that_it_exists(desk, session_id)
        connection.send([await next_estimate()], query.encoding)
        await asyncio.sleep(0 if query.max_fps is None else 1 / query.max_fps)


async def _check_that_it_exists(desk: Desk, session_id: str) -> None:
    """A viewer that does not read would never learn of a delete."""
    try:
        await desk.check_that_it_exists(session_id)
    except SparseStreamError as error:
        if not error.retry:
            raise


def _query(socket: WebSocket, kind: type[Query]) -> Query:
    try:
        return kind.model_validate(dict(socket.query_params))
    except ValidationError as error:
        raise SparseStreamError("bad_request", explain(error.errors()[0])) from None


@contextlib.contextmanager
def _closing_with_reason(socket: WebSocket) -> Iterator[Connection]:
    connection: Connection = socket.scope["connection"]
    try:
        yield connection
    except SparseStreamError as reason:
        connection.close(CLOSE_CODES.get(reason.code, 1011), reason.message)
