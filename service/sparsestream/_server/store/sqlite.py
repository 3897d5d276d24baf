"""The store on one machine: an SQLite file, or SQLite in memory.

Writes go to SQLite's log, and a thread moves them into the file (a checkpoint) while more arrive. Before version 3.51.3
that can lose them (the "WAL-reset bug"). Most Pythons link an older SQLite, so this uses the one that APSW brings.
"""

import contextlib
import errno
import logging
import threading
import time
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import apsw

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.limits import MIB
from sparsestream._server.log import log
from sparsestream._server.store.folder import Folder
from sparsestream._server.store.store import Store

_OLDEST_SAFE = 3_051_003
_BRIEF_WAIT = 0.001  # seconds. Another frame's write ends within that
_FLUSH_PERIOD = 1.0  # seconds
_PATIENCE_MS = {"opening": 5000, "writing": 20}  # with another program's lock. Frames wait behind a write
_LONGEST_LOG = 64 * MIB
_PAGE = 4096  # bytes
_BATCH = 128  # the pages that are moved, or records deleted, in one transaction
_ROOM_TO_DELETE = 4 * MIB  # for the log of one batch, and for what is written between two checks of the reserve
_FAULTS = apsw.Error, OSError, UnicodeDecodeError  # the last is a damaged cell of text


class InUseError(SparseStreamError):
    """Another server has the folder."""


class _Link(NamedTuple):
    """A connection, and the turn to use it."""

    db: apsw.Connection
    turn: contextlib.AbstractContextManager[Any]


