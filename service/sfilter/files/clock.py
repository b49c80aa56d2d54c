"""A table's `clock` column, as seconds or as dates and times.

A table may have a column of that name for its own ends, so one that cannot be read is only noted,
unless the spec has `[drift]`.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from itertools import pairwise

from sfilter.estimator.clocks import FIRST_UNIX_TIME, LONGEST_PAUSE
from sfilter.files.layout import Layout
from sfilter.files.numbers import (
    LARGEST_NUMBER,
    LOOKALIKES,
    DecimalMark,
    decimal_mark,
    readings,
)
from sfilter.files.sheet import Row, Sheet, shown
from sfilter_api.errors import InvalidInputError

_NEEDED = "[drift] needs each row's clock"
_USE_ISO = "write seconds, or dates as in 2025-01-31 14:05:00"
_ABSENT = re.compile(r"|nan|nat|na|<na>|--", re.IGNORECASE)
_SECONDS = re.compile(r"|s|secs?|seconds?|unix.*|seconds since .*|epoch|utc", re.IGNORECASE)
_DATE = re.compile(
    r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})"
    r"(?:(?:T|,? +)(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M)? ?(Z|UTC|GMT|[-+][\d:]+)?)?",
    re.ASCII | re.IGNORECASE,
)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DAY, _MONTH, _YEAR = (
    r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?",
    r"(?P<month>[a-z]{3,9})\.?",
    r"(?P<year>\d{4})",
)
_NAMED_DATES = [
    re.compile(_WEEKDAY + form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"{_DAY}[- /]{_MONTH},?[- /]{_YEAR}(?P<time>.*)",
        rf"{_MONTH} +{_DAY},? {_YEAR}(?P<time>.*)",
        rf"{_MONTH} +{_DAY}(?P<time> [\d:]+(?: UTC)?) {_YEAR}",
    )
]


def read_clocks(
    sheet: Sheet, layout: Layout, rows: Sequence[Row], decimal: DecimalMark | None, is_needed: bool
) -> tuple[list[float | None], list[str]]:
    """Each row's clock in seconds, or None, and notes for the user."""
    if is_needed:
        _check_present(sheet, layout, rows)
    try:
        by_line, notes = _by_line(sheet, layout, rows, decimal, is_needed)
    except InvalidInputError as error:
        if is_needed:
            raise InvalidInputError(error.field, f"{_NEEDED}, but {error.reason}") from None
        place = error.field.removeprefix(f"{sheet.source}, ")
        by_line, notes = {}, [f"ignored the clock, since at {place}, {error.reason}"]
    if is_needed:
        _check_pauses(sheet, rows, by_line, layout.clocks[0])
    if by_line and (untimed := [row for row in rows if row.line not in by_line]):
        notes.append(f"rows with no clock: {len(untimed)}, the first at {sheet.place(untimed[0])}")
    return [by_line.get(row.line) for row in rows], notes


def _check_present(sheet: Sheet, layout: Layout, rows: Sequence[Row]) -> None:
    if not layout.clocks:
        reason = f"{_NEEDED}, but no column is named clock; choose with --column clock=NAME"
        raise sheet.error(reason, layout.header or rows[0])
    column, *others = layout.clocks
    for row in () if others else rows:
        if _ABSENT.fullmatch(str(row.cell(column))):
            raise sheet.error(f"{_NEEDED}, but this row has none; {_USE_ISO}", row, column)


def _check_pauses(
    sheet: Sheet, rows: Sequence[Row], by_line: Mapping[int, float], column: int
) -> None:
    """The estimator would refuse these too, but could not name the row."""
    for early, late in pairwise(sorted(rows, key=lambda row: by_line[row.line])):
        if by_line[late.line] - by_line[early.line] > LONGEST_PAUSE:
            reason = (
                f"the clock {shown(late.cell(column))} is over ten years after the one before,"
                f" {shown(early.cell(column))} at {sheet.place(early)}; {_USE_ISO}"
            )
            raise sheet.error(reason, late, column)


