"""The blocking client."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from time import sleep
from typing import Any, Literal, Never, Self, cast

import httpx
from numpy.typing import ArrayLike
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import ClientConnection, connect

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.estimate import Estimate, Estimates, Forecast
from sparsestream._model.frame import given
from sparsestream._model.matrices import MatrixLike
from sparsestream._model.recording import at_frame, frames_of, stacked
from sparsestream._model.spec import OperatorLike, Output, SignalLike, session_body
from sparsestream_clients import _wire
from sparsestream_clients._defaults import DEFAULT_URL
from sparsestream_clients._delivery import Delivery, Retries

_ALWAYS_BUFFERED = 8192  # bytes that the system takes without waiting for the server


class Client:
    """A connection to a server. Every refusal and lost connection raises SparseStreamError.

    Args:
        url: The server's address.
        timeout: The seconds to wait for a send or an answer. None waits for ever.
        token: The server's token, by default from SPARSESTREAM_TOKEN.
        retry_for: After a passing fault, a frame is sent again for up to so many seconds.

    Example:
        With `sparsestream serve` running:

            with Client() as client:
                session = client.create_session(4, "select")
                x = session.step([20.1, 20.7], rows=[0, 2]).x
    """

    def __init__(
        self, url: str = DEFAULT_URL, *, timeout: float | None = 300, token: str | None = None, retry_for: float = 120
    ) -> None:
        self._endpoint = _wire.Endpoint(url, timeout, token, retry_for)
        self._http = httpx.Client(**self._endpoint.http_options)
        self._streaming: set[Session] = set()

    def create_session(
        self,
        signal: SignalLike,
        operator: OperatorLike,
        *,
        algorithm: str = "auto",
        params: Mapping[str, Any] | None = None,
        model: Mapping[str, Any] | None = None,
        outputs: Sequence[Output] | None = None,
        name: str = "",
        overflow: Literal["wait", "latest"] = "wait",
        keep: int = 0,
        plan: int | None = None,
        **unknown: Never,
    ) -> "Session":
        """Make a session on the server.

        Args:
            signal, operator, params, model, outputs, plan: As in `sparsestream.Tracker`, but for a LinearOperator.
            algorithm: One of the names in `algorithms()`.
            name: What the dashboard and lists call it.
            overflow: When frames come faster than they are filtered, "wait" slows the sender and "latest" skips to
                the newest.
            keep: How many of the newest estimates are stored for `Session.estimates`.

        Example:
            session = client.create_session((64, 64), "hadamard", name="bench camera")
        """
        options = given(algorithm=algorithm, params=params, model=model, outputs=outputs, name=name, overflow=overflow)
        options |= given(keep=keep or None, plan=plan)
        body = _wire.pack(session_body(signal, operator, options | unknown), "bad_session")
        return Session(self, self._request("POST", "/v1/sessions", content=body))

    def create_network(
        self,
        step_seconds: float,
        *,
        lateness_seconds: float | None = None,
        nodes: Mapping[str, Mapping[str, Any]] | None = None,
        name: str = "",
        keep: int | None = None,
    ) -> "Session":
        """Make a session that takes the readings of named nodes, by `Session.send`.

        Args:
            step_seconds, lateness_seconds, nodes: As in `sparsestream.Network`.
            name: What the dashboard and lists call it.
            keep: How many of the newest steps are stored for `Session.estimates`. By default, 10,000.
        """
        network = given(step_seconds=step_seconds, lateness_seconds=lateness_seconds, nodes=nodes)
        body = _wire.pack(given(network=network, name=name, keep=keep), "bad_session")
        return Session(self, self._request("POST", "/v1/sessions", content=body))

    def session(self, session_id: str) -> "Session":
        """An existing session, to go on with."""
        return Session(self, self._request("GET", f"{_wire.session_path(session_id)}/frames"))

    def import_session(self, exported: bytes) -> "Session":
        """A new session, from what `Session.export` gave on any server."""
        return Session(self, self._request("POST", "/v1/sessions/import", content=exported))

    def sessions(self) -> list[dict[str, Any]]:
        """Every session, with its running metrics."""
        found = []
        page = {"next": ""}
        while page["next"] is not None:
            page = self._request("GET", "/v1/sessions", params={"after": page["next"]})
            found += cast(list[dict[str, Any]], page["sessions"])
        return found

    def algorithms(self) -> list[dict[str, Any]]:
        """Each algorithm's `name`, `summary`, `operators`, `outputs`, and a JSON Schema of its `params`."""
        return list(self._request("GET", "/v1/algorithms"))

    def close(self) -> None:
        """Close every connection. The sessions stay on the server."""
        for session in list(self._streaming):
            session.close()
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, method: str, path: str, **options: Any) -> Any:
        with self._endpoint.translating_faults():
            return _wire.read_response(self._http.request(method, path, **options))

    def _download(self, path: str) -> Iterator[bytes]:
        with self._endpoint.translating_faults(), self._http.stream("GET", path) as response:
            if not response.is_success:
                response.read()
                _wire.read_response(response)  # which raises the refusal
            yield from response.iter_bytes()


