"""The store's two tables, in the SQL that SQLite and PostgreSQL share.

Outside a `transaction`, each statement is its own. They come in such an order that a crash between any two loses
nothing.
"""

import contextlib
import itertools
import secrets
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

from sparsestream._model.errors import SparseStreamError, no_session
from sparsestream._model.limits import MIB
from sparsestream._server.store.seal import VERSION, check_version

DEFAULT_TEAM = "default"
"""It owns what no team's token made."""
_ABANDONED = 3600  # seconds with no write, after which a session that is still being made is given up
_PART = MIB  # a long record goes in parts, so that other sessions can write between them
_OR_REPLACE = "ON CONFLICT (session, kind, place, part) DO UPDATE SET parts = excluded.parts, data = excluded.data"
_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS meta (name TEXT PRIMARY KEY, value BIGINT NOT NULL)",
    """CREATE TABLE IF NOT EXISTS sessions (
        id TEXT PRIMARY KEY, home TEXT NOT NULL, cost DOUBLE PRECISION NOT NULL, generation BIGINT NOT NULL,
        ticket BIGINT NOT NULL, touched DOUBLE PRECISION NOT NULL, about BYTEA)""",
    """CREATE TABLE IF NOT EXISTS records (
        session TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE, kind INTEGER NOT NULL, place BIGINT NOT NULL,
        part INTEGER NOT NULL, parts INTEGER NOT NULL, data BYTEA NOT NULL,
        PRIMARY KEY (session, kind, place, part))""",
    f"INSERT INTO meta VALUES ('format', {VERSION}), ('generation', 0) ON CONFLICT DO NOTHING",
)
_TEAMS = f"ALTER TABLE sessions ADD team TEXT NOT NULL DEFAULT '{DEFAULT_TEAM}'"  # from format 3


class Kind(IntEnum):
    SPEC = 0
    FRAME = 1
    SNAPSHOT = 2
    HISTORY = 3
    MESSAGE = 4
    """A long frame's own bytes, which count only once a FRAME at the same place refers to them."""
    KEPT = 5
    """An estimate, at the number of those before it. It too is written before its FRAME."""


class Lease(NamedTuple):
    """The right to write a session. The next claim ends it."""

    id: str
    ticket: int


class Listed(NamedTuple):
    id: str
    home: str
    """Which of a cluster's hosts runs it."""
    claimed: bool
    """Whether a lease is held on it. If so, `about` may be out of date."""
    about: bytes
    team: str
    cost: float


class RecordPart(NamedTuple):
    """A row of the table of records, without its session."""

    kind: int
    place: int
    part: int
    parts: int
    data: bytes


class FencedError(SparseStreamError):
    def __init__(self, code: Any = "unavailable", message: str = "the session has passed to another owner") -> None:
        super().__init__(code, message)


