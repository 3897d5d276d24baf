"""A backup's format: sessions' stored records as a stream, which shows when it has been cut off or damaged.

After `MARK`, each entry is a length (uint32, little-endian) and a sealed list that starts with a word:

    ["session", id, team]   then   ["part", kind, place, part, parts, data] ...   then   ["end", number of parts]
    ["lost", id, cause]     for a session that could not be read
    ["complete", number of sessions]   last; or ["failed", cause], if the server had to give up
"""

import contextlib
import re
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

from sparsestream._model.errors import SparseStreamError, bad_request
from sparsestream._model.limits import MIB
from sparsestream._server.store.seal import DamagedError, seal, unseal
from sparsestream._server.store.store import Listed, RecordPart, Store

MARK = b"sparsestream backup\n"
TEAM_NAME = r"\w[\w .-]{0,63}"
_ID = r"[0-9a-f]{12,64}"
_LONGEST_ENTRY = 4 * MIB


class Begun(NamedTuple):
    id: str
    team: str


class Ended(NamedTuple):
    id: str


def entry(*fields: object) -> bytes:
    sealed = seal(fields)
    return len(sealed).to_bytes(4, "little") + sealed


def entries_of(store: Store, listed: Listed) -> Generator[bytes, None, None]:
    """None at all, if the session has been deleted meanwhile."""
    count = 0
    with contextlib.closing(store.parts(listed.id)) as parts:
        for count, part in enumerate(parts, 1):
            yield (entry("session", listed.id, listed.team) if count == 1 else b"") + entry("part", *part)
    if count:
        yield entry("end", count)


class Reader:
    """Takes a backup in pieces of any size. `source` names it in refusals."""

    def __init__(self, source: object) -> None:
        self.sessions = 0
        self.lost: dict[str, str] = {}
        """The cause, for each session that the backup lacks."""
        self._source = source
        self._unread = bytearray()
        self._is_marked = self._is_complete = False
        self._session: str | None = None
        self._parts = 0

    def feed(self, data: bytes) -> Iterator[Begun | RecordPart | Ended]:
        unread = self._unread
        unread += data
        if not self._is_marked:
            if not MARK.startswith(unread[: len(MARK)]):
                raise self._refusal("something else" + ". Import it instead" * unread.startswith(b"SPST"))
            if len(unread) < len(MARK):
                return
            self._is_marked = True
            del unread[: len(MARK)]
        while len(unread) >= 4:
            if (end := 4 + int.from_bytes(unread[:4], "little")) > _LONGEST_ENTRY or self._is_complete:
                raise self._refusal("one that is damaged")
            if len(unread) < end:
                return
            try:
                fields = unseal(bytes(unread[4:end]))
            except DamagedError as error:
                raise self._refusal(f"one that is damaged: {error}") from None
            del unread[:end]
            yield from self._meaning(fields)

    def finish(self) -> None:
        if not self._is_complete or self._unread:
            raise self._refusal(f"one that is cut off after {self.sessions:,} sessions")

    def _meaning(self, fields: Any) -> Iterator[Begun | RecordPart | Ended]:
        match self._session, fields:
            case None, ["session", str(key), str(team)] if re.fullmatch(_ID, key) and re.fullmatch(TEAM_NAME, team):
                self._session, self._parts = key, 0
                yield Begun(key, team)
            case str(), ["part", *numbers, bytes(data)] if _are_counts(numbers):
                self._parts += 1
                yield RecordPart._make([*numbers, data])
            case str(key), ["end", self._parts]:
                self._session = None
                self.sessions += 1
                yield Ended(key)
            case None, ["lost", str(key), str(cause)]:
                self.lost[key] = cause
            case None, ["complete", self.sessions]:
                self._is_complete = True
            case _, ["failed", str(cause)]:
                raise self._refusal(f"one that the server gave up: {cause}")
            case _:
                raise self._refusal("one with an entry that is missing, or out of place")

    def _refusal(self, got: str) -> SparseStreamError:
        return bad_request(self._source, "a whole backup", got)


def _are_counts(numbers: list[Any]) -> bool:
    """Within what the columns `kind`, `place`, `part` and `parts` hold."""
    bounds = 2**31, 2**63, 2**31, 2**31
    return len(numbers) == 4 and all(type(n) is int and 0 <= n < most for n, most in zip(numbers, bounds, strict=True))
