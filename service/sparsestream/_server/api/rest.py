"""The REST routes."""

import time
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from sparsestream._filters.registry import catalogue
from sparsestream._model.frame import Frame
from sparsestream._model.network import NetworkSessionSpec
from sparsestream._model.spec import SessionSpec
from sparsestream._server.api.downloads import MEDIA_TYPES, StreamedFile, as_csv, as_file, as_npz, download
from sparsestream._server.api.http import (
    STATUS,
    TheDesk,
    accepted,
    encoded,
    pieces_of,
    read_body,
    reserve,
    respond,
    respond_large,
)
from sparsestream._server.api.openapi import body_of
from sparsestream._server.sessions import views
from sparsestream._server.sessions.history import CAPACITY
from sparsestream._server.sessions.session import Incoming, Session
from sparsestream._wire import replies
from sparsestream._wire.estimates import to_message


def refusals(model: Any) -> dict[int | str, dict[str, Any]]:
    passing = "A passing fault, such as a full disk. The request may be sent again"
    return {"4XX": {"model": model, "description": "A refusal"}, 503: {"model": model, "description": passing}}


router = APIRouter(responses=refusals(replies.Refusal))
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


def file_responses(*forms: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {MEDIA_TYPES[form]: {} for form in forms}}}


@router.get("/healthz", tags=["server"])
async def health(request: Request) -> Response:
    """200 once the server can take a frame at full speed."""
    return respond({"status": "ok"}, request)


@router.get("/metrics", tags=["server"], response_class=PlainTextResponse)
async def prometheus_metrics(desk: TheDesk) -> Response:
    """Counters and histograms for Prometheus. A team's token gets only what its limits count."""
    return Response(await desk.metrics(), media_type=CONTENT_TYPE_LATEST)


@router.get("/v1/algorithms", tags=["server"], response_model=list[replies.AlgorithmInfo])
async def list_algorithms(request: Request) -> Response:
    """Every algorithm, with the operators that it takes and a schema of its parameters."""
    return respond(catalogue(), request)


@router.post(
    "/v1/sessions",
    tags=["sessions"],
    status_code=201,
    response_model=replies.SessionInfo,
    openapi_extra=body_of(SessionSpec, {"signal": {"shape": [4]}, "operator": {"kind": "select"}}, NetworkSessionSpec),
)
async def create_session(request: Request, desk: TheDesk) -> Response:
    """Only `signal.shape` and `operator` are required; or in their place, `network.step_seconds`."""
    return respond(await desk.create(*await read_body(request)), request, 201)


@router.post(
    "/v1/sessions/import",
    tags=["sessions"],
    status_code=201,
    response_model=replies.SessionInfo,
    openapi_extra={"requestBody": {"required": True, "content": _BINARY}},
)
async def import_session(request: Request, desk: TheDesk) -> Response:
    """Makes a new session, with a new id, from what `export` gave."""
    exported, _ = await read_body(request, desk.limits.check_export)
    return respond(await desk.import_session(exported), request, 201)


@router.get("/v1/backup", tags=["server"], response_class=Response, responses={200: {"content": _BINARY}})
async def back_up(desk: TheDesk) -> Response:
    """Every session that the token reaches, as one stream. Only its end shows that it is whole."""
    return StreamedFile(desk.backup(), "sparsestream", "backup")


@router.post(
    "/v1/restore",
    tags=["server"],
    response_model=replies.RestoreReply,
    openapi_extra={"requestBody": {"required": True, "content": _BINARY}},
)
async def restore(request: Request, desk: TheDesk, overwrite: bool = False) -> Response:
    """Restores each session of a backup under its id, whole or not at all. One that exists is skipped by default."""
    return respond(await desk.restore(pieces_of(request), overwrite), request)


@router.get("/v1/sessions", tags=["sessions"], response_model=replies.SessionPage)
async def list_sessions(
    request: Request, desk: TheDesk, limit: Annotated[int, Query(ge=1, le=1000)] = 100, after: str = ""
) -> Response:
    """Oldest first. Pass a page's `next` as `after` for the one that follows."""
    return await respond_large(await desk.page(after, limit), request)


@router.get("/v1/sessions/{session_id}", tags=["sessions"], response_model=replies.SessionInfo)
async def get_session(session_id: str, request: Request, desk: TheDesk) -> Response:
    """The session, with its running metrics."""
    return respond(await desk.info(session_id), request)


@router.delete("/v1/sessions/{session_id}", tags=["sessions"], status_code=204)
async def delete_session(session_id: str, desk: TheDesk) -> Response:
    """Its websockets are closed with code 4404."""
    await desk.delete(session_id)
    return Response(status_code=204)


