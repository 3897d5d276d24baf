"""What the sync and async clients share: requests and replies, with no I/O."""

import contextlib
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import quote, urlsplit

import httpx
import numpy as np
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from sparsestream._model.arrays import to_array
from sparsestream._model.errors import CLOSE_CODES, Code, SparseStreamError, bad_request, brief
from sparsestream._model.estimate import Estimate, Forecast
from sparsestream._model.frame import given
from sparsestream._model.matrices import is_sparse, to_csr_message
from sparsestream._model.schema import as_seconds
from sparsestream._wire import codec
from sparsestream._wire.estimates import from_message
from sparsestream_clients._defaults import DEFAULT_URL

_MESSAGE_TOO_BIG = 1009
_NOT_PLAIN = (complex, np.complex64, np.ndarray, list, tuple)


class Endpoint:
    """A server's address, and how to reach it."""

    def __init__(self, url: str, timeout: float | None, token: str | None, retry_for: float) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parts = urlsplit(self.url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise SparseStreamError("bad_request", f"url: expected one like {DEFAULT_URL}, got {url!r}")
        self.timeout = timeout
        self.retry_for = retry_for if timeout is None else min(retry_for, timeout)
        token = token or os.environ.get("SPARSESTREAM_TOKEN")
        if token and not re.fullmatch(r"[!-~]+", token):  # or a library would quote it in its refusal
            raise SparseStreamError("bad_request", "token: expected printable ASCII with no spaces, got other text")
        access = {"accept": codec.MEDIA_TYPES["msgpack"]} | ({"authorization": f"Bearer {token}"} if token else {})
        if trust := httpx.create_ssl_context() if parts.scheme == "https" else None:
            trust.load_default_certs()
        # A proxy named in the environment cannot reach this machine's own server.
        use_proxy = parts.hostname not in ("127.0.0.1", "localhost", "::1")
        self.http_options: dict[str, Any] = {
            "base_url": self.url,
            "headers": access | {"content-type": codec.MEDIA_TYPES["msgpack"]},
            "verify": trust or False,  # plain HTTP has nothing to verify, and loading certificates is slow
            "timeout": timeout,
            "trust_env": use_proxy,
        }
        self.socket_options: dict[str, Any] = {
            "max_size": None,
            "compression": None,
            "ping_timeout": None,
            "proxy": use_proxy or None,
            "additional_headers": access,
            "ssl": trust,
        }

    def stream_url(self, session_id: str) -> str:
        return f"ws{self.url.removeprefix('http')}{session_path(session_id)}/stream?on_error=close"

    @contextlib.contextmanager
    def translating_faults(self) -> Iterator[None]:
        """Turn each library's way of losing a connection into a SparseStreamError."""
        try:
            yield
        except ConnectionClosed as closed:
            raise _closed(closed, self.url) from closed
        except InvalidStatus as refused:
            response = refused.response
            raise _refusal(self.url, response.status_code, response.headers, bytes(response.body)) from None
        except (httpx.TransportError, WebSocketException, OSError) as error:
            cause = str(error) or type(error).__name__
            message = f"no answer from {self.url} ({cause}). Is `sparsestream serve` running there?"
            raise SparseStreamError("unavailable", message) from error


@contextlib.contextmanager
def connecting() -> Iterator[None]:
    """A handshake that times out is a passing fault, unlike a reply that does."""
    try:
        yield
    except TimeoutError as error:
        raise ConnectionError("timed out while connecting") from error


def session_path(session_id: str) -> str:
    return f"/v1/sessions/{quote(session_id, safe='')}"


def shape_of(info: Mapping[str, Any]) -> list[int]:
    """That of `x` in a session's replies."""
    channels = info["signal"].get("channels")
    return [*info["signal"]["shape"], *[channels] * bool(channels)] if "x" in info["outputs"] else [0]


def pack(message: Mapping[str, Any], code: Code) -> bytes:
    try:
        return codec.encode(_packable(message), "msgpack")
    except (TypeError, ValueError, OverflowError) as error:
        raise SparseStreamError(code, f"message: {error}") from None


def pack_readings(readings: Iterable[Mapping[str, Any]]) -> bytes:
    if isinstance(readings, Mapping):
        raise bad_request("readings", "a list of them", brief(readings))
    now = time.time()
    stamped = [
        {**each, "time": now if each.get("time") is None else as_seconds(each["time"])}
        if isinstance(each, Mapping)
        else each
        for each in readings
    ]
    try:
        return codec.encode(stamped, "msgpack")
    except (TypeError, ValueError, OverflowError) as error:
        raise SparseStreamError("bad_frame", f"readings: {error}") from None


def estimates_query(first: int | None, last: int | None, since: Any, until: Any) -> dict[str, Any]:
    return given(**{"from": first, "to": last, "since": as_seconds(since), "until": as_seconds(until)})


def joined(pages: list[dict[str, Any]]) -> dict[str, Any]:
    """A network's later pages may have more columns. The earlier ones get NaN there."""
    whole = {key: value for key, value in pages[-1].items() if key != "next"}
    for key in whole.keys() - {"columns"}:
        parts = [page[key] for page in pages]
        if "columns" in whole and key in ("x", "std") and len(pages) > 1:
            width = len(whole["columns"])
            parts = [np.pad(each, [(0, 0), (0, width - each.shape[1])], constant_values=np.nan) for each in parts]
        whole[key] = np.concatenate(parts)
    return whole


def read_response(response: httpx.Response) -> Any:
    media = response.headers.get("content-type", "")
    if response.status_code == httpx.codes.NO_CONTENT or (response.is_success and media == "application/octet-stream"):
        return response.content
    if response.is_error or "msgpack" not in media:
        raise _refusal(response.url, response.status_code, response.headers, response.content)
    return _with_arrays(codec.decode(response.content, "msgpack"))


def _refusal(url: object, status: int, headers: Mapping[str, str], body: bytes) -> SparseStreamError:
    if "msgpack" not in headers.get("content-type", ""):
        code: Code = "unavailable" if httpx.codes.is_server_error(status) else "bad_request"
        return SparseStreamError(code, f"{url}: expected sparsestream, got HTTP {status}")
    message = codec.decode(body, "msgpack")
    return SparseStreamError(message["code"], message["message"])


def read_forecast(message: dict[str, Any]) -> Forecast:
    return Forecast(**{name: np.array(message[name]) for name in ("x", "std") if name in message})


def read_reply(data: bytes | str) -> Estimate:
    """Where a session may skip frames, these clients wait for each reply. So none of theirs is ever skipped."""
    message = codec.decode(data, "msgpack")
    if message["type"] == "error":
        raise SparseStreamError(message["code"], message["message"])
    return from_message(message)


def _packable(value: Any) -> Any:
    """A list of complex numbers, or of rows, can travel only as one array."""
    if is_sparse(value):
        return to_csr_message(value)
    if isinstance(value, Mapping):
        return {key: _packable(item) for key, item in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, _NOT_PLAIN) for item in value):
        return to_array(value)
    return as_seconds(value)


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
            reason = closed.rcvd.reason
            return SparseStreamError("limit_exceeded", reason if "--max" in reason else f"{reason} (--max-message-mib)")
    return SparseStreamError("unavailable", f"the connection to {url} was lost ({closed})")
