"""The asyncio client. It mirrors the blocking one."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from typing import Any, Literal, Never, Self, cast

import httpx
from numpy.typing import ArrayLike
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.estimate import Estimate, Estimates, Forecast
from sparsestream._model.frame import given
from sparsestream._model.matrices import MatrixLike
from sparsestream._model.recording import at_frame, frames_of, stacked
from sparsestream._model.spec import OperatorLike, Output, SignalLike, session_body
from sparsestream_clients import _wire
from sparsestream_clients._client import Client, Session
from sparsestream_clients._defaults import DEFAULT_URL
from sparsestream_clients._delivery import Delivery, Retries


class AsyncClient:
    """`Client`, with the same arguments, and every method a coroutine.

    Example:
        async with AsyncClient() as client:
            session = await client.create_session(4, "select")
            x = (await session.step([20.1, 20.7], rows=[0, 2])).x
    """

    def __init__(
        self, url: str = DEFAULT_URL, *, timeout: float | None = 300, token: str | None = None, retry_for: float = 120
    ) -> None:
        self._endpoint = _wire.Endpoint(url, timeout, token, retry_for)
        self._http = httpx.AsyncClient(**self._endpoint.http_options)
        self._streaming: set[AsyncSession] = set()

    async def create_session(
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
    ) -> "AsyncSession":
        options = given(algorithm=algorithm, params=params, model=model, outputs=outputs, name=name, overflow=overflow)
        options |= given(keep=keep or None, plan=plan)
        body = _wire.pack(session_body(signal, operator, options | unknown), "bad_session")
        return AsyncSession(self, await self._request("POST", "/v1/sessions", content=body))

    async def create_network(
        self,
        step_seconds: float,
        *,
        lateness_seconds: float | None = None,
        nodes: Mapping[str, Mapping[str, Any]] | None = None,
        name: str = "",
        keep: int | None = None,
    ) -> "AsyncSession":
        network = given(step_seconds=step_seconds, lateness_seconds=lateness_seconds, nodes=nodes)
        body = _wire.pack(given(network=network, name=name, keep=keep), "bad_session")
        return AsyncSession(self, await self._request("POST", "/v1/sessions", content=body))

    async def session(self, session_id: str) -> "AsyncSession":
        return AsyncSession(self, await self._request("GET", f"{_wire.session_path(session_id)}/frames"))

    async def import_session(self, exported: bytes) -> "AsyncSession":
        return AsyncSession(self, await self._request("POST", "/v1/sessions/import", content=exported))

    async def sessions(self) -> list[dict[str, Any]]:
        found = []
        page = {"next": ""}
        while page["next"] is not None:
            page = await self._request("GET", "/v1/sessions", params={"after": page["next"]})
            found += cast(list[dict[str, Any]], page["sessions"])
        return found

    async def algorithms(self) -> list[dict[str, Any]]:
        return list(await self._request("GET", "/v1/algorithms"))

    async def close(self) -> None:
        for session in list(self._streaming):
            await session.close()
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _request(self, method: str, path: str, **options: Any) -> Any:
        with self._endpoint.translating_faults():
            return _wire.read_response(await self._http.request(method, path, **options))


class AsyncSession:
    """`Session`, with every method a coroutine. Concurrent steps run in the order that they were called.

    Example:
        estimates = await asyncio.gather(*(session.step(y) for y in ys))
    """

    def __init__(self, client: AsyncClient, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.algorithm: str = info["algorithm"]
        self._client = client
        self._path = _wire.session_path(self.id)
        self._next_seq: int = info["next_seq"]
        self._shape = _wire.shape_of(info)
        self._has_std = "std" in info["outputs"]
        self._may_send_ahead = info["overflow"] == "wait"
        self._socket: ClientConnection | None = None
        self._turn = asyncio.Lock()

    async def step(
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
        fields = given(seq=seq, time=time, rows=rows, matrix=matrix, trajectory=trajectory, calibration=calibration)
        frame = {"y": y} | fields | given(noise_std=noise_std, truth=truth, support=support) | unknown
        [estimate] = [each async for each in self._stream([frame])]
        return estimate

    async def run(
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
        title = self.algorithm if progress else None
        fields = given(seq=seq, time=time, rows=rows, matrix=matrix, trajectory=trajectory, noise_std=noise_std)
        frames = frames_of(ys, title, truth=truth, support=support, **fields)
        estimates: list[Estimate] = []
        try:
            async for estimate in self._stream(frames):
                estimates.append(estimate)
        except SparseStreamError as error:
            raise at_frame(len(estimates), error) from error
        return stacked(estimates, self._shape, self._has_std)

    async def send(self, readings: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
        body, retries = _wire.pack_readings(readings), Retries(self._client._endpoint.retry_for)
        while True:
            try:
                return dict(await self._client._request("POST", f"{self._path}/readings", content=body))
            except SparseStreamError as error:
                await asyncio.sleep(retries.pause_after(error))

    async def nodes(self) -> dict[str, Any]:
        return dict(await self._client._request("GET", f"{self._path}/nodes"))

    async def field(self, at: tuple[float, float]) -> dict[str, Any]:
        return dict(await self._client._request("GET", f"{self._path}/field", params={"at": ",".join(map(str, at))}))

    async def estimates(
        self, *, first: int | None = None, last: int | None = None, since: Any = None, until: Any = None
    ) -> dict[str, Any]:
        query, pages = _wire.estimates_query(first, last, since, until), list[dict[str, Any]]()
        while not pages or pages[-1]["next"] is not None:
            query |= {"from": pages[-1]["next"]} if pages else {}
            pages.append(await self._client._request("GET", f"{self._path}/estimates", params=query))
        return _wire.joined(pages)

    async def info(self) -> dict[str, Any]:
        return dict(await self._client._request("GET", self._path))

    async def forecast(self, steps: float = 1) -> Forecast:
        return _wire.read_forecast(
            await self._client._request("GET", f"{self._path}/forecast", params={"steps": steps})
        )

    async def state(self) -> dict[str, Any]:
        return dict(await self._client._request("GET", f"{self._path}/state"))

    async def history(self) -> dict[str, Array]:
        return dict(await self._client._request("GET", f"{self._path}/metrics"))

    async def export(self) -> bytes:
        return bytes(await self._client._request("GET", f"{self._path}/export"))

    async def reset(self) -> None:
        self._next_seq = (await self._client._request("POST", f"{self._path}/reset"))["next_seq"]

    async def delete(self) -> None:
        await self.close()
        await self._client._request("DELETE", self._path)

    async def close(self) -> None:
        socket = self._socket
        self._socket = None
        self._client._streaming.discard(self)
        if socket is not None:
            await socket.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _stream(self, frames: Iterable[Mapping[str, Any]]) -> AsyncIterator[Estimate]:
        delivery = Delivery(frames, self._client._endpoint.retry_for, self._may_send_ahead)
        delivery.has_more()  # copies a frame's arrays now, as the caller may refill them while it waits for its turn
        async with self._turn:
            try:
                while delivery.has_more():
                    try:
                        estimate = await self._exchange(delivery)
                    except SparseStreamError as error:
                        await self._drop()
                        await asyncio.sleep(delivery.pause_after(error))
                    else:
                        yield estimate
            except BaseException:
                await self._drop()
                raise

    async def _exchange(self, delivery: Delivery) -> Estimate:
        endpoint = self._client._endpoint
        if self._socket is None and not delivery.was_sent:
            self._next_seq = (await self._client._request("GET", f"{self._path}/frames"))["next_seq"]
        with endpoint.translating_faults():
            socket = self._socket or await self._connect()
            async with asyncio.timeout(endpoint.timeout):
                with contextlib.suppress(ConnectionClosed):
                    for frame in delivery.to_send(self._next_seq):
                        await socket.send(frame)
                estimate = _wire.read_reply(await socket.recv())
        self._next_seq = delivery.answered(estimate, self._next_seq)
        return estimate

    async def _drop(self) -> None:
        if self._socket is not None:
            self._socket.transport.abort()
        await self.close()

    async def _connect(self) -> ClientConnection:
        endpoint = self._client._endpoint
        with _wire.connecting():
            self._socket = await connect(endpoint.stream_url(self.id), **endpoint.socket_options)
        self._client._streaming.add(self)
        return self._socket


def _share_docstrings(blocking: type, mirror: type) -> None:
    for name, method in vars(mirror).items():
        if not name.startswith("_"):
            method.__doc__ = getattr(blocking, name).__doc__


_share_docstrings(Client, AsyncClient)
_share_docstrings(Session, AsyncSession)
