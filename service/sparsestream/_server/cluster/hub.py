"""An API server's view of the cluster. It passes each call to the session's host, and keeps no state but caches."""

import asyncio
import contextlib
import secrets
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, Concatenate

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.limits import Limits
from sparsestream._server.cluster.channel import Channel
from sparsestream._server.cluster.roster import Roster, ray
from sparsestream._server.sessions.hub import Ending, Hub, P, Sender, T
from sparsestream._server.sessions.listing import Trends, last_known_listing, trend_of
from sparsestream._server.sessions.session import Order, Reply
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._server.sessions.viewers import WatchOptions
from sparsestream._server.settings import Storage
from sparsestream._server.store.store import Listed, Store

_MOST_ROUTES = 100_000
_RETRY_INTERVAL = 0.25  # seconds
_SAVE_TIMEOUT = 20.0  # seconds for the hosts to save their sessions when this server stops
_SWEEP_PERIOD = 60.0  # seconds between searches for expired sessions
_SHORT_TIMEOUT = 3.0  # seconds to wait for a host that can be skipped
_LONG_TIMEOUT = 60.0  # seconds to wait for one that cannot


class ClusterHub(Hub):
    def __init__(self, store: Store, limits: Limits, storage: Storage) -> None:
        super().__init__(store, limits)
        self._roster = Roster(store, limits, storage)
        self._retention = storage.retention_seconds
        self._routes: dict[str, Any] = {}
        self._channels: dict[Any, Channel] = {}

    def prepare(self) -> None:
        self._roster.wait_for_hosts()

    async def open(self) -> None:
        self._adopting = asyncio.create_task(self._adopt_the_expired())

    async def close(self) -> None:
        """The hosts keep running, but save their sessions, as this may be the stop before an upgrade."""
        self._adopting.cancel()
        saving = [self._ask(host, "rest_all") for host in self._roster.hosts()]
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*saving, return_exceptions=True), _SAVE_TIMEOUT)
        await super().close()

    async def add(self, session_id: str, origin: dict[str, Any]) -> dict[str, Any]:
        others = len(await self.workers.run(self._roster.refresh))
        while True:
            name, host = await self.workers.run(self._roster.reserve)
            try:
                if (others := others - 1) <= 0 or await self._answers(host):
                    return dict(await self._ask(host, "add", session_id, origin))
            finally:
                await self.workers.run(self._roster.release, name)

    async def describe(self, listed: list[Listed], trends: Trends, may_be_stale: bool) -> list[dict[str, Any]]:
        async def entries(host: Any, own: list[Listed]) -> list[dict[str, Any]]:
            timeout = _SHORT_TIMEOUT if may_be_stale else _LONG_TIMEOUT
            try:
                return list(await self._ask_within(timeout, host, "describe", own, trends, may_be_stale))
            except SparseStreamError as error:
                if not (may_be_stale and error.retry):
                    raise
            unknown = {"connected": False, "viewers": 0, "stale": True}
            return [last_known_listing(each, trend_of(each, trends)) | unknown for each in own]

        by_host = defaultdict(list)
        for each in listed:
            if (host := self._roster.known(each.home) or await self._host_if_any(each.id)) is not None:
                by_host[host].append(each)
        parts = await asyncio.gather(*(entries(host, own) for host, own in by_host.items()))
        return sorted((entry for part in parts for entry in part), key=lambda entry: entry["id"])

    async def step(self, order: Order) -> list[Reply]:
        host = await self._host(order.session_id)
        replies = []
        try:
            if host not in self._channels:
                self._channels.setdefault(host, Channel(await self._ask(host, "address")))
            replies = await self._channels[host].step(order)
        except (OSError, EOFError) as error:
            raise await self._lost(host, error) from None
        finally:
            if not replies or replies[-1].error == "unavailable":  # perhaps it has moved
                self._routes.pop(order.session_id, None)
        return replies

    async def read(
        self, session_id: str, view: Callable[Concatenate[StoredSession, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        result: T = await self._call("read", session_id, view, *args, **kwargs)
        return result

    async def export(self, session_id: str) -> bytes:
        return bytes(await self._call("export", session_id))

    async def reset(self, session_id: str) -> None:
        await self._call("reset", session_id)

    async def delete(self, session_id: str) -> None:
        await self._call("delete", session_id)
        self._routes.pop(session_id, None)

    async def forget(self, session_id: str) -> None:
        self._routes.pop(session_id, None)
        await self._call("forget", session_id)

    @contextlib.asynccontextmanager
    async def sending(self, session_id: str) -> AsyncIterator[Sender]:
        async def until_ended() -> SparseStreamError:
            try:
                while True:
                    await next_message()
            except SparseStreamError as reason:
                return reason

        async with self._subscribed(session_id, None) as (overflow, next_message):
            ending: Ending = asyncio.create_task(until_ended())
            try:
                yield Sender(overflow, ending)
            finally:
                ending.cancel()

    @contextlib.asynccontextmanager
    async def watching(self, session_id: str, options: WatchOptions) -> AsyncIterator[Callable[[], Awaitable[bytes]]]:
        async with self._subscribed(session_id, options) as (_, next_message):
            yield next_message

    @contextlib.asynccontextmanager
    async def _subscribed(
        self, session_id: str, options: WatchOptions | None
    ) -> AsyncIterator[tuple[str, Callable[[], Awaitable[bytes]]]]:
        """Subscribe at the session's host, and again at its next one, so that the websocket outlasts a failover."""

        async def next_message() -> bytes:
            subscribed = True
            while True:
                try:
                    if not subscribed:
                        await self._call("subscribe", session_id, ticket, options, True)
                        subscribed = True
                    if (data := await self._ask(await self._host(session_id), "poll", ticket)) is not None:
                        return bytes(data)
                except SparseStreamError as error:
                    if not error.retry:
                        raise
                    subscribed = False
                    await asyncio.sleep(_RETRY_INTERVAL)

        ticket = secrets.token_hex(8)
        overflow = await self._call("subscribe", session_id, ticket, options, False)
        try:
            yield overflow, next_message
        finally:
            if (host := self._routes.get(session_id)) is not None:  # or else it lapses
                host.call.remote("unsubscribe", ticket)

    async def _adopt_the_expired(self) -> None:
        """A host expires only its own sessions, so those of a dead one need a new host."""
        while True:
            await asyncio.sleep(_SWEEP_PERIOD)
            with contextlib.suppress(SparseStreamError):
                for listed in await self.workers.run(self.store.untouched, None, max(time.time() - self._retention, 0)):
                    await self.workers.run(self._roster.host_of, listed.id)

    async def _call(self, method: str, session_id: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return await self._ask(await self._host(session_id), method, session_id, *args, **kwargs)
        except SparseStreamError as error:
            if error.retry or error.code == "not_found":
                self._routes.pop(session_id, None)
            raise

    async def _host(self, session_id: str) -> Any:
        if (host := self._routes.get(session_id)) is None:
            if len(self._routes) >= _MOST_ROUTES:
                self._routes.clear()
            self._routes[session_id] = host = await self.workers.run(self._roster.host_of, session_id)
        return host

    async def _host_if_any(self, session_id: str) -> Any:
        self._routes.pop(session_id, None)
        try:
            return await self._host(session_id)
        except SparseStreamError as error:
            if error.retry:
                raise
            return None

    async def _answers(self, host: Any) -> bool:
        with contextlib.suppress(SparseStreamError):
            return bool(await self._ask_within(_SHORT_TIMEOUT, host, "address"))
        return False

    async def _ask_within(self, seconds: float, host: Any, method: str, *args: Any) -> Any:
        try:
            return await asyncio.wait_for(self._ask(host, method, *args), seconds)
        except TimeoutError as error:
            await self.workers.run(self._roster.mark_failed, host, error)
            raise SparseStreamError("unavailable", f"the session's host gave no answer in {seconds:g} s") from None

    async def _ask(self, host: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        try:
            result = await host.call.remote(method, *args, **kwargs)
        except ray.exceptions.RayTaskError:
            raise
        except ray.exceptions.RayError as error:
            raise await self._lost(host, error) from None
        if isinstance(result, SparseStreamError):
            raise result
        return result

    async def _lost(self, host: Any, cause: Exception) -> SparseStreamError:
        if (channel := self._channels.pop(host, None)) is not None:
            channel.close()
        await self.workers.run(self._roster.mark_failed, host, cause)
        await self.workers.run(self._roster.refresh)
        return SparseStreamError("unavailable", f"the session's host was lost ({type(cause).__name__}). Try again")
