"""Results, the same from `sfilter.Estimator` and from a session on a server."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
NodeKind = Literal["decision", "mixture", "filter"]


@dataclass(frozen=True, slots=True)
class Experiment:
    """Suggested settings. Ids count from 1 within a session."""

    id: int
    t: float
    theta: float
    shots: int


@dataclass(frozen=True, slots=True)
class Observation:
    """Counts, with the settings that really ran.

    Either `experiment_id` (a suggestion) or `key` (any text, for settings of your own) makes
    sending it again harmless. Zero and the empty string mean none.
    """

    t: float
    theta: float
    shots: int
    zeros: int
    experiment_id: int = 0
    key: str = ""


class StopReason(StrEnum):
    """Which rule of the spec's `[stop]` table is met."""

    PRECISION = "PRECISION"
    OBSERVATIONS = "OBSERVATIONS"
    SHOTS = "SHOTS"
    EVOLUTION_TIME = "EVOLUTION_TIME"


@dataclass(frozen=True, slots=True)
class Progress:
    """The answer to an observation. `duplicates` of those sent had been counted before."""

    observations: int
    duplicates: int = 0
    stop_reason: StopReason | None = None

    @property
    def done(self) -> bool:
        return self.stop_reason is not None


class WarningCode(StrEnum):
    MODEL_MISFIT = "MODEL_MISFIT"
    IMPOSSIBLE_OUTCOME = "IMPOSSIBLE_OUTCOME"
    PRIOR_EDGE = "PRIOR_EDGE"
    RESOLUTION_LIMIT = "RESOLUTION_LIMIT"
    GUARD_RECOVERY = "GUARD_RECOVERY"


@dataclass(frozen=True, slots=True)
class EstimateWarning:
    """A reason for care; the message says in plain words what to do."""

    code: WarningCode
    message: str


@dataclass(frozen=True, slots=True, eq=False)
class Mode:
    """One separate peak. `mean`, `std` and `covariance` follow the order of `[prior]`."""

    weight: float
    mean: dict[str, float]
    std: dict[str, float]
    covariance: Floats
    model: str

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mode)
            and (self.weight, self.mean, self.model) == (other.weight, other.mean, other.model)
            and np.array_equal(self.covariance, other.covariance)
        )


@dataclass(frozen=True, slots=True)
class Estimate:
    """The posterior in brief. Modes come heaviest first; `models` gives each one's probability."""

    observations: int
    shots: int
    evolution_time: float
    log_evidence: float
    effective_sample_size: float
    modes: tuple[Mode, ...]
    models: dict[str, float]
    warnings: tuple[EstimateWarning, ...]
    stop_reason: StopReason | None = None

    @property
    def done(self) -> bool:
        return self.stop_reason is not None


@dataclass(frozen=True, slots=True)
class TreeNode:
    """A node and the weight of the edge into it. Only filter nodes fill the later fields."""

    kind: NodeKind
    weight: float
    children: tuple["TreeNode", ...] = ()
    model: str = ""
    particles: int = 0
    effective_sample_size: float = 0.0


@dataclass(frozen=True, slots=True)
class TracePoint:
    """The typical width of a peak of the leading model after so many observations."""

    observations: int
    evolution_time: float
    std: dict[str, float]
