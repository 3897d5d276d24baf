"""The two websockets: one sender's stream of frames, and any number of viewers."""

import asyncio
import contextlib
import time
from collections.abc import Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect
from pydantic import BaseModel, Field, ValidationError, field_validator

from sparsestream._api.http import hub_of
from sparsestream._protocol import codec
from sparsestream._protocol.errors import CLOSE_CODES, SparseStreamError, brief
from sparsestream._protocol.estimate import ARRAYS, to_message
from sparsestream._protocol.schema import explain
from sparsestream._sessions.hub import Dismissal, LiveSession
from sparsestream._sessions.session import Incoming
from sparsestream._sessions.viewers import Viewer

router = APIRouter()

_MOST_WAITING = 64  # frames of an `overflow: latest` stream


class _WatchOptions(BaseModel):
    encoding: codec.Encoding = "json"
    outputs: list[str] | None = None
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
    try:
        live = hub_of(socket).get(session_id)
    except SparseStreamError as error:
        await socket.accept()
        await _close(socket, error)
        return
    # The takeover comes before the handshake ends, so of two senders the later one always wins.
    with live.sending() as dismissal:
        await socket.accept()
        serve = _answer_newest if live.session.setup.spec.overflow == "latest" else _answer_each
        await _until_dismissed(socket, dismissal, serve(socket, live))


@router.websocket("/v1/sessions/{session_id}/watch")
async def watch(socket: WebSocket, session_id: str) -> None:
    try:
        live, options = hub_of(socket).get(session_id), _watch_options(socket)
    except SparseStreamError as error:
        await socket.accept()
        await _close(socket, error)
        return
    with live.watching() as (viewer, dismissal):
        await socket.accept()
        await _until_dismissed(socket, dismissal, _show(socket, live, viewer, options))


async def _answer_each(socket: WebSocket, live: LiveSession) -> None:
    """Nothing is read while a frame runs, so TCP slows a sender that outruns the filter."""
    while True:
        incoming = await _receive(socket)
        reply = await live.answer(incoming, incoming.encoding)
        await _send(socket, reply.data, incoming.encoding)


async def _answer_newest(socket: WebSocket, live: LiveSession) -> None:
    waiting: asyncio.Queue[Incoming] = asyncio.Queue(_MOST_WAITING)

    async def read() -> None:
        while True:
            await waiting.put(await _receive(socket))

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(read())
        while True:
            incoming = await waiting.get()
            reply = await live.answer(incoming, incoming.encoding, skip=not waiting.empty())
            await _send(socket, reply.data, incoming.encoding)


async def _show(socket: WebSocket, live: LiveSession, viewer: Viewer, options: _WatchOptions) -> None:
    outputs = set(live.session.setup.outputs)
    asked = outputs if options.outputs is None else set(options.outputs)
    if asked == {"truth"}:  # on its own it adds to the arrays, and does not narrow them
        asked |= outputs

    async def notice_leaving() -> None:
        while True:
            await _receive(socket)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(notice_leaving())
        while True:
            result = await viewer.next(newest_only=options.max_fps is not None)
            message = to_message(result.estimate, asked & outputs, result.truth if "truth" in asked else None)
            data = await hub_of(socket).workers.run(codec.encode, message, options.encoding)
            await _send(socket, data, options.encoding)
            if options.max_fps is not None:
                await asyncio.sleep(1 / options.max_fps)


def _watch_options(socket: WebSocket) -> _WatchOptions:
    try:
        return _WatchOptions.model_validate(dict(socket.query_params))
    except ValidationError as error:
        raise SparseStreamError("bad_request", explain(error.errors()[0])) from None


async def _until_dismissed(socket: WebSocket, dismissal: Dismissal, work: Coroutine[Any, Any, None]) -> None:
    async def until_gone() -> None:
        try:
            await work
        except* WebSocketDisconnect:
            pass

    task = asyncio.create_task(until_gone())
    try:
        either: list[asyncio.Future[Any]] = [task, dismissal]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
    finally:
        task.cancel()
    if task.done():
        task.result()
    else:
        await _close(socket, dismissal.result())


async def _receive(socket: WebSocket) -> Incoming:
    event = await socket.receive()
    if event["type"] == "websocket.disconnect":
        raise WebSocketDisconnect(event.get("code", 1005))
    if event.get("text") is not None:
        return Incoming(event["text"], "json", time.perf_counter())
    return Incoming(event["bytes"], "msgpack", time.perf_counter())


async def _send(socket: WebSocket, data: bytes, encoding: codec.Encoding) -> None:
    await (socket.send_text(data.decode()) if encoding == "json" else socket.send_bytes(data))


async def _close(socket: WebSocket, reason: SparseStreamError) -> None:
    text = reason.message.encode()[:120].decode(errors="ignore")  # all that a close frame holds
    with contextlib.suppress(WebSocketDisconnect, RuntimeError):  # the peer left first
        await socket.close(CLOSE_CODES[reason.code], text)
