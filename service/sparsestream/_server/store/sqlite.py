"""The store on one machine: an SQLite file, or SQLite in memory.

Writes go to SQLite's log, and a thread moves them into the file (a checkpoint) while more arrive. Before version 3.51.3
that can lose them (the "WAL-reset bug"). Most Pythons link an older SQLite, so this uses the one that APSW brings.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import apsw

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.limits import MIB
from sparsestream._server.log import log
from sparsestream._server.store.reserve import Reserve
from sparsestream._server.store.store import Store

_OLDEST_SAFE = 3_051_003
_BRIEF_WAIT = 0.001  # seconds. Another frame's write ends within that
_FLUSH_PERIOD = 1.0  # seconds
_LONGEST_LOG = 64 * MIB
_PAGE = 4096  # bytes
_BATCH = 128  # the pages that are moved, or records deleted, in one transaction
_ROOM_TO_DELETE = 4 * MIB  # for the log of one batch, and for what is written between two checks of the reserve
_FAULTS = apsw.Error, OSError, UnicodeDecodeError  # the last is a damaged cell of text


class InUseError(SparseStreamError):
    """Another server has the folder."""


class SqliteStore(Store):
    """A write reaches the operating system before it returns. With `fsync` it also reaches the disk."""

    def __init__(self, folder: Path | None, fsync: bool = False) -> None:
        if apsw.SQLITE_VERSION_NUMBER < _OLDEST_SAFE:
            message = f"SQLite {apsw.sqlite_lib_version()} can lose stored frames. Run: pip install --upgrade apsw"
            raise SparseStreamError("unavailable", message)
        super().__init__()
        self._lock = threading.RLock()
        self._checkpoint_lock = threading.Lock()
        self._closing = threading.Event()
        self._fsync, self.is_quick = fsync, not fsync
        self._path = folder and folder / "sessions.sqlite"
        self._reserve = None if folder is None else Reserve(folder / "reserve")
        self._unreserved = 0
        self._seems_full = False
        self._needs_purge = True  # a crash may have come between a delete and its purge
        with contextlib.ExitStack() as self._exits:
            try:
                if folder is not None:
                    folder.mkdir(0o700, parents=True, exist_ok=True)
                    self._lock_folder(folder)
                self._db = self._flushing = self._configured(self._connect(self._path))
                self.prepare()
                if folder is not None:
                    self._start_flusher(self._configured(self._connect(self._path)))
            except _FAULTS as error:
                message = f"cannot keep sessions in {folder}: {error}. Choose another folder with --data-dir"
                raise SparseStreamError("bad_request", message) from None
            self._exits = self._exits.pop_all()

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
        try:
            with self._lock if self._flushing is self._db else self._checkpoint_lock:
                return self._flushing.execute(sql, values).fetchall()
        except _FAULTS as error:
            raise self._fault(error) from None

    def _change(self, sql: str, *values: Any) -> int:
        try:
            with self._lock:
                self._db.execute(sql, values)
                return self._db.changes()
        except _FAULTS as error:
            raise self._fault(error) from None

    def _fault(self, error: Exception) -> SparseStreamError:
        if isinstance(error, apsw.CorruptError | apsw.NotADBError | UnicodeDecodeError):
            return SparseStreamError("unreadable", f"the store's file is damaged here ({error})")
        self._seems_full |= isinstance(error, apsw.FullError | apsw.IOError | OSError)
        message = f"the store failed, and nothing was changed: {error}. Is the disk full?"
        return SparseStreamError("unavailable", message)

    def _connect(self, path: Path | None) -> apsw.Connection:
        connection = apsw.Connection(str(path or ":memory:"))
        self._exits.callback(self._disconnect, connection)
        connection.set_busy_timeout(5000)
        return connection

    def _disconnect(self, connection: apsw.Connection) -> None:
        with self._lock, self._checkpoint_lock:
            connection.close()

    def _lock_folder(self, folder: Path) -> None:
        """Keep other servers out. SQLite's own lock works on every system, and is released however the process ends."""
        try:
            self._connect(folder / "lock").execute("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE").fetchall()
        except apsw.BusyError:
            raise InUseError("unavailable", f"another server is using {folder}. Give each its own --data-dir") from None

    def _configured(self, db: apsw.Connection) -> apsw.Connection:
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
        """).fetchall()
        return db

    def _start_flusher(self, db: apsw.Connection) -> None:
        with contextlib.suppress(SparseStreamError):  # a server must start on a full disk
            self._fill_reserve()
        self._flushing = db
        flusher = threading.Thread(target=self._keep_flushing, name="sparsestream-flusher", daemon=True)
        flusher.start()
        self._exits.callback(flusher.join)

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
        if self._needs_purge:
            with self._spending_reserve() if self._seems_full else contextlib.nullcontext():
                self._purge()
        elif self._checkpoint() * _PAGE > _LONGEST_LOG:
            self._checkpoint()
            with self._lock:  # the log starts again only after a checkpoint that leaves nothing behind
                self._checkpoint()
        if self._pages("freelist") * _PAGE > max(_LONGEST_LOG, self._pages("page") * _PAGE // 2):
            self._select(f"PRAGMA incremental_vacuum({32 * _BATCH})")
        self._fill_reserve()

    def _checkpoint(self, mode: int = apsw.SQLITE_CHECKPOINT_PASSIVE) -> int:
        """Move the log into the file, on a separate connection so that no frame waits. Returns the log's pages."""
        try:
            with self._checkpoint_lock:
                return self._flushing.wal_checkpoint("main", mode)[0]
        except _FAULTS as error:
            raise self._fault(error) from None

    def _empty_log(self) -> None:
        self._checkpoint()
        with self._lock:
            self._checkpoint(apsw.SQLITE_CHECKPOINT_TRUNCATE)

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
            self._empty_log()
        except SparseStreamError:
            self._needs_purge = True
            raise

    def _pages(self, which: str) -> int:
        return int(self._select(f"PRAGMA {which}_count")[0][0])

    def _fill_reserve(self, coming: int = 0) -> None:
        """Reserve the space that a delete needs on a full disk: for its log, and for the pages not yet in the file."""
        if self._path is None or self._reserve is None:
            return
        try:
            with self._lock:
                lacking = max(self._pages("page") * _PAGE - self._path.stat().st_size, 0)
                self._reserve.resize(_ROOM_TO_DELETE + lacking + coming)
                self._unreserved = 0
        except OSError as error:
            raise self._fault(error) from None

    @contextlib.contextmanager
    def _spending_reserve(self) -> Iterator[None]:
        """Free the reserve for the block's use. Other writes are locked out, or they would take the space."""
        with self._lock:
            if self._reserve is not None:
                with contextlib.suppress(OSError):
                    self._reserve.resize(0)
            try:
                self._empty_log()
                yield
                self._seems_full = False
            finally:
                with contextlib.suppress(SparseStreamError):
                    self._fill_reserve()
