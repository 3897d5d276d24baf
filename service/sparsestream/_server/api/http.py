"""Bodies and answers in either encoding, and refusals."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from http import HTTPStatus
from typing import Annotated, Any, cast

import numpy as np
from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection

from sparsestream._model.errors import Code, SparseStreamError, brief
from sparsestream._model.limits import MIB
from sparsestream._model.schema import explain
from sparsestream._server.sessions.desk import Desk
from sparsestream._server.sessions.memory import COPIES_OF_A_MESSAGE, Allotment
from sparsestream._server.sessions.turns import to_its_end
from sparsestream._wire import codec
from sparsestream._wire.piecewise import LARGE

SILENCE = 50.0  # seconds, after which a message that has begun is given up
_BYTES_FOR_A_NUMBER = 48  # as text, in a piece and then in the whole
STATUS: dict[Code, int] = {
    "bad_request": 400,
    "bad_session": 422,
    "bad_frame": 422,
    "not_found": 404,
    "seq_conflict": 409,
    "stale_frame": 409,
    "taken_over": 409,
    "limit_exceeded": 413,
    "filter_failed": 422,
    "unavailable": 503,
    "unauthorized": 401,
    "forbidden": 403,
    "unreadable": 409,
}


def desk_of(connection: HTTPConnection) -> Desk:
    return cast(Desk, connection.scope["desk"])


def memory_of(request: Request) -> Allotment:
    """The request's share of the memory budget, which is released when the request ends."""
    return cast(Allotment, request.scope["memory"])


async def _desk(request: Request) -> Desk:
    return desk_of(request)


TheDesk = Annotated[Desk, Depends(_desk)]


def accepted(request: HTTPConnection) -> codec.Encoding:
    return "msgpack" if "msgpack" in request.headers.get("accept", "") else "json"


async def pieces_of(request: Request) -> AsyncIterator[bytes]:
    stream = request.stream()
    try:
        while (piece := await asyncio.wait_for(anext(stream, None), SILENCE)) is not None:
            yield piece
    except TimeoutError:
        raise SparseStreamError("bad_request", f"body: expected all of it, got {SILENCE:g} s of silence") from None
    except ClientDisconnect:
        raise SparseStreamError("bad_request", "body: expected all of it, got a closed connection") from None


async def read_body(request: Request, check: Callable[[int], None] | None = None) -> tuple[bytes, codec.Encoding]:
    """Anything not marked as MessagePack is read as JSON, so that `curl -d` needs no header.

    `check` refuses a size, by default one past that of a message.
    """
    check = check or desk_of(request).limits.check_message
    declared = request.headers.get("content-length", "")
    check(int(declared) if declared.isdigit() else 0)
    pieces, size = [], 0
    async for piece in pieces_of(request):
        check(size := size + len(piece))
        if size > MIB:
            await reserve(request, COPIES_OF_A_MESSAGE * size)
        pieces.append(piece)
    body = b"".join(pieces) if size <= MIB else await desk_of(request).workers.run(b"".join, pieces)
    return body, "msgpack" if "msgpack" in request.headers.get("content-type", "") else "json"


async def reserve(request: Request, size: int) -> None:
    if not (memory := memory_of(request)).try_resize(size):
        await to_its_end(desk_of(request).workers.run(memory.resize, size))


def encoded(data: bytes, request: HTTPConnection, status: int = 200) -> Response:
    return Response(data, status, media_type=codec.MEDIA_TYPES[accepted(request)])


def respond(message: Any, request: HTTPConnection, status: int = 200) -> Response:
    return encoded(codec.encode(message, accepted(request)), request, status)


async def respond_large(message: Any, request: Request) -> Response:
    """Like `respond`, for an answer that may be large."""
    encoding = accepted(request)
    return encoded(await written(request, message, lambda: iter([codec.encode_long(message, encoding)])), request)


async def written(request: Request, content: Any, write: Callable[[], Iterator[bytes]]) -> bytes:
    """Writes `content` off the event loop. If it is long, each piece takes a turn, and may be the last one wanted."""
    desk, numbers = desk_of(request), _numbers_in(content)
    if numbers <= LARGE:
        return await to_its_end(desk.workers.run(lambda: b"".join(write())))
    await reserve(request, _BYTES_FOR_A_NUMBER * numbers)
    pieces, remaining = [], await desk.at_length(write)
    while (piece := await desk.at_length(next, remaining, None)) is not None:
        pieces.append(piece)
    body = await desk.at_length(b"".join, pieces)
    await reserve(request, len(body))
    return body


def _numbers_in(content: Any) -> int:
    """Roughly: a list is judged by its first item."""
    if isinstance(content, dict):
        return sum(map(_numbers_in, content.values()))
    if isinstance(content, list) and content:
        return len(content) * _numbers_in(content[0])
    return content.size * (1 + np.iscomplexobj(content)) if isinstance(content, np.ndarray) else 1


def handle_refusals(app: FastAPI) -> None:
    """Give every refusal, FastAPI's own too, the one documented form."""

    @app.exception_handler(SparseStreamError)
    async def refuse(request: Request, error: SparseStreamError) -> Response:
        return respond(error.body, request, STATUS[error.code])

    @app.exception_handler(RequestValidationError)
    async def refuse_query(request: Request, error: RequestValidationError) -> Response:
        return await refuse(request, SparseStreamError("bad_request", "; ".join(map(explain, error.errors()))))

    @app.exception_handler(HTTPException)
    async def refuse_route(request: Request, error: HTTPException) -> Response:
        code: Code = "not_found" if error.status_code == HTTPStatus.NOT_FOUND else "bad_request"
        message = f"route: expected one that /docs lists, got {request.method} {brief(request.url.path)}"
        response = respond(SparseStreamError(code, message).body, request, error.status_code)
        response.headers.update(error.headers or {})
        return response
