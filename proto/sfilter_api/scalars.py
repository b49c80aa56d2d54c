"""Plain values checked for the wire, where protobuf would coerce them or refuse obscurely."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sfilter_api.errors import InvalidInputError

_NOT_NUMBERS = (str, bytes, bool, np.bool_, np.complexfloating)


def number(field: str, value: object) -> float:
    if type(value) is float:
        return value
    if hasattr(value, "__float__") and not isinstance(value, _NOT_NUMBERS):
        try:
            return float(value)
        except (OverflowError, TypeError):
            pass
    raise InvalidInputError(field, f"must be a number, not {value!r:.40}")


def whole(field: str, value: object) -> int:
    if type(value) is int or isinstance(value, np.integer):
        result = int(value)
    elif (real := number(field, value)).is_integer():
        result = int(real)
    else:
        raise InvalidInputError(field, f"must be a whole number, not {value!r:.40}")
    if not -(2**63) <= result < 2**63:
        raise InvalidInputError(field, "is too large")
    return result


def flag(field: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvalidInputError(field, f"must be true or false, not {value!r:.40}")
    return bool(value)


def text(field: str, value: object) -> str:
    if not isinstance(value, str):
        raise InvalidInputError(field, f"must be text, not {value!r:.40}")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise InvalidInputError(field, f"must be valid Unicode, not {value!r:.40}") from None
    return value


def items(field: str, value: object) -> list[Any]:
    if not isinstance(value, Iterable) or isinstance(value, str | bytes | dict):
        raise InvalidInputError(field, f"must be a list, not {value!r:.40}")
    return list(value)