class SqliteStore(Store):
    """A write reaches the operating system before it returns. With `fsync` it also reaches the disk."""

    def __init__(self, folder: Path | None, fsync: bool = False) -> None:
        if apsw.SQLITE_VERSION_NUMBER < _OLDEST_SAFE:
            message = f"SQLite {apsw.sqlite_lib_version()} can lose stored frames. Run: pip install --upgrade apsw"
            raise SparseStreamError("unavailable", message)
        super().__init__()
        self._lock = threading.RLock()
        self._closing = threading.Event()
        self._fsync, self.is_quick = fsync, not fsync
        self._unreserved = 0
        self._seems_full = self._is_gone = False
        self._needs_purge = True  # a crash may have come between a delete and its purge
        with contextlib.ExitStack() as self._exits:
            try:
                self._folder = None if folder is None else self._locked(Folder(folder))
                self._open()
            except _FAULTS as error:
                message = f"cannot keep sessions in {folder}: {error}. Choose another folder with --data-dir"
                raise SparseStreamError("bad_request", message) from None
            self._exits = self._exits.pop_all()

    def _open(self) -> None:
        """Checkpoints, long reads and copies each get a connection, so that they hold up no frame and no other."""
        folder = self._folder
        self._flushing = self._reading = self._copying = writing = self._link(self._lock)
        self._db = writing.db
        if folder is None:
            return self.prepare()
        self._flushing, self._reading, self._copying = (self._link(threading.Lock()) for _ in range(3))
        self._flushing.db.set_busy_timeout(0)
        self.prepare()
        folder.note_files()
        with contextlib.suppress(SparseStreamError):  # a server must start on a full disk
            self._fill_reserve()
            self.discard_unlisted()
        self._db.set_busy_timeout(_PATIENCE_MS["writing"])
        flusher = threading.Thread(target=self._keep_flushing, name="sparsestream-flusher", daemon=True)
        flusher.start()
        self._exits.callback(flusher.join)
        return None

    def check(self) -> None:
        if self._is_gone:
            advice = "Put it back; or save the sessions with `sparsestream backup`, and restore them after a restart"
            raise SparseStreamError("unavailable", f"the store's file was removed or replaced. {advice}")

    @property
    def is_busy(self) -> bool:
        if not self._lock.acquire(timeout=_BRIEF_WAIT):
            return True
        self._lock.release()
        return False

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        with self._lock:
            self._change("BEGIN IMMEDIATE")
            try:
                yield
                self._change("COMMIT")
            finally:
                if self._db.in_transaction:
                    self._change("ROLLBACK")

    def delete(self, session_id: str) -> None:
        """Delete a session. The flusher later purges its bytes from the files; on a full disk, that is done at once."""
        try:
            if not self._seems_full:
                super().delete(session_id)
                self._needs_purge = True
                return
        except SparseStreamError:
            if not self._seems_full:
                raise
        with self._spending_reserve():
            self._hide(session_id)  # so that a crash leaves no half-deleted session visible
            some = f"DELETE FROM records WHERE rowid IN (SELECT rowid FROM records WHERE session = ? LIMIT {_BATCH})"
            while self._change(some, session_id):
                self._empty_log()
            super().delete(session_id)
            self._purge()

    def rename(self, *arguments: Any, **options: Any) -> None:
        super().rename(*arguments, **options)
        self._needs_purge = True

    def close(self) -> None:
        self._closing.set()
        self._exits.close()

    def _make_room(self, size: int) -> None:
        self._unreserved += size + _PAGE
        if self._unreserved > MIB:
            self._fill_reserve(coming=size)

    def _select(self, sql: str, *values: Any) -> list[Any]:
        try:
            with self._lock:
                return self._db.execute(sql, values).fetchall()
        except _FAULTS as error:
            raise self._fault(error) from None

    def _select_long(self, sql: str, *values: Any) -> list[Any]:
        return list(self._rows(self._reading, sql, values))

    def _stream(self, sql: str, *values: Any) -> Generator[Any, None, None]:
        return self._rows(self._copying, sql, values)

    def _rows(self, link: _Link, sql: str, values: tuple[Any, ...]) -> Generator[Any, None, None]:
        try:
            with link.turn, contextlib.closing(link.db.execute(sql, values)) as rows:
                yield from rows
        except _FAULTS as error:
            raise self._fault(error) from None

    def _columns(self, table: str) -> list[str]:
        return [name for (name,) in self._select("SELECT name FROM pragma_table_info(?)", table)]

    def _change(self, sql: str, *values: Any) -> int:
        if self._is_gone and sql != "ROLLBACK":
            self.check()
        try:
            with self._lock:
                self._db.execute(sql, values)
                return self._db.changes()
        except _FAULTS as error:
            raise self._fault(error) from None

    def _fault(self, error: Exception) -> SparseStreamError:
        if isinstance(error, apsw.CorruptError | apsw.NotADBError | UnicodeDecodeError):
            return SparseStreamError("unreadable", f"the store's file is damaged here ({error})")
        if isinstance(error, apsw.BusyError):
            advice = "Another program is writing to its file"
        elif isinstance(error, apsw.ReadOnlyError | PermissionError) or getattr(error, "errno", 0) == errno.EROFS:
            advice = "Its folder is read-only"
        else:
            advice = "Is the disk full?"
            self._seems_full |= isinstance(error, apsw.FullError | apsw.IOError | OSError)
        return SparseStreamError("unavailable", f"the store failed, and nothing was changed: {error}. {advice}")

    def _locked(self, folder: Folder) -> Folder:
        """Keep other servers out. SQLite's own lock works on every system, and is released however the process ends."""
        self._exits.callback((db := apsw.Connection(str(folder.lock))).close)
        db.set_busy_timeout(_PATIENCE_MS["opening"])
        try:
            db.execute("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE").fetchall()
        except apsw.BusyError:
            message = f"another server is using {folder.path}. Give each its own --data-dir"
            raise InUseError("unavailable", message) from None
        folder.make_room_to_open()
        return folder

    def _link(self, turn: contextlib.AbstractContextManager[Any]) -> _Link:
        def close() -> None:
            with turn:
                db.close()

        db = apsw.Connection(str(self._folder.database) if self._folder else ":memory:")
        self._exits.callback(close)
        db.set_busy_timeout(_PATIENCE_MS["opening"])
        if not db.pragma("page_count"):  # these write, which a full disk would refuse
            db.execute(f"PRAGMA page_size = {_PAGE}; PRAGMA auto_vacuum = INCREMENTAL")
        db.execute(f"""
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = {"FULL" if self._fsync else "NORMAL"};
            PRAGMA fullfsync = {self._fsync};
            PRAGMA checkpoint_fullfsync = ON;
            PRAGMA foreign_keys = ON;
            PRAGMA secure_delete = FAST;
            PRAGMA wal_autocheckpoint = 0;
            PRAGMA journal_size_limit = {2 * _LONGEST_LOG};
            SELECT count(*) FROM sqlite_schema;  -- which opens the log now, while it is sure to be there
        """).fetchall()
        return _Link(db, turn)

    def _keep_flushing(self) -> None:
        failing = False
        closing = False
        while not closing:
            closing = self._closing.wait(_FLUSH_PERIOD)
            try:
                self._flush()
                failing = False
            except SparseStreamError as error:
                if not failing:
                    log(logging.ERROR, "store_not_flushed", cause=error.message)
                failing = True

    def _flush(self) -> None:
        assert self._folder is not None
        self._is_gone = not self._folder.has_its_files()
        self.check()
        if self._needs_purge:
            with self._spending_reserve() if self._seems_full else contextlib.nullcontext():
                self._purge()
        elif self._folder.is_crowded_by_the_log():
            with self._spending_reserve():  # which empties it
                pass
        elif self._checkpoint() * _PAGE > _LONGEST_LOG:
            self._checkpoint()
            with self._lock:  # the log starts again only after a checkpoint that leaves nothing behind
                self._checkpoint()
        if self._pages("freelist") * _PAGE > max(_LONGEST_LOG, self._pages("page") * _PAGE // 2):
            self._select(f"PRAGMA incremental_vacuum({32 * _BATCH})")
        self._fill_reserve()

    def _checkpoint(self, mode: int = apsw.SQLITE_CHECKPOINT_PASSIVE) -> int:
        """Move the log into the file, on a separate connection so that no frame waits.

        Returns the log's pages, or -1 if another connection was in the way.
        """
        try:
            with self._flushing.turn:
                return self._flushing.db.wal_checkpoint("main", mode)[0]
        except apsw.BusyError:
            return -1
        except _FAULTS as error:
            raise self._fault(error) from None

    def _empty_log(self) -> bool:
        """False if a reader, such as a backup tool, still needs the log. Frames must not wait for it."""
        self._checkpoint()
        with self._lock:
            return self._checkpoint(apsw.SQLITE_CHECKPOINT_TRUNCATE) == 0

    def _purge(self) -> None:
        """Cuts every free page out of the file, and empties the log. Both still hold what was deleted or pruned."""
        self._needs_purge = False
        try:
            for moved in range(0, self._pages("page"), _BATCH):
                if not self._pages("freelist"):
                    break
                self._select(f"PRAGMA incremental_vacuum({_BATCH})")
                if self._seems_full:
                    self._empty_log()
                elif not moved % (32 * _BATCH):
                    self._checkpoint()
                time.sleep(0.001)  # lets waiting frames take the lock
            self._needs_purge |= not self._empty_log()
        except SparseStreamError:
            self._needs_purge = True
            raise

    def _pages(self, which: str) -> int:
        return int(self._select(f"PRAGMA {which}_count")[0][0])

    def _fill_reserve(self, coming: int = 0) -> None:
        """Reserve the space that a delete needs on a full disk: for its log, and for the pages not yet in the file."""
        if self._folder is None or self._is_gone:
            return
        try:
            with self._lock:
                lacking = max(self._pages("page") * _PAGE - self._folder.database.stat().st_size, 0)
                self._folder.reserve(_ROOM_TO_DELETE + lacking + coming)
                self._unreserved = 0
        except OSError as error:
            raise self._fault(error) from None

    @contextlib.contextmanager
    def _spending_reserve(self) -> Iterator[None]:
        """Free the reserve for the block's use. Other writes are locked out, or they would take the space."""
        with self._lock:
            if self._folder is not None:
                with contextlib.suppress(OSError):
                    self._folder.reserve(0)
            try:
                self._empty_log()
                yield
                self._seems_full = False
            finally:
                with contextlib.suppress(SparseStreamError):
                    self._fill_reserve()
