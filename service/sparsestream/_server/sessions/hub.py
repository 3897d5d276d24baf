"""The sessions, wherever they run. Callers reach them through a `Desk`."""

import asyncio
import contextlib
import secrets
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from sparsestream._model.errors import SparseStreamError, no_session
from sparsestream._model.limits import Limits
from sparsestream._server.sessions.listing import Trends
from sparsestream._server.sessions.memory import Allotment, Budget
from sparsestream._server.sessions.opening import read_export
from sparsestream._server.sessions.session import Incoming, Order, Reply, refusal, seq_in
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._server.sessions.telemetry import Telemetry
from sparsestream._server.sessions.turns import Turns, to_its_end
from sparsestream._server.sessions.viewers import WatchOptions
from sparsestream._server.sessions.workers import Workers
from sparsestream._server.store.store import Listed, Store
from sparsestream._wire import codec

_LONG_JOBS = 2
T = TypeVar("T")
P = ParamSpec("P")
Done = Callable[[list[Reply] | Exception], None]
Ending = asyncio.Future[SparseStreamError]
"""Resolves with the reason when a connection must end."""


class Sender(NamedTuple):
    overflow: str
    ending: Ending


class Hub(ABC):
    """Used from one event loop. A session that does not exist raises `not_found`."""

    def __init__(self, store: Store, limits: Limits, budget: Budget | None = None) -> None:
        self.store = store
        self.limits = limits
        self.budget = budget or Budget(limits)
        self.workers = Workers()
        self.turns = Turns()
        self.connections: Counter[str | None] = Counter()
        """By team."""
        self.telemetry = Telemetry()
        self.telemetry.connections.set_function(self.connections.total)
        self.telemetry.memory.set_function(lambda: self.budget.used)
        self._in_hand: set[asyncio.Task[None]] = set()
        self._draining = False

    async def create(self, body: bytes, encoding: codec.Encoding, team: str, race: object = None) -> dict[str, Any]:
        return await self.add(_new_id(), {"body": body, "encoding": encoding, "team": team, "race": race})

    async def import_session(self, exported: bytes, team: str) -> dict[str, Any]:
        with Allotment(self.budget) as lists:
            origin = await self.workers.run(read_export, exported, self.limits, lists)
            return await self.add(_new_id(), origin | {"team": team, "race": None})

    async def page(
        self, after: str, limit: int, among: Sequence[str] | None, trends: Trends | None, team: str | None
    ) -> dict[str, Any]:
        """`sessions` in order of creation, and the `after` of the `next` page if there is one."""
        listed = await self.workers.run(self.store.page, after, limit + 1, among, team)
        teams = {each.id: each.team for each in listed}
        described = await self.describe(listed[:limit], trends or {}, may_be_stale=True)
        sessions = [each | {"team": teams[each["id"]]} for each in described]
        return {"sessions": sessions, "next": listed[limit - 1].id if len(listed) > limit else None}

    async def info(self, session_id: str, team: str | None = None) -> dict[str, Any]:
        listed = await self.find(session_id, team)
        for found in await self.describe([listed], {}, may_be_stale=False):
            return found | {"team": listed.team}
        raise no_session(session_id)

    async def find(self, session_id: str, team: str | None) -> Listed:
        """Among one team's sessions, or among all."""
        for listed in await self.workers.run(self.store.page, "", 1, [session_id], team):
            return listed
        raise no_session(session_id)

    async def at_length(self, function: Callable[..., T], *args: Any) -> T:
        """For a reader's long job. Few run at once, so that frames still get the processor and the GIL."""
        async with self.turns.at("long", at_once=_LONG_JOBS):
            return await to_its_end(self.workers.run(function, *args))

    async def answer(self, session_id: str, incoming: Incoming, encoding: codec.Encoding) -> Reply:
        """`submit`, for one message."""

        def done(replies: list[Reply] | Exception) -> None:
            if not future.cancelled():
                future.set_result(replies)

        future: asyncio.Future[list[Reply] | Exception] = asyncio.get_running_loop().create_future()
        self.submit(Order(session_id, [incoming], encoding), done)
        if isinstance(replies := await future, Exception):
            raise replies
        return replies[0]

    def submit(self, order: Order, done: Done) -> None:
        """Calls `done`, now or later, with the replies to the first message, and perhaps to more. A refusal ends them.

        A passing fault is a reply too, so that a sender's socket outlasts it. Any other is given in their place.
        """
        self._in_hand.add(task := asyncio.create_task(self._answer(order, done, self._draining)))
        task.add_done_callback(self._in_hand.discard)

    async def drain(self, patience: float) -> None:
        """Takes no more frames, and waits for those in hand."""
        self._draining = True
        if self._in_hand:
            await asyncio.wait(self._in_hand, timeout=patience)

    async def open(self) -> None:  # noqa: B027
        """Called on the event loop, before anything else."""

    async def close(self) -> None:
        await self.workers.run(self.store.close)
        self.workers.close()

    @abstractmethod
    def prepare(self) -> None:
        """Blocks until a frame would run at full speed."""

    @abstractmethod
    async def add(self, session_id: str, origin: dict[str, Any]) -> dict[str, Any]: ...

    @abstractmethod
    async def describe(self, listed: list[Listed], trends: Trends, may_be_stale: bool) -> list[dict[str, Any]]:
        """With `may_be_stale`, a session that does not answer is described as it was last stored."""

    @abstractmethod
    async def step(self, order: Order) -> list[Reply]:
        """Off the event loop, in the session's turn."""

    @abstractmethod
    async def read(
        self, session_id: str, view: Callable[Concatenate[StoredSession, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Calls `view` where the session is, with no wait for a frame that runs."""

    @abstractmethod
    async def export(self, session_id: str) -> bytes: ...

    @abstractmethod
    async def reset(self, session_id: str) -> None: ...

    @abstractmethod
    async def delete(self, session_id: str) -> None: ...

    @abstractmethod
    async def forget(self, session_id: str) -> None:
        """Drops what is in memory of a session that has been replaced in the store."""

    @abstractmethod
    def sending(self, session_id: str) -> AbstractAsyncContextManager[Sender]:
        """Be the session's one sender, taking over from any other."""

    @abstractmethod
    def watching(
        self, session_id: str, options: WatchOptions
    ) -> AbstractAsyncContextManager[Callable[[], Awaitable[bytes]]]:
        """Gives a function that waits for the next estimate. It raises when the session ends."""

    async def _answer(self, order: Order, done: Done, is_too_late: bool) -> None:
        try:
            if is_too_late:
                raise SparseStreamError("unavailable", "the server is stopping, and did not take this frame")
            replies = await self.step(order)
        except Exception as error:
            if not (isinstance(error, SparseStreamError) and error.retry):
                return done(error)
            seqs = await self.workers.run(lambda: list(map(self._seq_in, order.batch)))
            replies = [refusal(error, seq, None, order.encoding) for seq in seqs]
        done(replies)
        return self.telemetry.count(replies)

    def _seq_in(self, incoming: Incoming) -> int | None:
        with contextlib.suppress(SparseStreamError), Allotment(self.budget) as lists:
            return seq_in(codec.decode(incoming.data, incoming.encoding, limits=self.limits, reserve=lists.grow))
        return None


def _new_id() -> str:
    """Sorts by creation time, so a page's cursor stays good when its session is deleted."""
    return f"{time.time_ns() // 1000:013x}{secrets.token_hex(5)}"
