"""The dashboard: its files, and the routes that only it uses. Those are private, and may change."""

import mimetypes
from contextlib import AbstractAsyncContextManager
from importlib.resources import files
from pathlib import Path
from typing import Annotated, cast

from fastapi import APIRouter, FastAPI, Query, Request, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from sparsestream._model.errors import SparseStreamError
from sparsestream._server.api.http import TheDesk, memory_of, read_body, respond, respond_large
from sparsestream._server.api.races import Races, RaceSpec
from sparsestream._server.sessions import previews, views
from sparsestream._server.sessions.listing import LONGEST_TREND
from sparsestream._wire import codec

_DASHBOARD = Path(__file__).parent.parent / "dashboard"
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'self'"
# Python takes these from the Windows registry, where they are often wrong, and browsers then refuse the files.
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html", ".svg": "image/svg+xml"}
_SPARKLINE = 48  # frames
_Index = Annotated[int, Query(ge=0)]

router = APIRouter(include_in_schema=False)


def serve_dashboard(app: FastAPI) -> None:
    for suffix, media_type in _MEDIA_TYPES.items():
        mimetypes.add_type(media_type, suffix)
    app.include_router(router)
    app.mount("/static", StaticFiles(directory=_DASHBOARD))


@router.get("/")
async def dashboard() -> FileResponse:
    return FileResponse(_DASHBOARD / "index.html", headers={"content-security-policy": _POLICY})


@router.get("/vendor/plotly.js")
async def plotly() -> FileResponse:
    return FileResponse(str(files("plotly") / "package_data" / "plotly.min.js"), media_type="text/javascript")


@router.get("/_page/overview")
async def overview(request: Request, desk: TheDesk, overlay: str = "", only: bool = False, after: str = "") -> Response:
    """A page of sessions with their recent errors: more for those in `overlay`. `only` leaves out the others."""
    chosen = overlay.split(",")
    trends = dict.fromkeys(chosen, LONGEST_TREND) | {"": _SPARKLINE}
    return await respond_large(await desk.page(after, 200, chosen if only else None, trends), request)


@router.get("/_page/sessions/{session_id}/preview")
async def get_preview(
    session_id: str, request: Request, desk: TheDesk, seen: str = "", band: _Index = 0, pixel: _Index = 0
) -> Response:
    return await _if_there(desk.reading(session_id, previews.preview, seen, band, pixel), request)


@router.get("/_page/sessions/{session_id}/details")
async def get_details(session_id: str, request: Request, desk: TheDesk) -> Response:
    return await _if_there(desk.reading(session_id, previews.details), request)


@router.get("/_page/sessions/{session_id}/outlook")
async def get_outlook(session_id: str, request: Request, desk: TheDesk, node: _Index = 0) -> Response:
    return await _if_there(desk.reading(session_id, previews.outlook, node), request)


@router.get("/_page/sessions/{session_id}/past")
async def get_past(session_id: str, request: Request, desk: TheDesk, node: _Index = 0) -> Response:
    return await _if_there(desk.reading(session_id, previews.past, node), request)


@router.get("/_page/sessions/{session_id}/nodes")
async def get_nodes(session_id: str, request: Request, desk: TheDesk) -> Response:
    return await _if_there(desk.reading(session_id, views.nodes), request)


@router.get("/_page/caller")
async def get_caller(request: Request, desk: TheDesk) -> Response:
    """Null on a server that needs no token."""
    caller = {"team": desk.caller.team, "role": desk.caller.role}
    return respond(None if request.app.state.keyring.is_open else caller, request)


@router.get("/_page/streams")
async def list_streams(request: Request) -> Response:
    fields = "title", "about", "operator", "algorithms"
    offered = _races(request).instruments.items()
    return respond([{"name": name} | {key: getattr(each, key) for key in fields} for name, each in offered], request)


@router.post("/_page/races")
async def start_race(request: Request, desk: TheDesk) -> Response:
    body, encoding = await read_body(request)
    message = await desk.workers.run(codec.decode, body, encoding, "bad_request", desk.limits, memory_of(request).grow)
    race = RaceSpec.parse(message, "bad_request")
    return respond(await _races(request).start(desk, race), request, 201)


@router.post("/_page/sessions/{session_id}/stop-race")
async def stop_race(session_id: str, desk: TheDesk) -> Response:
    """To take an entrant over ends its race, whichever of a cluster's servers runs that."""
    desk.caller.check("change")
    async with desk.sending(session_id):
        return Response(status_code=204)


def _races(request: Request) -> Races:
    return cast(Races, request.app.state.races)


async def _if_there(reading: AbstractAsyncContextManager[object], request: Request) -> Response:
    """Null if there is no such session, or it has nothing to show."""
    try:
        async with reading as view:
            return await respond_large(view, request)
    except SparseStreamError as error:
        if error.retry:
            raise
        return respond(None, request)
