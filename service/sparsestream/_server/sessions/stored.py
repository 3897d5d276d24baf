"""A session that outlives its process: each frame is journalled before it is answered, and snapshots bound the replay.

Two snapshots are kept, with every frame since the older, so the newer one can be lost without harm.
"""

import contextlib
import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from sparsestream._filters.registry import BUILT_IN
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.estimate import Estimate
from sparsestream._model.frame import Frame
from sparsestream._model.limits import MIB
from sparsestream._server.log import log
from sparsestream._server.sessions import kept
from sparsestream._server.sessions.history import CAPACITY
from sparsestream._server.sessions.listing import seal_listing, stored_refusals
from sparsestream._server.sessions.memory import Allotment
from sparsestream._server.sessions.session import Answered, Draft, Order, Session, SessionState
from sparsestream._server.sessions.snapshot import from_snapshot, to_snapshot
from sparsestream._server.sessions.warm_up import warm_up
from sparsestream._server.store.seal import DamagedError, seal, unseal
from sparsestream._server.store.store import Kind, Lease, Store
from sparsestream._tracker import engine
from sparsestream._tracker.setup import Setup
from sparsestream._wire import codec

_REPLAY = 20  # times as long as writing a snapshot would take, after which one is due
_LEAST_WRITE_MS = 2.0
_MOST_JOURNALLED = 64 * MIB
_LONG_MESSAGE = 2**16  # bytes. Such a message is alone in its order
_WRITERS = ThreadPoolExecutor(thread_name_prefix="sparsestream-writer")


class Moment(NamedTuple):
    """What a snapshot is made from, taken between frames so that it can be written while they go on."""

    state: SessionState
    frames: int
    history: dict[str, Any]