class Store(ABC):
    """Thread-safe. A fault of the disk or the database raises `unavailable`."""

    is_quick = False
    """Whether a small write waits for no disk or network."""
    ms_per_byte: ClassVar[float] = 3e-6
    """Roughly, of a long write."""
    _lock_row: ClassVar[str] = ""
    """SQL that locks the session's row, so that a claim waits for a write that has already checked its lease."""

    def __init__(self) -> None:
        self._generation = 0
        self._generation_lock = threading.Lock()

    @property
    def is_busy(self) -> bool:
        """Whether another thread's call would hold up a write."""
        return False

    def check(self) -> None:  # noqa: B027
        """Raises if it has a fault that will not pass by itself. It does not wait."""

    @abstractmethod
    def transaction(self) -> contextlib.AbstractContextManager[None]:
        """Makes this thread's writes one. If it fails, they may be made again."""

    @abstractmethod
    def _stream(self, sql: str, *values: Any) -> Generator[Any, None, None]:
        """The rows one by one, as they were at one moment. It holds up no write."""

    @abstractmethod
    def _columns(self, table: str) -> list[str]:
        """None if there is no such table."""

    def _select_long(self, sql: str, *values: Any) -> list[Any]:
        """Overridden where a long read would hold up the writes."""
        return self._select(sql, *values)

    @abstractmethod
    def _select(self, sql: str, *values: Any) -> list[Any]: ...

    @abstractmethod
    def _change(self, sql: str, *values: Any) -> int:
        """Run a statement, and return the number of rows that it changed."""

    @abstractmethod
    def close(self) -> None: ...

    def prepare(self) -> None:
        """Makes or upgrades the tables, and refuses those of a later release. If they are ready, it only reads."""
        stored = self._select("SELECT value FROM meta WHERE name = 'format'") if self._columns("meta") else []
        for (version,) in stored:
            check_version(version, "the store")
        if stored != [(VERSION,)] or "team" not in self._columns("sessions"):
            with self.transaction():
                for statement in _SCHEMA:
                    self._change(statement)
                if "team" not in self._columns("sessions"):
                    self._change(_TEAMS)
                self._change("UPDATE meta SET value = ? WHERE name = 'format'", VERSION)

    def add(self, session_id: str, home: str, cost: float, team: str = DEFAULT_TEAM) -> Lease:
        """Create a session. It is not listed until the first call of `describe`, or of `rename`."""
        lease = _new_lease(session_id)
        values = session_id, home, cost, self._own_generation(), lease.ticket, time.time(), team
        self._change("INSERT INTO sessions VALUES (?, ?, ?, ?, ?, ?, NULL, ?)", *values)
        return lease

    def rename(self, lease: Lease, session_id: str, cost: float, about: bytes, replaced: Listed | None) -> None:
        """List an unlisted session under another id, at rest. In the same moment, the one that it replaces is gone."""
        sql = """INSERT INTO sessions SELECT ?, ?, ?, 0, 0, ?, ?, team FROM sessions WHERE id = ? AND ticket = ?
            ON CONFLICT DO NOTHING"""
        home, team = (replaced.home, replaced.team) if replaced else ("", "")
        with self.transaction():
            self._change("DELETE FROM sessions WHERE id = ? AND (team = ? OR about IS NULL)", session_id, team)
            if not self._change(sql, session_id, home, cost, time.time(), about, *lease):
                raise SparseStreamError("unavailable", "another session took its id meanwhile. Try again")
            self._change("UPDATE records SET session = ? WHERE session = ?", session_id, lease.id)
            self._change("DELETE FROM sessions WHERE id = ?", lease.id)

    def claim(self, session_id: str, home: str) -> Lease:
        """Fences off every earlier lease. It fails if the session has moved, or a younger store has claimed it.

        A `home` of "" is a server with no cluster, which may take any session.
        """
        lease = _new_lease(session_id)
        generation = self._own_generation()
        sql = """UPDATE sessions SET ticket = ?, generation = ?, home = ?
            WHERE id = ? AND generation <= ? AND ? IN (home, '') AND about IS NOT NULL"""
        if not (_is_id(session_id) and self._change(sql, lease.ticket, generation, home, session_id, generation, home)):
            raise self._lost(session_id)
        return lease

    def move(self, session_id: str, old_home: str, new_home: str) -> bool:
        """Give a session to another host, fencing off the old one. False if another server has moved it first."""
        sql = "UPDATE sessions SET home = ?, generation = 0, ticket = -abs(ticket) WHERE id = ? AND home = ?"
        return bool(self._change(sql, new_home, session_id, old_home))

    def describe(self, lease: Lease, about: bytes | None, touched: float, release: bool) -> None:
        """Store the session's summary, and with `release` give up the lease. The time `touched` never decreases."""
        sql = """UPDATE sessions SET about = ?, touched = CASE WHEN touched > ? THEN touched ELSE ? END, ticket = ?
            WHERE id = ? AND ticket = ?"""
        if not self._change(sql, about, touched, touched, 0 if release else lease.ticket, *lease):
            raise self._lost(lease.id)

    def put(self, lease: Lease, kind: Kind, place: int, data: bytes) -> None:
        parts = -(-len(data) // _PART)
        if parts > 1:  # a record exists once its part 0 does
            self._erase(lease, "kind = ? AND place = ?", int(kind), place)
        for part in reversed(range(parts)):
            self.put_part(lease, int(kind), place, part, parts, data[part * _PART : (part + 1) * _PART])

    def put_part(self, lease: Lease, kind: int, place: int, part: int, parts: int, data: bytes) -> None:
        self._make_room(len(data))
        sql = f"""INSERT INTO records
            SELECT id, ?, ?, ?, ?, ? FROM sessions WHERE id = ? AND ticket = ? {self._lock_row} {_OR_REPLACE}"""
        if not self._change(sql, kind, place, part, parts, data, *lease):
            raise self._lost(lease.id)

    def put_all(self, lease: Lease, kind: Kind, first: int, records: Sequence[bytes]) -> None:
        """Records at consecutive places, all or none. If there are several, they must be short."""
        if len(records) == 1:
            return self.put(lease, kind, first, records[0])
        self._make_room(sum(map(len, records)))
        sql = f"""INSERT INTO records SELECT held.id, ?, batch.column1, 0, 1, batch.column2
            FROM (SELECT id FROM sessions WHERE id = ? AND ticket = ? {self._lock_row}) AS held,
                (VALUES {", ".join(["(?, ?)"] * len(records))}) AS batch
            WHERE true {_OR_REPLACE}"""
        if not self._change(sql, int(kind), *lease, *itertools.chain.from_iterable(enumerate(records, first))):
            raise self._lost(lease.id)
        return None

    def places(self, session_id: str, kind: Kind) -> list[int]:
        sql = "SELECT place FROM records WHERE session = ? AND kind = ? AND part = 0 ORDER BY place"
        return [place for (place,) in self._select(sql, session_id, int(kind))]

    def get(self, session_id: str, kind: Kind, first: int, last: int = 2**62) -> dict[int, bytes]:
        """The records from place `first` to `last`, in order."""
        sql = """SELECT place, part, parts, data FROM records
            WHERE session = ? AND kind = ? AND place BETWEEN ? AND ? ORDER BY place, part"""
        found = {}
        for place, group in itertools.groupby(
            self._select_long(sql, session_id, int(kind), first, last), lambda row: row[0]
        ):
            rows = list(group)
            if rows[0][1] == 0:
                found[place] = b"".join(_bytes(row[3]) for row in rows[: rows[0][2]])
        return found

    def parts(self, session_id: str) -> Generator[RecordPart, None, None]:
        """All of a session's records, as a crash at one moment would have left them. Read them without delay."""
        sql = "SELECT kind, place, part, parts, data FROM records WHERE session = ?"
        with contextlib.closing(self._stream(sql, session_id)) as rows:
            for kind, place, part, parts, data in rows:
                yield RecordPart(kind, place, part, parts, _bytes(data))

    def prune(self, lease: Lease, older: int, newer: int, history_from: int) -> None:
        """Delete all but the snapshots `older` and `newer`, the frames since `older`, and the recent history."""
        unneeded = f"""(kind IN ({Kind.FRAME:d}, {Kind.MESSAGE:d}) AND place < ?)
            OR (kind = {Kind.HISTORY:d} AND place <= ?) OR (kind = {Kind.SNAPSHOT:d} AND place NOT IN (?, ?))"""
        self._erase(lease, unneeded, older, history_from, older, newer)

    def forget(self, lease: Lease, kind: Kind, before: int) -> None:
        self._erase(lease, "kind = ? AND place < ?", int(kind), before)

    def clear(self, lease: Lease) -> None:
        """Delete every record of the session but its spec."""
        self._erase(lease, f"kind <> {Kind.SPEC:d}")

    def delete(self, session_id: str) -> None:
        if not (_is_id(session_id) and self._change("DELETE FROM sessions WHERE id = ?", session_id)):
            raise no_session(session_id)

    def count(self) -> int:
        return int(self._select("SELECT count(*) FROM sessions")[0][0])

    def holdings(self, team: str) -> tuple[int, float]:
        """The number of a team's sessions, and their total cost."""
        [(count, cost)] = self._select("SELECT count(*), coalesce(sum(cost), 0) FROM sessions WHERE team = ?", team)
        return count, cost

    def page(self, after: str, limit: int, among: Sequence[str] | None = None, team: str | None = None) -> list[Listed]:
        """Up to `limit` sessions with ids past `after`, in order of id. They are one team's, or by default any's."""
        ids = [each for each in among or () if _is_id(each)]
        only = "" if among is None else f"AND id IN ({', '.join('?' * len(ids)) or 'NULL'})"
        condition = f"id > ? {only} AND team = coalesce(?, team) AND about IS NOT NULL ORDER BY id LIMIT ?"
        return self._listed(condition, _text(after), *ids, team, limit)

    def discard_unlisted(self) -> None:
        """For a store's only server, as it starts: what a crash left half made would count against the limits."""
        self._change("DELETE FROM sessions WHERE about IS NULL")

    def untouched(self, home: str | None, since: float) -> list[Listed]:
        """The sessions idle since `since`, of one home or of all. Also deletes those that a crash left half made."""
        self._change("DELETE FROM sessions WHERE about IS NULL AND touched < ?", time.time() - _ABANDONED)
        return self._listed("home = coalesce(?, home) AND touched < ? AND about IS NOT NULL LIMIT 1000", home, since)

    def costs(self) -> dict[str, float]:
        """The total cost of the sessions at each home."""
        return dict(self._select("SELECT home, sum(cost) FROM sessions GROUP BY home"))

    def _make_room(self, size: int) -> None:  # noqa: B027
        """Called before so many bytes are written."""

    def _listed(self, condition: str, *values: Any) -> list[Listed]:
        rows = self._select(f"SELECT id, home, ticket, about, team, cost FROM sessions WHERE {condition}", *values)
        return [Listed(key, home, ticket != 0, _bytes(about), *rest) for key, home, ticket, about, *rest in rows]

    def _erase(self, lease: Lease, condition: str, *values: Any) -> None:
        held = f"SELECT id FROM sessions WHERE id = ? AND ticket = ? {self._lock_row}"
        self._change(f"DELETE FROM records WHERE session = ({held}) AND ({condition})", *lease, *values)

    def _hide(self, session_id: str) -> None:
        """Unlist a session, so that `untouched` deletes it as half made if this process does not."""
        sql = "UPDATE sessions SET about = NULL, ticket = 0, touched = 0 WHERE id = ?"
        if not (_is_id(session_id) and self._change(sql, session_id)):
            raise no_session(session_id)

    def _own_generation(self) -> int:
        """This store's fencing number. It is taken once, as with two the store could fence off its own claims."""
        with self._generation_lock:
            if not self._generation:
                sql = "UPDATE meta SET value = value + 1 WHERE name = 'generation' RETURNING value"
                self._generation = self._select(sql)[0][0]
        return self._generation

    def _lost(self, session_id: str) -> SparseStreamError:
        return FencedError() if self.page("", 1, [session_id]) else no_session(session_id)


def _new_lease(session_id: str) -> Lease:
    return Lease(session_id, secrets.randbits(62) + 1)


def _is_id(text: str) -> bool:
    return text.isascii() and text.isalnum()


def _text(text: str) -> str:
    """The text without NULs or lone surrogates, which a database refuses."""
    return text.encode(errors="replace").decode().replace("\0", "")


def _bytes(value: Any) -> bytes:
    """The cell's bytes, or none if damage has given it another type."""
    return value if isinstance(value, bytes) else b""
