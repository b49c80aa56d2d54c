"""What was last read from the estimates of some sessions, so that a restart need not load them.

It is a cache: a result names the rows that it is of, and whoever reads it compares those.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sfilter.storage import rows
from sfilter.storage.base import SessionRecord
from sfilter.storage.database import Row, Transaction

_JOINED = "FROM sfilter_results AS r JOIN sfilter_sessions AS s ON s.id = r.session"
VERSIONS = (
    f"SELECT s.id, s.observations, s.last_observed_us, r.observations {_JOINED}"
    " WHERE s.observations > 0"
)
BY_ID = (
    f"SELECT s.*, o.clock, r.result {_JOINED} LEFT JOIN sfilter_observations AS o"
    " ON o.session = s.id AND o.number = s.observations WHERE s.id"
)


class StoredResult(NamedTuple):
    """`clock` is that of the session's latest row. The `result` may be of fewer rows, or absent."""

    record: SessionRecord
    clock: float | None
    result: str | None

    @classmethod
    def of(cls, row: Row) -> "StoredResult":
        return cls(rows.to_record(row[:-2]), *row[-2:])


def save(transaction: Transaction, results: Sequence[tuple[int, int, str]]) -> None:
    """In the order of the ids, so that two servers cannot deadlock."""
    transaction.execute_many(
        "UPDATE sfilter_results SET observations = ?, result = ?"
        " WHERE session = ? AND observations <= ?",
        [(count, result, session, count) for session, count, result in sorted(results)],
    )
