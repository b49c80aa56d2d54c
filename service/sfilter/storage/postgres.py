"""A store in PostgreSQL, which is all that coordinates the servers sharing it."""

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus

from sfilter.storage import schema
from sfilter.storage.base import StoreError, StoreUnavailableError
from sfilter.storage.database import (
    WAIT_SECONDS,
    CommitLostError,
    ConnectionLostError,
    Row,
    Transaction,
)
from sfilter.storage.pool import Pool
from sfilter_api.errors import InvalidInputError

CONNECTIONS = 16
STATEMENT_SECONDS = 15.0
LONG_STATEMENT_SECONDS = 3600.0
SILENCE_SECONDS = 20.0

_DIALECT = {
    "float64": "DOUBLE PRECISION",
    "bytes": "BYTEA",
    "name": 'TEXT COLLATE "C"',
    "clustered": "",
    "postgres_only": "",
}
_DEFAULTS = {
    "connect_timeout": "5",
    "fallback_application_name": "sfilter",
    "target_session_attrs": "read-write",
}
_MIGRATION_LOCK = int.from_bytes(b"sfilter")
_ROWS_PER_COPY = 20_000

Result = TypeVar("Result")


class PostgresDatabase:
    shared = True

    def __init__(self, url: str) -> None:
        self._options = _DEFAULTS | _parse(url) | {"client_encoding": "UTF8"}
        address = ":".join(self._options[key] for key in ("host", "port") if key in self._options)
        self.description = f"the store postgresql://{address}/{self._options.get('dbname', '')}"
        self._pool = Pool(self._connect, _is_idle, size=CONNECTIONS)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def reading(self, *, consistent: bool = False) -> AbstractContextManager[Transaction]:
        return self._transaction("REPEATABLE READ, READ ONLY" if consistent else None)

    def writing(self) -> AbstractContextManager[Transaction]:
        # The loser of a race must wait for the winner and then see its row, not be aborted.
        return self._transaction("READ COMMITTED")

    def close(self) -> None:
        self._pool.close()

    @contextmanager
    def _transaction(self, isolation: str | None) -> Iterator[Transaction]:
        with self._pool.borrow() as connection:
            lost = ConnectionLostError
            try:
                if isolation:
                    connection.execute(f"BEGIN ISOLATION LEVEL {isolation}")
                yield _Transaction(connection)
                lost, connection.extra_seconds = CommitLostError, 0.0
                connection.commit()
            except psycopg.Error as error:
                message = f"{self.description} failed: {_first_line(error)}"
                # A read-only database is a primary that has been demoted: look for the new one.
                if connection.closed or isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
                    connection.close()
                    self._pool.close_idle()
                    raise lost(message) from error
                if isinstance(error, psycopg.OperationalError):
                    raise StoreUnavailableError(message) from error
                raise StoreError(message) from error
            finally:
                connection.extra_seconds = 0.0
                if not connection.closed:
                    with suppress(psycopg.Error):
                        connection.rollback()

    def _connect(self) -> "_Connection":
        options: dict[str, Any] = self._options
        connection = None
        try:
            connection = _Connection.connect(autocommit=True, **options)
            # The idle limit frees the row locks of a server that froze inside a transaction.
            connection.execute(
                f"SET lock_timeout = '{WAIT_SECONDS}s';"
                f"SET statement_timeout = '{STATEMENT_SECONDS}s';"
                f"SET idle_in_transaction_session_timeout = '{STATEMENT_SECONDS}s';"
                "SELECT set_config('synchronous_commit', 'on', FALSE)"
                " WHERE current_setting('synchronous_commit') = 'off'"
            )
        except psycopg.Error as error:
            if connection is not None:
                connection.close()
            message = f"cannot reach {self.description}: {_first_line(error)}"
            # Not chained: the driver's error keeps the connection's options, password and all.
            raise StoreUnavailableError(message) from None
        return connection

    def _prepare(self) -> None:
        with self.writing() as transaction:
            transaction.query("SELECT pg_advisory_xact_lock(?)", _MIGRATION_LOCK)
            found = transaction.query(
                "SELECT relname::text FROM pg_class WHERE relkind = 'r'"
                " AND starts_with(relname::text, 'sfilter_') AND pg_table_is_visible(oid)"
            )
            version = schema.read_format(transaction, {name for (name,) in found}, self.description)
            transaction.allow_long()
            schema.migrate(transaction, version, _DIALECT)


class _Connection(psycopg.Connection[Row]):
    extra_seconds = 0.0

    def wait(
        self, gen: PQGen[Result], interval: float = 0.1, timeout: float | None = None
    ) -> Result:
        """Give up on a silent database, which neither its own timeouts nor TCP's would notice."""
        seconds, start = SILENCE_SECONDS + self.extra_seconds, time.monotonic()
        try:
            return super().wait(gen, interval, seconds)
        except psycopg.OperationalError as error:
            # The timeout has no public class. An error from the database itself has a code.
            if error.sqlstate or time.monotonic() - start < seconds:
                raise
            self.close()
            raise psycopg.OperationalError(f"no answer in {seconds:g} s") from None


class _Transaction:
    def __init__(self, connection: _Connection) -> None:
        self._connection = connection
        # In binary, floats come back exact whatever extra_float_digits says.
        self._cursor = connection.cursor(binary=True)

    def query(self, statement: str, *parameters: object) -> list[Row]:
        self.execute(statement, *parameters)
        return self._cursor.fetchall()

    def execute(self, statement: str, *parameters: object) -> int:
        return self._cursor.execute(statement.replace("?", "%s"), parameters).rowcount

    def execute_many(self, statement: str, rows: Sequence[Row]) -> int:
        if len(rows) == 1:
            return self.execute(statement, *rows[0])
        self._cursor.executemany(statement.replace("?", "%s"), rows)
        return self._cursor.rowcount

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        if len(rows) == 1:
            self.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", *rows[0])
            return
        for start in range(0, len(rows), _ROWS_PER_COPY):
            with self._cursor.copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows[start : start + _ROWS_PER_COPY]:
                    copy.write_row(row)

    def allow_long(self) -> None:
        self.execute(f"SET LOCAL statement_timeout = '{LONG_STATEMENT_SECONDS}s'")
        self._connection.extra_seconds = LONG_STATEMENT_SECONDS


def _parse(url: str) -> dict[str, str]:
    """libpq quotes a URL it cannot read, and reads part of an unescaped password as the host."""
    with suppress(psycopg.Error, UnicodeError):
        options = {key: str(value) for key, value in conninfo_to_dict(url).items()}
        if not any("@" in options.get(key, "") for key in ("host", "port", "dbname")):
            port = options.get("port", "")
            if set(port) <= set("0123456789,"):
                return options
    raise InvalidInputError(
        "store",
        "must look like postgresql://USER:PASSWORD@HOST:PORT/DATABASE?OPTION=VALUE, with libpq's"
        " options, and with any of @ / ? % in the password percent-encoded",
    )


def _is_idle(connection: _Connection) -> bool:
    return connection.pgconn.transaction_status == TransactionStatus.IDLE


def _first_line(error: psycopg.Error) -> str:
    return str(error).partition("\n")[0]
