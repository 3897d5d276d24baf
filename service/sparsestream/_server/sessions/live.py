"""A session that is in use: whose turn it is, who sends to it, and who watches it."""

import asyncio
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from sparsestream._model.errors import SparseStreamError
from sparsestream._server.sessions.hub import Ending
from sparsestream._server.sessions.memory import Allotment, Budget
from sparsestream._server.sessions.rounds import is_bounded, is_brief
from sparsestream._server.sessions.session import Order, Result
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._server.sessions.viewers import Shown, Viewer
from sparsestream._server.sessions.workers import Workers

T = TypeVar("T")


class Live:
    def __init__(self, session_id: str, budget: Budget) -> None:
        self.id = session_id
        self.memory = Allotment(budget)
        self.session: StoredSession | None = None
        """None while it rests in the store."""
        self.sender: Ending | None = None
        self.viewers: set[Viewer] = set()
        self.is_bounded: bool | None = None
        self.users = 0
        self.used = time.monotonic()
        self._turn = asyncio.Lock()
        self._running = threading.Lock()
        self._waiting = 0

    @property
    def busy(self) -> bool:
        return self._waiting > 0 or self._running.locked()

    async def in_turn(self, workers: Workers, function: Callable[..., T], *args: Any) -> T:
        """Calls `function(self, *args)` on a worker, after every earlier call."""
        self._waiting += 1
        try:
            async with self._turn:
                return await workers.run(self._exclusively, function, args)
        finally:
            self._waiting -= 1

    def is_ready_for(self, order: Order) -> bool:
        """Whether that would be brief enough for the event loop."""
        if (session := self.session) is None:
            return False
        if self.is_bounded is None:
            self.is_bounded = is_bounded(session)
        return self.is_bounded and is_brief(session, order)

    def hold(self) -> StoredSession | None:
        """Takes the turn at once, if the session is awake and free. `let_go` ends it."""
        if self._waiting or not self._running.acquire(blocking=False):
            return None
        self.used = time.monotonic()
        if (session := self.session) is None:
            self._running.release()
        return session

    def let_go(self) -> None:
        if self.session is None:
            self.memory.release()
        self._running.release()

    def _exclusively(self, function: Callable[..., T], args: tuple[Any, ...]) -> T:
        self._running.acquire()  # a cancelled caller gives up its turn while its call still runs
        try:
            return function(self, *args)
        finally:
            self.let_go()

    def rest(self) -> None:
        """Call it in turn."""
        if (session := self.session) is not None:
            try:
                session.rest()
            finally:  # the journal has whatever could not be saved
                self.session = None

    def rest_if_free(self) -> bool:
        """From any thread. Whether it left memory."""
        if self.session is None or self._waiting or not self._running.acquire(blocking=False):
            return False
        try:
            self.rest()
        finally:
            self.memory.release()
            self._running.release()
        return True

    def publish(self, results: Sequence[Result]) -> None:
        for shown in map(Shown, results):
            for viewer in self.viewers:
                viewer.offer(shown)

    def end_sender(self, reason: SparseStreamError) -> None:
        if self.sender is not None and not self.sender.done():
            self.sender.set_result(reason)

    def end(self, reason: SparseStreamError) -> None:
        self.end_sender(reason)
        for viewer in self.viewers:
            viewer.end(reason)
