"""A session that outlives its process: each frame is journalled before it is answered, and snapshots bound the replay.

Two snapshots are kept, with every frame since the older, so the newer one can be lost without harm.
"""

import contextlib
import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple, Self

from sparsestream._filters.registry import BUILT_IN, filters
from sparsestream._model.errors import SparseStreamError, no_session
from sparsestream._model.estimate import Estimate
from sparsestream._model.frame import Frame
from sparsestream._model.limits import MIB, Limits
from sparsestream._model.spec import SessionSpec
from sparsestream._server.log import log
from sparsestream._server.sessions.history import BYTES, CAPACITY
from sparsestream._server.sessions.listing import seal_listing
from sparsestream._server.sessions.memory import Allotment
from sparsestream._server.sessions.session import Answered, Draft, Order, Session, SessionState
from sparsestream._server.sessions.snapshot import from_snapshot, to_snapshot
from sparsestream._server.sessions.warm_up import warm_up
from sparsestream._server.store.seal import DamagedError, seal, unseal
from sparsestream._server.store.store import Kind, Lease, Store
from sparsestream._tracker import engine
from sparsestream._tracker.setup import Setup, admit, memory_to_set_up, set_up
from sparsestream._wire import codec

_REPLAY = 20  # times as long as writing a snapshot would take, after which one is due
_LEAST_WRITE_MS = 2.0
_MOST_JOURNALLED = 64 * MIB
_LONG_MESSAGE = 2**16  # bytes. Such a message is alone in its order
_DEEPEST_EXPORT = 32  # levels
_NO_TICKET = 2**63 - 1  # no claim gives it, so the store refuses its writes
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

    @classmethod
    def create(
        cls, store: Store, session_id: str, home: str, origin: dict[str, Any], limits: Limits, memory: Allotment
    ) -> Self:
        """`origin` holds the request's `body` and `encoding`. That of an export also has a `snapshot`."""
        limits.check("sessions", "the number of sessions", store.count() + 1)
        admit(spec := _spec_of(origin, memory, limits), limits)
        setup = _set_up(spec, limits, memory)
        created = time.time()
        state, frames = from_snapshot(setup, origin["snapshot"]) if "snapshot" in origin else (SessionState(), 0)
        session = cls(store, store.add(session_id, home, setup.cost), setup, created, memory)
        try:
            limits.check("sessions", "the number of sessions", store.count())  # others may have come meanwhile
            record = {"body": origin["body"], "encoding": origin["encoding"], "created": created}
            store.put(session._lease, Kind.SPEC, 0, seal(record | {"algorithm": setup.filter.name}))
            if state.taken:
                session.state = state
                session.history.restore(frames, [origin["history"]])
                session.save(session.moment())
            session.touch(created)
        except Exception:
            with contextlib.suppress(SparseStreamError):
                store.delete(session_id)
            raise
        return session

    @classmethod
    def wake(
        cls, store: Store, session_id: str, home: str, limits: Limits, memory: Allotment, afresh: bool = False
    ) -> Self:
        """Claims the session, and brings it to where it was. With `afresh`, it forgets every frame instead."""
        return cls._open(store, store.claim(session_id, home), limits, memory, afresh)

    @classmethod
    def copy(cls, store: Store, session_id: str, limits: Limits, memory: Allotment) -> Self:
        """The session as it is stored, only to be read. With no lease, it needs no room on the disk."""
        return cls._open(store, Lease(session_id, _NO_TICKET), limits, memory, afresh=False)

    @classmethod
    def _open(cls, store: Store, lease: Lease, limits: Limits, memory: Allotment, afresh: bool) -> Self:
        origin = _origin(store, lease.id)
        if origin["algorithm"] not in filters():
            advice = "Install the package that offers it, and restart the server"
            raise SparseStreamError("unreadable", f"the algorithm {origin['algorithm']} is not here. {advice}")
        try:
            session = cls(store, lease, _set_up(_spec_of(origin, memory), limits, memory), origin["created"], memory)
            if afresh:
                store.clear(lease)
                session.touch(time.time())
            session._recover()
        except DamagedError as error:
            raise _unreadable(error) from None
        return session

    def export(self) -> bytes:
        moment = self.moment(since=0)
        origin = _origin(self._store, self.id)
        return seal(
            origin | {"snapshot": to_snapshot(self.setup, *moment[:2]), "history": moment.history}, is_long=True
        )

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
            snapshot = seal(to_snapshot(self.setup, moment.state, moment.frames), self.is_large)
            if moment.frames > self._saved_frames:
                store.put(lease, Kind.HISTORY, moment.frames, seal(moment.history))
            store.put(lease, Kind.SNAPSHOT, place, snapshot)
            store.prune(lease, self._saved, place, self._saved_frames - CAPACITY)
            self._saved = place
            self._saved_frames = moment.frames
            self._saved_size = len(snapshot)

    def rest(self) -> None:
        """Leaves nothing to replay, and gives up the lease."""
        self.save(self.moment())
        self.touch(self.history.last_time or 0, release=True)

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
                latency = answer.estimate and answer.estimate.latency_ms
                entries.append(seal((None if is_stored else data, encoding, now, latency)))
                self._count(data, answer.estimate)
        return draft, entries

    def journal(self, entries: list[bytes]) -> None:
        """If it raises, they change nothing."""
        if entries:
            self._store.put_all(self._lease, Kind.FRAME, self.state.taken, entries)

    def _count(self, message: bytes | str, estimate: Estimate | None) -> None:
        self._since += 1
        self._journalled += len(message)
        self._work_ms += 0 if estimate is None else estimate.latency_ms["compute"]

    def _recover(self) -> None:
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
            self._replay(entry)
        newest = max([0, *snapshots, *(place + 1 for place in self._store.places(self.id, Kind.FRAME)[-1:])])
        if self.state.taken < newest:
            raise DamagedError(f"only {self.state.taken} of its {newest} frames can be recovered")

    def _load(self, place: int) -> None:
        data = self._store.get(self.id, Kind.SNAPSHOT, place, place).get(place, b"")
        self.state, frames = from_snapshot(self.setup, unseal(data))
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
        self._count(data, estimate)
        if estimate is not None:
            estimate.latency_ms.update(latency_ms, total=latency_ms["queue"] + latency_ms["compute"])
            self.history.record(estimate, when)
        self.state = self.state.after(seq, frame, progress, estimate)


