"""What a run may spend, and what it has spent."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from sfilter_client.qiskit._errors import check_count, check_positive


@dataclass(frozen=True, slots=True)
class Budget:
    """Totals for the whole session, so that a restart does not renew them.

    `steps` counts experiments. `seconds` is the time that IBM bills, 300 unless given. On any
    other backend it is the time that this run waits for jobs, unlimited unless given.
    """

    steps: int = 300
    jobs: int | None = None
    shots: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        check_count("steps", self.steps, 10**9)
        for field, limit in (("jobs", self.jobs), ("shots", self.shots)):
            if limit is not None:
                check_count(field, limit, 10**18)
        if self.seconds is not None:
            check_positive("seconds", self.seconds)

    def most_steps(self, shots: int, batch: int) -> int:
        """Those that it allows a new session, with so many shots a step and steps a job."""
        by_jobs, by_shots = (self.jobs or math.inf) * batch, (self.shots or math.inf) / shots
        return max(int(min(self.steps, by_jobs, by_shots)), 1)

    def __str__(self) -> str:
        counts = {"experiment": self.steps, "job": self.jobs, "shot": self.shots}
        parts = [f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items() if n is not None]
        if self.seconds is not None:
            parts.append(f"{self.seconds:g} s")
        return ", ".join(parts)


class Remainder(NamedTuple):
    jobs: float
    shots: float
    seconds: float


@dataclass(frozen=True, slots=True)
class Usage:
    """Failed jobs count too, since they may be billed."""

    jobs: int = 0
    shots: int = 0
    seconds: float = 0.0

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(self.jobs + other.jobs, self.shots + other.shots, self.seconds + other.seconds)

    def left_of(self, budget: Budget) -> Remainder:
        return Remainder(
            (budget.jobs or math.inf) - self.jobs,
            (budget.shots or math.inf) - self.shots,
            (budget.seconds or math.inf) - self.seconds,
        )
