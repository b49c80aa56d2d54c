"""The `[design]` and `[stop]` tables."""

import math
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from sfilter.spec.fields import (
    MAX_PARAMETERS,
    Fraction,
    Name,
    Names,
    NonNegative,
    Positive,
    Table,
    Whole,
)
from sfilter_api.errors import InvalidInputError


class DesignSpec(Table):
    """How the next settings are chosen."""

    strategy: Literal["pgh", "information"] = "pgh"
    goal: Names = ()
    t_min: NonNegative = 0.0
    t_max: Positive | None = None
    t_step: Positive | None = None
    pgh_constant: Positive | None = None
    width_cap: NonNegative | None = None
    branch_floor: Fraction | None = None
    trials: Annotated[Whole, Field(ge=1, le=256)] | None = None
    per: Literal["shot", "second"] = "shot"
    overhead: NonNegative = 0.0
    frequencies: Names = ()
    frequency_unit: Literal["radians", "cycles"] | None = None
    theta: Literal["energy", "phase", "none"] | None = None

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.t_max is None:
            return self
        if self.t_min > self.t_max:
            raise InvalidInputError("t_min", f"{self.t_min:g} is above t_max, {self.t_max:g}")
        if self.t_step and (steps := self.t_min / self.t_step) < 2**53:
            first = max(1, math.ceil(steps - 1e-9)) * self.t_step
            if first > self.t_max * (1 + 1e-9):
                raise InvalidInputError("t_step", "no multiple of it lies between t_min and t_max")
        return self


class StopSpec(Table):
    """When the session calls itself done. Any one rule is enough."""

    precision: Annotated[dict[Name, Positive], Field(max_length=MAX_PARAMETERS)] = {}
    observations: Annotated[Whole, Field(ge=1, lt=2**63)] | None = None
    shots: Annotated[Whole, Field(ge=1, lt=2**63)] | None = None
    evolution_time: Positive | None = None
