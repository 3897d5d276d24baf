"""What the API asks of the sessions, wherever they run."""

import asyncio
import contextlib
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from sparsestream._model.errors import SparseStreamError, no_session
from sparsestream._model.limits import Limits
from sparsestream._server.sessions.listing import Trends
from sparsestream._server.sessions.memory import Allotment, Budget
from sparsestream._server.sessions.session import Incoming, Reply, refusal
from sparsestream._server.sessions.stored import StoredSession, read_export
from sparsestream._server.sessions.telemetry import Telemetry
from sparsestream._server.sessions.viewers import WatchOptions
from sparsestream._server.sessions.workers import Workers
from sparsestream._server.store.store import Listed, Store
from sparsestream._wire import codec

T = TypeVar("T")
P = ParamSpec("P")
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
        self.telemetry = Telemetry()
        self.telemetry.memory.set_function(lambda: self.budget.used)
        self._in_hand = 0
        self._draining = False

    async def create(self, body: bytes, encoding: codec.Encoding) -> dict[str, Any]:
        return await self.add(_new_id(), {"body": body, "encoding": encoding})

    async def restore(self, archive: bytes) -> dict[str, Any]:
        """Makes a new session from an exported one."""
        with Allotment(self.budget) as lists:
            return await self.add(_new_id(), await self.workers.run(read_export, archive, self.limits, lists))

    async def page(
        self, after: str, limit: int, among: Sequence[str] | None = None, trends: Trends | None = None
    ) -> dict[str, Any]:
        """`sessions` in order of creation, and the `after` of the `next` page if there is one."""
        listed = await self.workers.run(self.store.page, after, limit + 1, among)
        sessions = await self.describe(listed[:limit], trends or {}, may_be_stale=True)
        return {"sessions": sessions, "next": listed[limit - 1].id if len(listed) > limit else None}

    async def info(self, session_id: str) -> dict[str, Any]:
        for found in await self.describe([await self.find(session_id)], {}, may_be_stale=False):
            return found
        raise no_session(session_id)

    async def find(self, session_id: str) -> Listed:
        for listed in await self.workers.run(self.store.page, "", 1, [session_id]):
            return listed
        raise no_session(session_id)

    async def answer(
        self, session_id: str, batch: Sequence[Incoming], encoding: codec.Encoding, behind: Incoming | None = None
    ) -> list[Reply]:
        """The replies to the first of these messages, and perhaps to more. A refusal ends them.

        A passing fault is a reply too, so that a sender's socket outlasts it. `behind` is the message that waits after
        a lone frame, if that frame may be skipped for it.
        """
        self._in_hand += 1
        try:
            if self._draining:
                raise SparseStreamError("unavailable", "the server is stopping, and did not take this frame")
            replies = await self.step(session_id, batch, encoding, behind)
        except SparseStreamError as error:
            if not error.retry:
                raise
            decoded = await self.workers.run(lambda: list(map(self._decoded, batch)))
            replies = [refusal(error, message, None, encoding) for message in decoded]
        finally:
            self._in_hand -= 1
        asyncio.get_running_loop().call_soon(self.telemetry.count, replies)  # once the sender has its answer
        return replies

    async def drain(self, patience: float) -> None:
        """Takes no more frames, and waits for those in hand."""
        self._draining = True
        deadline = time.monotonic() + patience
        while self._in_hand and time.monotonic() < deadline:
            await asyncio.sleep(0.01)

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
    async def step(
        self, session_id: str, batch: Sequence[Incoming], encoding: codec.Encoding, behind: Incoming | None
    ) -> list[Reply]: ...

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
    def sending(self, session_id: str) -> AbstractAsyncContextManager[Sender]:
        """Be the session's one sender, taking over from any other."""

    @abstractmethod
    def watching(
        self, session_id: str, options: WatchOptions
    ) -> AbstractAsyncContextManager[Callable[[], Awaitable[bytes]]]:
        """Gives a function that waits for the next estimate. It raises when the session ends."""

    def _decoded(self, incoming: Incoming) -> object:
        with contextlib.suppress(SparseStreamError), Allotment(self.budget) as lists:
            return codec.decode(incoming.data, incoming.encoding, limits=self.limits, reserve=lists.grow)
        return None


def _new_id() -> str:
    """Sorts by creation time, so a page's cursor stays good when its session is deleted."""
    return f"{time.time_ns() // 1000:013x}{secrets.token_hex(5)}"
