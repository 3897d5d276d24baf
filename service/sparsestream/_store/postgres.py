"""The store of a cluster. A write is on the database's disk before it returns."""

import contextlib
import functools
import threading
from collections import deque
from typing import Any

from sparsestream._protocol.errors import SparseStreamError, needs_extra
from sparsestream._store.store import Store

with needs_extra("cluster", "PostgreSQL"):
    import psycopg
    from psycopg.conninfo import conninfo_to_dict

_MOST_CONNECTIONS = 8
_PATIENCE = {"connect_timeout": 3, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 2}
_SETTINGS = "SET search_path = sparsestream; SET statement_timeout = '20s'"
_SCHEMA_LOCK = 0x53505354


class PostgresStore(Store):
    """Connections are made when they are needed, so service resumes with the first call after an outage."""

    _lock_row = "FOR SHARE"

    def __init__(self, url: str) -> None:
        try:
            self._options: dict[str, Any] = _PATIENCE | conninfo_to_dict(url)
        except psycopg.Error:  # its message would quote the password
            raise SparseStreamError("bad_request", "--store: expected postgresql://user@host/database") from None
        self._idle: deque[psycopg.Connection[Any]] = deque()
        self._room = threading.Semaphore(_MOST_CONNECTIONS)

    def prepare(self) -> None:
        """Several servers may start at once. The lock is the connection's, which the calls below get again."""
        try:
            self._select("SELECT pg_advisory_lock(?)", _SCHEMA_LOCK)
            if is_new := self._select("SELECT to_regclass('records') IS NULL")[0][0]:
                self._change("CREATE SCHEMA IF NOT EXISTS sparsestream")
            super().prepare()
            if is_new:
                self._change("ALTER TABLE records ALTER data SET STORAGE EXTERNAL")  # measurements do not compress
        finally:
            self.close()

    def close(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _select(self, sql: str, *values: Any) -> list[Any]:
        return self._run(sql, values)[0]

    def _change(self, sql: str, *values: Any) -> int:
        return self._run(sql, values)[1]

    def _run(self, sql: str, values: tuple[Any, ...]) -> tuple[list[Any], int]:
        with self._room:
            try:
                with contextlib.suppress(IndexError):
                    kept = self._idle.pop()
                    try:
                        return self._execute(kept, sql, values)
                    except psycopg.OperationalError:  # a restart has closed them all.
                        self.close()
                fresh = psycopg.connect(**self._options, autocommit=True)
                self._execute(fresh, _SETTINGS, (), keep=False)
                return self._execute(fresh, sql, values)
            except psycopg.Error as error:
                cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
                raise SparseStreamError("unavailable", f"the database is not available: {cause}") from None

    def _execute(
        self, connection: psycopg.Connection[Any], sql: str, values: tuple[Any, ...], keep: bool = True
    ) -> tuple[list[Any], int]:
        try:
            cursor = connection.execute(_with_placeholders(sql), values or None, binary=bool(values))
            result = cursor.fetchall() if cursor.description else [], cursor.rowcount
        except BaseException:
            connection.close()
            raise
        if keep:
            self._idle.append(connection)
        return result


@functools.lru_cache(maxsize=256)
def _with_placeholders(sql: str) -> bytes:
    return sql.replace("?", "%s").encode()
