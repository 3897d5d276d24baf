"""The routes of a network of named nodes, and those of the estimates that any session keeps."""

import re
import time
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from sparsestream._model.errors import SparseStreamError, bad_frame, bad_request, brief
from sparsestream._model.network import read_time
from sparsestream._server.api.downloads import as_npz, as_table, download
from sparsestream._server.api.http import STATUS, TheDesk, accepted, encoded, read_body, respond_large
from sparsestream._server.api.rest import file_responses, refusals
from sparsestream._server.sessions import kept, views
from sparsestream._server.sessions.session import Incoming
from sparsestream._wire import codec, replies

router = APIRouter(responses=refusals(replies.Refusal))
_READINGS = {
    "schema": {"type": "array", "items": {"$ref": "#/components/schemas/Reading"}},
    "example": [{"node": "hall", "time": 1700000000, "values": {"temperature": 20.5}}],
}
_MAPS = {*range(0x80, 0x90), 0xDE, 0xDF}  # MessagePack's first bytes
_Seq = Annotated[int, Field(ge=0, le=2**62)]


class _NoQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)
    token: str | None = None
    """The server's, for a client that cannot send a header."""


class _FieldQuery(_NoQuery):
    at: str
    """x,y"""


class _EstimatesQuery(_NoQuery):
    first: _Seq | None = Field(None, alias="from")
    to: _Seq | None = None
    """With `from`, the first and last `seq`."""
    since: str | None = None
    until: str | None = None
    """With `since`, the first and last `time`, in Unix seconds or ISO 8601."""
    limit: Annotated[int, Field(ge=1)] = 10_000
    format: Literal["json", "csv", "npz"] | None = None


@router.post(
    "/v1/sessions/{session_id}/readings",
    tags=["networks"],
    response_model=replies.ReadingsReply,
    responses=refusals(replies.ErrorReply | replies.Refusal),
    openapi_extra={"requestBody": {"required": True, "content": dict.fromkeys(codec.MEDIA_TYPES.values(), _READINGS)}},
)
async def send_readings(session_id: str, request: Request, desk: TheDesk) -> Response:
    """Each reading is judged alone. Those that are taken are stored before the answer, and may be sent again."""
    body, encoding = await read_body(request)
    if body[:64].lstrip().startswith(b"{") if encoding == "json" else body and body[0] in _MAPS:  # it may be a frame
        raise bad_frame("readings", "a list of them", "an object")
    reply = await desk.answer(session_id, Incoming(body, encoding, time.perf_counter()), accepted(request))
    return encoded(reply.data, request, 200 if reply.error is None else STATUS[reply.error])


@router.get("/v1/sessions/{session_id}/nodes", tags=["networks"], response_model=replies.NodesReply)
async def get_nodes(session_id: str, request: Request, desk: TheDesk, _: Annotated[_NoQuery, Query()]) -> Response:
    """Every node's estimate and status at the network's time, from every reading taken so far."""
    async with desk.reading(session_id, views.nodes) as view:
        return await respond_large(view, request)


@router.get("/v1/sessions/{session_id}/field", tags=["networks"], response_model=replies.FieldReply)
async def get_field(
    session_id: str, request: Request, desk: TheDesk, query: Annotated[_FieldQuery, Query()]
) -> Response:
    """Each quantity at any place, from the nodes that have positions."""
    try:
        x, y = map(float, query.at.split(","))
    except ValueError:
        x = y = float("nan")
    if not abs(x) + abs(y) < 1e100:
        raise bad_request("at", "two numbers, as x,y", brief(query.at))
    async with desk.reading(session_id, views.field, (x, y)) as view:
        return await respond_large(view, request)


@router.get(
    "/v1/sessions/{session_id}/estimates",
    tags=["frames"],
    response_model=replies.EstimatesReply,
    responses=file_responses("csv", "npz"),
)
async def get_estimates(
    session_id: str, request: Request, desk: TheDesk, query: Annotated[_EstimatesQuery, Query()]
) -> Response:
    """The kept estimates, oldest first. If there are more, `next` (or a file's `X-Next` header) is the next `from`."""
    asked = kept.Query(query.first, query.to, _time(query.since, "since"), _time(query.until, "until"), query.limit)
    form = query.format or ("csv" if "text/csv" in request.headers.get("accept", "") else "json")
    async with desk.reading(session_id, views.estimates, asked) as page:
        if form == "json":
            return await respond_large(page, request)
        following, columns = page.pop("next"), page.pop("columns", None)
        names = columns and [f"{each['node']} {each['quantity']}" for each in columns]
        response = await download(request, session_id, form, as_table if form == "csv" else as_npz, page, names)
    response.headers.update({} if following is None else {"x-next": str(following)})
    return response


def _time(text: str | None, field: str) -> float | None:
    """A query reads the + of an offset from UTC as a space."""
    try:
        return read_time(re.sub(r"(?<=:\d\d)(\.\d+)? (?=\d\d:?\d\d$)", r"\1+", text), field) if text else None
    except SparseStreamError as error:
        raise SparseStreamError("bad_request", error.message) from None
