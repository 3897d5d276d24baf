"""What the sync and async clients share: requests and replies, with no I/O."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote, urlsplit

import httpx
import numpy as np
from websockets.exceptions import ConnectionClosed, WebSocketException

from sparsestream._protocol import codec
from sparsestream._protocol.arrays import to_array
from sparsestream._protocol.errors import CLOSE_CODES, Code, SparseStreamError
from sparsestream._protocol.estimate import Estimate, from_message
from sparsestream_clients._defaults import DEFAULT_URL

_MESSAGE_TOO_BIG = 1009
_NOT_PLAIN = (complex, np.complex64, np.ndarray, list, tuple)


class Endpoint:
    """A server's address, and how to reach it."""

    def __init__(self, url: str, timeout: float | None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parts = urlsplit(self.url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise SparseStreamError("bad_request", f"url: expected one like {DEFAULT_URL}, got {url!r}")
        self.timeout = timeout
        # A proxy named in the environment cannot reach this machine's own server.
        use_proxy = parts.hostname not in ("127.0.0.1", "localhost", "::1")
        media = codec.MEDIA_TYPES["msgpack"]
        headers = {"accept": media, "content-type": media}
        self.http_options: dict[str, Any] = {
            "base_url": self.url,
            "headers": headers,
            "timeout": timeout,
            "trust_env": use_proxy,
        }
        self.socket_options: dict[str, Any] = {
            "max_size": None,
            "compression": None,
            "ping_timeout": None,
            "proxy": use_proxy or None,
        }

    def stream_url(self, session_id: str) -> str:
        return f"ws{self.url.removeprefix('http')}{session_path(session_id)}/stream"

    @contextlib.contextmanager
    def translating_faults(self) -> Iterator[None]:
        """Turn each library's way of losing a connection into a SparseStreamError."""
        try:
            yield
        except ConnectionClosed as closed:
            raise _closed(closed, self.url) from closed
        except (httpx.TransportError, WebSocketException, OSError) as error:
            cause = str(error) or type(error).__name__
            message = f"no answer from {self.url} ({cause}). Is `sparsestream serve` running there?"
            raise SparseStreamError("unavailable", message) from error


def session_path(session_id: str) -> str:
    return f"/v1/sessions/{quote(session_id, safe='')}"


def pack(message: Mapping[str, Any], code: Code) -> bytes:
    try:
        return codec.encode(_packable(message), "msgpack")
    except (TypeError, ValueError, OverflowError) as error:
        raise SparseStreamError(code, f"message: {error}") from None


def read_response(response: httpx.Response) -> Any:
    if response.status_code == httpx.codes.NO_CONTENT:
        return None
    if "msgpack" not in response.headers.get("content-type", ""):
        code: Code = "unavailable" if response.is_server_error else "bad_request"
        raise SparseStreamError(code, f"{response.url}: expected sparsestream, got HTTP {response.status_code}")
    message = codec.decode(response.content, "msgpack")
    if response.is_error:
        raise SparseStreamError(message["code"], message["message"])
    return _with_arrays(message)


def read_reply(data: bytes | str) -> Estimate:
    """These clients wait for each reply, so none of their frames is ever skipped."""
    message = codec.decode(data, "msgpack")
    if message["type"] == "error":
        raise SparseStreamError(message["code"], message["message"])
    return from_message(message)


def _packable(value: Any) -> Any:
    """A list of complex numbers, or of rows, can travel only as one array."""
    if isinstance(value, Mapping):
        return {key: _packable(item) for key, item in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, _NOT_PLAIN) for item in value):
        return to_array(value)
    return value


def _with_arrays(message: Any) -> Any:
    if isinstance(message, list):
        return [_with_arrays(item) for item in message]
    if not isinstance(message, dict):
        return message
    if isinstance(message.get("data"), bytes):
        return to_array(message).copy()
    return {key: _with_arrays(value) for key, value in message.items()}


def _closed(closed: ConnectionClosed, url: str) -> SparseStreamError:
    if closed.rcvd is not None:
        for code, number in CLOSE_CODES.items():
            if number == closed.rcvd.code:
                return SparseStreamError(code, closed.rcvd.reason)
        if closed.rcvd.code == _MESSAGE_TOO_BIG:
            return SparseStreamError("limit_exceeded", f"{closed.rcvd.reason} (--max-message-mib)")
    return SparseStreamError("unavailable", f"the connection to {url} was lost ({closed})")
