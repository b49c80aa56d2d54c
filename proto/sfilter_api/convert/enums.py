"""Enum values as the words of a spec: PRESET_LIU_WEST is "liu-west"."""

from functools import cache
from typing import Any

from sfilter_api.errors import InvalidInputError


@cache
def words(enum: Any) -> dict[int, str]:
    """Every value of an enum's descriptor but the unspecified one."""
    prefix = enum.values[0].name.removesuffix("UNSPECIFIED")
    return {
        value.number: value.name.removeprefix(prefix).lower().replace("_", "-")
        for value in enum.values[1:]
    }


def to_number(field: str, enum: Any, word: object) -> Any:
    for number, candidate in words(enum).items():
        if isinstance(word, str) and word == candidate:
            return number
    raise _refusal(field, enum, word)


def to_word(field: str, enum: Any, number: int) -> Any:
    if number not in words(enum):
        raise _refusal(field, enum, number)
    return words(enum)[number]


def _refusal(field: str, enum: Any, value: object) -> InvalidInputError:
    *others, last = map(repr, words(enum).values())
    return InvalidInputError(field, f"must be {', '.join(others)} or {last} (got {value!r:.40})")
