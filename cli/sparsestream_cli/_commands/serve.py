"""`sparsestream serve`"""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from typer import echo

from sparsestream._model.limits import Limits
from sparsestream._server.settings import Access, Logs, MrdReading, Settings, Storage
from sparsestream_cli._commands.options import spread

if TYPE_CHECKING:
    from sparsestream._server.api.server import Server

LOADING = "After an install, the first session of each kind takes up to a minute to compile."


@spread
def serve(access: Access, storage: Storage, limits: Limits, mrd: MrdReading, logs: Logs) -> None:
    """Run the server, with its dashboard at / and its API described at /docs."""
    import logging

    # uvicorn raises it again, once it has stopped in good order.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if access.tokens and sys.platform != "win32":  # the usual call to reload, which needs none
        signal.signal(signal.SIGHUP, lambda *_: None)
    for name in "PROMETHEUS_MULTIPROC_DIR", "prometheus_multiproc_dir":  # another program's, which would get our files
        os.environ.pop(name, None)

    from sparsestream._server.log import configure, log

    configure(logs, [access.token, access.read_token, storage.store])
    _allow_many_sockets()
    with _no_collections():
        server, settings = _open(Settings(access, storage, limits, mrd))
    log(logging.INFO, "loading", note=LOADING, data_dir=settings.storage.data_dir)
    server.prepare()
    echo(f"Serving at {server.url}")
    if server.mrd_port is not None:
        echo(f"Taking MRD streams, with no authentication, on port {server.mrd_port}")
    try:
        server.run()
    finally:
        log(logging.INFO, "stopped")


def _open(settings: Settings) -> tuple["Server", Settings]:
    """A server that is given no folder takes its port's, so that it finds the same sessions at each start."""
    from platformdirs import user_data_path

    from sparsestream._server.api.server import Server
    from sparsestream._server.store.sqlite import InUseError
    from sparsestream_cli._catalogue import INSTRUMENTS

    storage = settings.storage
    port = settings.access.port
    if storage.data_dir or storage.store or storage.ray:
        return Server(settings, INSTRUMENTS), settings
    folder = user_data_path("sparsestream", appauthor=False) / ("" if port == Access.port else f"port-{port}")
    stored = replace(settings, storage=replace(storage, data_dir=folder))
    try:
        return Server(stored, INSTRUMENTS), stored
    except InUseError:
        if port:
            raise
        return Server(settings, INSTRUMENTS), settings  # in memory: nothing could find a second such server again


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Imports make many objects and no garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _allow_many_sockets() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536) if hard > 0 else 10240), hard))
