"""Runs the app under uvicorn: as the process's one job, or on a thread beside other work."""

import contextlib
import gc
import socket
import sys
import threading
import time
from collections.abc import Iterator

import uvicorn

from sparsestream._api.app import create_app
from sparsestream._api.races import Instruments
from sparsestream._protocol.errors import SparseStreamError
from sparsestream._protocol.limits import MIB, Limits
from sparsestream._sessions.warm_up import warm_up


class Server:
    """The port is taken at once, so that a clash shows before the kernels are compiled."""

    def __init__(self, host: str, port: int, limits: Limits, instruments: Instruments | None = None) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        try:
            if sys.platform != "win32":
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.bind((host, port))
        except OSError as error:
            self._socket.close()
            message = f"cannot listen on {host} port {port}: {error.strerror}. Choose another with --port or --host"
            raise SparseStreamError("unavailable", message) from None
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{self._socket.getsockname()[1]}"
        config = uvicorn.Config(
            create_app(limits, instruments or {}),
            log_level="warning",
            ws="websockets-sansio",
            ws_max_size=limits.message_mib * MIB,
            ws_per_message_deflate=False,  # it costs a large reply many times its transfer
            ws_ping_timeout=None,  # a sender that is being slowed down cannot be heard to answer
            timeout_graceful_shutdown=5,
        )
        self._uvicorn = uvicorn.Server(config)

    def prepare(self) -> None:
        """Everything slow. Nothing listens until it is done."""
        for is_complex in False, True:
            warm_up(is_complex)
        gc.collect()
        gc.freeze()  # or each full collection would walk numba's objects, and stall a frame
        self._socket.listen()

    def run(self) -> None:
        with self._socket:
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
