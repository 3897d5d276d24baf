"""The hub as one caller sees it. Every way into the server gets only this, so roles and teams are enforced here.

To a caller, another team's session does not exist.
"""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import Any, Concatenate, NamedTuple

from sparsestream._model.errors import SparseStreamError
from sparsestream._server.sessions import backups
from sparsestream._server.sessions.callers import Caller, Right
from sparsestream._server.sessions.hub import Done, Ending, Hub, P, T
from sparsestream._server.sessions.listing import Trends
from sparsestream._server.sessions.session import Incoming, Order, Reply
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._server.sessions.telemetry import Holdings
from sparsestream._server.sessions.turns import to_its_end
from sparsestream._server.sessions.viewers import WatchOptions
from sparsestream._server.store.store import DEFAULT_TEAM
from sparsestream._wire import codec

_AT_ONCE = 4  # of a team's lists, and of the sessions that it makes
_FOR_SENDERS = "id", "algorithm", "next_seq", "signal", "outputs", "overflow", "network"
Submit = Callable[[Order, Done], None]


class Stream(NamedTuple):
    overflow: str
    ending: Ending
    submit: Submit


class Desk:
    def __init__(self, hub: Hub, caller: Caller) -> None:
        self._hub, self.caller = hub, caller
        self.limits, self.workers, self.at_length = hub.limits, hub.workers, hub.at_length

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        """Counts a request, a websocket or a scan."""
        connections, team = self._hub.connections, self.caller.team
        self.limits.check("connections", "the number of connections", connections.total() + 1)
        self.caller.limits.check("connections", "the number of connections", connections[team] + 1)
        connections[team] += 1
        try:
            yield
        finally:
            connections[team] -= 1

    async def create(self, body: bytes, encoding: codec.Encoding, race: object = None) -> dict[str, Any]:
        return await self._make(lambda team: self._hub.create(body, encoding, team, race))

    async def import_session(self, exported: bytes) -> dict[str, Any]:
        return await self._make(lambda team: self._hub.import_session(exported, team))

    async def page(
        self, after: str, limit: int, among: Sequence[str] | None = None, trends: Trends | None = None
    ) -> dict[str, Any]:
        self.caller.check("read")
        async with self._hub.turns.at("list", self.caller.team, at_once=_AT_ONCE):
            return await to_its_end(self._hub.page(after, limit, among, trends, self.caller.team))

    async def info(self, session_id: str) -> dict[str, Any]:
        self.caller.check("read")
        return await to_its_end(self._hub.info(session_id, self.caller.team))

    async def for_senders(self, session_id: str) -> dict[str, Any]:
        self.caller.check("find")
        info = await to_its_end(self._hub.info(session_id, self.caller.team))
        return {key: info[key] for key in _FOR_SENDERS if key in info}

    async def check_that_it_exists(self, session_id: str) -> None:
        self.caller.check("find")
        await self._hub.find(session_id, self.caller.team)

    @contextlib.asynccontextmanager
    async def reading(
        self, session_id: str, view: Callable[Concatenate[StoredSession, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> AsyncIterator[T]:
        """A session's readers take turns. Encode the view within the block, so that only one at a time is held."""
        await self._allow("read", session_id)
        async with self._hub.turns.at("read", session_id):
            yield await to_its_end(self._hub.read(session_id, view, *args, **kwargs))

    async def export(self, session_id: str) -> bytes:
        await self._allow("read", session_id)
        async with self._hub.turns.at("read", session_id):
            return await to_its_end(self._hub.export(session_id))

    async def answer(self, session_id: str, incoming: Incoming, encoding: codec.Encoding) -> Reply:
        await self._allow("send", session_id)
        return await self._hub.answer(session_id, incoming, encoding)

    @contextlib.asynccontextmanager
    async def sending(self, session_id: str) -> AsyncIterator[Stream]:
        await self._allow("send", session_id)
        async with self._hub.sending(session_id) as sender:
            yield Stream(*sender, self._hub.submit)

    @contextlib.asynccontextmanager
    async def watching(self, session_id: str, options: WatchOptions) -> AsyncIterator[Callable[[], Awaitable[bytes]]]:
        await self._allow("read", session_id)
        async with self._hub.watching(session_id, options) as next_estimate:
            yield next_estimate

    async def reset(self, session_id: str) -> None:
        await self._allow("change", session_id)
        await self._hub.reset(session_id)

    async def delete(self, session_id: str) -> None:
        await self._allow("change", session_id)
        await self._hub.delete(session_id)

    def backup(self) -> AsyncGenerator[bytes, None]:
        self.caller.check("read")
        return backups.backup(self._hub, self.caller)

    async def restore(self, pieces: AsyncIterator[bytes], overwrite: bool) -> dict[str, Any]:
        self.caller.check("change")
        return await backups.restore(self._hub, self.caller, pieces, overwrite)

    async def metrics(self) -> bytes:
        """The server's counters are of all teams, so a team gets only its own gauges."""
        self.caller.check("read")
        hub, team = self._hub, self.caller.team
        if team is not None:
            return Holdings(*await self.workers.run(hub.store.holdings, team), hub.connections[team]).exposition()
        with contextlib.suppress(SparseStreamError):  # the rest matters most when the store is away
            hub.telemetry.sessions.set(await self.workers.run(hub.store.count))
        return hub.telemetry.exposition()

    async def _allow(self, right: Right, session_id: str) -> None:
        self.caller.check(right)
        if self.caller.team is not None:
            await self._hub.find(session_id, self.caller.team)

    async def _make(self, make: Callable[[str], Awaitable[dict[str, Any]]]) -> dict[str, Any]:
        """A session's size is known only once it is made, and others may have come meanwhile."""
        self.caller.check("change")
        hub, team = self._hub, self.caller.team or DEFAULT_TEAM
        async with hub.turns.at("make", team, at_once=_AT_ONCE):
            await self.workers.run(self.caller.check_holdings, hub.store, 1)
            info = await make(team)
            try:
                await self.workers.run(self.caller.check_holdings, hub.store)
            except SparseStreamError:
                await hub.delete(info["id"])
                raise
        return info | {"team": team}
