"""The REST routes."""

import contextlib
import time
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from sparsestream._filters.registry import catalogue
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.frame import Frame
from sparsestream._model.network import NetworkSessionSpec
from sparsestream._model.spec import SessionSpec
from sparsestream._server.api.downloads import MEDIA_TYPES, as_csv, as_npz, download
from sparsestream._server.api.http import STATUS, TheHub, accepted, encoded, read_body, respond, respond_large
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
async def prometheus_metrics(hub: TheHub) -> Response:
    """Counters and histograms for Prometheus."""
    with contextlib.suppress(SparseStreamError):  # the rest matters most when the store is away
        hub.telemetry.sessions.set(await hub.workers.run(hub.store.count))
    return Response(generate_latest(hub.telemetry.registry), media_type=CONTENT_TYPE_LATEST)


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
async def create_session(request: Request, hub: TheHub) -> Response:
    """Only `signal.shape` and `operator` are required; or in their place, `network.step_seconds`."""
    return respond(await hub.create(*await read_body(request)), request, 201)


@router.post(
    "/v1/sessions/import",
    tags=["sessions"],
    status_code=201,
    response_model=replies.SessionInfo,
    openapi_extra={"requestBody": {"required": True, "content": _BINARY}},
)
async def import_session(request: Request, hub: TheHub) -> Response:
    """Makes a new session, with a new id, from what `export` gave."""
    return respond(await hub.restore((await read_body(request))[0]), request, 201)


@router.get("/v1/sessions", tags=["sessions"], response_model=replies.SessionPage)
async def list_sessions(
    request: Request, hub: TheHub, limit: Annotated[int, Query(ge=1, le=1000)] = 100, after: str = ""
) -> Response:
    """Oldest first. Pass a page's `next` as `after` for the one that follows."""
    return respond(await hub.page(after, limit), request)


@router.get("/v1/sessions/{session_id}", tags=["sessions"], response_model=replies.SessionInfo)
async def get_session(session_id: str, request: Request, hub: TheHub) -> Response:
    """The session, with its running metrics."""
    return respond(await hub.info(session_id), request)


@router.delete("/v1/sessions/{session_id}", tags=["sessions"], status_code=204)
async def delete_session(session_id: str, hub: TheHub) -> Response:
    """Its websockets are closed with code 4404."""
    await hub.delete(session_id)
    return Response(status_code=204)


@router.post("/v1/sessions/{session_id}/reset", tags=["sessions"], response_model=replies.SessionInfo)
async def reset_session(session_id: str, request: Request, hub: TheHub) -> Response:
    """Forgets every frame, so that `next_seq` is 0 again. Its websockets stay open."""
    await hub.reset(session_id)
    return respond(await hub.info(session_id), request)


@router.get(
    "/v1/sessions/{session_id}/export",
    tags=["sessions"],
    response_class=Response,
    responses={200: {"content": _BINARY}},
)
async def export_session(session_id: str, hub: TheHub) -> Response:
    """The whole session as one file: its spec, state and history."""
    return download(await hub.export(session_id), session_id, "sparsestream")


@router.post(
    "/v1/sessions/{session_id}/frames",
    tags=["frames"],
    response_model=replies.EstimateReply,
    responses=refusals(replies.ErrorReply | replies.Refusal),
    openapi_extra=body_of(Frame, {"y": [20.1, 20.7], "rows": [0, 2]}),
)
async def send_frame(session_id: str, request: Request, hub: TheHub) -> Response:
    """One frame in, its reply out: for curl, and for devices with no websocket."""
    body, encoding = await read_body(request)
    reply = await hub.answer(session_id, Incoming(body, encoding, time.perf_counter()), accepted(request))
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
    hub: TheHub,
    form: Annotated[Literal["json", "csv", "npz"], Query(alias="format")] = "json",
) -> Response:
    """The newest estimate, with its frame's truth if that had one. As a file, it has `std` if the filter can tell."""
    if form == "json":
        return await respond_large(await hub.read(session_id, views.estimate), request)
    estimate, truth = await hub.read(session_id, Session.newest, with_std=True)
    arrays = {key: value for key, value in to_message(estimate, ("x", "std"), truth).items() if hasattr(value, "shape")}
    content = await hub.workers.run(as_csv if form == "csv" else as_npz, arrays)
    return download(content, f"{session_id}-{estimate.seq}", form)


@router.get("/v1/sessions/{session_id}/forecast", tags=["frames"], response_model=replies.ForecastReply)
async def get_forecast(
    session_id: str,
    request: Request,
    hub: TheHub,
    steps: Annotated[float, Query(ge=0, le=2**53, description="Frames, or multiples of `model.step_seconds`.")] = 1,
) -> Response:
    """`x` and `std` as predicted so many steps after the newest frame. It changes nothing."""
    return await respond_large(await hub.read(session_id, views.forecast, steps), request)


@router.get("/v1/sessions/{session_id}/state", tags=["sessions"], response_model=dict[str, Any])
async def get_state(session_id: str, request: Request, hub: TheHub) -> Response:
    """What the filter holds, on the coefficients, and the model as stated or learnt.

    `covariance` is that of the coefficients in `tracked`, or of all if there is no such field.
    """
    return await respond_large(await hub.read(session_id, views.state), request)


@router.get(
    "/v1/sessions/{session_id}/metrics",
    tags=["sessions"],
    response_model=dict[str, list[float | None]],
    responses=file_responses("csv"),
)
async def get_history(
    session_id: str,
    request: Request,
    hub: TheHub,
    after: Annotated[int, Query(ge=-1, le=2**62, description="Only frames past this seq.")] = -1,
    limit: Annotated[int, Query(ge=1, description="Only this many of the newest frames.")] = CAPACITY,
    form: Annotated[Literal["json", "csv"] | None, Query(alias="format")] = None,
) -> Response:
    """The last 2048 frames' metrics, a list for each column. CSV with `?format=csv` or `Accept: text/csv`."""
    columns = await hub.read(session_id, views.history, after, limit)
    if form == "csv" or (form is None and "text/csv" in request.headers.get("accept", "")):
        return download(await hub.workers.run(as_csv, columns), session_id, "csv")
    return respond(columns, request)
