"""Puts the routes together."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline

from sparsestream._server.api import networks, openapi, rest, sign_in, sockets
from sparsestream._server.api.gate import Gate, listed
from sparsestream._server.api.http import handle_refusals
from sparsestream._server.api.pages import serve_dashboard
from sparsestream._server.api.races import Instruments, Races
from sparsestream._server.api.tokens import Keyring
from sparsestream._server.sessions.chores import Chores
from sparsestream._server.sessions.hub import Hub
from sparsestream._server.settings import Access


def create_app(
    hub: Hub, access: Access, keyring: Keyring, instruments: Instruments, beside: AbstractAsyncContextManager[None]
) -> FastAPI:
    """Build the app. The context `beside`, such as the MRD listener, is open for as long as the app runs."""

    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, Hub]]:
        await hub.open()
        following = asyncio.create_task(keyring.follow_the_file())
        async with beside:
            yield {"hub": hub}  # for each websocket's Connection
        following.cancel()
        app.state.races.stop()
        await hub.close()

    app = FastAPIOffline(
        title="sparsestream",
        version=version("sparsestream"),
        description=openapi.DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.keyring = keyring
    app.state.races = Races(instruments, Chores(hub.telemetry))
    app.include_router(rest.router)
    app.include_router(networks.router)
    app.include_router(sockets.router)
    app.include_router(sign_in.router)
    handle_refusals(app)
    serve_dashboard(app)
    openapi.document_messages(app, not keyring.is_open)
    app.add_middleware(Gate, access=access, keyring=keyring, hub=hub)
    if origins := listed(access.allow_origin):
        app.add_middleware(CORSMiddleware, allow_origins=origins, allow_methods=["*"], allow_headers=["*"])
    return app
