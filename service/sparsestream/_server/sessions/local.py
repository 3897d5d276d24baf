"""Sessions in this process. They wake from the store when they are needed, and go back to rest when idle."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import Any, Concatenate

from sparsestream._model.errors import SparseStreamError, no_session
from sparsestream._model.limits import MIB, Limits
from sparsestream._server.log import log
from sparsestream._server.sessions import opening
from sparsestream._server.sessions.chores import Chores
from sparsestream._server.sessions.hub import Done, Ending, Hub, P, Sender, T
from sparsestream._server.sessions.listing import Trends, last_known_listing, listing, trend_of, unseal_listing
from sparsestream._server.sessions.live import Live
from sparsestream._server.sessions.memory import COPIES_OF_A_MESSAGE, Budget
from sparsestream._server.sessions.rounds import Answer, Part, answers
from sparsestream._server.sessions.session import Order, Reply, Result
from sparsestream._server.sessions.stored import Moment, StoredSession
from sparsestream._server.sessions.viewers import Viewer, WatchOptions
from sparsestream._server.sessions.warm_up import get_ready
from sparsestream._server.settings import Storage
from sparsestream._server.store.seal import DamagedError
from sparsestream._server.store.store import FencedError, Listed, Store

_STREAMING = 1.0  # seconds between frames
_ROUND_SECONDS = 0.002
Sequel = tuple[Live, Sequence[Result], Moment | None]
"""A session's new estimates for its viewers, and a snapshot that is due."""


