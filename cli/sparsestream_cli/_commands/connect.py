"""A client for the commands that bring their own server."""

import contextlib
from collections.abc import Iterator

from sparsestream._model.errors import bad_request, brief
from sparsestream._server.settings import Settings
from sparsestream_clients._client import Client, Session


@contextlib.contextmanager
def connected(url: str | None) -> Iterator[Client]:
    """Without a URL, the server is in this process, and loads only the filters that are used."""
    with contextlib.ExitStack() as stack:
        if url is None:
            from sparsestream._server.api.server import Server

            url = stack.enter_context(Server(Settings()).in_background())
        yield stack.enter_context(Client(url, timeout=None))


def network_named(client: Client, name: str, step_seconds: float | None) -> Session:
    """By its id or name. If there is none, and a step is given, it is made."""
    found = [each for each in client.sessions() if name in (each["id"], each["name"])]
    if len(found) > 1:
        raise bad_request("--session", "one session", f"{len(found)} named {brief(name)}", "Give its id")
    if not found and step_seconds is None:
        raise bad_request("--session", "a session's id or name", brief(name), "Pass --step-seconds to make it")
    if found and not found[0].get("network"):
        raise bad_request("--session", "a network", "a session of frames")
    return Session(client, found[0]) if found else client.create_network(step_seconds or 0, name=name)
