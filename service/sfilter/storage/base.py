"""What a store keeps and how it can fail."""

import os
import random
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sfilter_api.errors import SfilterError, UnavailableError
from sfilter_api.values import Experiment, Observation

_numbers = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_numbers.seed)


class StoreError(SfilterError):
    """The store cannot be used. The message says why, and never holds a password."""


class StoreUnavailableError(StoreError, UnavailableError):
    """The disk or the database failed, and may come back.

    A write that ends this way is applied whole or not at all, but the store could not always
    learn which: forget what is cached and load the session again.
    """


class StoreBusyError(StoreUnavailableError):
    """Others held a lock or every connection. Nothing was written, and nothing is broken."""


class StaleSessionError(SfilterError):
    """The session changed or was deleted since it was read. Nothing was written."""


class SessionRecord(NamedTuple):
    """A session as of one commit.

    `id` tells it from an earlier session of the same name. `revision` is drawn afresh at each
    write, not counted, so that it does not come round again in a database restored from a backup.
    A cached session is current exactly when its revision equals the store's. `request_id` is
    that of the call that created it.
    """

    id: int
    name: str
    spec: dict[str, Any]
    revision: int
    observations: int
    shots: int
    suggested: int
    created: datetime
    last_observed: datetime | None
    request_id: str

    @property
    def is_endless(self) -> bool:
        """With `[drift]` the filter needs no old rows, so the log may outgrow any memory."""
        return bool(self.spec.get("drift"))

    @property
    def has_tolerance(self) -> bool:
        return any("tolerance" in each for each in self.spec.get("drift", {}).values())

    def after(self, change: "Change") -> "SessionRecord":
        """The record once this change is committed, under a fresh revision."""
        number, name, spec, _, observations, shots, suggested, created, observed, request = self
        for row in change.observations:
            observations, shots = observations + 1, shots + int(row.shots)
        for new in change.suggestions:
            suggested = max(suggested, int(new.experiment.id))
        if change.observations:
            observed = datetime.now(UTC)
        fields = fresh_number(), observations, shots, suggested, created, observed, request
        return SessionRecord(number, name, spec, *fields)


def fresh_number() -> int:
    """For an id or a revision. Drawing from the system each time would let go of the GIL."""
    return _numbers.getrandbits(63)


class Suggestion(NamedTuple):
    """An experiment and the id of the request that asked for it (empty if it had none)."""

    experiment: Experiment
    request_id: str = ""


class Change(NamedTuple):
    """One commit. An observation closes the suggestion it answers; `withdrawals` are ids."""

    observations: Sequence[Observation] = ()
    suggestions: Sequence[Suggestion] = ()
    withdrawals: Sequence[int] = ()


class Append(NamedTuple):
    before: SessionRecord
    change: Change
    after: SessionRecord

    @classmethod
    def of(cls, record: SessionRecord, change: Change) -> "Append":
        return cls(record, change, record.after(change))


@dataclass(frozen=True, slots=True)
class StoredSession:
    """All it takes to resume a session, read at one instant.

    `requests` maps request ids to their answers, so that a retried request finds its own.
    It covers every outstanding suggestion and the latest ones, answered or not.
    `snapshot_at` is the number of observations that the snapshot covers. `history` is the log
    from row `start` on.
    """

    record: SessionRecord
    history: list[Observation]
    outstanding: list[Experiment]
    requests: dict[str, Experiment]
    snapshot: bytes | None
    snapshot_at: int
    start: int = 0
