"""Models and their priors: `[prior]`, `[[candidates]]` and `[tree]`."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from sfilter.spec.fields import (
    MAX_DEFINITIONS,
    MAX_DEPTH,
    MAX_LABELS,
    MAX_LEAVES,
    MAX_PARAMETERS,
    Flag,
    Label,
    Name,
    Names,
    Number,
    Pair,
    Positive,
    Table,
)
from sfilter.spec.filter import ContextSpec
from sfilter_api.errors import NOT_A_PRIOR, UNNAMED_DISTRIBUTION, InvalidInputError


class DistributionSpec(Table):
    """The prior of one parameter: exactly one key. A plain number stands for `fixed`."""

    fixed: Number | None = None
    uniform: Pair | None = None
    log_uniform: Pair | None = None
    normal: Pair | None = None
    beta: Pair | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(value is not None for key, value in self if key != "near") != 1:
            raise ValueError("give a number, or one of uniform, log_uniform, normal and beta")
        for kind, bounds in (("uniform", self.uniform), ("log_uniform", self.log_uniform)):
            if bounds and bounds[0] >= bounds[1]:
                raise InvalidInputError(kind, f"the range {list(bounds)} is empty or reversed")
        if self.log_uniform and self.log_uniform[0] <= 0:
            raise InvalidInputError("log_uniform", "the lower end must be above 0")
        if self.normal and self.normal[1] <= 0:
            raise InvalidInputError("normal", "the standard deviation must be above 0")
        if self.beta and min(self.beta) <= 0:
            raise InvalidInputError("beta", "both shapes must be above 0")
        for kind, numbers in self:
            # Variances of such values would overflow or vanish in float64.
            if isinstance(numbers, tuple) and not 1e-100 <= max(map(abs, numbers)) <= 1e100:
                raise InvalidInputError(kind, "choose units that keep it within 1e-100 to 1e100")
        return self


def number_is_fixed(value: object) -> object:
    if isinstance(value, list | tuple):
        raise ValueError(UNNAMED_DISTRIBUTION)
    return value if isinstance(value, Mapping | DistributionSpec) else {"fixed": value}


class ParameterSpec(DistributionSpec):
    """As a distribution, or `any` for a factor or an offset. The word "any" stands for that.

    `near` is the mean and the standard deviation of where, within the distribution, it probably is.
    """

    any: Flag | None = None
    near: Pair | None = None

    @model_validator(mode="after")
    def _check_near(self) -> Self:
        if self.near and (self.any or self.fixed is not None):
            raise InvalidInputError("near", 'needs a distribution, not a fixed value or "any"')
        if self.near and not 1e-100 <= self.near[1] <= 1e100:
            raise InvalidInputError("near", "the standard deviation must be above 0, from 1e-100")
        low, high = self.uniform or self.log_uniform or ((0, 1) if self.beta else (-1e100, 1e100))
        if self.near and not low <= self.near[0] <= high:
            raise InvalidInputError("near", f"{self.near[0]:g} is outside the range, {[low, high]}")
        return self


def _any_or_number(value: object) -> object:
    if isinstance(value, DistributionSpec):
        return value.model_dump()
    if not isinstance(value, str):
        return number_is_fixed(value)
    if value != "any":
        raise ValueError(f"{NOT_A_PRIOR}, not {value!r:.40}")
    return {"any": True}


PriorSpec = Annotated[
    dict[Name, Annotated[ParameterSpec, BeforeValidator(_any_or_number)]],
    Field(max_length=MAX_PARAMETERS),
]


class ModelSpec(Table):
    """A likelihood and its prior."""

    model: Name | None = None
    p0: str | None = None
    signal: str | None = None
    periodic: Names = ()
    printed_hedge: bool = False
    prior: PriorSpec = {}
    define: Annotated[dict[Name, str], Field(max_length=MAX_DEFINITIONS)] = {}
    probabilities: Annotated[dict[Label, str], Field(max_length=MAX_LABELS)] = {}

    @property
    def formulas(self) -> list[str]:
        texts = (self.p0, self.signal, *self.probabilities.values())
        return [] if self.model == "function" else [text for text in texts if text]

    @property
    def kind(self) -> str | None:
        """`model`, which a `signal` or `probabilities` make needless."""
        return self.model or ("formula" if self.signal or self.probabilities else None)


class CandidateSpec(ModelSpec):
    """One of several competing models, with its prior odds."""

    name: Name
    weight: Positive = 1.0


class NodeSpec(ContextSpec):
    """A node of the starting tree. A filter node may narrow or replace parts of its prior."""

    kind: Literal["decision", "mixture", "filter"] = "filter"
    weight: Positive = 1.0
    children: Annotated[tuple["NodeSpec", ...], Field(max_length=MAX_LEAVES)] = ()
    candidate: Name | None = None
    prior: PriorSpec = {}

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.kind == "filter" and self.children:
            raise InvalidInputError("kind", "a node with children must be a decision or a mixture")
        if self.kind != "filter" and not self.children:
            raise InvalidInputError("children", f"a {self.kind} node needs at least one")
        if self.kind != "filter" and (self.candidate or self.prior):
            raise InvalidInputError("kind", "only a filter node takes a candidate or a prior")
        if self.depth() > MAX_DEPTH:
            raise InvalidInputError("children", f"the tree is deeper than {MAX_DEPTH}")
        return self

    def depth(self) -> int:
        return max((1 + child.depth() for child in self.children), default=0)
