"""What sessions tell whoever monitors them."""

from typing import Literal, Protocol

from sfilter.sessions.step import Outcome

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


def count_step(events: Events, outcome: Outcome) -> None:
    """Of a step that is on disk."""
    (progress, _), change, seconds = outcome
    if change and change.observations:
        events.timed("update", seconds)
        events.counted("observations", len(change.observations))
        events.counted("shots", change.shots)
    if progress.duplicates:
        events.counted("duplicate_observations", progress.duplicates)
