"""Turns a table's rows into observations, checking every cell."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from sfilter.files.clock import read_clocks
from sfilter.files.iq import point
from sfilter.files.layout import IF_NO_MEASUREMENT, Layout
from sfilter.files.numbers import (
    LARGEST_NUMBER,
    DecimalMark,
    complex_reading,
    decimal_mark,
    is_number,
    readings,
    readings_as,
)
from sfilter.files.outcomes import absent_roles, is_absent
from sfilter.files.roles import Roles
from sfilter.files.sheet import Row, Sheet, as_text, shown
from sfilter.files.totals import check_totals
from sfilter.files.units import check_units, polar_units
from sfilter.files.workbook import UNCALCULATED
from sfilter.spec import MAX_SHOTS
from sfilter_api.errors import InvalidInputError, unknown_name
from sfilter_api.readings import Reading
from sfilter_api.values import Observation

_SIGN_ELSEWHERE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
_CORRECT = f"correct the row, or {IF_NO_MEASUREMENT}"
_WRITE_COUNT = "write the count, which is 0 if no shot gave that outcome"
_WRITE_ERROR = "write the value's standard error, or pass --column error=- to learn the noise"
_RECALCULATE = (
    "open the file in a spreadsheet, recalculate it"
    " (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it"
)


def read_counts(
    sheet: Sheet, layout: Layout, decimal: DecimalMark | None
) -> tuple[dict[int, Observation], list[str]]:
    """The observations by their lines, in the file's order, and notes for the user."""
    check_units(sheet, layout)
    _check_widths(sheet, layout)
    used, roles = layout.columns.values(), layout.roles
    rows = [row for row in layout.rows if not _is_blank(row, layout)]
    if not rows:
        raise sheet.error("the columns needed are empty from here on", layout.rows[0])
    _check_columns(sheet, layout, rows)
    for row in rows:
        _check_cells(sheet, layout, row)
    clocks, notes = read_clocks(sheet, layout, rows, decimal, roles.needs_clock)
    decimal = decimal or decimal_mark(sheet, rows, layout.columns, roles)
    polar = polar_units(layout)
    observations = [
        _observation(sheet, layout, row, decimal, polar, clock)
        for row, clock in zip(rows, clocks, strict=True)
    ]
    gapped = [row for row in rows if absent_roles(layout, row)]
    if roles.tallies and gapped:
        _check_absent_counts(sheet, layout, rows, observations)
    notes += check_totals(sheet, rows[-1], observations, roles)
    if unseen := [role for role in roles.counted.values() if role not in layout.columns]:
        notes.append(f"took {', '.join(unseen)} as 0 in every row")

    noted = {
        "took the noise from sigma, in rows with no error": (
            gapped if not roles.tallies and len(gapped) < len(rows) else []
        ),
        "took a missing count as 0, beside that of the other outcome, in rows": (
            gapped if roles.tallies else []
        ),
        "read hidden rows like the others": [row for row in rows if row.hidden],
        "read the saved results of formulas that may need recalculating, in rows": [
            row for row in rows if not row.stale.isdisjoint(used)
        ],
        "left out rows with no settings or counts": [
            row for row in layout.rows if _is_blank(row, layout)
        ],
        "left out rows of text below the header": _remarks(sheet, layout),
        # A first column of labels such as #1 makes comments of rows that were meant to count.
        "left out rows of counts that start like a comment": [
            row
            for row in sheet.rows
            if row.comment
            and all(layout.asked.holds(role, row.cell(at)) for role, at in layout.columns.items())
        ],
    }
    return dict(zip((row.line for row in rows), observations, strict=True)), notes + [
        f"{kind}: {len(found)}, the first at {sheet.place(found[0])}"
        for kind, found in noted.items()
        if found
    ]


def _is_blank(row: Row, layout: Layout) -> bool:
    """Origin pads its shorter columns with dashes."""
    return all(row.cell(column) in ("", "--") for column in layout.columns.values())


def _remarks(sheet: Sheet, layout: Layout) -> list[Row]:
    """The captions below the header, unless they are plainly one row of units."""
    rows = layout.captions[: len(layout.captions) - len(sheet.captions)]
    cells = (str(row.cell(column)) for row in rows for column in layout.columns.values())
    has_numbers = any(re.search(r"\d", cell) for cell in cells) or any(map(layout.overflows, rows))
    return list(rows) if len(rows) > 1 or has_numbers else []


def _check_columns(sheet: Sheet, layout: Layout, rows: Sequence[Row]) -> None:
    first = layout.header or layout.rows[0]
    if layout.asked.shots is not None and "shots" in layout.columns:
        reason = "the table has its own shots; drop --shots, or add --column shots=-"
        raise sheet.error(reason, first, layout.columns["shots"])
    for role in filter(layout.columns.__contains__, layout.roles.counted.values()):
        has_shots = layout.asked.shots or "shots" in layout.columns
        if not has_shots and all(is_absent(row.cell(layout.columns[role])) for row in rows):
            reason = f"{role} is empty throughout; if no shot gave it, pass --column {role}=-"
            raise sheet.error(reason, first, layout.columns[role])
    column = layout.columns.get("value")
    if (
        layout.roles.parts
        and column is not None
        and all(
            complex_reading(row.cell(column)) is None and readings(row.cell(column)) for row in rows
        )
    ):
        reason = 'value is real, but outcome = "iq" needs complex points; choose the columns of i'
        reason += ' and q, or of magnitude and phase, with --column, or set outcome = "analog"'
        raise sheet.error(reason, first, column)


