"""A session as of one commit, to be read with no lock held."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, Self

from sfilter.estimator.posterior import Posterior
from sfilter.sessions.turns import Target
from sfilter.spec import Spec
from sfilter.storage import SessionRecord, Store
from sfilter_api.errors import InvalidInputError, NotFoundError
from sfilter_api.sessions import PROTOCOL, PROTOCOL_METADATA_KEY, SessionInfo, protocol_of_rows
from sfilter_api.values import Experiment, Observation, TreeNode, WarningCode


class View(NamedTuple):
    record: SessionRecord
    spec: Spec
    posterior: Posterior
    outstanding: list[Experiment]
    in_memory: Callable[[int, int], list[Observation]]
    store: Store

    def snapshot(self) -> bytes:
        rows = self.record.observations
        return self.posterior.snapshot(self.history(max(0, rows - 1), rows))

    def history(self, start: int, stop: int) -> list[Observation]:
        # The estimator's log may already hold observations that are not yet on disk.
        committed = self.record.observations
        start, stop = min(start, committed), min(stop, committed)
        try:
            return self.in_memory(start, stop)
        except NotFoundError:
            return self.store.history(self.record, start, stop)


@dataclass(frozen=True, slots=True)
class Summary:
    """The few numbers that are monitored.

    `uncertainty` and `drifting`, the present values, are those of the heaviest answer. `jumps` is
    None where nothing drifts.
    """

    observations: int
    last_observed: datetime | None
    uncertainty: dict[str, float]
    drifting: dict[str, float]
    jumps: int | None
    answers: int
    modes: int
    effective_sample_size: float
    tree_nodes: int
    warnings: frozenset[WarningCode]
    trusted: bool
    done: bool

    @classmethod
    def of(cls, view: View) -> Self:
        estimate = view.posterior.estimate()
        means = estimate.answers[0].mean if estimate.answers else {}
        return cls(
            observations=view.record.observations,
            last_observed=view.record.last_observed,
            uncertainty=estimate.answers[0].std if estimate.answers else {},
            drifting={name: mean for name, mean in means.items() if name in view.spec.drift},
            jumps=estimate.jumps if view.spec.drift else None,
            answers=len(estimate.answers),
            modes=len(estimate.modes),
            effective_sample_size=estimate.effective_sample_size,
            tree_nodes=_count_nodes(view.posterior.tree()),
            warnings=frozenset(warning.code for warning in estimate.warnings),
            trusted=estimate.trusted,
            done=estimate.done,
        )


def uid_of(record: SessionRecord) -> str:
    return f"{record.id:016x}"


def check_target(record: SessionRecord, target: Target) -> None:
    """Refuse a caller that means another session, or would misread the rows of this one."""
    if target.uid and target.uid != uid_of(record):
        raise NotFoundError(
            f"session {target.name!r} was deleted, and another now has its name; open it again"
        )
    spec = record.spec
    if "settings" not in spec and "outcome" not in spec:
        return
    # Most callers are up to date, and asking them costs less than going through the spec.
    if (known := target.protocol()) >= PROTOCOL:
        return
    needed, what = protocol_of_rows(spec)
    if known < needed:
        raise InvalidInputError(
            "session",
            f"{target.name!r} has {what}, which this client cannot express; upgrade sfilter, or in"
            f" a client of your own send the metadata '{PROTOCOL_METADATA_KEY}: {PROTOCOL}'",
        )


def describe(record: SessionRecord) -> SessionInfo:
    spec = record.spec
    candidates = tuple(candidate["name"] for candidate in spec.get("candidates", ()))
    return SessionInfo(
        name=record.name,
        uid=uid_of(record),
        label=spec.get("label", ""),
        models=candidates or (spec.get("model", "formula"),),
        observations=record.observations,
        created=record.created,
        updated=record.last_observed or record.created,
    )


def _count_nodes(node: TreeNode) -> int:
    return 1 + sum(map(_count_nodes, node.children))
