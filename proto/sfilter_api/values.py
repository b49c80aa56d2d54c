"""Results, the same from `sfilter.Estimator` and from a session on a server."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
# The named settings: numbers, or text where the spec gives labels.
Settings = Mapping[str, Any]
# The signal at some settings: real, complex under `iq`, or by label under `counts`.
Prediction = Any
NodeKind = Literal["decision", "mixture", "filter"]


@dataclass(frozen=True, slots=True)
class Experiment:
    """Suggested settings. Ids count from 1 within a session.

    `settings` holds the named settings of the spec's `[settings]`.
    """

    id: int
    t: float
    theta: float
    shots: int
    settings: Settings = field(default_factory=dict, hash=False)


@dataclass(frozen=True, slots=True)
class Observation:
    """One row: an outcome, with the settings that really ran. A `t` that no model uses is 0.

    The spec's `outcome` says which of `zeros`, `photons`, `value` and `counts` it holds. A `value`
    is complex under `iq`, and may have its own `error`. `clock` is when it was measured, in
    seconds; rows recorded without one have None.

    Either `experiment_id` (a suggestion) or `key` (any text, for settings of your own) makes
    sending it again harmless. Zero and the empty string mean none.

    `with_next` joins it to the following observation of its batch. Rows so joined form a table,
    which is fitted as a whole. The mark is stored, so that a replay gives the same numbers.
    """

    t: float
    theta: float
    shots: int
    zeros: int | None = None
    experiment_id: int = 0
    key: str = ""
    with_next: bool = field(default=False, compare=False)
    settings: Settings = field(default_factory=dict, hash=False)
    photons: int | None = None
    value: complex | None = None
    error: float | None = None
    clock: float | None = field(default=None, compare=False)
    counts: Mapping[str, int] | None = field(default=None, hash=False)


def joined(observations: Iterable[Observation]) -> list[Observation]:
    """The observations, marked as one table."""
    rows = list(observations)
    return [replace(row, with_next=number < len(rows)) for number, row in enumerate(rows, 1)]


class StopReason(StrEnum):
    """Which rule of the spec's `[stop]` table is met."""

    PRECISION = "PRECISION"
    OBSERVATIONS = "OBSERVATIONS"
    SHOTS = "SHOTS"
    EVOLUTION_TIME = "EVOLUTION_TIME"


class WarningCode(StrEnum):
    MODEL_MISFIT = "MODEL_MISFIT"
    IMPOSSIBLE_OUTCOME = "IMPOSSIBLE_OUTCOME"
    PRIOR_EDGE = "PRIOR_EDGE"
    RESOLUTION_LIMIT = "RESOLUTION_LIMIT"
    GUARD_RECOVERY = "GUARD_RECOVERY"
    NOT_CONVERGED = "NOT_CONVERGED"
    NOT_IDENTIFIED = "NOT_IDENTIFIED"
    DRIFT = "DRIFT"
    NO_SIGNAL = "NO_SIGNAL"
    OUT_OF_RANGE = "OUT_OF_RANGE"


@dataclass(frozen=True, slots=True)
class EstimateWarning:
    """A reason for care; the message says in plain words what to do."""

    code: WarningCode
    message: str


@dataclass(frozen=True, slots=True)
class Progress:
    """The answer to an observation. `duplicates` of those sent had been counted before.

    `trusted` and `warnings` are the estimate's, and are set only once it is `done`.
    """

    observations: int
    duplicates: int = 0
    stop_reason: StopReason | None = None
    trusted: bool = False
    warnings: tuple[EstimateWarning, ...] = ()

    @property
    def done(self) -> bool:
        return self.stop_reason is not None


@dataclass(frozen=True, slots=True)
class Departure:
    """A way in which the instrument may differ from the model, and the probability that it does.

    `mean` and `std` are of its own parameters, if it holds. `description` says it in plain words.
    """

    name: str
    probability: float
    mean: dict[str, float]
    std: dict[str, float]
    description: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Peak:
    """A part of the posterior. `mean`, `std` and `covariance` follow the order of `[prior]`.

    `mean` and `std` end with the quantities of `[derived]`, which are NaN where undefined.
    """

    weight: float
    mean: dict[str, float]
    std: dict[str, float]
    covariance: Floats
    model: str

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, type(self))
            and np.array_equal(self.covariance, other.covariance)
            and all(
                getattr(self, name) == getattr(other, name)
                for name in self.__dataclass_fields__
                if name != "covariance"
            )
        )


@dataclass(frozen=True, slots=True, eq=False)
class Mode(Peak):
    """One separate peak. It is an image of `Estimate.answers[answer]`."""

    answer: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class Answer(Peak):
    """The `multiplicity` modes that a symmetry makes equivalent, as one, with their total weight.

    Its values are those of the image with rising, positive frequencies. Images that overlap are one
    mode. Where that mode is far wider than each of them, the answer stays the one image.
    """

    multiplicity: int = 1


@dataclass(frozen=True, slots=True)
class Estimate:
    """The posterior in brief. `models` gives each one's probability.

    Answers and modes come heaviest first. The images of the answers are listed up to 120 modes.
    `reduced_chi2` is Pearson's, at the best fit; None until there are more rows than parameters.
    `log_evidence_error` is the Monte Carlo error of a table's fit; None for rows taken one by one.
    `junk_rows` are the places in the history, from 0, of the rows that are more likely junk than
    not; there are none without `outliers` in the spec's `[noise]`. With `[drift]`, the values are
    those at the latest row's clock, and `jumps` counts all that were found.

    `departures` are those of the spec's `robust`, likeliest first; the answers allow for them.
    `trusted` says that a script may act on `answers[0]`: there is a signal, one clear answer and no
    warning. `goal` and `units` are the spec's, for those who show it.
    """

    observations: int
    shots: int
    evolution_time: float
    log_evidence: float
    effective_sample_size: float
    modes: tuple[Mode, ...]
    models: dict[str, float]
    warnings: tuple[EstimateWarning, ...]
    stop_reason: StopReason | None = None
    answers: tuple[Answer, ...] = ()
    reduced_chi2: float | None = None
    log_evidence_error: float | None = None
    junk_rows: tuple[int, ...] = ()
    jumps: int = 0
    departures: tuple[Departure, ...] = ()
    trusted: bool = False
    goal: tuple[str, ...] = field(default=(), compare=False)
    units: Mapping[str, str] = field(default_factory=dict, compare=False)

    @property
    def done(self) -> bool:
        return self.stop_reason is not None

    def carry_into(self, spec: Any) -> dict[str, Any]:
        """The spec, as a dict, for a later run that starts `near` this answer where that helps."""
        from sfilter_api.carrying import carried

        return carried(self, spec)

    def _repr_html_(self) -> str:
        from sfilter_api.display import estimate_html

        return estimate_html(self)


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


@dataclass(frozen=True, slots=True)
class TrackPoint:
    """The drifting parameters at one clock, as they were known then.

    `jumps` were later found to lie between the point before and this one.
    """

    clock: float
    mean: dict[str, float]
    std: dict[str, float]
    jumps: int = 0
