"""A client that leaves, or stops reading, costs the others nothing more."""

import contextlib
import socket
import threading

import numpy as np
import pytest

from sparsestream._server.api import downloads, http
from sparsestream._server.sessions import views
from support import http_get, metric, serving, until


@contextlib.contextmanager
def asking(client, path, method="GET", body=""):
    with socket.socket() as raw:
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        raw.connect(("127.0.0.1", int(client.url.rpartition(":")[2])))
        raw.sendall(
            f"{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
        )
        yield raw


@pytest.fixture
def large():
    """A server, and the path of a session whose estimate is some 20 MB of text."""
    with serving() as client:
        with client.create_session((1024, 1024), "hadamard", algorithm="zero-fill") as session:
            session.step(np.random.default_rng(0).standard_normal(5000))
        yield client, f"/v1/sessions/{session.id}"


def others(client):
    """The connections besides the one that asks."""
    return metric(client.url, "connections") - 1


def test_readers_take_turns_and_those_who_left_are_dropped(monkeypatch):
    calls, allowed = [], threading.Event()
    monkeypatch.setattr(views, "state", lambda session: calls.append(session.id) or allowed.wait(60))
    with serving() as client:
        polled, other = (client.create_session(1, "select") for _ in range(2))
        with contextlib.ExitStack() as abandoned:
            for _ in range(10):
                abandoned.enter_context(asking(client, f"/v1/sessions/{polled.id}/state"))
            until(lambda: others(client) == 10 and calls)
        until(lambda: others(client) == 1)  # the one that runs is counted to its end
        assert other.history()["seq"].size == polled.step([1]).seq == 0
        allowed.set()
        polled.history()
        assert calls == [polled.id]


@pytest.mark.slow
def test_a_long_answer_is_not_written_to_its_end_once_its_client_has_left(large, monkeypatch):
    (client, path), pieces, allowed, rows = large, [], threading.Event(), downloads._rows

    def slowly(*table):
        for piece in rows(*table):
            pieces.append(piece)
            allowed.wait(60)
            yield piece

    monkeypatch.setattr(downloads, "_rows", slowly)
    before = metric(client.url, "memory_bytes")
    with asking(client, f"{path}/estimate?format=csv"):
        until(lambda: pieces)
        assert metric(client.url, "memory_bytes") > before + 20e6
    assert others(client) == 1
    allowed.set()
    until(lambda: others(client) == 0)
    assert (len(pieces), metric(client.url, "memory_bytes")) == (1, before)
    assert http_get(f"{client.url}{path}/estimate?format=csv").text.count("\n") == 2**20 + 1


def test_an_answer_that_is_not_read_counts_as_memory_until_it_is_given_up(large, monkeypatch):
    monkeypatch.setattr(http, "SILENCE", 1)
    (client, path), before = large, metric(large[0].url, "memory_bytes")
    with asking(client, f"{path}/estimate") as raw:
        raw.recv(1)
        assert metric(client.url, "memory_bytes") > before + 10e6
        until(lambda: (others(client), metric(client.url, "memory_bytes")) == (0, before))


def test_a_frame_is_taken_though_its_sender_does_not_wait_for_the_answer(client, url):
    client.url, session = url, client.create_session(1, "select")
    with asking(client, f"/v1/sessions/{session.id}/frames", "POST", '{"y": [1]}') as raw:
        raw.settimeout(0.001)
        with contextlib.suppress(TimeoutError):
            raw.recv(1)
    until(lambda: session.info()["next_seq"] == 1)
