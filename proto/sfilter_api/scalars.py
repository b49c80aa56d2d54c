"""Plain values checked for the wire, where protobuf would coerce them or refuse obscurely."""

from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sfilter_api.errors import InvalidInputError

_NOT_NUMBERS = (str, bytes, bool, np.bool_, np.complexfloating)
# numpy would turn its own into bare counts of whatever unit they have.
_TIMES = (np.datetime64, np.timedelta64, date, timedelta)


def number(field: str, value: object) -> float:
    if type(value) is float:
        return value
    if isinstance(value, _TIMES):
        raise _time_refused(field, value)
    if hasattr(value, "__float__") and not isinstance(value, _NOT_NUMBERS):
        try:
            return float(value)
        except (OverflowError, TypeError):
            pass
    raise InvalidInputError(field, f"must be a number, not {value!r:.40}")


def is_complex(value: Any) -> bool:
    """Also for an array. `np.iscomplexobj` would make one of every plain number."""
    return isinstance(value, complex) or (hasattr(value, "dtype") and np.iscomplexobj(value))


def point(field: str, value: object) -> complex:
    """A complex number. A real one is refused, as it has most likely lost its Q on the way."""
    given: Any = _given(field, value)
    if getattr(given, "ndim", 0) == 0 and hasattr(given, "imag") and np.iscomplexobj(given):
        return complex(given)
    raise InvalidInputError(field, f"must be a complex number, I + 1j*Q, not {value!r:.40}")


def _time_refused(field: str, value: object) -> InvalidInputError:
    reason = f"must be a plain number, not {value!r:.60}; give a time in seconds"
    return InvalidInputError(field, f"{reason}, or t in the spec's own unit")


def whole(field: str, value: object) -> int:
    if type(value) is int or (isinstance(value, np.integer) and not isinstance(value, _TIMES)):
        result = int(value)
    elif (real := number(field, value)).is_integer():
        result = int(real)
    else:
        raise InvalidInputError(field, f"must be a whole number, not {value!r:.40}")
    if not -(2**63) <= result < 2**63:
        raise InvalidInputError(field, "is too large")
    return result


def bounded(field: str, value: object, least: int, most: int) -> int:
    result = value if type(value) is int else whole(field, _given(field, value))
    if not least <= result <= most:
        raise InvalidInputError(field, f"must be from {least} to {most} (got {result})")
    return result


def finite(field: str, value: object, most: float) -> float:
    result = value if type(value) is float else number(field, _given(field, value))
    if not abs(result) <= most:
        raise InvalidInputError(field, f"must be finite and below {most:g} (got {result})")
    # Adding zero turns −0.0 into 0.0, which a database would do anyway.
    return result + 0.0


def _given(field: str, value: object) -> object:
    if value is None:
        raise InvalidInputError(field, "is required")
    return value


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


def table(field: str, value: object) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InvalidInputError(field, f"must be a dict by name, not {value!r:.40}")
    for name in value:
        text(field, name)
    return value


def with_labels(setting: object) -> object:
    """The table of a setting, with `values` that are all text under the key `labels`."""
    if not isinstance(setting, Mapping) or "labels" in setting:
        return setting
    values = setting.get("values")
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if isinstance(values, list | tuple) and values and all(isinstance(x, str) for x in values):
        return {**setting, "values": None, "labels": values}
    return setting


def columns(values: Mapping[str, object]) -> dict[str, NDArray[np.float64]]:
    """Finite numbers by field, all of one length. A single number stands for a whole column."""
    found = {}
    for field, given in values.items():
        try:
            is_time = np.asarray(given).dtype.kind in "mM"
            found[field] = np.asarray(given, dtype=float).ravel()
        except (TypeError, ValueError):
            raise InvalidInputError(field, "must be numbers") from None
        if is_time:
            raise _time_refused(field, given)
        if not np.isfinite(found[field]).all():
            raise InvalidInputError(field, "must be finite")
    first = next((field for field, column in found.items() if len(column) != 1), None)
    length = 1 if first is None else len(found[first])
    for field, column in found.items():
        if len(column) not in (1, length):
            raise InvalidInputError(field, f"must be one number, or one for each {first}")
    return {field: np.broadcast_to(column, length) for field, column in found.items()}
