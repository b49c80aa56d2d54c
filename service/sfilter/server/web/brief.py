"""What the list keeps of a session's estimate: a few short texts."""

from dataclasses import dataclass
from typing import Self

from sfilter.plots.names import most_telling_first
from sfilter.plots.notation import measured, percent
from sfilter.server.web.source import SessionView
from sfilter_api.values import StopReason, WarningCode

MAX_VALUES = 3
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
        answer, goal = estimate.answers[0], view.spec.design.goal
        names = [name for name in goal if name in answer.mean]
        names += [x for x in most_telling_first(list(answer.mean), view.spec) if x not in goal]
        notes = []
        if len(names) > MAX_VALUES:
            notes.append(f"{MAX_VALUES} of {len(names)} values.")
        if len(estimate.answers) > 1:
            weight = percent(answer.weight)
            notes.append(f"The heaviest of {len(estimate.answers):,} answers, with {weight}.")
        if len(estimate.models) > 1:
            notes.append(f"Model: {answer.model}.")
        if answer.multiplicity > 1:
            notes.append(f"{answer.multiplicity:,} equivalent modes.")
        return cls(
            view.version,
            observations=estimate.observations,
            values=tuple(
                Value(name, measured(answer.mean[name], answer.std[name]), answer.mean[name])
                for name in names[:MAX_VALUES]
            ),
            note=" ".join(notes),
            is_ambiguous=answer.weight < _DECISIVE,
            warnings=tuple(warning.code for warning in estimate.warnings),
            trusted=estimate.trusted,
            stop_reason=estimate.stop_reason,
        )
