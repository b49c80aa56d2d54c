"""The little that the store asks of SQLite and of PostgreSQL."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from sfilter.storage.base import StoreUnavailableError

Row = tuple[Any, ...]

WAIT_SECONDS = 10.0
"""The longest wait for a lock or for a free connection."""


class ConnectionLostError(StoreUnavailableError):
    """The connection broke before the commit was sent, so nothing was written."""


class CommitLostError(ConnectionLostError):
    """The connection broke during the commit, which may or may not have taken effect."""


class Transaction(Protocol):
    """Statements mark their parameters with `?`."""

    def query(self, statement: str, *parameters: object) -> list[Row]: ...

    def lock(self, statement: str, *parameters: object) -> list[Row]:
        """As `query`, and keep other writers off the rows found until the commit."""

    def execute(self, statement: str, *parameters: object) -> int:
        """Return the number of rows changed."""

    def execute_many(self, statement: str, rows: Sequence[Row]) -> int:
        """Once with each row of parameters. Return the number of rows changed."""

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        """Add one or more rows that give every column in order."""

    def allow_long(self) -> None:
        """Raise the time limit, for work that rightly takes longer the more is stored."""


class Database(Protocol):
    """Safe from any thread. The driver's errors come out as `StoreError`."""

    description: str
    shared: bool

    def reading(self, *, consistent: bool = False) -> AbstractContextManager[Transaction]:
        """With `consistent`, all queries see the same instant."""

    def writing(self, *, hurried: bool = False) -> AbstractContextManager[Transaction]:
        """Commit durably on leaving; roll back on an exception.

        With `hurried`, give up soon on a row that another server has locked.
        """

    def close(self) -> None: ...
