"""The `[drift]` table: which parameters move with the clock, and how."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sfilter.spec.fields import MAX_PARAMETERS, Name, NonNegative, Positive, Table
from sfilter.spec.instrument import NoiseLevel


class DriftSpec(Table):
    """`rate` is the standard deviation of one second's change; `jumps` come so often a second.

    `tolerance` is how far it may move from the last estimate before it is due again.
    """

    rate: NoiseLevel | None = None
    jumps: Annotated[NonNegative, Field(le=1e100)] = 0.0
    tolerance: Annotated[Positive, Field(le=1e100)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rate is None and not self.jumps:
            raise ValueError('needs a rate or jumps, such as { rate = "learn" }')
        return self


DriftTable = Annotated[dict[Name, DriftSpec], Field(max_length=MAX_PARAMETERS)]
