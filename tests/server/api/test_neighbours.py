"""What one client may take of the server: memory, connections, and work for its viewers."""

import contextlib
import json
import socket
import time
import tracemalloc
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from websockets.frames import Frame, Opcode
from websockets.sync.client import connect

from sparsestream import SparseStreamError
from sparsestream._model.limits import MIB
from sparsestream._server.api import http, websocket
from sparsestream._server.sessions import local
from sparsestream._server.sessions.viewers import WatchOptions
from support import ROOT, examples, metric, serving, until

UPGRADE = (
    "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: " + "A" * 22 + "=="
)
PLAIN = {"algorithm": "ist", "model": {"noise_std": 0.1}}


def opened(url, request, headers):
    raw = socket.socket()
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    raw.connect(("127.0.0.1", urlsplit(url).port))
    raw.settimeout(30)
    raw.sendall(f"{request} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n\r\n".encode())
    if headers == UPGRADE:
        assert b" 101 " in raw.recv(4096)
    return raw


def half_an_upload(client, way, size):
    path = f"/v1/sessions/{client.create_session(1, 'select').id}"
    if way == "request":
        (raw := opened(client.url, f"POST {path}/frames", f"Content-Length: {2 * size}")).sendall(bytes(size))
    else:
        raw = opened(client.url, f"GET {path}/stream", UPGRADE)
        raw.sendall(Frame(Opcode.BINARY, bytes(2 * size)).serialize(mask=True)[:size])
    return raw


@pytest.mark.slow
@pytest.mark.parametrize("way", ["request", "websocket"])
def test_an_upload_that_falls_silent_gives_back_its_memory_and_its_slot(way, monkeypatch):
    assert http.SILENCE <= 54  # it is noticed within a tenth more
    monkeypatch.setattr(http, "SILENCE", 1.0)
    with serving() as client, half_an_upload(client, way, 8 * MIB) as raw:
        until(lambda: metric(client.url, "memory_bytes") > 8 * MIB)
        assert b"silence" in raw.recv(4096) + raw.recv(4096)
        until(lambda: metric(client.url, "memory_bytes") < MIB and metric(client.url, "connections") == 1)


def test_a_sender_may_be_silent_between_frames(monkeypatch):
    monkeypatch.setattr(http, "SILENCE", 0.1)
    with serving() as client:
        session = client.create_session(1, "select")
        session.step([1])
        session._socket.ping().wait()
        time.sleep(0.4)
        assert session.step([1]).seq == 1


def test_accepted_connections_are_kept_alive():
    with serving() as client, opened(client.url, "GET /healthz", "Accept: */*") as raw:
        raw.recv(4096)
        [accepted] = [each for each in psutil.Process().net_connections() if each.raddr == raw.getsockname()]
        with socket.fromfd(accepted.fd, socket.AF_INET, socket.SOCK_STREAM) as theirs:
            assert theirs.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_idle_sessions_rest_to_keep_within_the_budget():
    with serving(limits={"max_memory_mib": 20}) as client:
        sessions = [client.create_session(10_000, "select", **PLAIN) for _ in range(6)]
        for seq in range(2):
            for session in sessions:
                with session:
                    assert session.step([5], rows=[seq]).seq == seq
                assert metric(client.url, "memory_bytes") <= 20 * MIB
        assert metric(client.url, "sessions_in_memory") == 2
        for session in sessions:
            session.delete()
        assert metric(client.url, "memory_bytes") == 0


def test_what_does_not_fit_beside_streaming_sessions_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(local, "_STREAMING", 600)
    with serving(limits={"max_memory_mib": 20}) as client:
        streaming = [client.create_session(10_000, "select", **PLAIN) for _ in range(2)]
        for session in streaming:
            session.step([])
        small = client.create_session(1, "select")
        for code, attempt in [
            ("unavailable", lambda: client.create_session(10_000, "select", **PLAIN)),
            ("limit_exceeded", lambda: client.create_session(100_000, "select", **PLAIN)),
            ("unavailable", lambda: client.import_session(bytes(4 * MIB))),
            ("unavailable", lambda: small.step(np.zeros(4 * MIB, np.uint8))),
            ("unavailable", lambda: small.step([0] * 200_000)),
        ]:
            with pytest.raises(SparseStreamError, match="--max-memory-mib") as refusal:
                attempt()
            assert refusal.value.code == code
        assert [session.step([]).seq for session in streaming] == [1, 1]


def test_viewers_with_the_same_wishes_share_one_encoding(url, client, monkeypatch):
    calls, encode = [], WatchOptions.encode
    monkeypatch.setattr(WatchOptions, "encode", lambda *given: calls.append(1) or encode(*given))
    session = client.create_session(3, "select")
    with contextlib.ExitStack() as stack:
        watch = f"ws{url[4:]}/v1/sessions/{session.id}/watch"
        viewers = [stack.enter_context(connect(watch + query, proxy=None)) for query in ["", "?outputs="] * 5]
        x = session.step([1, 2, 3]).x.tolist()
        assert [json.loads(viewer.recv(30)).get("x") for viewer in viewers] == [x, None] * 5
    assert len(calls) == 2


@pytest.mark.slow
def test_viewers_that_do_not_read_hold_no_copies_and_leave_with_their_session(monkeypatch):
    monkeypatch.setattr(websocket, "_CLOSE_TIMEOUT", 0.05)
    with serving() as client, contextlib.ExitStack() as stack:
        session = client.create_session(500_000, "select", **PLAIN)
        y = np.random.default_rng(0).standard_normal(500_000)  # 10 MB of JSON
        session.step(y)
        for _ in range(30):
            stack.enter_context(opened(client.url, f"GET /v1/sessions/{session.id}/watch?outputs=x", UPGRADE))
        tracemalloc.start()
        for _ in range(2):
            session.step(y)
            time.sleep(0.5)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        session.delete()
        until(lambda: metric(client.url, "connections") == 1, 20)
    assert held < 100 * MIB


@pytest.mark.slow
def test_the_manuals_own_client_takes_a_picture_and_does_not_time_out(url, client):
    code = examples(ROOT / "docs/how-to/own-client.md")[0].replace("http://127.0.0.1:8000", url)
    exec(code.replace('"shape": [4]', '"shape": [300_000]').replace("print(", "str("), names := {})
    assert (len(names["reply"]["x"]), names["socket"].ping_timeout) == (300_000, None)


def test_a_sender_may_be_silent_before_its_first_frame(monkeypatch):
    monkeypatch.setattr(http, "SILENCE", 0.1)
    with serving() as client:
        path = f"/v1/sessions/{client.create_session(1, 'select').id}/stream"
        with connect(f"ws{client.url[4:]}{path}", proxy=None, ping_interval=None) as quiet:
            time.sleep(0.4)
            quiet.send('{"y": [1]}')
            assert json.loads(quiet.recv(30))["seq"] == 0