class LocalHub(Hub):
    def __init__(
        self, store: Store, limits: Limits, storage: Storage, home: str = "", budget: Budget | None = None
    ) -> None:
        super().__init__(store, limits, budget)
        self.budget.make_room = self._rest_the_idlest
        self._storage = storage
        self._home = home
        self._live: dict[str, Live] = {}
        self._damaged: dict[str, SparseStreamError] = {}
        self._round: deque[tuple[Live, Order, Done]] = deque()
        self._is_in_turn = False
        """Whether this turn of the event loop has had a round. Its other orders then share the next."""
        self._chores = Chores(self.telemetry)
        self.telemetry.awake.set_function(lambda: sum(live.session is not None for live in list(self._live.values())))

    def prepare(self) -> None:
        get_ready()

    async def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._chores.start(self._keep_house())

    async def close(self) -> None:
        self._chores.cancel()
        await self.rest_all()
        await super().close()

    async def rest_all(self) -> None:
        for live in list(self._live.values()):
            await self._rest(live)

    async def add(self, session_id: str, origin: dict[str, Any]) -> dict[str, Any]:
        def create(live: Live) -> dict[str, Any]:
            try:
                live.session = opening.create(self.store, session_id, self._home, origin, self.limits, live.memory)
            except DamagedError as error:
                raise opening.not_an_export(error) from None
            return live.session.describe() | _audience(live)

        info = await self._in_turn(session_id, create)
        log(logging.INFO, "session_created", session=session_id, algorithm=info["algorithm"])
        return info

    async def describe(self, listed: list[Listed], trends: Trends, may_be_stale: bool) -> list[dict[str, Any]]:
        def entry(each: Listed) -> dict[str, Any] | None:
            live = self._live.get(each.id)
            trend = trend_of(each, trends)
            if each.id in self._damaged:
                return last_known_listing(each, trend) | {"damaged": self._damaged[each.id].message} | _audience(live)
            if live is not None and (session := live.session) is not None:
                return listing(session, trend) | _audience(live)
            stored = None if each.claimed else unseal_listing(each, trend)
            return stored and stored | _audience(live)

        entries = await self.workers.run(lambda: [entry(each) for each in listed])
        for k, each in enumerate(listed):
            if entries[k] is None:  # a crash left its entry behind its journal
                try:
                    found = await self.read(each.id, listing, trend_of(each, trends))
                except SparseStreamError as error:
                    if error.retry:
                        raise
                    if error.code != "unreadable":
                        continue
                    found = last_known_listing(each, trend_of(each, trends)) | {"damaged": error.message}
                entries[k] = found | _audience(self._live.get(each.id))
        return [each for each in entries if each is not None]

    def submit(self, order: Order, done: Done) -> None:
        live = self._live.get(order.session_id)
        if self._draining or not (live and self.store.is_quick and live.is_ready_for(order)):
            return super().submit(order, done)
        self._round.append((live, order, done))
        return None if self._is_in_turn else self._run_round()

    async def step(self, order: Order) -> list[Reply]:
        def step(live: Live) -> tuple[list[Reply], Sequel]:
            session = self._woken(live)
            [answer] = answers(self.store, [Part(session, order, *session.drafted(order))])
            return answer.replies, self._sequel(live, answer)

        replies, sequel = await self._in_turn(order.session_id, step)
        self._loop.call_soon(self._follow_up, *sequel)
        return replies

    async def read(
        self, session_id: str, view: Callable[Concatenate[StoredSession, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        session = await self._awake(session_id, to_read=True)
        return await (self.at_length if session.is_large else self.workers.run)(lambda: view(session, *args, **kwargs))

    async def export(self, session_id: str) -> bytes:
        def export(live: Live) -> bytes:
            session = self._readable(live)
            exported = session.export(opening.origin_of(self.store, live.id))
            needed = COPIES_OF_A_MESSAGE * len(exported) + MIB * session.setup.cost
            if len(exported) > self.limits.longest_export or needed > self.budget.total:
                cause = f"the export, of {len(exported) // MIB:,} MiB, is more than this server's limits let it import"
                raise SparseStreamError("limit_exceeded", f"{cause}. Use `sparsestream backup`, which has no limit")
            return exported

        return await self._in_turn(session_id, export)

    async def reset(self, session_id: str) -> None:
        def reset(live: Live) -> None:
            live.session = None
            self._damaged.pop(session_id, None)
            self._woken(live, afresh=True)

        await self._in_turn(session_id, reset)
        log(logging.INFO, "session_reset", session=session_id)

    async def delete(self, session_id: str) -> None:
        """It does not wait for a frame that runs: the store refuses that frame's entry."""
        await self.workers.run(self.store.delete, session_id)
        self._drop(session_id, SparseStreamError("not_found", "the session was deleted"))
        log(logging.INFO, "session_deleted", session=session_id)

    async def forget(self, session_id: str) -> None:
        self._drop(session_id, SparseStreamError("unavailable", "the session was restored from a backup"))

    def _drop(self, session_id: str, reason: SparseStreamError) -> None:
        self._damaged.pop(session_id, None)
        if (live := self._live.pop(session_id, None)) is not None:
            live.session = None
            if not live.busy:  # or else that is done as its call ends
                live.memory.release()
            live.end(reason)

    @contextlib.asynccontextmanager
    async def sending(self, session_id: str) -> AsyncIterator[Sender]:
        with self._using(session_id) as live:
            overflow = (await self._awake(session_id)).setup.spec.overflow
            live.end_sender(SparseStreamError("taken_over", "another sender took over this session"))
            live.sender = ending = Ending()
            try:
                yield Sender(overflow, ending)
            finally:
                if live.sender is ending:
                    live.sender = None

    @contextlib.asynccontextmanager
    async def watching(self, session_id: str, options: WatchOptions) -> AsyncIterator[Callable[[], Awaitable[bytes]]]:
        async def next_estimate() -> bytes:
            return await (await viewer.next()).encoded(options, setup.outputs, self.workers)

        with self._using(session_id) as live:
            setup = (await self._awake(session_id)).setup
            viewer = Viewer(options.newest_only, setup.size)
            live.viewers.add(viewer)
            try:
                yield next_estimate
            finally:
                live.viewers.discard(viewer)

    @contextlib.contextmanager
    def _using(self, session_id: str, counts: bool = True) -> Iterator[Live]:
        live = self._live.get(session_id) or self._live.setdefault(session_id, Live(session_id, self.budget))
        live.users += 1
        try:
            yield live
        finally:
            live.users -= 1
            live.used = time.monotonic() if counts else live.used
            if not live.users and live.session is None and self._live.get(session_id) is live:
                del self._live[session_id]
            elif not live.users and self._live.get(session_id) is not live:  # deleted while it was waking
                live.memory.release()

    async def _in_turn(self, session_id: str, function: Callable[[Live], T], counts: bool = True) -> T:
        """Housekeeping passes `counts=False`, so that it keeps no session from going idle."""
        with self._using(session_id, counts) as live:
            return await live.in_turn(self.workers, function)

    async def _awake(self, session_id: str, to_read: bool = False) -> StoredSession:
        with self._using(session_id) as live:
            session = live.session or await live.in_turn(self.workers, self._readable if to_read else self._woken)
            if self._live.get(session_id) is not live:  # deleted meanwhile
                raise no_session(session_id)
            return session

    def _woken(self, live: Live, afresh: bool = False) -> StoredSession:
        if (session := live.session) is not None:
            return session
        if live.id in self._damaged:
            raise SparseStreamError("unreadable", self._damaged[live.id].message)
        try:
            lease = self.store.claim(live.id, self._home)
            live.session = session = opening.wake(self.store, lease, self.limits, live.memory, afresh)
        except SparseStreamError as error:
            if error.code == "unreadable":
                self._damaged[live.id] = error
                log(logging.ERROR, "session_unreadable", session=live.id, cause=error.message)
            raise
        log(logging.DEBUG, "session_woken", session=live.id)
        return session

    def _readable(self, live: Live) -> StoredSession:
        """Waking writes a claim. If a full disk refuses that, a copy serves this one read."""
        try:
            return self._woken(live)
        except SparseStreamError as error:
            if not error.retry or isinstance(error, FencedError):
                raise
        return opening.copy(self.store, live.id, self.limits, live.memory)

    def _run_round(self) -> None:
        """Takes waiting orders for a moment, so that the first are not kept waiting for the last."""
        held: list[tuple[Live, Done]] = []
        parts: list[Part] = []
        answered: list[tuple[Done, list[Reply] | Exception, Sequel]] = []
        self._is_in_turn = True
        if self.store.is_busy:  # on workers they would only wait for it too, and keep it busy
            self._loop.call_later(_ROUND_SECONDS, self._after_round, answered)
            return
        self._loop.call_soon(self._after_round, answered)
        deadline = time.perf_counter() + _ROUND_SECONDS
        try:
            while self._round and time.perf_counter() < deadline:
                live, order, done = self._round.popleft()
                if session := live.hold():
                    held.append((live, done))
                    parts.append(Part(session, order, *session.drafted(order)))
                else:
                    super().submit(order, done)
            for (live, done), answer in zip(held, answers(self.store, parts), strict=True):
                answered.append((done, answer.replies, self._sequel(live, answer)))
        except Exception as error:  # a fault of our own, after which only the store is to be trusted
            for live, done in held[len(answered) :]:
                live.session = None
                answered.append((done, error, (live, (), None)))
        for live, _ in held:
            live.let_go()
        for done, replies, _ in answered:
            done(replies)

    def _after_round(self, answered: list[tuple[Done, list[Reply] | Exception, Sequel]]) -> None:
        self._is_in_turn = False
        for _, replies, sequel in answered:
            self._follow_up(*sequel)
            self.telemetry.count([] if isinstance(replies, Exception) else replies)
        if self._round:
            self._run_round()

    def _sequel(self, live: Live, answer: Answer) -> Sequel:
        """Call it in turn."""
        if answer.is_stale:
            live.session = None
        return live, answer.results, None if live.session is None else live.session.due(self._storage.snapshot_every)

    def _follow_up(self, live: Live, results: Sequence[Result], moment: Moment | None) -> None:
        """What can wait until the sender has its replies."""
        if live.viewers:
            live.publish(results)
        if moment is not None and live.session is not None:
            self._chores.start(self._save(live, live.session, moment))

    async def _save(self, live: Live, session: StoredSession, moment: Moment) -> None:
        with self._chores.logging_faults("snapshot_failed", session=session.id):
            if live.is_bounded and self.store.is_quick and not self.store.is_busy:  # quicker than passing the GIL
                session.save(moment)
            else:
                await self.workers.run(session.save, moment)

    async def _rest(self, live: Live) -> None:
        with self._chores.logging_faults("snapshot_failed", session=live.id):
            await self._in_turn(live.id, Live.rest, counts=False)

    def _rest_the_idlest(self) -> bool:
        """On whichever thread needs the memory. One that is being sent frames would only wake again."""
        for live in sorted(self._live.copy().values(), key=lambda live: live.used):
            if live.sender is None or time.monotonic() - live.used > _STREAMING:
                with self._chores.logging_faults("snapshot_failed", session=live.id):
                    if not live.rest_if_free():
                        continue
                return True
        return False

    async def _keep_house(self) -> None:
        idle = self._storage.idle_seconds
        retention = self._storage.retention_seconds
        while True:
            await asyncio.sleep(min(idle / 2, retention / 2, 30))
            for live in list(self._live.values()):
                if not live.busy and time.monotonic() - live.used > idle:
                    await self._rest(live)
            with self._chores.logging_faults("expiry_failed"):
                await self._expire(max(time.time() - retention, 0))

    async def _expire(self, before: float) -> None:
        for listed in await self.workers.run(self.store.untouched, self._home, before):
            if listed.id in self._damaged:
                continue
            if listed.claimed or listed.id in self._live:  # only the session knows of its newest frame
                session = await self._in_turn(listed.id, self._woken, counts=False)
                if (newest := session.last_used) >= before:
                    await self.workers.run(session.touch, newest)
                    continue
            await self.delete(listed.id)


def _audience(live: Live | None) -> dict[str, Any]:
    return {"connected": bool(live and live.sender is not None), "viewers": len(live.viewers) if live else 0}
