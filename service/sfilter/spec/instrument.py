"""`[settings]`, `[noise]` and `robust`: what the instrument can set, and how it errs."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sfilter.models.departures import DEPARTURES
from sfilter.models.formula import RESERVED_NAMES
from sfilter.spec.fields import Flag, Label, Name, Number, Positive, Range, Table
from sfilter.spec.model import DistributionSpec, number_is_fixed
from sfilter_api.errors import NOT_A_NOISE_LEVEL, InvalidInputError, unknown_name
from sfilter_api.limits import MAX_SETTINGS
from sfilter_api.readings import Reading
from sfilter_api.scalars import with_labels

_MAX_VALUES = 10_000
# A setting is a column of a table, where letter case is ignored.
_COLUMNS = frozenset({*Reading._fields, "ones", "signal"}) - {"counts"}


class SettingSpec(Table):
    """The values that suggestions may give a setting. Recorded rows need none of these keys.

    `labels` are for a setting that is no number. Text among the `values` stands for them.
    """

    range: Range | None = None
    step: Positive | None = None
    values: Annotated[tuple[Number, ...], Field(min_length=1, max_length=_MAX_VALUES)] | None = None
    labels: Annotated[tuple[Label, ...], Field(max_length=_MAX_VALUES)] = ()

    @model_validator(mode="before")
    @classmethod
    def _text_is_labels(cls, table: object) -> object:
        return with_labels(table)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.labels and (self.values or self.range or self.step):
            raise InvalidInputError("values", "are labels, which have no numbers, range or step")
        if len(set(self.labels)) < len(self.labels):
            raise InvalidInputError("values", "hold the same label twice")
        if self.values and (self.range or self.step):
            raise InvalidInputError("values", "cannot be given together with a range or a step")
        if self.step and not self.range:
            raise InvalidInputError("step", "needs a range, from whose lower end it counts")
        if self.step and self.range and self.step > (self.range[1] - self.range[0]) * (1 + 1e-9):
            raise InvalidInputError("step", "is larger than the whole range")
        if max(map(abs, self.values or self.range or (0,))) > 1e100:
            raise ValueError("choose units that keep it within 1e100")
        return self


def _checked_names(settings: dict[str, SettingSpec]) -> dict[str, SettingSpec]:
    """In alphabetical order, so that no result depends on the order of a file's keys."""
    seen = set(_COLUMNS)
    for name in settings:
        if name == "t":
            raise InvalidInputError(name, "has its limits in [design]: t_min, t_max and t_step")
        if name == "theta":
            if settings[name].labels:
                raise InvalidInputError(
                    name, "is a number; give labels to a setting of another name"
                )
            continue
        if not name.isidentifier() or name in RESERVED_NAMES:
            raise InvalidInputError(
                name, "cannot name a setting: use letters, digits and _, and avoid pi and functions"
            )
        if name.casefold() in seen:
            raise InvalidInputError(name, "is the name of another column, whatever the letter case")
        seen.add(name.casefold())
    if len(settings.keys() - {"theta"}) > MAX_SETTINGS:
        raise ValueError(f"holds at most {MAX_SETTINGS} settings besides t and theta")
    return dict(sorted(settings.items()))


SettingsSpec = Annotated[dict[Name, SettingSpec], AfterValidator(_checked_names)]


class NoiseLevelSpec(DistributionSpec):
    """As a prior, or `learn` for the law's broad default. The word "learn" stands for that."""

    learn: Flag | None = None


def _word_or_number(value: object) -> object:
    if not isinstance(value, str):
        return number_is_fixed(value)
    if value != "learn":
        raise ValueError(f"{NOT_A_NOISE_LEVEL}, not {value!r:.40}")
    return {"learn": True}


NoiseLevel = Annotated[NoiseLevelSpec, BeforeValidator(_word_or_number)]


class NoiseSpec(Table):
    """Noise beyond that of the outcome's law. What is learned is reported as a parameter."""

    outliers: NoiseLevel | None = None
    scatter: NoiseLevel | None = None
    sigma: NoiseLevel | None = None
    projection: NoiseLevel | None = None
    impurity: NoiseLevel | None = None


Outcome = Literal["binomial", "photons", "analog", "iq", "counts"]


def _flag_or_departures(value: object) -> object:
    if isinstance(value, bool):
        return value
    if not isinstance(value, list | tuple):
        raise ValueError(f"must be true, false or a list of departures, not {value!r:.40}")
    for name in value:
        if name not in DEPARTURES:
            raise ValueError(unknown_name("departure", str(name), DEPARTURES))
    return tuple(name for name in DEPARTURES if name in value) or False


Robust = Annotated[bool | tuple[str, ...], BeforeValidator(_flag_or_departures)]
