"""Adding to the logs of any number of sessions, within one transaction."""

from collections.abc import Sequence
from typing import NamedTuple

from sfilter.storage import rows
from sfilter.storage.base import Change, SessionRecord
from sfilter.storage.database import Transaction


class Append(NamedTuple):
    before: SessionRecord
    change: Change
    after: SessionRecord

    @classmethod
    def of(cls, record: SessionRecord, change: Change) -> "Append":
        return cls(record, change, record.after(change))


def swap(transaction: Transaction, appends: Sequence[Append]) -> bool:
    """The compare-and-swap, and whether all of it held. It locks the rows until the commit."""
    changed = transaction.execute_many(
        "UPDATE sfilter_sessions"
        " SET revision = ?, observations = ?, shots = ?, suggested = ?, last_observed_us = ?"
        " WHERE id = ? AND revision = ?",
        [
            (
                new.revision,
                new.observations,
                new.shots,
                new.suggested,
                rows.microseconds(new.last_observed),
                old.id,
                old.revision,
            )
            for old, _, new in appends
        ],
    )
    return changed == len(appends)


def insert(transaction: Transaction, appends: Sequence[Append]) -> None:
    observed = [
        rows.from_observation(before, number, observation)
        for before, change, _ in appends
        for number, observation in enumerate(change.observations, before.observations + 1)
    ]
    if observed:
        transaction.insert("sfilter_observations", observed)
    suggested = [
        rows.from_suggestion(before.id, suggestion)
        for before, change, _ in appends
        for suggestion in change.suggestions
    ]
    if suggested:
        transaction.insert("sfilter_suggestions", suggested)


def close_suggestions(transaction: Transaction, appends: Sequence[Append]) -> None:
    """Those that were answered or withdrawn."""
    closed = [
        (before.id, int(number))
        for before, change, _ in appends
        for number in (*[row.experiment_id for row in change.observations], *change.withdrawals)
        if number
    ]
    if closed:
        transaction.execute_many(
            "UPDATE sfilter_suggestions SET outstanding = FALSE"
            " WHERE session = ? AND experiment = ?",
            closed,
        )