class Session:
    """A filter on the server. Get one from a Client, and use it from one thread at a time.

    Attributes:
        id: The server's name for it, which `Client.session` takes.
        algorithm: The algorithm's name; for "auto", the one that it chose.

    Example:
        with client.session(known_id) as session:
            x = session.step(y).x
    """

    def __init__(self, client: Client, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.algorithm: str = info["algorithm"]
        self._client = client
        self._path = _wire.session_path(self.id)
        self._next_seq: int = info["next_seq"]
        self._shape = _wire.shape_of(info)
        self._has_std = "std" in info["outputs"]
        self._may_send_ahead = info["overflow"] == "wait"
        self._socket: ClientConnection | None = None
        self._exits = contextlib.ExitStack()

    def step(
        self,
        y: ArrayLike,
        *,
        seq: int | None = None,
        time: float | None = None,
        rows: ArrayLike | None = None,
        matrix: MatrixLike | None = None,
        trajectory: ArrayLike | None = None,
        calibration: bool | None = None,
        noise_std: ArrayLike | None = None,
        truth: ArrayLike | None = None,
        support: ArrayLike | None = None,
        **unknown: Never,
    ) -> Estimate:
        """Send one frame over the websocket, and wait for its estimate. It outlasts a restart of the server.

        The arguments are those of `sparsestream.Tracker.step`. One of the last 8 frames may be sent again with its
        `seq`, and gets the same estimate.

        Example:
            x = session.step([20.1, 20.7], rows=[0, 2]).x
        """
        fields = given(seq=seq, time=time, rows=rows, matrix=matrix, trajectory=trajectory, calibration=calibration)
        frame = {"y": y} | fields | given(noise_std=noise_std, truth=truth, support=support) | unknown
        [estimate] = self._stream([frame])
        return estimate

    def run(
        self,
        ys: Iterable[ArrayLike],
        *,
        seq: Iterable[int] | None = None,
        time: Iterable[float] | None = None,
        rows: Iterable[ArrayLike] | None = None,
        matrix: Iterable[MatrixLike] | None = None,
        trajectory: Iterable[ArrayLike] | None = None,
        noise_std: Iterable[ArrayLike] | None = None,
        truth: Iterable[ArrayLike] | None = None,
        support: Iterable[ArrayLike] | None = None,
        progress: bool = False,
    ) -> Estimates:
        """Send a whole recording, several frames at a time. For small frames that is far quicker than `step`.

        The arguments are those of `sparsestream.Tracker.run`. It outlasts a restart of the server.

        Returns:
            The stacked estimates. They have `std` if the session's `outputs` do.

        Raises:
            SparseStreamError: If a frame is bad. The message gives its place. Those before it have been taken, and none
                after it.

        Example:
            x = session.run([[20.1, 20.5], [19.9]], rows=[[0, 1], [2]]).x
        """
        title = self.algorithm if progress else None
        fields = given(seq=seq, time=time, rows=rows, matrix=matrix, trajectory=trajectory, noise_std=noise_std)
        frames = frames_of(ys, title, truth=truth, support=support, **fields)
        estimates: list[Estimate] = []
        try:
            for estimate in self._stream(frames):
                estimates.append(estimate)
        except SparseStreamError as error:
            raise at_frame(len(estimates), error) from error
        return stacked(estimates, self._shape, self._has_std)

    def send(self, readings: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
        """Send a network its readings, as in `sparsestream.Network.send`. It outlasts a restart of the server.

        Those with no `time` get this machine's, so that none counts twice if they have to be sent again.
        """
        body, retries = _wire.pack_readings(readings), Retries(self._client._endpoint.retry_for)
        while True:
            try:
                return dict(self._client._request("POST", f"{self._path}/readings", content=body))
            except SparseStreamError as error:
                sleep(retries.pause_after(error))

    def nodes(self) -> dict[str, Any]:
        """A network's nodes as they are now, as in `sparsestream.Network.nodes`."""
        return dict(self._client._request("GET", f"{self._path}/nodes"))

    def field(self, at: tuple[float, float]) -> dict[str, Any]:
        """A network's quantities at any place, as in `sparsestream.Network.field`."""
        return dict(self._client._request("GET", f"{self._path}/field", params={"at": ",".join(map(str, at))}))

    def estimates(
        self, *, first: int | None = None, last: int | None = None, since: Any = None, until: Any = None
    ) -> dict[str, Any]:
        """The kept estimates: `seq` and `x`, with `time`, `std` and a network's `columns` where there are such.

        Args:
            first, last: The first and last `seq`.
            since, until: The first and last time, in seconds or as a date.
        """
        query, pages = _wire.estimates_query(first, last, since, until), list[dict[str, Any]]()
        while not pages or pages[-1]["next"] is not None:
            query |= {"from": pages[-1]["next"]} if pages else {}
            pages.append(self._client._request("GET", f"{self._path}/estimates", params=query))
        return _wire.joined(pages)

    def info(self) -> dict[str, Any]:
        """The session, with `next_seq` and its running metrics."""
        return dict(self._client._request("GET", self._path))

    def forecast(self, steps: float = 1) -> Forecast:
        """The signal as predicted `steps` after the newest frame, as in `sparsestream.Tracker.forecast`."""
        return _wire.read_forecast(self._client._request("GET", f"{self._path}/forecast", params={"steps": steps}))

    def state(self) -> dict[str, Any]:
        """What the filter holds, on the coefficients, and the model that it has learnt."""
        return dict(self._client._request("GET", f"{self._path}/state"))

    def history(self) -> dict[str, Array]:
        """The recent frames' metrics, an array for each."""
        return dict(self._client._request("GET", f"{self._path}/metrics"))

    def export(self) -> bytes:
        """The session's spec, state and history, for `Client.import_session`."""
        return bytes(self._client._request("GET", f"{self._path}/export"))

    def reset(self) -> None:
        """Forget every frame."""
        self._next_seq = (self._client._request("POST", f"{self._path}/reset"))["next_seq"]

    def delete(self) -> None:
        """End the session, and remove all that the server has stored of it."""
        self.close()
        self._client._request("DELETE", self._path)

    def close(self) -> None:
        """Close the websocket. The session stays on the server, and `step` opens it again."""
        self._socket = None
        self._client._streaming.discard(self)
        self._exits.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _stream(self, frames: Iterable[Mapping[str, Any]]) -> Iterator[Estimate]:
        delivery = Delivery(frames, self._client._endpoint.retry_for, self._may_send_ahead)
        try:
            while delivery.has_more():
                try:
                    estimate = self._exchange(delivery)
                except SparseStreamError as error:
                    self._drop()
                    sleep(delivery.pause_after(error))
                else:
                    yield estimate
        except BaseException:
            self._drop()
            raise

    def _exchange(self, delivery: Delivery) -> Estimate:
        endpoint = self._client._endpoint
        if self._socket is None and not delivery.was_sent:  # others may have sent frames meanwhile
            self._next_seq = self._client._request("GET", f"{self._path}/frames")["next_seq"]
        with endpoint.translating_faults():
            socket = self._socket or self._connect()
            with contextlib.suppress(ConnectionClosed):  # the replies that came before the close say why
                for frame in delivery.to_send(self._next_seq):
                    if len(frame) <= _ALWAYS_BUFFERED:
                        socket.send(frame)
                    else:
                        _send_within(socket, frame, endpoint.timeout)
            estimate = _wire.read_reply(socket.recv(endpoint.timeout))
        self._next_seq = delivery.answered(estimate, self._next_seq)
        return estimate

    def _drop(self) -> None:
        """After any fault, or a late reply would pass for the next frame's."""
        if self._socket is not None:  # a closing handshake would wait on the same silent server
            self._socket.close_timeout = 0
        self.close()

    def _connect(self) -> ClientConnection:
        endpoint = self._client._endpoint
        with _wire.connecting():
            opening: ClientConnection = connect(endpoint.stream_url(self.id), **endpoint.socket_options)
            self._socket = self._exits.enter_context(opening)
        self._client._streaming.add(self)
        return self._socket


def _send_within(socket: ClientConnection, frame: bytes, timeout: float | None) -> None:
    """`send` has no timeout of its own. The TCP socket has one only meanwhile, or an idle stream could time out."""
    with contextlib.suppress(OSError):  # it has closed, and `send` says why
        socket.socket.settimeout(timeout)
    try:
        socket.send(frame)
    except ConnectionClosed as closed:
        if closed.rcvd is None and isinstance(closed.__cause__, TimeoutError):
            raise TimeoutError("timed out while sending") from None
        raise
    with contextlib.suppress(OSError):
        socket.socket.settimeout(None)
