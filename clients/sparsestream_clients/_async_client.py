"""The asyncio client. It mirrors the blocking one, whose docstrings hold here too."""

import asyncio
from typing import Any, Self, Unpack, cast

import httpx
from numpy.typing import ArrayLike
from websockets.asyncio.client import ClientConnection, connect

from sparsestream._protocol.arrays import Array
from sparsestream._protocol.estimate import Estimate
from sparsestream._protocol.frame import FrameOptions
from sparsestream._protocol.spec import OperatorLike, SessionOptions, SignalLike, session_body
from sparsestream_clients import _wire
from sparsestream_clients._defaults import DEFAULT_URL


class AsyncClient:
    """`Client`, with every method a coroutine."""

    def __init__(self, url: str = DEFAULT_URL, *, timeout: float | None = 300) -> None:
        self._endpoint = _wire.Endpoint(url, timeout)
        self._http = httpx.AsyncClient(**self._endpoint.http_options)
        self._streaming: set[AsyncSession] = set()

    async def create_session(
        self, signal: SignalLike, operator: OperatorLike, **options: Unpack[SessionOptions]
    ) -> "AsyncSession":
        body = _wire.pack(session_body(signal, operator, options), "bad_session")
        return AsyncSession(self, await self._request("POST", "/v1/sessions", content=body))

    async def session(self, session_id: str) -> "AsyncSession":
        return AsyncSession(self, await self._request("GET", _wire.session_path(session_id)))

    async def sessions(self) -> list[dict[str, Any]]:
        found, page = [], {"next": ""}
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
    """`Session`, with every method a coroutine. Concurrent steps run in the order that they were called."""

    def __init__(self, client: AsyncClient, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.algorithm: str = info["algorithm"]
        self._client, self._path = client, _wire.session_path(self.id)
        self._socket: ClientConnection | None = None
        self._turn = asyncio.Lock()

    async def step(self, y: ArrayLike, **fields: Unpack[FrameOptions]) -> Estimate:
        frame, endpoint = _wire.pack({"y": y, **fields}, "bad_frame"), self._client._endpoint
        async with self._turn:
            try:
                with endpoint.translating_faults():
                    socket = self._socket or await self._connect()
                    await socket.send(frame)
                    reply = await asyncio.wait_for(socket.recv(), endpoint.timeout)
            except BaseException:
                await self.close()  # or a late reply would pass for the next frame's
                raise
        return _wire.read_reply(reply)

    async def info(self) -> dict[str, Any]:
        return dict(await self._client._request("GET", self._path))

    async def state(self) -> dict[str, Any]:
        return dict(await self._client._request("GET", f"{self._path}/state"))

    async def history(self) -> dict[str, Array]:
        return dict(await self._client._request("GET", f"{self._path}/metrics"))

    async def delete(self) -> None:
        await self.close()
        await self._client._request("DELETE", self._path)

    async def close(self) -> None:
        socket, self._socket = self._socket, None
        self._client._streaming.discard(self)
        if socket is not None:
            await socket.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _connect(self) -> ClientConnection:
        endpoint = self._client._endpoint
        self._socket = await connect(endpoint.stream_url(self.id), **endpoint.socket_options)
        self._client._streaming.add(self)
        return self._socket
