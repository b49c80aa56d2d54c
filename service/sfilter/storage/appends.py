"""Adding to the logs of any number of sessions, within one transaction."""

from collections.abc import Sequence

from sfilter.storage import rows
from sfilter.storage.base import Append
from sfilter.storage.database import Row, Transaction

_SWAP = (
    "UPDATE sfilter_sessions"
    " SET revision = ?, observations = ?, shots = ?, suggested = ?, last_observed_us = ?"
    " WHERE id = ? AND revision = ?"
)


def swap(transaction: Transaction, appends: Sequence[Append]) -> bool:
    """The compare-and-swap, and whether all of it held. It locks the rows until the commit."""
    return transaction.execute_many(_SWAP, list(map(_swapping, appends))) == len(appends)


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


def _swapping(append: Append) -> Row:
    old, _, new = append
    observed = rows.microseconds(new.last_observed)
    return new.revision, new.observations, new.shots, new.suggested, observed, old.id, old.revision
