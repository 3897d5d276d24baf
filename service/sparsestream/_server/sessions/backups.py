"""Backs up a caller's sessions while they run, and restores them. Both hold little more than one session at a time."""

import contextlib
import logging
import secrets
import tempfile
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from typing import IO, Any

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.limits import MIB
from sparsestream._server.log import log
from sparsestream._server.sessions import opening
from sparsestream._server.sessions.callers import Caller
from sparsestream._server.sessions.hub import Hub
from sparsestream._server.sessions.listing import seal_listing
from sparsestream._server.sessions.memory import Allotment
from sparsestream._server.sessions.turns import to_its_end
from sparsestream._server.store.backup import MARK, Begun, Ended, Reader, entries_of, entry
from sparsestream._server.store.store import Lease, Listed, RecordPart

_PAGE = 100  # sessions
_IN_MEMORY = 16 * MIB  # of a session's copy. The rest goes to a temporary file
_RENEWAL = 64  # parts, after which a session that is being restored shows that it is not abandoned


async def backup(hub: Hub, caller: Caller) -> AsyncGenerator[bytes, None]:
    """Each session is copied at the store's pace before it is sent, so that a slow client holds nothing there."""
    yield MARK
    count, after = 0, ""
    try:
        while page := await hub.workers.run(hub.store.page, after, _PAGE, None, caller.team):
            after = page[-1].id
            for listed in page:
                caller.check("read")
                with tempfile.SpooledTemporaryFile(_IN_MEMORY) as copy, Allotment(hub.budget) as memory:
                    async with hub.turns.at("backup"):
                        count += await to_its_end(hub.workers.run(_copy, hub, listed, copy, memory))
                    while piece := await to_its_end(hub.workers.run(copy.read, MIB)):
                        yield piece
    except SparseStreamError as error:  # the status has long been sent
        yield entry("failed", error.message)
    else:
        yield entry("complete", count)


def _copy(hub: Hub, listed: Listed, copy: IO[bytes], memory: Allotment) -> bool:
    """Whether the session is in it."""
    memory.resize(min(_IN_MEMORY, hub.budget.total // 8))
    try:
        with contextlib.closing(entries_of(hub.store, listed)) as entries:
            for each in entries:
                copy.write(each)
        is_there = copy.tell() > 0
    except OSError as error:
        advice = "Give the server a TMPDIR with room for its largest session"
        raise SparseStreamError("unavailable", f"a temporary file failed: {error.strerror}. {advice}") from None
    except SparseStreamError as error:
        if error.retry:
            raise
        is_there = False
        copy.seek(0)
        copy.write(entry("lost", listed.id, error.message))
        copy.truncate()
    copy.seek(0)
    return is_there


async def restore(hub: Hub, caller: Caller, pieces: AsyncIterator[bytes], overwrite: bool) -> dict[str, Any]:
    restorer = _Restorer(hub, caller, overwrite)
    try:
        async for piece in pieces:
            caller.check("change")
            replacements = restorer.feed(piece)
            while replaced := await to_its_end(hub.workers.run(next, replacements, None)):
                await hub.forget(replaced)
        restorer.reader.finish()
    finally:
        await hub.workers.run(restorer.discard)
    return restorer.outcome


class _Restorer:
    """A session is written unlisted, under an id of its own. It takes its real one only once it is known to open."""

    def __init__(self, hub: Hub, caller: Caller, overwrite: bool) -> None:
        self._hub, self._store, self._caller, self._overwrite = hub, hub.store, caller, overwrite
        self.reader = Reader("body")
        self.outcome: dict[str, list[Any]] = {"restored": [], "skipped": [], "refused": []}
        self._draft: Lease | None = None
        self._replaced: Listed | None = None
        self._id, self._written = "", 0

    def feed(self, piece: bytes) -> Iterator[str]:
        """Yields the id of each session that it has replaced."""
        for item in self.reader.feed(piece):
            try:
                if isinstance(item, Begun):
                    self._begin(item)
                elif self._draft is not None and isinstance(item, RecordPart):
                    self._write(self._draft, item)
                elif self._draft is not None and isinstance(item, Ended):
                    self._end(self._draft)
                    yield from [item.id] * (self._replaced is not None)
            except SparseStreamError as error:
                if error.retry:
                    raise
                self.discard()
                self.outcome["refused"].append({"id": self._id, "message": error.message})

    def discard(self) -> None:
        if (draft := self._draft) is not None:
            self._draft = None
            with contextlib.suppress(SparseStreamError):  # or else it is deleted as abandoned
                self._store.delete(draft.id)

    def _begin(self, session: Begun) -> None:
        self._id, self._written = session.id, 0
        if self._caller.team not in (None, session.team):
            raise SparseStreamError("forbidden", f"it is the team {session.team}'s. Use their token, or the operator's")
        self._replaced = existing = next(iter(self._store.page("", 1, [session.id])), None)
        if existing is not None and self._caller.team not in (None, existing.team):
            raise SparseStreamError("forbidden", "its id is not free on this server")
        if existing is not None and not self._overwrite:
            return self.outcome["skipped"].append(session.id)
        if existing is None:
            self._hub.limits.check("sessions", "the number of sessions", self._store.count() + 1)
            self._caller.check_holdings(self._store, 1)
        draft_id = f"x{secrets.token_hex(32)}"[: len(session.id)]  # as long, so that SQLite renames in place
        self._draft = self._store.add(draft_id, "", 0, session.team)
        return None

    def _write(self, draft: Lease, part: RecordPart) -> None:
        self._store.put_part(draft, *part)
        self._written += 1
        if not self._written % _RENEWAL:
            self._store.describe(draft, None, time.time(), release=False)

    def _end(self, draft: Lease) -> None:
        replaced = self._replaced
        with Allotment(self._hub.budget) as memory:
            session = opening.wake(self._store, draft, self._hub.limits, memory, is_new=True)
            cost = session.setup.cost
            self._caller.check_holdings(self._store, -bool(replaced), cost - (replaced.cost if replaced else 0))
            session.save(session.moment())
            session.id = self._id
            self._store.rename(draft, self._id, cost, seal_listing(session), replaced)
        self._draft = None
        self.outcome["restored"].append(self._id)
        log(logging.INFO, "session_restored", session=self._id)
