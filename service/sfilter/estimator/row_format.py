"""What a row of one spec must hold, and how it becomes the filter's arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sfilter.kernels.interruption import checkpoint
from sfilter.outcomes import LAWS, law_of
from sfilter.outcomes.rows import Rows
from sfilter.spec import MAX_SHOTS, Spec
from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError, unknown_name
from sfilter_api.readings import Reading
from sfilter_api.values import Experiment, Floats, Observation, Settings

MAX_KEY_LENGTH = 128
MAX_SETTING = 1e150
MAX_ID = 2**62


class RowFormat:
    """A refusal is an `InvalidInputError` that names the field."""

    def __init__(self, spec: Spec) -> None:
        self.law = law_of(spec.outcome, spec.outcome_labels)
        self.named = spec.named_settings
        self._default_t = None if spec.uses_t else 0.0
        self._default_theta = None if "theta" in spec.settings else 0.0
        # In the filter's arrays, a label is its place in the spec's list.
        self.labels = {name: each.labels for name, each in spec.settings.items() if each.labels}
        self.is_tracking = bool(spec.drift)
        others = (field for law in LAWS.values() for field in law.fields)
        self._foreign = [field for field in others if field not in self.law.fields]

    def checked(self, reading: Reading, arrival: float | None = None) -> Observation:
        """An observation of plain Python numbers. `arrival` stands in for a missing clock."""
        checkpoint()
        law, key = self.law, reading.key
        for field in self._foreign:
            if getattr(reading, field) is not None:
                reason = f'is not part of a row with outcome = "{law.name}"; give {law.fields[0]}'
                raise InvalidInputError(field, reason)
        outcome = law.checked(reading)
        t, theta, settings = self._settings(reading.t, reading.theta, reading.settings)
        if not isinstance(key, str) or len(key) > MAX_KEY_LENGTH or not key.isprintable():
            reason = f"must be printable text of {MAX_KEY_LENGTH} characters at most"
            raise InvalidInputError("key", reason)
        if reading.clock is not None:
            arrival = scalars.finite("clock", reading.clock, MAX_SETTING)
        elif arrival is None and self.is_tracking:
            reason = (
                "is required by [drift] in a table, and after rows whose clock is not Unix time now"
            )
            raise InvalidInputError("clock", reason)
        return Observation(
            t,
            theta,
            experiment_id=scalars.bounded("experiment_id", reading.experiment_id, 0, MAX_ID),
            key=key,
            with_next=scalars.flag("with_next", reading.with_next),
            settings=settings,
            clock=arrival,
            **outcome,
        )

    def checked_experiment(self, experiment: Experiment) -> Experiment:
        number = scalars.bounded("id", experiment.id, 1, MAX_ID)
        shots = scalars.bounded("shots", experiment.shots, 1, MAX_SHOTS)
        t, theta, settings = self._settings(experiment.t, experiment.theta, experiment.settings)
        return Experiment(number, t, theta, shots, settings)

    def experiment(self, number: int, settings: Sequence[float], shots: int) -> Experiment:
        named: dict[str, Any] = {}
        for name, value in zip(self.named, settings[2:], strict=True) if self.named else ():
            named[name] = self.labels[name][round(value)] if name in self.labels else value + 0.0
        return Experiment(number, settings[0] + 0.0, settings[1] + 0.0, shots, named)

    def settings(self, row: Observation) -> tuple[float, ...]:
        """Of a checked row, whose named settings are in order."""
        if self.labels:
            return row.t, row.theta, *(self._number(*each) for each in row.settings.items())
        return row.t, row.theta, *row.settings.values()

    def rows(self, observations: Sequence[Observation]) -> Rows:
        settings = np.array([self.settings(each) for each in observations], float)
        outcomes = np.array([self.law.outcomes(each) for each in observations], float)
        return Rows(
            settings.reshape(-1, 2 + len(self.named)),
            outcomes.reshape(-1, len(self.law.columns)),
            np.ones(len(observations)),
        )

    def grid(
        self, t: ArrayLike | None, theta: ArrayLike, named: Mapping[str, ArrayLike] | None
    ) -> Floats:
        """Settings (m, k) from a column, or a single number, for each."""
        if (t := self._default_t if t is None else t) is None:
            raise InvalidInputError("t", "is required")
        given = self._all_named(named)
        columns: dict[str, object] = {"t": t, "theta": theta}
        for name in self.named:
            values = given[name]
            if name in self.labels:
                values = [self._number(name, x) for x in np.array(values, object).ravel()]
            columns[f"settings.{name}"] = values
        return np.column_stack(list(scalars.columns(columns).values()))

    def _settings(self, t: object, theta: object, named: object) -> tuple[float, float, Settings]:
        if (time := scalars.finite("t", self._default_t if t is None else t, MAX_SETTING)) < 0:
            reason = f"must not be negative (got {time:g}); name a signed setting in [settings]"
            raise InvalidInputError("t", reason)
        phase = scalars.finite(
            "theta", self._default_theta if theta is None else theta, MAX_SETTING
        )
        if not self.named and (named is None or (type(named) is dict and not named)):
            return time, phase, {}
        given = self._all_named(named)
        values: dict[str, Any] = {x: self._number(x, given[x]) for x in self.named}
        return time, phase, values | {x: each[values[x]] for x, each in self.labels.items()}

    def _number(self, name: str, value: object) -> float:
        if name not in self.labels:
            return scalars.finite(f"settings.{name}", value, MAX_SETTING)
        if (label := scalars.text(f"settings.{name}", value)) not in (labels := self.labels[name]):
            raise InvalidInputError(f"settings.{name}", unknown_name("label", label, labels))
        return labels.index(label)

    def _all_named(self, named: object) -> Mapping[str, object]:
        given = {} if named is None else scalars.table("settings", named)
        for name in given:
            if name in ("t", "theta"):
                raise InvalidInputError(f"settings.{name}", f"has a field of its own: {name}=…")
            if name not in self.named:
                reason = unknown_name("setting", name, self.named)
                raise InvalidInputError(f"settings.{name:.64}", reason)
        for name in self.named:
            if name not in given:
                raise InvalidInputError(f"settings.{name}", "is required")
        return given
