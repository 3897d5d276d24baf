"""A session that is in use: whose turn it is, who sends to it, and who watches it."""

import asyncio
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from sparsestream._model.errors import SparseStreamError
from sparsestream._server.sessions.hub import Ending
from sparsestream._server.sessions.memory import Allotment, Budget
from sparsestream._server.sessions.session import Result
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

    def at_once(self, function: Callable[..., T], *args: Any) -> T:
        """The same on this thread, for a session that is not `busy`."""
        return self._exclusively(function, args)

    def _exclusively(self, function: Callable[..., T], args: tuple[Any, ...]) -> T:
        with self._running:  # a cancelled caller gives up its turn while its call still runs
            try:
                return function(self, *args)
            finally:
                if self.session is None:
                    self.memory.release()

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

    def publish(self, results: list[Result]) -> None:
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
