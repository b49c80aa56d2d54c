"""A line of the table of calibrations in words, the same in the terminal and on the page."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, Self

from sfilter_api.calibrations import Calibration, CalibrationStatus
from sfilter_api.rounding import with_error

_UNITS = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
_NEVER_SECONDS = 100 * 365 * 86400


class Wording(NamedTuple):
    """`as_earlier` is its status below a later line. `times` are when it was measured and due."""

    value: str
    status: str
    as_earlier: str
    times: tuple[str, str]

    @classmethod
    def of(cls, line: Calibration, written: Callable[[float, float], str] = with_error) -> Self:
        value = f"{written(line.value, line.std)} {line.unit}".strip()
        if math.isnan(line.value):
            value = "-"
        elif not line.trusted:
            value = f"[{value}]?"
        status = line.status.value if line.trusted else line.status.upper()
        if line.status is CalibrationStatus.UNTRUSTED:
            cause = "undefined" if math.isnan(line.value) else "no clear answer"
            status += f": {', '.join(line.warnings) or cause}"
        is_good = line.status is CalibrationStatus.GOOD
        as_earlier = "last trusted" if is_good else f"last trusted, {status}"
        measured = line.measured.timestamp() - time.time()
        due = "" if line.due is None else _from_now(measured + line.due - line.clock)
        return cls(value, status, as_earlier, (_from_now(min(measured, 0.0)), due))


def _from_now(seconds: float) -> str:
    if seconds > _NEVER_SECONDS:
        return "never"
    unit, size = next((each for each in _UNITS if abs(seconds) >= 2 * each[1]), _UNITS[-1])
    span = f"{abs(seconds) // size:,.0f} {unit}"
    return f"in {span}" if seconds > 0 else f"{span} ago"
