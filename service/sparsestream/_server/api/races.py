"""Races: the same frames through several algorithms, each in an ordinary session.

The server knows no instrument. Whoever starts it hands over the ones that it may offer.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Generic, Protocol, TypeVar

from pydantic import Field

from sparsestream._model.errors import SparseStreamError, bad_session, brief
from sparsestream._model.schema import Count, Message, Positive
from sparsestream._model.spec import session_body
from sparsestream._server.sessions.chores import Chores
from sparsestream._server.sessions.desk import Desk
from sparsestream._server.sessions.session import Incoming
from sparsestream._wire import codec


class Source(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def signal(self) -> dict[str, Any]: ...
    @property
    def operator(self) -> dict[str, Any]: ...
    @property
    def frames(self) -> Callable[[], Iterator[dict[str, Any]]]: ...
    def options(self, algorithm: str) -> Any: ...


S_co = TypeVar("S_co", bound=Source, covariant=True)


@dataclass(frozen=True)
class Instrument(Generic[S_co]):
    title: str
    about: str
    operator: str
    algorithms: tuple[str, ...]
    """The algorithms that race by default."""
    open: Callable[..., S_co]
    """Makes the stream of frames. It takes an optional `seed`."""


Instruments = Mapping[str, Instrument[Source]]


class RaceSpec(Message):
    stream: str
    algorithms: Annotated[list[str], Field(min_length=1, max_length=8)]
    frames: Annotated[Count, Field(le=100_000)] = 600
    rate: Positive = 20


class Races:
    """Each entrant stores its race's plan, so a race lasts as they do, and is their team's alone.

    It ends with its last frame, when they are all deleted, or when another sender takes one over.
    """

    def __init__(self, instruments: Instruments, chores: Chores) -> None:
        self.instruments = instruments
        self._running = chores

    async def start(self, desk: Desk, race: RaceSpec) -> dict[str, Any]:
        if race.stream not in self.instruments:
            raise bad_session("stream", f"one of {', '.join(self.instruments) or 'none'}", brief(race.stream))
        source = await desk.workers.run(self.instruments[race.stream].open)
        algorithms, entrants = list(dict.fromkeys(race.algorithms)), list[str]()
        plan = {"id": secrets.token_hex(8), "algorithms": algorithms, "frames": race.frames}
        try:
            for algorithm in algorithms:
                body = session_body(source.signal, source.operator, source.options(algorithm) | {"name": source.name})
                made = await desk.create(codec.encode(body, "msgpack"), "msgpack", plan | {"entrant": algorithm})
                entrants.append(made["id"])
            await self._try_out(desk, source, entrants)
        except SparseStreamError:
            for session_id in entrants:
                await desk.delete(session_id)
            raise
        self._running.start(self._run(desk, source, entrants, race))
        return {"id": plan["id"], "sessions": entrants}

    def stop(self) -> None:
        self._running.cancel()

    async def _try_out(self, desk: Desk, source: Source, entrants: list[str]) -> None:
        """Raises if an entrant refuses the first frame. The race sends it again, which changes nothing."""
        data = await desk.workers.run(next, _messages(source))
        for session_id in entrants:
            reply = await desk.answer(session_id, Incoming(data, "msgpack", time.perf_counter()), "msgpack")
            if reply.error is not None:
                algorithm = (await desk.info(session_id))["algorithm"]
                cause = codec.decode(reply.data, "msgpack")["message"]
                raise SparseStreamError(reply.error, f"{algorithm} cannot take this stream: {cause}")

    async def _run(self, desk: Desk, source: Source, entrants: list[str], race: RaceSpec) -> None:
        """Send each frame to the entrants in turn, so that none slows another and distorts its latency."""
        frames = _messages(source)
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(contextlib.suppress(SparseStreamError))  # its starter's token was withdrawn
            endings = {each: (await stack.enter_async_context(desk.sending(each))).ending for each in entrants}
            for _ in range(race.frames):
                desk.caller.check("send")
                due = time.monotonic() + 1 / race.rate
                data = await desk.workers.run(next, frames)
                running = {each: ending for each, ending in endings.items() if not ending.done()}
                if not running or any(each.done() and each.result().code == "taken_over" for each in endings.values()):
                    return
                for session_id in running:
                    with contextlib.suppress(SparseStreamError):  # it was deleted just now
                        await desk.answer(session_id, Incoming(data, "msgpack", time.perf_counter()), "msgpack")
                await asyncio.wait(
                    running.values(), timeout=due - time.monotonic(), return_when=asyncio.FIRST_COMPLETED
                )


def _messages(source: Source) -> Iterator[bytes]:
    return (codec.encode(frame | {"seq": seq}, "msgpack") for seq, frame in enumerate(source.frames()))
