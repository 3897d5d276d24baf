"""Bodies and answers in either encoding, and refusals."""

import asyncio
from http import HTTPStatus
from typing import Annotated, Any, cast

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection

from sparsestream._model.errors import Code, SparseStreamError, brief
from sparsestream._model.limits import MIB
from sparsestream._model.schema import explain
from sparsestream._server.sessions.hub import Hub
from sparsestream._server.sessions.memory import COPIES_OF_A_MESSAGE, Allotment
from sparsestream._wire import codec

SILENCE = 50.0  # seconds, after which a message that has begun is given up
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


def hub_of(connection: HTTPConnection) -> Hub:
    return cast(Hub, connection.app.state.hub)


def memory_of(request: Request) -> Allotment:
    """The request's share of the memory budget, which is released when the request ends."""
    return cast(Allotment, request.scope["memory"])


async def _hub(request: Request) -> Hub:
    return hub_of(request)


TheHub = Annotated[Hub, Depends(_hub)]


def accepted(request: HTTPConnection) -> codec.Encoding:
    return "msgpack" if "msgpack" in request.headers.get("accept", "") else "json"


async def read_body(request: Request) -> tuple[bytes, codec.Encoding]:
    """Anything not marked as MessagePack is read as JSON, so that `curl -d` needs no header."""
    hub = hub_of(request)
    memory = memory_of(request)
    declared = request.headers.get("content-length", "")
    hub.limits.check_message(int(declared) if declared.isdigit() else 0)
    chunks = []
    size = 0
    stream = request.stream()
    try:
        while (chunk := await asyncio.wait_for(anext(stream, None), SILENCE)) is not None:
            hub.limits.check_message(size := size + len(chunk))
            if size > MIB and not memory.try_resize(COPIES_OF_A_MESSAGE * size):
                await hub.workers.run(memory.resize, COPIES_OF_A_MESSAGE * size)
            chunks.append(chunk)
    except TimeoutError:
        raise SparseStreamError("bad_request", f"body: expected all of it, got {SILENCE:g} s of silence") from None
    except ClientDisconnect:
        raise SparseStreamError("bad_request", "body: expected all of it, got a closed connection") from None
    return b"".join(chunks), "msgpack" if "msgpack" in request.headers.get("content-type", "") else "json"


def encoded(data: bytes, request: HTTPConnection, status: int = 200) -> Response:
    return Response(data, status, media_type=codec.MEDIA_TYPES[accepted(request)])


def respond(message: Any, request: HTTPConnection, status: int = 200) -> Response:
    return encoded(codec.encode(message, accepted(request)), request, status)


async def respond_large(message: Any, request: Request) -> Response:
    """Like `respond`, but encodes off the event loop, for an answer that may be large."""
    return encoded(await hub_of(request).workers.run(codec.encode_long, message, accepted(request)), request)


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
