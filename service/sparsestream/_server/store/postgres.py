"""The store of a cluster. A write is on the database's disk before it returns."""

import contextlib
import functools
import threading
from collections.abc import Generator, Iterator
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
# Whatever the database's own defaults are. Under SQL_ASCII, text would otherwise come as bytes.
_SETTINGS = """SET search_path = sparsestream; SET statement_timeout = '20s'; SET client_encoding = 'UTF8';
    SET default_transaction_isolation = 'read committed'"""
_DURABLY = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
_SCHEMA_LOCK = 0x53505354


class PostgresStore(Store):
    """Connections are made when they are needed, so service resumes with the first call after an outage."""

    ms_per_byte = 3e-5  # as it goes over a network, into a log, and then into the table
    _lock_row = "FOR SHARE"

    def __init__(self, url: str) -> None:
        super().__init__()
        self._held = threading.local()
        """A thread's `connection`, while it is in a transaction."""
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
            [(has_schema,)] = self._select("SELECT to_regnamespace('sparsestream') IS NOT NULL")
            if not has_schema:  # IF NOT EXISTS would need the right to make it, even if it does
                self._change("CREATE SCHEMA sparsestream")
            is_new = not self._columns("records")
            super().prepare()
            if is_new:
                self._change("ALTER TABLE records ALTER data SET STORAGE EXTERNAL")  # measurements do not compress

    def close(self) -> None:
        self._pool.close()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        self._select("SELECT 1")  # which replaces the connections that a restart of the database has closed
        with _unavailable_on_error(), self._pool.connection() as connection, connection.transaction():
            self._held.connection = connection
            try:
                yield
            finally:
                self._held.connection = None

    def _stream(self, sql: str, *values: Any) -> Generator[Any, None, None]:
        with _unavailable_on_error(), contextlib.closing(psycopg.connect(**self._options)) as connection:
            _configure(connection)
            connection.execute("SET statement_timeout = 0")
            yield from connection.cursor().stream(_with_placeholders(sql), values, binary=True)

    def _columns(self, table: str) -> list[str]:
        sql = "SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass(?) AND attnum > 0"
        return [name for (name,) in self._select(sql, f"sparsestream.{table}")]

    def _select(self, sql: str, *values: Any) -> list[Any]:
        return self._run(sql, values)[0]

    def _change(self, sql: str, *values: Any) -> int:
        return self._run(sql, values)[1]

    def _run(self, sql: str, values: tuple[Any, ...]) -> tuple[list[Any], int]:
        with _unavailable_on_error():
            if held := getattr(self._held, "connection", None):
                return _execute(held, sql, values)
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
    connection.execute(_DURABLY)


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
        if isinstance(error, psycopg.errors.InsufficientPrivilege | psycopg.errors.InvalidSchemaName):
            cause += ". The role must own a schema named sparsestream, or be allowed to make one"
        raise SparseStreamError("unavailable", f"the database is not available: {cause}") from None


@functools.lru_cache(maxsize=256)
def _with_placeholders(sql: str) -> bytes:
    return sql.replace("?", "%s").encode()
