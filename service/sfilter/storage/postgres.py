"""A store in PostgreSQL, which is all that coordinates the servers sharing it."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import psycopg
from psycopg import errors
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus

from sfilter.storage import schema
from sfilter.storage.base import StoreBusyError, StoreError, StoreUnavailableError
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
CONNECT_SECONDS = 5
HURRIED_SECONDS = 0.25
# A pooler in session mode can lend a connection to another server only once it is closed.
UNUSED_SECONDS = 2.5

_DIALECT = {
    "float64": "DOUBLE PRECISION",
    "bytes": "BYTEA",
    "name": 'TEXT COLLATE "C"',
    "clustered": "",
    "postgres_only": "",
}
_DEFAULTS = {
    "connect_timeout": str(CONNECT_SECONDS),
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
        self._borrowed: set[_Connection] = set()
        self._closed = threading.Event()
        threading.Thread(target=self._tend, name="sfilter-connections", daemon=True).start()
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def reading(self, *, consistent: bool = False) -> AbstractContextManager[Transaction]:
        begin = "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY"
        return self._transaction(begin if consistent else None)

    def writing(self, *, hurried: bool = False) -> AbstractContextManager[Transaction]:
        # The loser of a race must wait for the winner and then see its row, not be aborted.
        begin = "BEGIN ISOLATION LEVEL READ COMMITTED"
        if hurried:
            begin += f"; SET LOCAL lock_timeout = '{HURRIED_SECONDS}s'"
        return self._transaction(begin)

    def close(self) -> None:
        self._closed.set()
        self._pool.close()

    @contextmanager
    def _transaction(self, begin: str | None) -> Iterator[Transaction]:
        with self._pool.borrow() as connection:
            lost = ConnectionLostError
            try:
                if begin:
                    connection.execute(begin)
                with self._kept_alive(connection):
                    yield _Transaction(connection)
                lost, connection.silence_seconds = CommitLostError, SILENCE_SECONDS
                connection.commit()
            except psycopg.Error as error:
                message = f"{self.description} failed: {_first_line(error)}"
                # A read-only database is a primary that has been demoted: look for the new one.
                if connection.closed or isinstance(error, errors.ReadOnlySqlTransaction):
                    connection.close()
                    self._pool.close_idle()
                    raise lost(message) from error
                if isinstance(error, errors.LockNotAvailable | errors.DeadlockDetected):
                    raise StoreBusyError(
                        f"another server or program holds a lock in {self.description}:"
                        f" {_first_line(error)}"
                    ) from error
                if isinstance(error, psycopg.OperationalError):
                    raise StoreUnavailableError(message) from error
                raise StoreError(message) from error
            finally:
                connection.silence_seconds = SILENCE_SECONDS
                if not connection.closed:
                    with suppress(psycopg.Error):
                        connection.rollback()

    @contextmanager
    def _kept_alive(self, connection: "_Connection") -> Iterator[None]:
        self._borrowed.add(connection)
        try:
            yield
        finally:
            with connection.turn:
                self._borrowed.remove(connection)

    def _tend(self) -> None:
        """Close spare connections, and keep open the transactions whose owners are computing.

        The database ends an idle transaction, so as to free the locks of a server that has frozen.
        """
        while not self._closed.wait(min(STATEMENT_SECONDS, UNUSED_SECONDS) / 4):
            self._pool.close_idle(UNUSED_SECONDS)
            for connection in self._borrowed.copy():
                if connection.turn.acquire(blocking=False):
                    # On a thread of its own, so that a silent connection holds up no other.
                    ping = partial(self._ping_and_release, connection)
                    try:
                        threading.Thread(target=ping, name="sfilter-ping", daemon=True).start()
                    except RuntimeError:
                        ping()

    def _ping_and_release(self, connection: "_Connection") -> None:
        try:
            if connection in self._borrowed:
                connection.ping()
        finally:
            connection.turn.release()

    def _connect(self) -> "_Connection":
        options: dict[str, Any] = self._options
        connection = None
        try:
            connection = _Connection.connect(autocommit=True, **options)
            connection.silence_seconds = CONNECT_SECONDS
            connection.execute(
                f"SET lock_timeout = '{WAIT_SECONDS}s';"
                f"SET statement_timeout = '{STATEMENT_SECONDS}s';"
                f"SET idle_in_transaction_session_timeout = '{STATEMENT_SECONDS}s';"
                "SELECT set_config('synchronous_commit', 'on', FALSE)"
                " WHERE current_setting('synchronous_commit') = 'off'"
            )
            connection.silence_seconds = SILENCE_SECONDS
        except psycopg.Error as error:
            message = f"cannot reach {self.description}: {_first_line(error)}"
            if connection is not None:
                connection.close()
                message += (
                    " after logging in. Behind a pooler such as PgBouncer, its pool may be used"
                    f" up: allow {CONNECTIONS} connections for each server"
                )
            # Not chained: the driver's error keeps the connection's options, password and all.
            raise StoreUnavailableError(message) from None
        return connection

    def _prepare(self) -> None:
        with self.writing() as transaction:
            transaction.query("SELECT pg_advisory_xact_lock(?)", _MIGRATION_LOCK)
            found = transaction.query(
                "SELECT relname::text FROM pg_class WHERE relkind IN ('r', 'i')"
                " AND starts_with(relname::text, 'sfilter_') AND pg_table_is_visible(oid)"
            )
            names = {name for (name,) in found}
            version = schema.read_format(transaction, names, self.description)
            transaction.allow_long()
            schema.migrate(transaction, version, _DIALECT)
            schema.add_derived(transaction, names)


class _Connection(psycopg.Connection[Row]):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.silence_seconds = SILENCE_SECONDS
        # Held for a whole statement, so that no ping comes in the middle of one.
        self.turn = threading.Lock()

    def ping(self) -> None:
        if self.pgconn.transaction_status == TransactionStatus.INTRANS:
            try:
                self.execute("SELECT 1", prepare=False)
            except (psycopg.Error, MemoryError):
                # The commit of a transaction that has failed would roll back without a word.
                self.close()

    def wait(
        self, gen: PQGen[Result], interval: float = 0.1, timeout: float | None = None
    ) -> Result:
        """Give up on a silent database, which neither its own timeouts nor TCP's would notice."""
        seconds, start = self.silence_seconds, time.monotonic()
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

    def lock(self, statement: str, *parameters: object) -> list[Row]:
        try:
            return self.query(f"{statement} FOR NO KEY UPDATE", *parameters)
        except errors.QueryCanceled as error:
            # Several waits, each within its own limit, have passed that of the statement.
            raise errors.LockNotAvailable(_first_line(error)) from error

    def execute(self, statement: str, *parameters: object) -> int:
        with self._connection.turn:
            return self._cursor.execute(statement.replace("?", "%s"), parameters).rowcount

    def execute_many(self, statement: str, rows: Sequence[Row]) -> int:
        if len(rows) == 1:
            return self.execute(statement, *rows[0])
        with self._connection.turn:
            self._cursor.executemany(statement.replace("?", "%s"), rows)
        return self._cursor.rowcount

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        if len(rows) == 1:
            self.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", *rows[0])
            return
        for start in range(0, len(rows), _ROWS_PER_COPY):
            with self._connection.turn, self._cursor.copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows[start : start + _ROWS_PER_COPY]:
                    copy.write_row(row)

    def allow_long(self) -> None:
        self.execute(f"SET LOCAL statement_timeout = '{LONG_STATEMENT_SECONDS}s'")
        self._connection.silence_seconds += LONG_STATEMENT_SECONDS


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
