"""The columns that a spec asks of a table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self
from urllib.parse import unquote

from sfilter.estimator.row_format import RowFormat
from sfilter.files.iq import FORMS, PARTS
from sfilter.files.sheet import Cell, as_text
from sfilter.models.formula import names_in
from sfilter.outcomes import LAWS
from sfilter.outcomes.law import Law
from sfilter.spec import Spec

# Other names that a role goes by.
ALIASES = {"signal": "value", "freq": "frequency"}
_FIXED = ("t", "theta", "shots", "zeros", "ones", "photons", "value", "signal", "error", "clock")


@dataclass(frozen=True)
class Roles:
    """A role is what a column holds. The defaults are those of a built-in model with no extras.

    `needed` are the settings that every row must give. `labels` and `ranges` are by setting.
    """

    law: Law = LAWS["binomial"]
    named: tuple[str, ...] = ()
    needed: tuple[str, ...] = ("t",)
    uses_theta: bool = True
    has_theta_in_formula: bool = False
    suggested_shots: int = 1
    needs_clock: bool = False
    outcome_labels: tuple[str, ...] = ()
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, spec: Spec) -> Self:
        models = spec.candidates or (spec,)
        formulas = [
            each.p0 or each.signal or " ".join(each.probabilities.values()) for each in models
        ]
        parts = [text for each in (spec, *models) for text in each.define.values()]
        in_formula = any("theta" in names_in(text) for text in (*formulas, *parts))
        return cls(
            RowFormat(spec).law,
            spec.named_settings,
            ("t",) * spec.uses_t + tuple(spec.settings),
            in_formula or not all(formulas),
            in_formula,
            spec.shots,
            bool(spec.drift),
            spec.outcome_labels,
            {name: each.labels for name, each in spec.settings.items() if each.labels},
            {name: each.range for name, each in spec.settings.items() if each.range},
        )

    @cached_property
    def settings(self) -> tuple[str, ...]:
        return "t", "theta", *self.named

    @cached_property
    def unused(self) -> tuple[str, ...]:
        """The settings that the model makes nothing of."""
        used = (*self.needed, *["theta"] * self.uses_theta)
        return tuple(role for role in self.settings if role not in used)

    @cached_property
    def parts(self) -> dict[str, str]:
        """The role of each part of a complex value."""
        return self._own(PARTS if self.law.name == "iq" else (), "value")

    @cached_property
    def forms(self) -> list[tuple[str, ...]]:
        """The sets of roles that can give a complex value."""
        pairs = [(*map(self.parts.__getitem__, form),) for form in FORMS if self.parts]
        return [*pairs, ("value",)]

    @cached_property
    def counted(self) -> dict[str, str]:
        """The role of each outcome's label."""
        return self._own(self.outcome_labels, "counts")

    @cached_property
    def tallies(self) -> tuple[str, ...]:
        """The counts that add up to the shots."""
        return ("zeros", "ones") if "zeros" in self.law.fields else (*self.counted.values(),)

    @cached_property
    def whole(self) -> tuple[str, ...]:
        return "shots", *self.tallies, "photons"

    @cached_property
    def outcomes(self) -> tuple[str, ...]:
        """What was measured, the usual role first."""
        return self.tallies or (self.law.fields[0], *self.parts.values())

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every role but the clock. Those that hold text come last."""
        numbers = (role for role in self.settings if role not in self.labels)
        error = ("error",) * ("error" in self.law.fields)
        return *numbers, "shots", *self.outcomes, *error, *self.labels

    @property
    def usual(self) -> tuple[str, ...]:
        """The shortest header that would do."""
        if self.counted:
            return *self.needed, *self.tallies
        if self.parts:
            return *self.needed, self.parts["i"], self.parts["q"]
        return *self.needed, *("shots",) * (self.law.default_shots is None), self.outcomes[0]

    def label(self, role: str, cell: Cell) -> str | None:
        """The one that a cell spells, plainly or percent-encoded as in a history file."""
        text = as_text(cell)
        return next((x for x in (text, unquote(text)) if x in self.labels[role]), None)

    def other_outcome(self, names: Iterable[str]) -> str | None:
        """What to change in the spec, if one of these names belongs to another law's rows."""
        for name in names:
            role = ALIASES.get(name, name)
            for law in LAWS.values():
                if role not in self.names and role in Roles(law).outcomes:
                    now = f'the spec\'s outcome is "{self.law.name}"'
                    return f'{now}; to fit {name!r}, set outcome = "{law.name}" at its top'
        return None

    def _own(self, names: Iterable[str], prefix: str) -> dict[str, str]:
        """A name that another role has, such as the `phase` of a setting, gets a prefix."""
        taken = {role.casefold() for role in (*_FIXED, *self.named)}
        return {x: f"{prefix}.{x}" if x.casefold() in taken else x for x in names}
