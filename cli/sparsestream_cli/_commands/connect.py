"""A client for the commands that bring their own server."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from sparsestream._model.errors import SparseStreamError, bad_request, brief
from sparsestream._server.settings import Settings
from sparsestream_cli._files.messages import note
from sparsestream_clients._client import Client, Session
from sparsestream_clients._wire import session_path

_ID = re.compile(r"[0-9a-f]{23}")


@contextlib.contextmanager
def connected(url: str | None) -> Iterator[Client]:
    """Without a URL, the server is in this process, and loads only the filters that are used."""
    with contextlib.ExitStack() as stack:
        if url is None:
            from sparsestream._server.api.server import Server

            url = stack.enter_context(Server(Settings()).in_background())
        yield stack.enter_context(Client(url, timeout=None))


def network_named(client: Client, name: str, step_seconds: float | None) -> tuple[Session, float]:
    """By its id or name, with its step. If there is none, and a step is given, it is made."""
    found = _sessions_named(client, name)
    if len(found) > 1:
        raise bad_request("--session", "one session", f"{len(found)} named {brief(name)}", "Give its id")
    if not found:
        if _ID.fullmatch(name):
            raise bad_request("--session", "the id of a session that this token reaches", name)
        if step_seconds is None:
            raise bad_request("--session", "a session's id or name", brief(name), "Pass --step-seconds to make it")
        note(f"Making the session {brief(name)}. A server's first takes some seconds")
        return client.create_network(step_seconds, name=name), step_seconds
    if not found[0].get("network"):
        raise bad_request("--session", "a network", "a session of frames")
    if step_seconds not in (None, step := found[0]["network"]["step_seconds"]):
        note(f"The session exists, and keeps its step of {step:g} seconds")
    return Session(client, found[0]), step


def _sessions_named(client: Client, name: str) -> list[dict[str, Any]]:
    try:
        return [each for each in client.sessions() if name in (each["id"], each["name"])]
    except SparseStreamError as error:
        if error.code != "forbidden":
            raise
    if not _ID.fullmatch(name):
        raise bad_request("--session", "an id, as a token that may only send cannot look up a name", brief(name))
    return [client._request("GET", f"{session_path(name)}/frames")]
