"""A store in one SQLite file, held by one server at a time."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from sfilter.storage import schema
from sfilter.storage.base import StoreBusyError, StoreError, StoreUnavailableError
from sfilter.storage.database import WAIT_SECONDS, Row, Transaction
from sfilter.storage.pool import Pool

# A column without a type keeps a float as it is; REAL would drop the sign of -0.0.
_DIALECT = {
    "float64": "",
    "bytes": "BLOB",
    "name": "TEXT",
    "clustered": "WITHOUT ROWID",
    "postgres_only": "--",
}
_READERS = 8


class SqliteDatabase:
    """One connection writes and several read, so a long read delays no commit."""

    shared = False

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self.description = f"the store {self._path}"
        # Nobody computes while holding the writer, so a long wait for it means a hung disk.
        self._writer = Pool(self._connect, _is_idle, size=1, exhausted=StoreUnavailableError)
        self._readers = Pool(self._connect, _is_idle, size=_READERS)
        try:
            with ExitStack() as undo:
                self._inspect()
                self._path.parent.mkdir(parents=True, exist_ok=True)
                undo.enter_context(closing(self._claim()))
                undo.callback(self._writer.close)
                undo.callback(self._readers.close)
                self._prepare()
                self._release = undo.pop_all()
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"cannot open {self.description}: {error}") from error

    def reading(self, *, consistent: bool = False) -> AbstractContextManager[Transaction]:
        return self._transaction(self._readers, "BEGIN" if consistent else None)

    def writing(self, *, hurried: bool = False) -> AbstractContextManager[Transaction]:
        return self._transaction(self._writer, "BEGIN IMMEDIATE")

    def close(self) -> None:
        self._release.close()

    @contextmanager
    def _transaction(
        self, pool: Pool[sqlite3.Connection], begin: str | None
    ) -> Iterator[Transaction]:
        self._check_in_place()
        try:
            with pool.borrow() as connection, connection:
                if begin:
                    connection.execute(begin)
                yield _Transaction(connection)
        except sqlite3.OperationalError as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise StoreBusyError(f"another program has locked {self.description}") from error
            raise StoreUnavailableError(f"{self.description} failed: {error}") from error
        except sqlite3.DatabaseError as error:
            raise StoreError(f"{self.description} failed: {error}") from error

    def _check_in_place(self) -> None:
        """SQLite would go on committing to a deleted file, which no restart could find."""
        try:
            is_in_place = os.path.samestat(self._path.stat(), self._opened)
        except OSError:
            is_in_place = False
        if not is_in_place:
            raise StoreUnavailableError(f"{self.description} was moved, replaced or deleted")

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self._path, timeout=WAIT_SECONDS, isolation_level=None, check_same_thread=False
        )
        # Without fullfsync, macOS reports a commit that is still in the drive's cache.
        connection.executescript(
            "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON;"
            f"PRAGMA journal_size_limit = {16 << 20}"
        )
        return connection

    def _beside(self, suffix: str) -> Path:
        return self._path.with_name(self._path.name + suffix)

    def _inspect(self) -> None:
        """Refuse a newer or foreign file without the recovery that an ordinary open performs."""
        if self._path.is_dir():
            raise StoreError(f"{self.description} is a folder; name a file in it")
        if not self._path.exists():
            return
        if not self._beside("-wal").exists():
            options = "immutable=1"
        else:
            options = f"mode=ro&readonly_shm={int(self._beside('-shm').exists())}"
        uri = f"file:{quote(bytes(self._path))}?{options}"
        with closing(sqlite3.connect(uri, uri=True)) as connection:
            self._format(_Transaction(connection))

    def _claim(self) -> sqlite3.Connection:
        """Lock an empty database beside the store, which leaves the store open to backups.

        SQLite's lock works on every system, and ends with the process however that ends.
        """
        lock = sqlite3.connect(
            self._beside("-lock"), timeout=0, isolation_level=None, check_same_thread=False
        )
        try:
            lock.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            lock.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise StoreError(
                f"{self.description} is in use by another sfilter server. Stop that one, name"
                " another file, or let both share a PostgreSQL store"
            ) from None
        return lock

    def _prepare(self) -> None:
        with self._writer.borrow() as connection:
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
        self._opened = self._path.stat()
        with self.writing() as transaction:
            schema.migrate(transaction, self._format(transaction), _DIALECT)
            schema.add_derived(transaction, _names(transaction))

    def _format(self, transaction: Transaction) -> int:
        return schema.read_format(transaction, _names(transaction), self.description)


def _names(transaction: Transaction) -> set[str]:
    """Of the tables and indexes."""
    return {name for (name,) in transaction.query("SELECT name FROM sqlite_master")}


def _is_idle(connection: sqlite3.Connection) -> bool:
    return not connection.in_transaction


class _Transaction:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def query(self, statement: str, *parameters: object) -> list[Row]:
        return self._connection.execute(statement, parameters).fetchall()

    lock = query  # A writer has the whole file.

    def execute(self, statement: str, *parameters: object) -> int:
        return self._connection.execute(statement, parameters).rowcount

    def execute_many(self, statement: str, rows: Sequence[Row]) -> int:
        return self._connection.executemany(statement, rows).rowcount

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        marks = ", ".join("?" * len(rows[0]))
        self._connection.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)

    def allow_long(self) -> None:
        """SQLite sets no time limit."""