def _check_widths(sheet: Sheet, layout: Layout) -> None:
    """In text, a cell too many or too few shifts its neighbours into the wrong columns."""
    if sheet.separator is None:
        return
    first = layout.header or layout.rows[0]
    for role, column in layout.columns.items():
        if column >= len(first.cells):
            reason = f"has {len(first.cells)} columns, so there is no --column {role}={column + 1}"
            raise sheet.error(reason, first)
    width = layout.width
    # Only remarks in the last columns may be left off, and not where spaces are all that separate.
    numeric = (i for row in layout.rows for i, cell in enumerate(row.cells) if is_number(cell))
    least = max(max(numeric, default=0), *layout.columns.values()) + 1
    least = width if sheet.separator == " " else min(least, width)
    for row in layout.rows:
        if layout.overflows(row) or len(row.cells) < least:
            count = row.width if row.width > width else len(row.cells)
            reason = f"has {count} cell{'s' * (count != 1)}, but {sheet.place(first)} has {width}"
            if sheet.separator == "," and count > width:
                reason += " (with decimal commas, separate the cells by semicolons)"
            raise sheet.error(f"{reason}; {_width_advice(layout, row)}", row, min(count, width))


def _width_advice(layout: Layout, row: Row) -> str:
    if layout.header and all(other.width == layout.width + 1 for other in layout.rows):
        return "give every column a name in the header, even a first one that numbers the rows"
    if any(layout.columns.get(role) == len(row.cells) for role in layout.roles.tallies):
        return f"if a count is missing, {_WRITE_COUNT}; otherwise {_CORRECT}"
    return _CORRECT


def _check_cells(sheet: Sheet, layout: Layout, row: Row) -> None:
    roles = layout.roles
    for role, column in layout.columns.items():
        cell = row.cell(column)
        if cell == UNCALCULATED:
            reason = f"{role} is a formula that was never calculated; {_RECALCULATE}"
            raise sheet.error(reason, row, column)
        if role in roles.labels:
            if roles.label(role, cell) is None:
                reason = unknown_name("label", as_text(cell), roles.labels[role])
                raise sheet.error(f"{role} has an {reason}", row, column)
            continue
        if readings(cell) or role in absent_roles(layout, row):
            continue
        if is_number(cell):
            if role == "value" and roles.parts:
                continue
            fix = '; to fit it, set outcome = "iq" in the spec' * (role == "value")
            raise sheet.error(f"{role} is {shown(cell)}, which is complex{fix}", row, column)
        is_optional = role in roles.settings and role not in roles.needed
        if is_optional and not any(readings(r.cell(column)) for r in layout.rows):
            fix = f"pass --column {role}=- to take {role} as 0"
        elif role in roles.tallies and is_absent(cell):
            fix = _WRITE_COUNT
        elif role == "photons" and is_absent(cell):
            fix = "write the count, which is 0 if no photon came"
        elif role == "error":
            fix = _WRITE_ERROR
        elif _is_signed(role, roles) and _SIGN_ELSEWHERE.fullmatch(str(cell)):
            fix = "write a negative number with its minus sign in front"
        else:
            fix = _CORRECT
        fault = "is empty" if cell == "" else f"is {shown(cell)}, which is not a number"
        raise sheet.error(f"{role} {fault}; {fix}", row, column)


def _check_absent_counts(
    sheet: Sheet, layout: Layout, rows: Sequence[Row], observations: Sequence[Observation]
) -> None:
    """If all whole rows have the same shots, a row that falls short of them has lost a count."""
    absent = [next(iter(absent_roles(layout, row)), "") for row in rows]
    totals = [seen.shots for seen, role in zip(observations, absent, strict=True) if not role]
    if "shots" in layout.columns or len(set(totals)) != 1:
        return
    for row, seen, role in zip(rows, observations, absent, strict=True):
        if role and seen.shots < totals[0]:
            reason = f"{role} is missing, and 0 would make {seen.shots} shots"
            reason += f" where other rows have {totals[0]}; {_WRITE_COUNT}"
            raise sheet.error(reason, row, layout.columns[role])


