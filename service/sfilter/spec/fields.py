"""What every table of a spec shares: limits, kinds of value, and the wording of a refusal."""

import re
from collections.abc import Mapping
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from sfilter_api.errors import InvalidInputError, unknown_name

MAX_PARTICLES = 1_000_000
MAX_PARAMETERS = 32
MAX_LEAVES = 256
MAX_DEPTH = 16
MAX_CANDIDATES = 16
MAX_LABELS = 64
MAX_DEFINITIONS = 64
MAX_UNITS = 256


def _refuse_text_and_flags(value: object) -> object:
    if isinstance(value, str | bytes | bool):
        raise ValueError(f"must be a number, not {value!r:.40}")
    return value


def _printable(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError(f"must be printable, with no space at its ends (got {text!r})")
    return text


def _rising(pair: tuple[float, ...]) -> tuple[float, ...]:
    if pair[0] >= pair[1]:
        raise ValueError(f"{list(pair)} is empty or reversed")
    return pair


Number = Annotated[float, BeforeValidator(_refuse_text_and_flags)]
Whole = Annotated[int, BeforeValidator(_refuse_text_and_flags)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Name = Annotated[str, Field(min_length=1, max_length=64)]
Label = Annotated[Name, AfterValidator(_printable)]
Subject = Annotated[str, Field(max_length=64), AfterValidator(_printable)]
Unit = Annotated[str, Field(max_length=32), AfterValidator(_printable)]
# False is as good as absent.
Flag = Annotated[bool, AfterValidator(lambda flag: flag or None)]
Pair = Annotated[tuple[Number, ...], Field(min_length=2, max_length=2)]
Range = Annotated[Pair, AfterValidator(_rising)]
Names = Annotated[tuple[Name, ...], Field(max_length=MAX_PARAMETERS)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: object) -> object:
        if isinstance(table, Mapping):
            for key in table:
                if key not in cls.model_fields:
                    reason = unknown_name("key", str(key), cls.model_fields)
                    raise InvalidInputError(str(key)[:64], reason)
        elif not isinstance(table, cls):
            raise ValueError(f"must be a table, not {table!r:.40}")
        return table


def first_cause(error: ValidationError) -> InvalidInputError:
    first = error.errors()[0]
    parts = (f"[{part}]" if isinstance(part, int) else f".{part[:64]}" for part in first["loc"])
    field = "".join(parts).lstrip(".").removesuffix(".fixed").removesuffix(".[key]")
    field = re.sub(r"^(settings\.[^.]+)\.labels", r"\1.values", field)  # As users write it.
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InvalidInputError):
        return cause.within(field)
    if cause is not None:
        return InvalidInputError(field or "spec", str(cause))
    if first["type"] == "missing":
        return InvalidInputError(field, "is required")
    if first["type"] == "too_long":
        most, count = first["ctx"]["max_length"], len(first["input"])
        return InvalidInputError(field, f"must have at most {most} entries, not {count}")
    reason = re.sub(r"^\w+ should", "must", first["msg"])
    reason = reason.replace("a valid tuple", "a list").replace(" after validation", "")
    return InvalidInputError(field or "spec", f"{reason} (got {first['input']!r:.40})")
