"""What Windows does differently, simulated."""

import asyncio
import mimetypes
import os
import socket
import subprocess
import sys
from asyncio.proactor_events import BaseProactorEventLoop

import pytest
import uvicorn

from sparsestream._server.api import server
from sparsestream._server.settings import Settings
from support import COMMAND, http_get, serving

LEGACY = os.environ | {"PYTHONIOENCODING": "cp1252"}


@pytest.mark.parametrize("command", ["serve", "replay", "mri"])
def test_help_can_be_redirected_in_a_legacy_encoding(command):
    assert b"Usage" in subprocess.check_output([COMMAND, command, "--help"], env=LEGACY)


def test_so_can_a_users_own_text(url, client):
    client.create_session(1, "select", name="温室")
    assert rb"\u6e29\u5ba4" in subprocess.check_output([COMMAND, "sessions", "list", "--url", url], env=LEGACY)


def test_modules_are_javascript_whatever_the_registry_says(monkeypatch):
    mimetypes.init()
    monkeypatch.setitem(mimetypes.types_map, ".js", "text/plain")
    with serving() as client:
        page = http_get(client.url).text
        module = next(word for word in page.split('"') if word.startswith("static/") and word.endswith(".js"))
        assert http_get(f"{client.url}/{module}").headers["content-type"].startswith("text/javascript")


class Proactor:
    """Its first two accepts meet a reset. No client comes for the third."""

    accepts = 0

    def set_loop(self, loop):
        self.loop = loop

    def accept(self, listener):
        self.accepts += 1
        reset = OSError(22, "The specified network name is no longer available")
        reset.winerror, future = 64, self.loop.create_future()
        if self.accepts < 3:
            future.set_exception([reset, ConnectionResetError()][self.accepts - 1])
        return future

    def select(self, timeout):
        return []

    def close(self):
        pass


def test_a_reset_during_accept_leaves_the_listener_open(monkeypatch):
    proactor, configs, config = Proactor(), [], uvicorn.Config
    monkeypatch.setattr(asyncio, "IocpProactor", lambda: proactor, raising=False)
    monkeypatch.setattr(asyncio, "ProactorEventLoop", BaseProactorEventLoop, raising=False)
    monkeypatch.setattr(
        uvicorn, "Config", lambda *given, **named: configs.append(config(*given, **named)) or configs[0]
    )
    with monkeypatch.context() as windows:
        windows.setattr(server, "sys", type(sys)("sys"))
        server.sys.platform = "win32"
        with server.Server(Settings())._socket:
            loop = configs[0].get_loop_factory()()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        loop._start_serving(asyncio.Protocol, listener)
        loop.run_until_complete(asyncio.sleep(0.01))
        assert (proactor.accepts, listener.fileno() >= 0) == (3, True)
        loop._stop_accept_futures()
        loop.run_until_complete(asyncio.sleep(0))
        loop.close()