class StoredSession(Session):
    def __init__(self, store: Store, lease: Lease, setup: Setup, created: float, memory: Allotment) -> None:
        super().__init__(lease.id, setup, created, memory)
        for algorithm in filter(None, (setup.filter, setup.pilot)):
            if algorithm.name in BUILT_IN:
                warm_up(algorithm.name, setup.problem.dtype.kind == "c")
        self._store = store
        self._lease = lease
        self._saving = threading.Lock()
        self._saved = 0
        self._saved_frames = 0
        self._saved_size = 0
        self._since = 0
        self._work_ms = 0.0
        self._journalled = 0
        self._first_kept = 0

    def export(self, origin: dict[str, Any]) -> bytes:
        moment = self.moment(since=0)
        snapshot, records = self._to_snapshot(moment.state, moment.frames), self._kept_estimates().sealed()
        return seal(origin | {"snapshot": snapshot, "history": moment.history, "kept": records}, is_long=True)

    def restore(self, export: dict[str, Any]) -> None:
        """Into a session that has just been made."""
        self.state, frames = self._from_snapshot(export["snapshot"])
        if self.state.taken:
            self.history.restore(frames, [export["history"]])
            if len(records := export.get("kept", [])) > frames or not all(type(each) is bytes for each in records):
                raise DamagedError("its kept estimates do not fit")
            kept.put(self._store, self._lease, frames - len(records), records)
            self._first_kept = frames - len(records)
            self.save(self.moment())

    def estimates(self, query: kept.Query) -> dict[str, Any]:
        if not self.keep:
            raise SparseStreamError("not_found", "estimates: expected a session that was made with keep, got none kept")
        return self._kept_estimates().page(query, self.bytes_to_keep)

    @property
    def bytes_to_keep(self) -> int:
        """For one estimate."""
        return bytes_to_keep(self.setup)

    @property
    def keep(self) -> int:
        """As far as the limit allows."""
        return min(self.setup.spec.keep, self.setup.limits.max_kept_mib * MIB // self.bytes_to_keep)

    def due(self, every: int) -> Moment | None:
        """Call it between frames, and `save` what it gives."""
        slow = self._work_ms > _REPLAY * (_LEAST_WRITE_MS + self._store.ms_per_byte * self._saved_size)
        if not (slow or self._since >= every or self._journalled > _MOST_JOURNALLED) or self._saving.locked():
            return None
        self._since = 0
        self._work_ms = 0.0
        self._journalled = 0
        return self.moment()

    def moment(self, since: int | None = None) -> Moment:
        history = self.history.since(self._saved_frames if since is None else since)
        return Moment(self.state, self.history.frames, history)

    def save(self, moment: Moment) -> None:
        store = self._store
        lease = self._lease
        place = moment.state.taken
        with self._saving:
            if place <= self._saved:
                return
            snapshot = seal(self._to_snapshot(moment.state, moment.frames), self.is_large)
            if moment.frames > self._saved_frames:
                store.put(lease, Kind.HISTORY, moment.frames, seal(moment.history))
            store.put(lease, Kind.SNAPSHOT, place, snapshot)
            store.prune(lease, self._saved, place, self._saved_frames - CAPACITY)
            if self.setup.spec.keep and (first := moment.frames - self.keep) > self._first_kept:
                self._first_kept = first
                store.forget(lease, Kind.KEPT, first)
            self._saved = place
            self._saved_frames = moment.frames
            self._saved_size = len(snapshot)

    def rest(self) -> None:
        """Leaves nothing to replay, and gives up the lease."""
        self.save(self.moment())
        self.touch(self.last_used, release=True)

    def touch(self, when: float, release: bool = False) -> None:
        """Writes its entry in lists, and that it was in use at that time."""
        self._store.describe(self._lease, seal_listing(self), when, release)

    def drafted(self, order: Order) -> tuple[Draft, list[bytes]]:
        """With the journal's entry for each new frame. A long message is stored while it is filtered."""
        data, storing = order.batch[0].data, None
        if len(data) > _LONG_MESSAGE:
            place = self.state.taken
            storing = _WRITERS.submit(lambda: self._store.put(self._lease, Kind.MESSAGE, place, seal(data)))
        try:
            draft = self.consider(order)
        finally:
            is_stored = storing is not None and storing.exception() is None
        now, entries = time.time(), []
        for (data, encoding, _), answer, frame in draft.considered:
            if frame is not None and isinstance(answer, Answered):
                latency = None if answer.estimate is None else answer.estimate.latency_ms
                entries.append(seal((None if is_stored else data, encoding, now, latency)))
                self._count(data, latency["compute"] if latency else 0)
        return draft, entries

    def journal(self, draft: Draft, entries: list[bytes]) -> None:
        """If it raises, they change nothing."""
        if self.setup.spec.keep:
            records = [kept.record(*each) for each in self._to_keep(draft)]
            kept.put(self._store, self._lease, self.history.frames, records)
            self._journalled += sum(map(len, records))
        if entries:
            self._store.put_all(self._lease, Kind.FRAME, self.state.taken, entries)

    def _count(self, message: bytes | str, compute_ms: float) -> None:
        self._since += 1
        self._journalled += len(message)
        self._work_ms += compute_ms

    def _to_keep(self, draft: Draft) -> list[tuple[Estimate, float | None]]:
        """The draft's new estimates, with their times."""
        new = ((each.answer, each.taken) for each in draft.considered if each.taken is not None)
        return [(a.estimate, frame.time) for a, frame in new if isinstance(a, Answered) and a.estimate is not None]

    def _kept_estimates(self) -> kept.Kept:
        count = self.history.frames
        return kept.Kept(self._store, self.id, range(max(count - self.keep, self._first_kept), count))

    def _to_snapshot(self, state: SessionState, frames: int) -> dict[str, Any]:
        return to_snapshot(self.setup, state, frames)

    def _from_snapshot(self, snapshot: Any) -> tuple[SessionState, int]:
        return from_snapshot(self.setup, snapshot)

    def recover(self) -> None:
        """Brings it to where the store says that it was."""
        for listed in self._store.page("", 1, [self.id]):
            self.history.refusals = stored_refusals(listed)
        if self.setup.spec.keep:
            self._first_kept = min(self._store.places(self.id, Kind.KEPT)[:1], default=0)
        snapshots = self._store.places(self.id, Kind.SNAPSHOT)
        for place in reversed(snapshots):
            try:
                self._load(place)
                break
            except DamagedError as error:
                log(logging.WARNING, "snapshot_damaged", session=self.id, place=place, cause=str(error))
        for place, entry in self._store.get(self.id, Kind.FRAME, self.state.taken).items():
            if place != self.state.taken:
                break
            try:
                self._replay(entry)
            except (LookupError, TypeError, ValueError) as error:
                raise DamagedError(f"its journal holds something else than a frame ({error})") from None
        newest = max([0, *snapshots, *(place + 1 for place in self._store.places(self.id, Kind.FRAME)[-1:])])
        if self.state.taken < newest:
            raise DamagedError(f"only {self.state.taken} of its {newest} frames can be recovered")

    def _load(self, place: int) -> None:
        data = self._store.get(self.id, Kind.SNAPSHOT, place, place).get(place, b"")
        self.state, frames = self._from_snapshot(unseal(data))
        self._saved = place
        self._saved_frames = frames
        self._saved_size = len(data)
        stretches = []
        for record in self._store.get(self.id, Kind.HISTORY, 0, frames).values():
            with contextlib.suppress(DamagedError):  # a hole in the charts is no reason to stop
                stretches.append(unseal(record))
        self.history.restore(frames, stretches)

    def _replay(self, entry: bytes) -> None:
        data, encoding, when, latency_ms = unseal(entry)
        if data is None:
            place = self.state.taken
            data = unseal(self._store.get(self.id, Kind.MESSAGE, place, place).get(place, b""))
        progress = self.state.progress
        estimate = None
        try:
            frame = Frame.parse(codec.decode(data, encoding), "bad_frame")
            seq = self.state.seq_of(frame)
            if latency_ms:  # or it was skipped
                progress, estimate = engine.advance(self.setup, progress, frame, seq)
        except SparseStreamError as error:
            raise DamagedError(f"a journalled frame is now refused ({error})") from None
        self._count(data, latency_ms["compute"] if latency_ms else 0)
        if estimate is not None:
            estimate.latency_ms.update(latency_ms, total=latency_ms["queue"] + latency_ms["compute"])
            self.history.record(estimate, when)
            self.history.warnings.add_warnings(estimate, when)
        self.state = self.state.after(seq, frame, progress, estimate)


def bytes_to_keep(setup: Setup) -> int:
    return kept.OVERHEAD + setup.size * (setup.problem.dtype.itemsize + 8 * ("std" in setup.outputs))
