"""Those who watch a session. They get what they have time for, and never hold up the sender."""

import asyncio
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

from sparsestream._model.errors import SparseStreamError
from sparsestream._server.sessions.session import Result
from sparsestream._server.sessions.workers import Workers
from sparsestream._wire import codec
from sparsestream._wire.estimates import to_message
from sparsestream._wire.piecewise import LARGE

_LEAST_BACKLOG = 8
_MOST_BACKLOG = 64  # for a small signal, whose estimates come in bursts
_BACKLOG_NUMBERS = 2**16
_SMALL = 2**11  # entries of an estimate that is encoded sooner than a worker would wake


class WatchOptions(NamedTuple):
    encoding: codec.Encoding
    outputs: frozenset[str] | None
    newest_only: bool

    def encode(self, result: Result, available: Collection[str]) -> bytes:
        asked = set(available if self.outputs is None else self.outputs)
        if asked == {"truth"}:  # on its own it adds to the arrays, and does not narrow them
            asked.update(available)
        message = to_message(result.estimate, asked.intersection(available), result.truth if "truth" in asked else None)
        return (codec.encode_long if result.estimate.x.size > LARGE else codec.encode)(message, self.encoding)


class Shown:
    """An estimate on its way to viewers. Those with the same options share one encoding of it."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._encodings: dict[tuple[object, ...], asyncio.Future[bytes]] = {}

    async def encoded(self, options: WatchOptions, available: Collection[str], workers: Workers) -> bytes:
        if (encoding := self._encodings.get(key := (options.encoding, options.outputs))) is None:
            if self._result.estimate.x.size <= _SMALL:
                encoding = asyncio.Future[bytes]()
                encoding.set_result(options.encode(self._result, available))
            else:
                encoding = asyncio.create_task(workers.run(options.encode, self._result, available))
            self._encodings[key] = encoding
        return await asyncio.shield(encoding)


class Viewer:
    def __init__(self, newest_only: bool, signal_size: int) -> None:
        backlog = min(max(_BACKLOG_NUMBERS // signal_size, _LEAST_BACKLOG), _MOST_BACKLOG)
        self._waiting: deque[Shown] = deque(maxlen=1 if newest_only else backlog)
        self._ready = asyncio.Event()
        self._end: SparseStreamError | None = None

    def offer(self, shown: Shown) -> None:
        self._waiting.append(shown)
        self._ready.set()

    def end(self, reason: SparseStreamError) -> None:
        self._end = reason
        self._ready.set()

    async def next(self) -> Shown:
        while not self._waiting:
            if self._end is not None:
                raise self._end
            self._ready.clear()
            await self._ready.wait()
        return self._waiting.popleft()
