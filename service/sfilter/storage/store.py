"""The store: every query, written once for SQLite and PostgreSQL."""

import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any, Self, TypeVar

from sfilter.storage import results, rows
from sfilter.storage.appends import close_suggestions, insert, swap
from sfilter.storage.base import (
    Append,
    Change,
    SessionRecord,
    StaleSessionError,
    StoreBusyError,
    StoredSession,
    StoreError,
    StoreUnavailableError,
    Suggestion,
    fresh_number,
)
from sfilter.storage.commits import Commits
from sfilter.storage.database import (
    WAIT_SECONDS,
    CommitLostError,
    ConnectionLostError,
    Database,
    Row,
    Transaction,
)
from sfilter.storage.schema import KEYED_ANSWER
from sfilter_api.errors import ConflictError, LimitError, NotFoundError
from sfilter_api.values import Experiment, Observation

REMEMBERED_REQUESTS = 256
"""How many of the latest suggestions keep their request id in `load` once they are closed."""

_VALUES_PER_QUERY = 500
# Each keeps a connection while it waits and decides, and must leave some for all else.
_RESERVATIONS = 8

Result = TypeVar("Result")


class Store:
    """Durable sessions. Safe from any thread; a write is on disk when its method returns.

    Any method may raise `StoreUnavailableError`. When `shared`, other servers write too: compare
    a cached session with `revision` before answering from it.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self.shared = database.shared
        self.description = database.description
        self._commits = Commits[Append](self._append_all)
        self._reservations = threading.Semaphore(_RESERVATIONS)

    def create(
        self,
        name: str,
        spec: Mapping[str, Any],
        *,
        history: Sequence[Observation] = (),
        outstanding: Sequence[Experiment] = (),
        suggested: int = 0,
        request_id: str = "",
        max_sessions: int | None = None,
    ) -> SessionRecord:
        """Add a session, whole or not at all. Raises `ConflictError` or `LimitError`."""
        empty = SessionRecord(
            fresh_number(),
            name,
            dict(spec),
            0,
            0,
            0,
            suggested,
            datetime.now(UTC),
            None,
            request_id,
        )
        suggestions = [Suggestion(experiment) for experiment in outstanding]
        first = Append.of(empty, Change(history, suggestions))
        record = first.after

        def attempt(transaction: Transaction, in_doubt: bool) -> None:
            if not transaction.execute(
                "INSERT INTO sfilter_sessions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
                " ON CONFLICT DO NOTHING",
                *rows.from_record(record),
            ):
                if in_doubt and _find(transaction, name).id == record.id:
                    return
                raise ConflictError(f"session {name!r} already exists")
            transaction.insert("sfilter_snapshots", [(record.id, 0, None)])
            if spec.get("subject") or record.has_tolerance:
                transaction.insert("sfilter_results", [(record.id, 0, None)])
            insert(transaction, [first])
            if max_sessions is not None:
                # Locking this row makes servers that create sessions count one after another.
                transaction.execute("UPDATE sfilter_format SET version = version")
                if _count(transaction) > max_sessions:
                    raise LimitError(f"the store holds its limit of {max_sessions} sessions")

        self._write(attempt)
        return record

    def append(self, record: SessionRecord, change: Change) -> SessionRecord:
        """Commit `change` if the session is still as in `record`, else raise `StaleSessionError`.

        Returns the record to pass next time. Callers that come together share one commit.
        Where another server has locked the session, this soon raises `StoreBusyError`.
        """
        append = Append.of(record, change)
        if self.shared:
            # PostgreSQL shares its flushes by itself, and one locked row must not hold up the rest.
            self._append_all([append])
        else:
            self._commits.commit(append)
        return append.after

    def append_together(
        self, names: Collection[str], decide: Callable[[dict[str, int] | None], Sequence[Append]]
    ) -> None:
        """Commit all that `decide` returns for these sessions, or none of it. It is called once.

        A shared store gives it their revisions, and keeps other servers off them however long it
        takes. After `StoreBusyError`, call again to go on waiting.
        """
        if not self.shared:
            if appends := decide(None):
                self._append_all(appends)
            return
        decided: Sequence[Append] | None = None
        was_asked = False

        def attempt(transaction: Transaction, in_doubt: bool) -> None:
            nonlocal decided, was_asked
            statement = (
                "SELECT name, revision FROM sfilter_sessions"
                f" WHERE name IN ({_marks(names)}) ORDER BY name"
            )
            revisions = {row[0]: row[1] for row in transaction.lock(statement, *names)}
            if decided is None:
                # A second try at deciding would take the first try's steps twice.
                if was_asked:
                    raise StoreUnavailableError(f"{self.description} lost its connection")
                was_asked = True
                decided = decide(revisions)
            # The rows are locked, so a commit that was in doubt has ended one way or the other.
            is_committed = any(revisions.get(x.after.name) == x.after.revision for x in decided)
            if decided and not is_committed:
                self._add(decided, transaction, in_doubt)

        if not self._reservations.acquire(timeout=WAIT_SECONDS):
            raise StoreBusyError(f"{_RESERVATIONS} other steps are holding or awaiting locks")
        try:
            self._write(attempt)
        finally:
            self._reservations.release()

    def save_snapshot(
        self, session_id: int, observations: int, snapshot: bytes, *, replacing: int = 0
    ) -> None:
        """Keep the filter as it was after `observations`, unless a later snapshot is there.

        One after `replacing` observations gives way even if it is later, being of no use.
        Leaves the revision alone, and does nothing for a deleted session.
        """

        def attempt(transaction: Transaction, _: bool) -> None:
            transaction.execute(
                "UPDATE sfilter_snapshots SET observations = ?, snapshot = ?"
                " WHERE session = ? AND (observations <= ? OR observations = ?)"
                " AND ? <= (SELECT observations FROM sfilter_sessions WHERE id = session)",
                observations,
                snapshot,
                session_id,
                observations,
                replacing,
                observations,
            )

        self._write(attempt)

    def delete(self, name: str, session_id: int | None = None) -> None:
        """Remove a session and all it holds. Raises `NotFoundError`, also if its id differs."""
        # By id, so that a second attempt spares a new session that has taken the name.
        found = self.find(name).id
        if session_id not in (None, found):
            raise _not_found(name)

        def attempt(transaction: Transaction, in_doubt: bool) -> None:
            transaction.allow_long()
            deleted = transaction.execute("DELETE FROM sfilter_sessions WHERE id = ?", found)
            if not deleted and not in_doubt:
                raise _not_found(name)

        self._write(attempt)

    def find(self, name: str) -> SessionRecord:
        """Raises `NotFoundError`."""
        return self._read(lambda transaction: _find(transaction, name))

    def revision(self, name: str) -> int | None:
        """The cheapest check of a cached session. None if there is no such session."""
        return self._read(lambda transaction: _revision(transaction, name))

    def load(self, name: str, tail: int | None = None) -> StoredSession:
        """Raises `NotFoundError`.

        With `tail`, an endless session's history begins at the last row that its snapshot saw,
        or later, so as to hold at most so many rows.
        """
        return self._read(lambda transaction: _load(transaction, name, tail), consistent=True)

    def history(self, record: SessionRecord, start: int, stop: int) -> list[Observation]:
        """The rows from `start` to before `stop`, of those that `record` counts."""
        return self._read(lambda transaction: _history(transaction, record, start, stop))

    def identified(
        self, record: SessionRecord, identities: Collection[int | str]
    ) -> list[Observation]:
        """The rows of an endless session that have these experiment ids or keys."""
        wanted = [rows.from_identity(record.id, each) for each in identities]
        statement = "SELECT * FROM sfilter_observations WHERE identity IS NOT NULL AND identity"
        found = self._among(statement, wanted)
        keys = [each.encode() for each in identities if isinstance(each, str)]
        statement = (
            f"SELECT * FROM sfilter_observations WHERE {KEYED_ANSWER} AND session + 0 = ? AND key"
        )
        found += self._among(statement, keys, record.id)
        in_order = sorted({row[1]: row for row in found}.items())
        return [rows.to_observation(row) for _, row in in_order]

    def page(self, *, after: str = "", limit: int) -> list[SessionRecord]:
        """Up to `limit` sessions whose names come after `after`, in code point order."""
        statement = "SELECT * FROM sfilter_sessions WHERE name > ? ORDER BY name LIMIT ?"
        start = after.partition("\0")[0]
        found = self._read(lambda transaction: transaction.query(statement, start, limit))
        return [rows.to_record(row) for row in found]

    def revisions(self, names: Sequence[str] | None = None) -> dict[str, int]:
        """The revisions of these sessions, or of all, without reading any spec."""
        statement = "SELECT name, revision FROM sfilter_sessions"
        if names is not None:
            return {row[0]: row[1] for row in self._among(f"{statement} WHERE name", names)}
        return {row[0]: row[1] for row in self._read(lambda each: each.query(statement))}

    def awaited(self) -> set[int]:
        """The ids of the sessions that have an outstanding suggestion."""
        statement = "SELECT DISTINCT session + 0 FROM sfilter_suggestions WHERE outstanding"
        return {row[0] for row in self._read(lambda each: each.query(statement))}

    def find_many(self, names: Sequence[str]) -> list[SessionRecord]:
        """Those that exist, in no order."""
        return list(
            map(rows.to_record, self._among("SELECT * FROM sfilter_sessions WHERE name", names))
        )

    def find_all(self, names: Sequence[str]) -> list[SessionRecord]:
        """In the order given. Raises `NotFoundError`."""
        found = {record.name: record for record in self.find_many(names)}
        for name in names:
            if name not in found:
                raise _not_found(name)
        return [found[name] for name in names]

    def result_versions(self) -> Mapping[int, object]:
        """By id, for the sessions that have rows and a subject or a tolerance.

        A version changes with the rows and with the stored result. No spec is read.
        """
        return {row[0]: row[1:] for row in self._read(lambda each: each.query(results.VERSIONS))}

    def stored_results(self, ids: Sequence[int]) -> list[results.StoredResult]:
        """Those that exist, in no order."""
        return list(map(results.StoredResult.of, self._among(results.BY_ID, ids)))

    def save_results(self, found: Sequence[tuple[int, int, str]]) -> None:
        """Keep each (session id, observations, result), unless one of more rows is there."""
        self._write(lambda transaction, _: results.save(transaction, found))

    def count(self) -> int:
        return self._read(_count)

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _append_all(self, appends: Sequence[Append]) -> None:
        self._write(partial(self._add, appends), hurried=True)

    def _add(self, appends: Sequence[Append], transaction: Transaction, in_doubt: bool) -> None:
        first = appends[0].after
        if not swap(transaction, appends):
            if not in_doubt:
                which = repr(first.name) if len(appends) == 1 else "of the group"
                raise StaleSessionError(f"session {which} was changed by another call")
            # Of several, some may have been swapped just now, and would pass for committed.
            if len(appends) == 1 and _revision(transaction, first.name) == first.revision:
                return
            raise self._in_doubt()
        insert(transaction, appends)
        close_suggestions(transaction, appends)

    def _among(self, statement: str, values: Sequence[object], *first: object) -> list[Row]:
        """The rows of a query that ends in a column, where that has one of these values."""

        def read(transaction: Transaction) -> list[Row]:
            found = []
            for start in range(0, len(values), _VALUES_PER_QUERY):
                some = values[start : start + _VALUES_PER_QUERY]
                found += transaction.query(f"{statement} IN ({_marks(some)})", *first, *some)
            return found

        return self._read(read) if values else []

    def _read(self, read: Callable[[Transaction], Result], *, consistent: bool = False) -> Result:
        try:
            with self._database.reading(consistent=consistent) as transaction:
                return read(transaction)
        except ConnectionLostError:
            with self._database.reading(consistent=consistent) as transaction:
                return read(transaction)

    def _write(self, attempt: Callable[[Transaction, bool], None], hurried: bool = False) -> None:
        """Try once more on a new connection, saying whether the first try may have committed."""
        try:
            with self._database.writing(hurried=hurried) as transaction:
                attempt(transaction, False)
        except ConnectionLostError as error:
            in_doubt = isinstance(error, CommitLostError)
            try:
                with self._database.writing() as transaction:
                    attempt(transaction, in_doubt)
            except StoreBusyError:
                if in_doubt:
                    raise self._in_doubt() from None
                raise

    def _in_doubt(self) -> StoreUnavailableError:
        return StoreUnavailableError(
            f"{self.description} was lost during a commit, which may have taken effect"
        )


def _marks(values: Collection[object]) -> str:
    return ", ".join("?" * len(values))


def _not_found(name: str) -> NotFoundError:
    return NotFoundError(f"there is no session named {name!r:.140}")


def _count(transaction: Transaction) -> int:
    return int(transaction.query("SELECT count(*) FROM sfilter_sessions")[0][0])


def _named(transaction: Transaction, columns: str, name: str) -> Row | None:
    if "\0" in name:  # PostgreSQL's text cannot hold it, even to compare.
        return None
    found = transaction.query(f"SELECT {columns} FROM sfilter_sessions WHERE name = ?", name)
    return found[0] if found else None


def _revision(transaction: Transaction, name: str) -> int | None:
    row = _named(transaction, "revision", name)
    return int(row[0]) if row else None


def _find(transaction: Transaction, name: str) -> SessionRecord:
    if row := _named(transaction, "*", name):
        return rows.to_record(row)
    raise _not_found(name)


def _history(
    transaction: Transaction, record: SessionRecord, start: int, stop: int
) -> list[Observation]:
    wanted = range(record.observations)[start:stop]
    log = transaction.query(
        "SELECT * FROM sfilter_observations"
        " WHERE session = ? AND number > ? AND number <= ? ORDER BY number",
        record.id,
        wanted.start,
        wanted.stop,
    )
    if len(log) != len(wanted):
        if _find(transaction, record.name).id != record.id:
            raise _not_found(record.name)
        raise StoreError(
            f"the log of session {record.name!r} is damaged: it holds {len(log)} of its"
            f" {len(wanted)} observations from row {wanted.start} on. Restore a backup"
        )
    return [rows.to_observation(row) for row in log]


def _load(transaction: Transaction, name: str, tail: int | None) -> StoredSession:
    record = _find(transaction, name)
    outstanding: list[Experiment] = []
    requests: dict[str, Experiment] = {}
    # In two parts, so that each has an index and neither reads the closed ones of long ago.
    for row in transaction.query(
        "SELECT * FROM sfilter_suggestions WHERE session + 0 = ? AND outstanding"
        " UNION SELECT * FROM sfilter_suggestions WHERE session = ? AND experiment > ?"
        " ORDER BY experiment",
        record.id,
        record.id,
        record.suggested - REMEMBERED_REQUESTS,
    ):
        suggestion, is_outstanding = rows.to_suggestion(row)
        if is_outstanding:
            outstanding.append(suggestion.experiment)
        if suggestion.request_id:
            requests[suggestion.request_id] = suggestion.experiment
    saved = transaction.query("SELECT * FROM sfilter_snapshots WHERE session = ?", record.id)
    _, snapshot_at, snapshot = saved[0] if saved else (None, 0, None)
    if not isinstance(snapshot, bytes):
        snapshot_at, snapshot = 0, None
    count, start = record.observations, 0
    if tail is not None and record.is_endless:
        start = max(0, min(snapshot_at, count) - 1, count - tail)
    history = _history(transaction, record, start, count)
    return StoredSession(record, history, outstanding, requests, snapshot, snapshot_at, start)
