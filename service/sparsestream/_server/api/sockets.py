"""The two websockets: one sender's stream of frames, and any number of viewers."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from itertools import islice, takewhile
from typing import Annotated, Any, Literal, TypeVar

from fastapi import APIRouter, WebSocket, WebSocketDisconnect
from pydantic import BaseModel, Field, ValidationError, field_validator
from starlette.websockets import WebSocketState

from sparsestream._model.errors import CLOSE_CODES, SparseStreamError, brief
from sparsestream._model.limits import MIB
from sparsestream._model.schema import explain
from sparsestream._server.api.http import hub_of
from sparsestream._server.api.websocket import message_event
from sparsestream._server.sessions.hub import Ending, Hub
from sparsestream._server.sessions.scheduling import SMALL_MESSAGE
from sparsestream._server.sessions.session import Incoming, Reply
from sparsestream._server.sessions.viewers import WatchOptions
from sparsestream._wire import codec
from sparsestream._wire.estimates import ARRAYS, RESEND_WINDOW

router = APIRouter()
Query = TypeVar("Query", bound=BaseModel)

_MOST_WAITING = 256  # frames queued for an `overflow: latest` stream
_MOST_BYTES_WAITING = 64 * MIB
_CLOSE_TIMEOUT = 5.0  # seconds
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
    hub = hub_of(socket)
    async with _closing_with_reason(socket):
        query = _query(socket, _StreamQuery)
        # The takeover comes before the handshake ends, so of two senders the later one always wins.
        async with hub.sending(session_id) as (overflow, ending):
            await socket.accept()
            answer = _answer_newest if overflow == "latest" else _answer_each
            await _until_one_fails(answer(socket, hub, session_id, query), _ended(ending))


@router.websocket("/v1/sessions/{session_id}/watch")
async def watch(socket: WebSocket, session_id: str) -> None:
    async with _closing_with_reason(socket):
        query = _query(socket, _WatchQuery)
        options = WatchOptions(query.encoding, query.outputs, newest_only=query.max_fps is not None)
        async with hub_of(socket).watching(session_id, options) as next_estimate:
            await socket.accept()
            await _until_one_fails(
                _send_estimates(socket, session_id, next_estimate, query), _raise_on_disconnect(socket)
            )


async def _answer_each(socket: WebSocket, hub: Hub, session_id: str, query: _StreamQuery) -> None:
    """Nothing more is taken in while frames wait, so TCP slows a sender that outruns the filter."""
    waiting: deque[Incoming] = deque()
    while True:
        more = not waiting
        while more:
            incoming, more = await _receive(socket)
            waiting.append(incoming)
        encoding = waiting[0].encoding
        replies = await hub.answer(session_id, _batch(waiting), encoding)
        for _ in replies:
            waiting.popleft()
        await _send(socket, replies, encoding, query)
        if waiting:  # small frames wait for nothing, and would keep the event loop to themselves
            await asyncio.sleep(0)


def _batch(waiting: deque[Incoming]) -> list[Incoming]:
    """No more than can be sent again, as a crash may come between their journal and their replies."""
    first = waiting[0]
    alike = takewhile(lambda each: each.encoding == first.encoding and len(each.data) <= SMALL_MESSAGE, waiting)
    return list(islice(alike, RESEND_WINDOW)) or [first]


async def _answer_newest(socket: WebSocket, hub: Hub, session_id: str, query: _StreamQuery) -> None:
    waiting: asyncio.Queue[Incoming] = asyncio.Queue()

    async def read() -> None:
        """Queue frames as they arrive. When the queue is full, pause until it is empty."""
        while True:
            count = size = 0
            while count < _MOST_WAITING and size < _MOST_BYTES_WAITING:
                incoming, _ = await _receive(socket)
                if waiting.empty():
                    count = size = 0
                count += 1
                size += len(incoming.data)
                waiting.put_nowait(incoming)
            await waiting.join()

    async def answer() -> None:
        behind: Incoming | None = None
        while True:
            incoming = behind or await waiting.get()
            waiting.task_done()
            behind = None if waiting.empty() else waiting.get_nowait()
            replies = await hub.answer(session_id, [incoming], incoming.encoding, behind)
            await _send(socket, replies, incoming.encoding, query)
            await asyncio.sleep(0)  # lets newer frames in

    await _until_one_fails(read(), answer())


async def _send_estimates(
    socket: WebSocket, session_id: str, next_estimate: Callable[[], Awaitable[bytes]], query: _WatchQuery
) -> None:
    while True:
        event = message_event([await next_estimate()], query.encoding)
        while not await _sent_in_time(socket, event):
            try:
                await hub_of(socket).find(session_id)  # a viewer that does not read would never learn of a delete
            except SparseStreamError as error:
                if not error.retry:
                    raise
        await asyncio.sleep(0 if query.max_fps is None else 1 / query.max_fps)


async def _sent_in_time(socket: WebSocket, event: dict[str, Any]) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_STALL_TIMEOUT):
            await socket.send(event)
            return True
    return False


async def _raise_on_disconnect(socket: WebSocket) -> None:
    while True:
        await _receive(socket)


async def _ended(ending: Ending) -> None:
    raise await ending


def _query(socket: WebSocket, kind: type[Query]) -> Query:
    try:
        return kind.model_validate(dict(socket.query_params))
    except ValidationError as error:
        raise SparseStreamError("bad_request", explain(error.errors()[0])) from None


async def _until_one_fails(*jobs: Coroutine[Any, Any, None]) -> None:
    try:
        async with asyncio.TaskGroup() as tasks:
            for job in jobs:
                tasks.create_task(job)
    except ExceptionGroup as group:
        raise group.exceptions[0] from None


@contextlib.asynccontextmanager
async def _closing_with_reason(socket: WebSocket) -> AsyncIterator[None]:
    try:
        yield
    except WebSocketDisconnect:
        pass
    except SparseStreamError as reason:
        text = reason.message.encode()[:120].decode(errors="ignore")  # all that a close frame holds
        with contextlib.suppress(WebSocketDisconnect, RuntimeError, TimeoutError):  # the peer left, or does not read
            if socket.application_state is WebSocketState.CONNECTING:
                await socket.accept()
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await socket.close(CLOSE_CODES.get(reason.code, 1011), text)


async def _receive(socket: WebSocket) -> tuple[Incoming, bool]:
    """The next message, and whether another has arrived behind it."""
    event = await socket.receive()
    if event["type"] == "websocket.disconnect":
        raise WebSocketDisconnect(event.get("code", 1005))
    if event.get("text") is not None:
        return Incoming(event["text"], "json", time.perf_counter()), event["more"]
    return Incoming(event["bytes"], "msgpack", time.perf_counter()), event["more"]


async def _send(socket: WebSocket, replies: list[Reply], encoding: codec.Encoding, query: _StreamQuery) -> None:
    await socket.send(message_event([reply.data for reply in replies], encoding))
    if query.on_error == "close" and (code := replies[-1].error):
        raise SparseStreamError(code, "a frame was refused, and those behind it were not taken")
