"""Runs the app under uvicorn: as the process's one job, or on a thread beside other work."""

import contextlib
import socket
import ssl
import sys
import threading
import time
from collections.abc import Iterator

import uvicorn

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.limits import MIB
from sparsestream._server.api.app import create_app
from sparsestream._server.api.gate import check_access
from sparsestream._server.api.races import Instruments
from sparsestream._server.api.tokens import Keyring
from sparsestream._server.api.websocket import GRACE, Connection
from sparsestream._server.sessions.desk import Desk
from sparsestream._server.sessions.hub import Hub
from sparsestream._server.sessions.local import LocalHub
from sparsestream._server.settings import Settings, Storage
from sparsestream._server.store.sqlite import SqliteStore
from sparsestream._server.store.store import Store
from sparsestream._server.tcp import bound
from sparsestream._solvers.blas import one_blas_thread

_DRAIN_TIMEOUT = 25.0  # seconds to finish the frames in progress, within the 30 that a supervisor commonly gives
_LOOP_ON_WINDOWS = "sparsestream._server.api.windows:new_event_loop"


class _Uvicorn(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, hub: Hub) -> None:
        super().__init__(config)
        self._hub = hub

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        await self._hub.drain(_DRAIN_TIMEOUT)  # uvicorn would close their websockets at once
        await super().shutdown(sockets)


class Server:
    """The port and the store are taken at once, so that a clash shows before the kernels are compiled."""

    def __init__(self, settings: Settings, instruments: Instruments | None = None) -> None:
        access = settings.access
        limits = settings.limits
        check_access(access)
        self._keyring = Keyring(access)
        with contextlib.ExitStack() as undo:
            self._socket = undo.enter_context(bound(access.host, access.port, "--port"))
            self._mrd = (
                None
                if access.mrd_port is None
                else undo.enter_context(bound(access.host, access.mrd_port, "--mrd-port"))
            )
            store = undo.enter_context(contextlib.closing(_open_store(settings.storage)))
            self._hub = hub = _hub(store, settings)
            config = uvicorn.Config(
                create_app(hub, access, self._keyring, instruments or {}, self._mrd_listener(hub, settings)),
                log_config=None,
                access_log=False,
                loop=_LOOP_ON_WINDOWS if sys.platform == "win32" else "auto",
                ws=Connection,
                ws_max_size=limits.max_message_mib * MIB,
                timeout_graceful_shutdown=GRACE,
                ssl_certfile=access.tls_cert,
                ssl_keyfile=access.tls_key,
            )
            try:
                config.load()
            except (OSError, ssl.SSLError) as error:
                raise SparseStreamError("bad_request", f"--tls-cert and --tls-key: cannot use them ({error})") from None
            if config.ssl is not None:  # a ticket that comes while websockets' threaded client writes can hang it
                config.ssl.num_tickets = 0
            undo.pop_all()
        self._uvicorn = _Uvicorn(config, hub)
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(access.host, access.host)
        scheme = "https" if access.tls_cert else "http"
        port = self._socket.getsockname()[1]
        self.mrd_port = None if self._mrd is None else self._mrd.getsockname()[1]
        self.url = f"{scheme}://{f'[{shown}]' if ':' in shown else shown}:{port}"

    def prepare(self) -> None:
        """Do the slow part of starting, such as compiling the kernels. Nothing listens until it is done."""
        self._hub.prepare()
        for listener in filter(None, (self._socket, self._mrd)):
            listener.listen(2048)

    def run(self) -> None:
        with self._socket, one_blas_thread:
            self._uvicorn.run([self._socket])

    @contextlib.contextmanager
    def in_background(self) -> Iterator[str]:
        """Serve on a thread. Yields the URL."""
        thread = threading.Thread(target=self.run, name="sparsestream-server", daemon=True)
        thread.start()
        try:
            while not self._uvicorn.started:
                if not thread.is_alive():
                    raise SparseStreamError("unavailable", "the server did not start")
                time.sleep(0.01)
            yield self.url
        finally:
            self._uvicorn.should_exit = True
            thread.join()

    def _mrd_listener(self, hub: Hub, settings: Settings) -> contextlib.AbstractAsyncContextManager[None]:
        if self._mrd is None:
            return contextlib.nullcontext()
        from sparsestream._server.api.mrd import listening

        return listening(self._mrd, lambda: Desk(hub, self._keyring.admin_of(settings.access.mrd_team)), settings.mrd)


def _open_store(storage: Storage) -> Store:
    if storage.store is None:
        if storage.ray is not None:
            raise SparseStreamError("bad_request", "--ray needs a --store, a PostgreSQL that every node can reach")
        return SqliteStore(storage.data_dir, storage.fsync)
    from sparsestream._server.store.postgres import PostgresStore

    store = PostgresStore(storage.store)
    try:
        store.prepare()
    except SparseStreamError:
        store.close()
        raise
    return store


def _hub(store: Store, settings: Settings) -> Hub:
    if settings.storage.ray is None:
        return LocalHub(store, settings.limits, settings.storage)
    from sparsestream._server.cluster.hub import ClusterHub

    return ClusterHub(store, settings.limits, settings.storage)
