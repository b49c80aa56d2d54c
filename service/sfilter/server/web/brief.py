"""What the list keeps of a session's estimate: a few short texts."""

from dataclasses import dataclass
from typing import Self

from sfilter.plots.names import MAX_VALUES, caveats, values_of
from sfilter.server.web.source import SessionView
from sfilter_api.values import StopReason, WarningCode

_DECISIVE = 0.95


@dataclass(frozen=True, slots=True)
class Value:
    name: str
    text: str
    mean: float


@dataclass(frozen=True, slots=True)
class Brief:
    """The heaviest answer at one `version`, goal first. `note` says what else there is to know.

    With a `problem`, the estimate could not be had and the later fields mean nothing.
    """

    version: str
    problem: str = ""
    observations: int = 0
    values: tuple[Value, ...] = ()
    note: str = ""
    is_ambiguous: bool = False
    warnings: tuple[WarningCode, ...] = ()
    trusted: bool = False
    stop_reason: StopReason | None = None

    @classmethod
    def of(cls, view: SessionView) -> Self:
        estimate = view.posterior.estimate()
        answer, values = estimate.answers[0], values_of(estimate, view.spec)
        shown = f"{MAX_VALUES} of {len(values)} values. " * (len(values) > MAX_VALUES)
        return cls(
            view.version,
            observations=estimate.observations,
            values=tuple(Value(x, text, answer.mean[x]) for x, text in values.items())[:MAX_VALUES],
            note=f"{shown}{caveats(estimate)}".strip(),
            is_ambiguous=answer.weight < _DECISIVE,
            warnings=tuple(warning.code for warning in estimate.warnings),
            trusted=estimate.trusted,
            stop_reason=estimate.stop_reason,
        )
