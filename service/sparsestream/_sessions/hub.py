"""The live sessions of one server, as the event loop sees them."""

import asyncio
import contextlib
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from sparsestream._protocol import codec
from sparsestream._protocol.errors import SparseStreamError, brief
from sparsestream._protocol.limits import Limits
from sparsestream._protocol.spec import SessionSpec
from sparsestream._sessions.session import Incoming, Reply, Session
from sparsestream._sessions.setup import set_up
from sparsestream._sessions.telemetry import Telemetry
from sparsestream._sessions.viewers import Viewer
from sparsestream._sessions.workers import Workers

T = TypeVar("T")
Dismissal = asyncio.Future[SparseStreamError]
"""Resolves with the reason when a connection must end."""


class LiveSession:
    """Runs a session's calls on worker threads, one at a time and in order, and tells its viewers."""

    def __init__(self, session: Session, workers: Workers, telemetry: Telemetry) -> None:
        self.session = session
        self._workers, self._telemetry = workers, telemetry
        self._turn, self._running = asyncio.Lock(), threading.Lock()
        self._sender: Dismissal | None = None
        self._viewers: dict[Viewer, Dismissal] = {}
        self._end: SparseStreamError | None = None

    async def answer(self, incoming: Incoming, encoding: codec.Encoding, skip: bool = False) -> Reply:
        reply = await self.call(self.session.answer, incoming, encoding, skip)
        asyncio.get_running_loop().call_soon(self._publish, reply)  # once the sender has its answer
        return reply

    def _publish(self, reply: Reply) -> None:
        self._telemetry.count(self.session.setup.filter.name, reply)
        if reply.result is not None:
            for viewer in self._viewers:
                viewer.offer(reply.result)

    async def call(self, function: Callable[..., T], *args: Any) -> T:
        """Run `function` in the session's turn."""
        async with self._turn:
            return await self._workers.run(self._exclusively, function, args)

    def _exclusively(self, function: Callable[..., T], args: tuple[Any, ...]) -> T:
        with self._running:  # a cancelled caller gives up its turn while its call still runs
            return function(*args)

    def describe(self) -> dict[str, Any]:
        return self.session.describe() | {
            "connected": self._sender is not None,
            "viewers": len(self._viewers),
        }

    @contextlib.contextmanager
    def sending(self) -> Iterator[Dismissal]:
        """Be the session's one sender, taking over from any other."""
        _dismiss(self._sender, SparseStreamError("taken_over", "another sender took over this session"))
        self._sender = dismissal = self._new_dismissal()
        try:
            yield dismissal
        finally:
            if self._sender is dismissal:
                self._sender = None

    @contextlib.contextmanager
    def watching(self) -> Iterator[tuple[Viewer, Dismissal]]:
        viewer = Viewer()
        self._viewers[viewer] = self._new_dismissal()
        try:
            yield viewer, self._viewers[viewer]
        finally:
            del self._viewers[viewer]

    def end(self, reason: SparseStreamError) -> None:
        self._end = reason
        for dismissal in self._sender, *self._viewers.values():
            _dismiss(dismissal, reason)

    def _new_dismissal(self) -> Dismissal:
        dismissal = Dismissal()
        if self._end is not None:
            dismissal.set_result(self._end)
        return dismissal


def _dismiss(dismissal: Dismissal | None, reason: SparseStreamError) -> None:
    if dismissal is not None and not dismissal.done():
        dismissal.set_result(reason)


class Hub:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.workers = Workers()
        self._sessions: dict[str, LiveSession] = {}
        self.telemetry = Telemetry(self._sessions.__len__)

    async def create(self, body: bytes, encoding: codec.Encoding) -> LiveSession:
        def prepare() -> Session:
            spec = SessionSpec.parse(codec.decode(body, encoding, "bad_session"), "bad_session")
            return Session(_new_id(), set_up(spec, self.limits))

        session = await self.workers.run(prepare)
        self._sessions[session.id] = live = LiveSession(session, self.workers, self.telemetry)
        return live

    def get(self, session_id: str) -> LiveSession:
        if session_id not in self._sessions:
            raise SparseStreamError("not_found", f"id: expected an existing session, got {brief(session_id)}")
        return self._sessions[session_id]

    def page(self, after: str, limit: int, among: list[str] | None = None) -> tuple[list[LiveSession], str | None]:
        """Sessions in order of creation, and the `after` of the next page, if there is one."""
        ids = sorted(session_id for session_id in self._sessions if session_id > after)
        ids = ids if among is None else [session_id for session_id in ids if session_id in among]
        return [self._sessions[session_id] for session_id in ids[:limit]], ids[limit - 1] if len(ids) > limit else None

    def delete(self, session_id: str) -> None:
        self.get(session_id).end(SparseStreamError("not_found", "the session was deleted"))
        del self._sessions[session_id]


def _new_id() -> str:
    """Sorts by creation time, so a page's cursor stays good when its session is deleted."""
    return f"{time.time_ns() // 1000:013x}{secrets.token_hex(5)}"
