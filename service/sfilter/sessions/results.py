"""The few facts of a session that the table of calibrations is made from."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from sfilter.estimator.clocks import FIRST_UNIX_TIME
from sfilter.sessions.view import View
from sfilter.storage import SessionRecord
from sfilter_api.values import WarningCode

# Raise it when a release would judge the same rows otherwise: stored results are then made again.
_VERSION = 1
_MODEL_KEYS = "model", "p0", "signal", "probabilities"


class LatestRow(NamedTuple):
    """The end of a log. `arrived` is the server's Unix time, and the `clock` of a row with none."""

    number: int
    arrived: float
    clock: float

    @classmethod
    def of(cls, record: SessionRecord, clock: float | None) -> Self:
        arrived = (record.last_observed or record.created).timestamp()
        return cls(record.observations, arrived, arrived if clock is None else clock)

    @classmethod
    def in_view(cls, view: View) -> Self:
        count = view.record.observations
        return cls.of(view.record, view.history(count - 1, count)[0].clock if count else None)

    @property
    def measured(self) -> float:
        """As a Unix time. A mistyped clock must not make a session the latest for good."""
        return self.clock if FIRST_UNIX_TIME < self.clock < self.arrived else self.arrived

    def unix_time(self, clock: float) -> float:
        """When the rows' clock, which may be the instrument's own, will show this."""
        return self.measured + (clock - self.clock)


class Entry(NamedTuple):
    """What the store says of a session without loading it.

    `units` has a key for each goal. Sessions with the same models have the same `experiment`.
    """

    id: int
    name: str
    subject: str
    units: dict[str, str]
    experiment: int
    has_tolerance: bool
    latest: LatestRow

    @classmethod
    def of(cls, record: SessionRecord, clock: float | None) -> Self:
        spec = record.spec
        given = spec.get("units", {})
        units = {x: given.get(goal, given.get(x, "")) for x, goal in goals_of(spec).items()}
        subject, latest = spec.get("subject", ""), LatestRow.of(record, clock)
        models = [[x.get(key) for key in _MODEL_KEYS] for x in (spec, *spec.get("candidates", ()))]
        experiment = hash(repr(models))
        return cls(record.id, record.name, subject, units, experiment, record.has_tolerance, latest)


class Result(NamedTuple):
    """The estimate after the `latest` row. `values` holds the mean and the std of each goal.

    It is None if the session cannot be loaded. `begun` is when this server began to read it, on
    the monotonic clock.
    """

    latest: LatestRow
    values: dict[str, tuple[float, float]] | None = None
    trusted: bool = False
    is_unfinished: bool = False
    warnings: tuple[WarningCode, ...] = ()
    due: float | None = None
    begun: float = -math.inf

    @classmethod
    def of(cls, view: View, begun: float) -> Self:
        estimate, spec = view.posterior.estimate(), view.record.spec
        values = {
            name: (best.mean[goal], best.std[goal])
            for best in estimate.answers[:1]
            for name, goal in goals_of(spec).items()
            if goal in best.mean
        }
        is_unfinished = bool(spec.get("stop")) and not (estimate.done or view.record.is_endless)
        warnings = tuple(warning.code for warning in estimate.warnings)
        latest, due = LatestRow.in_view(view), view.posterior.due()
        return cls(latest, values, estimate.trusted, is_unfinished, warnings, due, begun)

    def to_text(self) -> str:
        return json.dumps([_VERSION, *self[:-1]], separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str | None) -> Self | None:
        """None for one that is absent, damaged or from another release."""
        try:
            version, latest, values, trusted, is_unfinished, codes, due = json.loads(text or "")
            pairs = {name: (float(mean), float(std)) for name, (mean, std) in values.items()}
            warnings = tuple(map(WarningCode, codes))
            result = cls(LatestRow(*latest), pairs, trusted, is_unfinished, warnings, due)
        except (AttributeError, TypeError, ValueError):
            return None
        return result if version == _VERSION else None


def goals_of(spec: Mapping[str, Any]) -> dict[str, str]:
    """Without a goal, those with a precision or a drift; without those, all that are estimated.

    They go by their names in the table: `T2_echo = "T2"` under `[derived]` renames T2 there.
    """
    ranged = (
        name
        for model in (spec, *spec.get("candidates", ()))
        for name, prior in model.get("prior", {}).items()
        if prior.keys().isdisjoint({"fixed", "any"})
    )
    names = (
        spec.get("design", {}).get("goal")
        or [*spec.get("stop", {}).get("precision", ()), *spec.get("drift", ())]
        or [*ranged, *spec.get("derived", ())]
    )
    renamed = {formula.strip(): name for name, formula in spec.get("derived", {}).items()}
    # Where both names are goals, the first stands.
    return {renamed.get(goal, goal): goal for goal in reversed(names)}
