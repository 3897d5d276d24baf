"""Work that requests cause takes turns, so that a client who asks for much only waits longer itself."""

import asyncio
from collections.abc import Awaitable, Hashable
from typing import TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


class Turns:
    """A caller that is cancelled while it waits leaves the queue."""

    def __init__(self) -> None:
        self._queues: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()

    def at(self, *what: Hashable, at_once: int = 1) -> asyncio.Semaphore:
        return self._queues.setdefault(what, asyncio.Semaphore(at_once))


async def to_its_end(job: Awaitable[T]) -> T:
    """A thread cannot be stopped. So a caller that is cancelled keeps its turn and its memory until the job ends."""
    task = asyncio.ensure_future(job)
    task.add_done_callback(lambda _: task.cancelled() or task.exception())  # nobody may be left to see it
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.wait([task])
        raise