def _by_line(
    sheet: Sheet, layout: Layout, rows: Sequence[Row], decimal: DecimalMark | None, is_needed: bool
) -> tuple[dict[int, float], list[str]]:
    if not layout.clocks:
        return {}, []
    column, *others = layout.clocks
    if others:
        reason = f"there are several; choose one, as in --column clock={column + 1}"
        raise sheet.error(reason, layout.header or rows[0], others[0])
    timed = [row for row in rows if not _ABSENT.fullmatch(str(row.cell(column)))]
    if not timed:
        return {}, []
    if readings(timed[0].cell(column)):
        seconds, notes = _seconds(sheet, layout, timed, column, decimal), []
        if not layout.units.get("clock") and (other := _likelier_unit(seconds)):
            if is_needed and layout.header:
                reason = f"this looks like {other}; {_USE_ISO}. If it is seconds, name it clock (s)"
                raise sheet.error(reason, timed[0], column)
            notes.append(f"read the clock as seconds; if it is {other}, {_USE_ISO}")
    else:
        seconds, notes = _dates(sheet, timed, column)
    return {row.line: clock for row, clock in zip(timed, seconds, strict=True)}, notes


def _seconds(
    sheet: Sheet, layout: Layout, rows: Sequence[Row], column: int, decimal: DecimalMark | None
) -> list[float]:
    if layout.header and not _SECONDS.fullmatch(unit := layout.units["clock"]):
        raise sheet.error(f"it is in {shown(unit)}; {_USE_ISO}", layout.header, column)
    decimal = decimal or decimal_mark(sheet, rows, layout.columns | {"clock": column}, layout.roles)
    seconds = []
    for row in rows:
        values = readings(row.cell(column))
        value = values.get(decimal) if decimal else next(iter(values.values()), None)
        if value is None or abs(value) > LARGEST_NUMBER:
            reason = f"{shown(row.cell(column))} is not a number of seconds like the others"
            raise sheet.error(reason, row, column)
        seconds.append(value + 0.0)
    return seconds


def _likelier_unit(numbers: Sequence[float]) -> str | None:
    # A date that has lost its format is a count of days: these are the years 2000 to 2063.
    if min(numbers) >= 36_526 and max(numbers) < min(60_000, min(numbers) + 366):
        return "a spreadsheet's days"
    return "Unix time in ms, µs or ns" if min(numbers) > 1000 * FIRST_UNIX_TIME else None


def _dates(sheet: Sheet, rows: Sequence[Row], column: int) -> tuple[list[float], list[str]]:
    """Unix times. The day may come before or after the month only if the column proves which."""
    texts = [_month_numbered(str(row.cell(column)).translate(LOOKALIKES)) for row in rows]
    orders = [[_date(text, day_first=first) for text in texts] for first in (True, False)]
    dates, others = sorted(orders, key=lambda dates: dates.count(None))
    moments: list[datetime] = []
    has_rival = None not in others
    for row, date, other in zip(rows, dates, others, strict=True):
        if date is None:
            fault = f"is not a date of a known form; {_USE_ISO}"
        elif has_rival and date != other:
            fault = f"could start with the day or with the month; {_USE_ISO}"
        elif moments and (date.tzinfo is None) != (moments[0].tzinfo is None):
            fault = "differs from the rows above in having a time zone; give all or none one"
        else:
            moments.append(date)
            continue
        raise sheet.error(f"{shown(row.cell(column))} {fault}", row, column)
    # The reader's own zone would make the same file give other rows on another computer.
    notes = [] if moments[0].tzinfo else ["the clock names no time zone, and is read as UTC"]
    return [date.replace(tzinfo=date.tzinfo or UTC).timestamp() for date in moments], notes


def _month_numbered(text: str) -> str:
    """A date with an English month, as in `4 Mar 2025 09:15`, with its year first."""
    for match in filter(None, (form.fullmatch(text) for form in _NAMED_DATES)):
        for number, month in enumerate(_MONTHS.split(), 1):
            if month.startswith(match["month"].lower()):
                return f"{match['year']}-{number}-{match['day']}{match['time']}"
    return text


def _date(text: str, *, day_first: bool) -> datetime | None:
    if match := _DATE.fullmatch(text):
        first, _, second, third, hours, rest, half, zone = match.groups("")
        if len(first) == 4:
            year, month, day = first, second, third
        else:
            year, month, day = (third, second, first) if day_first else (third, first, second)
        hour = int(hours or 0)
        if half and hour <= 12:
            hour = hour % 12 + 12 * (half.upper() == "PM")
        zone = "Z" if zone.isalpha() else zone
        text = f"{year}-{month:0>2}-{day:0>2}T{hour:02}{rest}{zone}"
    elif not re.match(r"[\d-]{8,10}T", text):
        return None
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None
