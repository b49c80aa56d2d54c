"""What sessions tell whoever monitors them."""

from collections.abc import Sequence
from typing import Literal, Protocol

from sfilter.sessions.step import Outcome
from sfilter.storage import StoreBusyError, StoreError

Stage = Literal["update", "resample", "commit", "snapshot", "load"]
Tally = Literal[
    "observations",
    "shots",
    "duplicate_observations",
    "evictions",
    "snapshot_rebuilds",
    "write_conflicts",
    "store_errors",
]


class Events(Protocol):
    def timed(self, stage: Stage, seconds: float) -> None: ...

    def counted(self, tally: Tally, amount: int = 1) -> None: ...


def count_failure(events: Events, error: StoreError) -> None:
    """Waiting for a lock is no fault of the store."""
    if not isinstance(error, StoreBusyError):
        events.counted("store_errors")


def count_steps(events: Events, outcomes: Sequence[Outcome]) -> None:
    """Of steps that are on disk."""
    observations = shots = duplicates = 0
    for (progress, _), change, seconds, _ in outcomes:
        duplicates += progress.duplicates
        if change and change.observations:
            events.timed("update", seconds)
            for row in change.observations:
                observations, shots = observations + 1, shots + row.shots
    if observations:
        events.counted("observations", observations)
        events.counted("shots", shots)
    if duplicates:
        events.counted("duplicate_observations", duplicates)
