"""Puts the routes together."""

import contextlib
from collections.abc import AsyncIterator
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from sparsestream._api import openapi, rest, sockets
from sparsestream._api.http import handle_refusals
from sparsestream._api.pages import serve_dashboard
from sparsestream._api.races import Instruments, Races
from sparsestream._protocol.limits import Limits
from sparsestream._sessions.hub import Hub


def create_app(limits: Limits, instruments: Instruments) -> FastAPI:
    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.hub = hub = Hub(limits)
        app.state.races = races = Races(hub, instruments)
        yield
        races.stop()
        hub.workers.close()

    app = FastAPIOffline(
        title="sparsestream",
        version=version("sparsestream"),
        description=openapi.DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.include_router(rest.router)
    app.include_router(sockets.router)
    handle_refusals(app)
    serve_dashboard(app)
    openapi.document_messages(app)
    return app