@router.post("/v1/sessions/{session_id}/reset", tags=["sessions"], response_model=replies.SessionInfo)
async def reset_session(session_id: str, request: Request, desk: TheDesk) -> Response:
    """Forgets every frame, so that `next_seq` is 0 again. Its websockets stay open."""
    await desk.reset(session_id)
    return respond(await desk.info(session_id), request)


@router.get(
    "/v1/sessions/{session_id}/export",
    tags=["sessions"],
    response_class=Response,
    responses={200: {"content": _BINARY}},
)
async def export_session(session_id: str, request: Request, desk: TheDesk) -> Response:
    """The whole session as one file: its spec, state and history."""
    exported = await desk.export(session_id)
    await reserve(request, len(exported))
    return as_file(exported, session_id, "sparsestream")


@router.get("/v1/sessions/{session_id}/frames", tags=["frames"], response_model=replies.SenderInfo)
async def get_next_seq(session_id: str, request: Request, desk: TheDesk) -> Response:
    """What a sender must know of the session, such as its `next_seq`. It is all that the role `send` may read."""
    return respond(await desk.for_senders(session_id), request)


@router.post(
    "/v1/sessions/{session_id}/frames",
    tags=["frames"],
    response_model=replies.EstimateReply,
    responses=refusals(replies.ErrorReply | replies.Refusal),
    openapi_extra=body_of(Frame, {"y": [20.1, 20.7], "rows": [0, 2]}),
)
async def send_frame(session_id: str, request: Request, desk: TheDesk) -> Response:
    """One frame in, its reply out: for curl, and for devices with no websocket."""
    body, encoding = await read_body(request)
    reply = await desk.answer(session_id, Incoming(body, encoding, time.perf_counter()), accepted(request))
    return encoded(reply.data, request, 200 if reply.error is None else STATUS[reply.error])


@router.get(
    "/v1/sessions/{session_id}/estimate",
    tags=["frames"],
    response_model=replies.EstimateReply,
    responses=file_responses("csv", "npz"),
)
async def get_estimate(
    session_id: str,
    request: Request,
    desk: TheDesk,
    form: Annotated[Literal["json", "csv", "npz"], Query(alias="format")] = "json",
) -> Response:
    """The newest estimate, with its frame's truth if that had one. As a file, it has `std` if the filter can tell."""
    if form == "json":
        async with desk.reading(session_id, views.estimate) as view:
            return await respond_large(view, request)
    async with desk.reading(session_id, Session.newest, with_std=True) as (estimate, truth):
        message = to_message(estimate, ("x", "std"), truth)
        arrays = {key: value for key, value in message.items() if hasattr(value, "shape")}
        return await download(
            request, f"{session_id}-{estimate.seq}", form, as_csv if form == "csv" else as_npz, arrays
        )


@router.get("/v1/sessions/{session_id}/forecast", tags=["frames"], response_model=replies.ForecastReply)
async def get_forecast(
    session_id: str,
    request: Request,
    desk: TheDesk,
    steps: Annotated[float, Query(ge=0, le=2**53, description="Frames, or multiples of `model.step_seconds`.")] = 1,
) -> Response:
    """`x` and `std` as predicted so many steps after the newest frame. It changes nothing."""
    async with desk.reading(session_id, views.forecast, steps) as view:
        return await respond_large(view, request)


@router.get("/v1/sessions/{session_id}/state", tags=["sessions"], response_model=dict[str, Any])
async def get_state(session_id: str, request: Request, desk: TheDesk) -> Response:
    """What the filter holds, on the coefficients, and the model as stated or learnt.

    `covariance` is that of the coefficients in `tracked`, or of all if there is no such field.
    """
    async with desk.reading(session_id, views.state) as view:
        return await respond_large(view, request)


@router.get(
    "/v1/sessions/{session_id}/metrics",
    tags=["sessions"],
    response_model=dict[str, list[float | None]],
    responses=file_responses("csv"),
)
async def get_history(
    session_id: str,
    request: Request,
    desk: TheDesk,
    after: Annotated[int, Query(ge=-1, le=2**62, description="Only frames past this seq.")] = -1,
    limit: Annotated[int, Query(ge=1, description="Only this many of the newest frames.")] = CAPACITY,
    form: Annotated[Literal["json", "csv"] | None, Query(alias="format")] = None,
) -> Response:
    """The last 2048 frames' metrics, a list for each column. CSV with `?format=csv` or `Accept: text/csv`."""
    async with desk.reading(session_id, views.history, after, limit) as columns:
        if form == "csv" or (form is None and "text/csv" in request.headers.get("accept", "")):
            return await download(request, session_id, "csv", as_csv, columns)
        return respond(columns, request)