def _observation(
    sheet: Sheet,
    layout: Layout,
    row: Row,
    decimal: DecimalMark | None,
    polar: Mapping[str, str],
    clock: float | None,
) -> Observation:
    absent, roles = absent_roles(layout, row), layout.roles
    values = {
        role: _value(sheet, layout, row, role, decimal)
        for role in layout.columns
        if role not in absent
    }
    counts = {role: values.get(role, 0) for role in roles.tallies if role in layout.columns}
    shots = values.get("shots", layout.asked.shots or roles.law.default_shots)
    total = sum(counts.values()) if shots is None else shots
    if not 1 <= total <= MAX_SHOTS:
        fix = "correct the row, or split it into several" if total else _CORRECT
        reason = f"shots is {total}, but must be from 1 to {MAX_SHOTS}; {fix}"
        raise sheet.error(reason, row, layout.columns.get("shots"))
    given = {role: values[role] for role in roles.law.fields if role in values}
    if counts:
        _check_sum(sheet, layout, row, counts, total)
    if roles.counted:
        given = {"counts": {label: counts.get(role, 0) for label, role in roles.counted.items()}}
    elif counts:
        given = {"zeros": counts["zeros"] if "zeros" in counts else total - counts["ones"]}
    elif parts := {part: values[role] for part, role in roles.parts.items() if role in values}:
        if polar.get("magnitude") == "linear" and parts["magnitude"] < 0:
            reason = "the magnitude is negative; if it is in dB, choose it with --column db=NAME"
            raise sheet.error(reason, row, layout.columns[roles.parts["magnitude"]])
        given["value"] = _scaled(point(parts, polar), layout, "value")
    try:
        outcome = roles.law.checked(Reading(shots=total, **given))
    except InvalidInputError as error:
        fix = f"; {_WRITE_ERROR}" * (error.field == "error")
        reason = f"{error.field} {error.reason}{fix}"
        raise sheet.error(reason, row, layout.columns.get(error.field)) from None
    t, theta = values.get("t", 0.0), values.get("theta", 0.0)
    settings = {name: values[name] for name in roles.named}
    return Observation(t, theta, settings=settings, clock=clock, **outcome)


def _check_sum(
    sheet: Sheet, layout: Layout, row: Row, counts: Mapping[str, int], total: int
) -> None:
    """The counts must make the `total` of shots, unless the zeros or the ones stand alone."""
    found, (*_, last), roles = sum(counts.values()), counts, layout.roles
    if found < total and (absent := absent_roles(layout, row)):
        reason = f"{absent[0]} is missing, and 0 would not make {total} shots; write the count"
        raise sheet.error(reason, row, layout.columns[absent[0]])
    if roles.counted and found != total:
        unseen = [role for role in roles.tallies if role not in counts]
        fix = "to count only the shots with one of the spec's labels, pass --column shots=-"
        fix = f"no column was found for {', '.join(unseen)}" if unseen and found < total else fix
        raise sheet.error(f"the counts add up to {found}, not to {total} shots; {fix}", row)
    if len(counts) == 2 and found != total:
        reason = f"{counts['zeros']} zeros and {counts['ones']} ones do not make {total} shots;"
        reason += " say which to ignore, with --column ones=- or zeros=- or shots=-"
        raise sheet.error(reason, row, layout.columns[last])
    if found > total:
        reason = f"{last} is {found}, which is above shots, {total}"
        raise sheet.error(reason, row, layout.columns[last])


def _scaled(value: Any, layout: Layout, role: str) -> Any:
    """A factor such as 1e-6 is no float, but its inverse is."""
    factor = layout.factors.get(role)
    return value if factor is None else value * factor.numerator / factor.denominator


def _value(sheet: Sheet, layout: Layout, row: Row, role: str, decimal: DecimalMark | None) -> Any:
    column, roles = layout.columns[role], layout.roles
    cell = row.cell(column)
    if role in roles.labels:
        return roles.label(role, cell)
    is_complex = role == "value" and bool(roles.parts)
    if is_complex and (number := complex_reading(cell)) is not None:
        return _scaled(number, layout, role)
    if decimal is None:
        value = next(iter(readings_as(role, cell, roles).values()))
    else:
        value = readings(cell).get(decimal, math.nan)
    value = _scaled(value, layout, role)

    if math.isnan(value):
        fault = f"is not a number with a decimal {decimal}"
    elif abs(value) > LARGEST_NUMBER:
        fault = "is too large"
    elif value < 0 and not _is_signed(role, roles):
        fault = f"is negative{_advice_on_sign(role, column, roles)}"
    elif role not in roles.whole:
        return value + (0j if is_complex else 0.0)  # Makes -0.0 the same setting as 0.0.
    # A probability times the shots is whole only up to rounding.
    elif math.isclose(value, round(value), rel_tol=1e-12):
        return round(value)
    else:
        fault = "is not a whole number"
        if role == "photons":
            fault += '; give the number counted in all, or fit a mean with outcome = "analog"'
        elif value < 1 and role != "shots":
            fault += "; multiply a probability by the shots"
    raise sheet.error(f"{role} is {shown(cell)}, which {fault}", row, column)


def _is_signed(role: str, roles: Roles) -> bool:
    return role not in ("t", "error") and role not in roles.whole


def _advice_on_sign(role: str, column: int, roles: Roles) -> str:
    if role == "t" and role not in roles.needed:
        return "; the model does not use t, so pass --column t=-"
    return {
        "t": "; for a signed sweep, add x = {} under [settings] in the spec, write the model as a"
        f" formula with x in place of t, and pass --column x=#{column + 1}",
        "photons": "; give the counts with their background, and put that in the model",
        "error": f"; {_WRITE_ERROR}",
    }.get(role, "")
