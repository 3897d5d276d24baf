"""The store of a cluster. A write is on the database's disk before it returns."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from sparsestream._model.errors import SparseStreamError, needs_extra
from sparsestream._server.store.store import Store

with needs_extra("cluster", "PostgreSQL"):
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
    from psycopg_pool import ConnectionPool, PoolTimeout

_MOST_CONNECTIONS = 8
_POOL_TIMEOUT = 4  # seconds, so that a client that waits 5, as httpx does by default, is told of an outage
_TIMEOUTS = {"connect_timeout": 3, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 2}
_SETTINGS = "SET search_path = sparsestream; SET statement_timeout = '20s'"
_SCHEMA_LOCK = 0x53505354


class PostgresStore(Store):
    """Connections are made when they are needed, so service resumes with the first call after an outage."""

    ms_per_byte = 3e-5  # as it goes over a network, into a log, and then into the table
    _lock_row = "FOR SHARE"

    def __init__(self, url: str) -> None:
        super().__init__()
        try:
            self._options: dict[str, Any] = _TIMEOUTS | conninfo_to_dict(url) | {"autocommit": True}
        except psycopg.Error:  # its message would quote the password
            raise SparseStreamError("bad_request", "--store: expected postgresql://user@host/database") from None
        self._pool = ConnectionPool(
            kwargs=self._options,
            configure=_configure,
            min_size=0,
            max_size=_MOST_CONNECTIONS,
            timeout=_POOL_TIMEOUT,
            reconnect_timeout=1,  # or its pauses between attempts would grow with the outage
            open=True,
        )

    def prepare(self) -> None:
        """Create the schema under an advisory lock, as several servers may start at once.

        The lock's connection is not from the pool, which would hide the reason for a failure to connect.
        """
        with _unavailable_on_error(), psycopg.connect(**self._options) as holder:
            holder.execute("SELECT pg_advisory_lock(%s)", [_SCHEMA_LOCK])
            if is_new := self._select("SELECT to_regclass('records') IS NULL")[0][0]:
                self._change("CREATE SCHEMA IF NOT EXISTS sparsestream")
            super().prepare()
            if is_new:
                self._change("ALTER TABLE records ALTER data SET STORAGE EXTERNAL")  # measurements do not compress

    def close(self) -> None:
        self._pool.close()

    def _select(self, sql: str, *values: Any) -> list[Any]:
        return self._run(sql, values)[0]

    def _change(self, sql: str, *values: Any) -> int:
        return self._run(sql, values)[1]

    def _run(self, sql: str, values: tuple[Any, ...]) -> tuple[list[Any], int]:
        with _unavailable_on_error():
            with self._pool.connection() as connection:
                try:
                    return _execute(connection, sql, values)
                except psycopg.OperationalError:
                    if not connection.broken:
                        raise
            self._pool.check()  # a restart of the database has closed the others too
            with self._pool.connection() as connection:
                return _execute(connection, sql, values)


def _configure(connection: psycopg.Connection[Any]) -> None:
    connection.execute(_SETTINGS)


def _execute(connection: psycopg.Connection[Any], sql: str, values: tuple[Any, ...]) -> tuple[list[Any], int]:
    cursor = connection.execute(_with_placeholders(sql), values or None, binary=bool(values))
    return cursor.fetchall() if cursor.description else [], cursor.rowcount


@contextlib.contextmanager
def _unavailable_on_error() -> Iterator[None]:
    try:
        yield
    except psycopg.Error as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if isinstance(error, PoolTimeout):
            cause = f"no connection in {_POOL_TIMEOUT} s"
        raise SparseStreamError("unavailable", f"the database is not available: {cause}") from None


@functools.lru_cache(maxsize=256)
def _with_placeholders(sql: str) -> bytes:
    return sql.replace("?", "%s").encode()
