"""Those who watch a session. They get what they have time for, and never hold up the sender."""

import asyncio
from collections import deque

from sparsestream._sessions.session import Result

_BACKLOG = 8


class Viewer:
    def __init__(self) -> None:
        self._waiting: deque[Result] = deque(maxlen=_BACKLOG)
        self._ready = asyncio.Event()

    def offer(self, result: Result) -> None:
        self._waiting.append(result)
        self._ready.set()

    async def next(self, newest_only: bool = False) -> Result:
        while not self._waiting:
            self._ready.clear()
            await self._ready.wait()
        while newest_only and len(self._waiting) > 1:
            self._waiting.popleft()
        return self._waiting.popleft()
