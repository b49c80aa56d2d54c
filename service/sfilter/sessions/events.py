"""What sessions tell whoever monitors them."""

from typing import Literal, Protocol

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
