"""A line of the table of calibrations."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from sfilter_api.values import WarningCode


class CalibrationStatus(StrEnum):
    """What to make of a line. Only the first three are trusted."""

    GOOD = "good"
    OVERDUE = "overdue"
    UNFINISHED = "unfinished"
    UNTRUSTED = "untrusted"
    PENDING = "pending"
    UNREADABLE = "unreadable"


@dataclass(frozen=True, slots=True)
class Calibration:
    """One goal of one subject, from the `session` that measured it last.

    `value` and `std` are NaN where there is none. `clock` is that of the latest row and `measured`
    its time of day. `due` is the session's, on the same clock; None without a tolerance.

    `last_trusted` is the latest earlier result that was trusted, if this one is not or is
    unfinished.
    """

    subject: str
    name: str
    value: float
    std: float
    unit: str
    clock: float
    trusted: bool
    session: str
    due: float | None
    status: CalibrationStatus
    measured: datetime
    warnings: tuple[WarningCode, ...] = ()
    last_trusted: "Calibration | None" = None
