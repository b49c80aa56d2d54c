"""The spec as a whole."""

import secrets
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from sfilter.models.formula import names_in
from sfilter.spec.design import DesignSpec, StopSpec
from sfilter.spec.drift import DriftTable
from sfilter.spec.fields import (
    MAX_CANDIDATES,
    MAX_PARAMETERS,
    MAX_UNITS,
    Name,
    Range,
    Subject,
    Unit,
    Whole,
    first_cause,
)
from sfilter.spec.filter import FilterSpec
from sfilter.spec.instrument import NoiseSpec, Outcome, Robust, SettingsSpec
from sfilter.spec.model import CandidateSpec, ModelSpec, NodeSpec, ParameterSpec
from sfilter_api.errors import InvalidInputError
from sfilter_api.limits import MAX_SHOTS


class Spec(ModelSpec):
    """One experiment: its models, the instrument, the filter, the design and the stop rule."""

    label: Annotated[str, Field(max_length=256)] = ""
    subject: Subject = ""
    units: Annotated[dict[Name, Unit], Field(max_length=MAX_UNITS)] = {}
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None
    shots: Annotated[Whole, Field(ge=1, le=MAX_SHOTS)] = 1
    candidates: Annotated[tuple[CandidateSpec, ...], Field(max_length=MAX_CANDIDATES)] = ()
    outcome: Outcome = "binomial"
    settings: SettingsSpec = {}
    noise: NoiseSpec = NoiseSpec()
    robust: Robust = False
    drift: DriftTable = {}
    derived: Annotated[dict[Name, str], Field(max_length=MAX_PARAMETERS)] = {}
    tree: NodeSpec | None = None
    filter: FilterSpec = FilterSpec()
    design: DesignSpec = DesignSpec()
    stop: StopSpec = StopSpec()
    accept: Annotated[dict[Name, Range], Field(max_length=MAX_PARAMETERS)] = {}

    @field_validator("candidates")
    @classmethod
    def _check_names(cls, candidates: tuple[CandidateSpec, ...]) -> tuple[CandidateSpec, ...]:
        if len({candidate.name for candidate in candidates}) < len(candidates):
            raise ValueError("two candidates share a name")
        return candidates

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        for name in self.settings if self.outcome == "iq" else ():
            if name.casefold() in ("i", "q"):
                raise InvalidInputError(f"settings.{name}", "is the name of a column of IQ points")
        return self

    @classmethod
    def parse(cls, spec: "Spec | Mapping[str, Any]") -> "Spec":
        """Validate a dict, such as a parsed TOML file. Raises `InvalidInputError`.

        Whether the prior suits the model is checked when an `Estimator` is built.
        """
        try:
            return cls.model_validate(spec)
        except ValidationError as error:
            raise first_cause(error) from None

    @property
    def named_settings(self) -> tuple[str, ...]:
        """The settings besides t and theta, in alphabetical order."""
        return tuple(name for name in self.settings if name != "theta")

    @property
    def outcome_labels(self) -> tuple[str, ...]:
        """Those of `[probabilities]`, in its order."""
        return tuple((self.candidates or (self,))[0].probabilities)

    @property
    def uses_t(self) -> bool:
        """Whether a row needs a t. Only formulas can do without."""
        models = self.candidates or (self,)
        return "t" in self.names_in_formulas or not all(each.formulas for each in models)

    @property
    def names_in_formulas(self) -> set[str]:
        return {
            name
            for each in self.candidates or (self,)
            for name in names_in(" + ".join(each.formulas), self.define | each.define)
        }

    def prior_of(self, model: str) -> dict[str, ParameterSpec]:
        """`[prior]`, with the entries of the candidate of this name."""
        return self.prior | next((x.prior for x in self.candidates if x.name == model), {})

    def seeded(self) -> "Spec":
        """This spec, with a seed drawn if it had none."""
        if self.seed is not None:
            return self
        return self.model_copy(update={"seed": secrets.randbits(48)})

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types with defaults left out; `parse` gives the spec back."""
        return self.model_dump(mode="json", exclude_defaults=True)
