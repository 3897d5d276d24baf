"""The store on one machine: an SQLite file, or SQLite in memory."""

import contextlib
import logging
import sqlite3
import threading
from pathlib import Path
from typing import Any

from sparsestream._log import log
from sparsestream._protocol.errors import SparseStreamError
from sparsestream._protocol.limits import MIB
from sparsestream._store.store import Store

_FLUSH_PERIOD = 1.0  # seconds
_LONGEST_LOG = 64 * MIB
_PAGE = 4096  # bytes


class InUseError(SparseStreamError):
    """Another server has the folder."""


class SqliteStore(Store):
    """A write reaches the operating system before it returns. With `fsync` it also reaches the disk."""

    def __init__(self, folder: Path | None, fsync: bool = False) -> None:
        self._turn, self._closing = threading.Lock(), threading.Event()
        self._fsync = fsync
        self._path = ":memory:" if folder is None else folder / "sessions.sqlite"
        with contextlib.ExitStack() as self._exits:
            try:
                if folder is not None:
                    folder.mkdir(0o700, parents=True, exist_ok=True)
                    self._hold(folder)
                self._db = self._connect(self._path)
                self._configure(fsync)
            except (OSError, sqlite3.Error) as error:
                message = f"cannot keep sessions in {folder}: {error}. Choose another folder with --data-dir"
                raise SparseStreamError("bad_request", message) from None
            self.prepare()
            if folder is not None:
                flusher = threading.Thread(target=self._flush, args=[self._connect(self._path)], daemon=True)
                flusher.start()
                self._exits.callback(flusher.join)
            self._exits = self._exits.pop_all()

    @property
    def is_quick(self) -> bool:
        return not (self._fsync or self._turn.locked())

    def close(self) -> None:
        self._closing.set()
        self._exits.close()

    def _select(self, sql: str, *values: Any) -> list[Any]:
        try:
            with self._turn:
                return self._db.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise _fault(error) from None

    def _change(self, sql: str, *values: Any) -> int:
        try:
            with self._turn:
                return self._db.execute(sql, values).rowcount
        except sqlite3.Error as error:
            raise _fault(error) from None

    def _connect(self, path: Path | str) -> sqlite3.Connection:
        connection = sqlite3.connect(path, timeout=5, isolation_level=None, check_same_thread=False)
        self._exits.callback(self._disconnect, connection)
        return connection

    def _disconnect(self, connection: sqlite3.Connection) -> None:
        with self._turn:
            connection.close()

    def _hold(self, folder: Path) -> None:
        """SQLite's own lock works on every system, and ends with the process however that does."""
        try:
            self._connect(folder / "lock").execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise InUseError("unavailable", f"another server is using {folder}. Give each its own --data-dir") from None

    def _configure(self, fsync: bool) -> None:
        self._db.executescript(f"""
            PRAGMA page_size = {_PAGE};
            PRAGMA auto_vacuum = INCREMENTAL;
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = {"FULL" if fsync else "NORMAL"};
            PRAGMA fullfsync = {fsync};
            PRAGMA foreign_keys = ON;
            PRAGMA secure_delete = FAST;
            PRAGMA wal_autocheckpoint = 0;
            PRAGMA journal_size_limit = {2 * _LONGEST_LOG};
        """)

    def _flush(self, db: sqlite3.Connection) -> None:
        """Moves the log into the database here, where no frame has to wait for the disk."""
        failing = False
        while not self._closing.wait(_FLUSH_PERIOD):
            try:
                _, logged, _ = db.execute("PRAGMA wal_checkpoint").fetchone()
                if logged * _PAGE > _LONGEST_LOG:  # it starts again only if a checkpoint leaves nothing behind
                    db.execute("PRAGMA wal_checkpoint")
                    self._select("PRAGMA wal_checkpoint")
                (free,), (pages,) = (db.execute(f"PRAGMA {count}_count").fetchone() for count in ("freelist", "page"))
                if free * _PAGE > _LONGEST_LOG and 2 * free > pages:
                    with self._turn:
                        self._db.executescript("PRAGMA incremental_vacuum(4096)")
                failing = False
            except (sqlite3.Error, SparseStreamError) as error:
                if not failing:
                    log(logging.ERROR, "store_not_flushed", cause=str(error))
                failing = True


def _fault(error: sqlite3.Error) -> SparseStreamError:
    if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return SparseStreamError("unreadable", f"the store's file is damaged here ({error})")
    return SparseStreamError("unavailable", f"the store failed, and nothing was changed: {error}. Is the disk full?")