def _origin(store: Store, session_id: str) -> dict[str, Any]:
    record = store.get(session_id, Kind.SPEC, 0).get(0, b"")
    if not (record or store.page("", 1, [session_id])):  # deleted meanwhile
        raise no_session(session_id)
    try:
        origin: dict[str, Any] = unseal(record)
    except DamagedError as error:
        raise _unreadable(error, "A reset cannot mend its spec, so delete it") from None
    return origin


def _unreadable(error: DamagedError, advice: str = "Reset it, or delete it") -> SparseStreamError:
    return SparseStreamError("unreadable", f"the stored session is damaged: {error}. {advice}")


def _spec_of(origin: dict[str, Any], memory: Allotment, limits: Limits | None = None) -> SessionSpec:
    """What `auto` chose stays chosen, whatever a later release would choose."""
    with Allotment(memory.budget) as lists:
        body = codec.decode(origin["body"], origin["encoding"], "bad_session", limits, lists.grow)
        spec = SessionSpec.parse(body, "bad_session")
    return spec.model_copy(update={"algorithm": origin.get("algorithm", spec.algorithm)})


def _set_up(spec: SessionSpec, limits: Limits, memory: Allotment) -> Setup:
    memory.resize(memory_to_set_up(spec) + BYTES)
    return set_up(spec, limits)


def read_export(archive: bytes, limits: Limits, lists: Allotment) -> dict[str, Any]:
    """The `origin` for `create`."""
    deep = replace(limits, max_nesting=_DEEPEST_EXPORT)
    try:
        origin = unseal(archive, lambda body: codec.decode(body, "msgpack", "bad_session", deep, lists.grow))
    except DamagedError as error:
        raise not_an_export(error) from None
    match origin:
        case {"body": bytes(), "encoding": "json" | "msgpack", "algorithm": str(), "snapshot": {}, "history": {}}:
            return dict(origin)
    raise not_an_export("it holds something else")


def not_an_export(cause: object) -> SparseStreamError:
    return SparseStreamError("bad_session", f"body: expected an exported session, but {cause}")
