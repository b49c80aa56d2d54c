"""Turns a table's rows into observations, checking every cell."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from sfilter.files.clock import read_clocks
from sfilter.files.columns import Columns
from sfilter.files.layout import IF_NO_MEASUREMENT, Layout
from sfilter.files.numbers import LARGEST_NUMBER, DecimalMark, NumberCell, decimal_mark, readings
from sfilter.files.outcomes import OUTCOMES, absent_outcome, absent_role, is_absent, lacks_error
from sfilter.files.roles import ADD_SIGMA, COUNTS, WHOLE, Roles
from sfilter.files.sheet import Row, Sheet, shown
from sfilter.files.totals import check_totals
from sfilter.files.units import check_units
from sfilter.files.workbook import UNCALCULATED
from sfilter.spec import MAX_SHOTS
from sfilter_api.errors import InvalidInputError
from sfilter_api.readings import Reading
from sfilter_api.values import Observation

_SIGN_ELSEWHERE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
_CORRECT = f"correct the row, or {IF_NO_MEASUREMENT}"
_WRITE_COUNT = "write the count, which is 0 if no shot gave that outcome"
_WRITE_ERROR = f"write the value's standard error, or pass --column error=- and {ADD_SIGMA}"
_RECALCULATE = (
    "open the file in a spreadsheet, recalculate it"
    " (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it"
)


def read_counts(
    sheet: Sheet, layout: Layout, columns: Columns, decimal: DecimalMark | None
) -> tuple[dict[int, Observation], list[str]]:
    """The observations by their lines, in the file's order, and notes for the user."""
    check_units(sheet, layout)
    _check_columns(sheet, layout, columns)
    _check_widths(sheet, layout)
    used = layout.columns.values()
    rows = [row for row in layout.rows if not _is_blank(row, layout)]
    if not rows:
        raise sheet.error("the columns needed are empty from here on", layout.rows[0])
    for row in rows:
        _check_numbers(sheet, layout, row, columns.roles)
    clocks, notes = read_clocks(sheet, layout, rows, decimal, columns.roles.needs_clock)
    decimal = decimal or decimal_mark(sheet, rows, layout.columns)
    observations = [
        _observation(sheet, layout, row, columns, decimal, clock)
        for row, clock in zip(rows, clocks, strict=True)
    ]
    _check_absent_counts(sheet, layout, rows, observations)
    notes += check_totals(sheet, rows[-1], observations, columns.roles)

    without_error = [row for row in rows if lacks_error(layout, row)]
    noted = {
        "took the noise from sigma, in rows with no error": (
            without_error if len(without_error) < len(rows) else []
        ),
        "took a missing count as 0, beside that of the other outcome, in rows": [
            row for row in rows if absent_outcome(layout, row)
        ],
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
            row for row in sheet.rows if row.comment and all(readings(row.cell(c)) for c in used)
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


def _check_columns(sheet: Sheet, layout: Layout, columns: Columns) -> None:
    first, roles = layout.header or layout.rows[0], columns.roles
    if columns.shots is not None and "shots" in layout.columns:
        reason = "the table has its own shots; drop --shots, or add --column shots=-"
        raise sheet.error(reason, first, layout.columns["shots"])
    if "error" in roles.names and "error" not in layout.columns and not roles.has_sigma:
        reason = "no column for error, and nothing else says how noisy the values are"
        raise sheet.error(f"{reason}; choose with --column error=NAME, or {ADD_SIGMA}", first)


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
    numeric = (i for row in layout.rows for i, cell in enumerate(row.cells) if readings(cell))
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
    if any(layout.columns.get(role) == len(row.cells) for role in OUTCOMES):
        return f"if a count is missing, {_WRITE_COUNT}; otherwise {_CORRECT}"
    return _CORRECT


def _check_numbers(sheet: Sheet, layout: Layout, row: Row, roles: Roles) -> None:
    for role, column in layout.columns.items():
        cell = row.cell(column)
        if cell == UNCALCULATED:
            reason = f"{role} is a formula that was never calculated; {_RECALCULATE}"
            raise sheet.error(reason, row, column)
        if readings(cell):
            continue
        if role == absent_role(layout, row) and (role != "error" or roles.has_sigma):
            continue
        is_optional = role in roles.settings and role not in roles.needed
        if is_optional and not any(readings(r.cell(column)) for r in layout.rows):
            fix = f"pass --column {role}=- to take {role} as 0"
        elif role in OUTCOMES and is_absent(cell):
            fix = _WRITE_COUNT
        elif role == "photons" and is_absent(cell):
            fix = "write the count, which is 0 if no photon came"
        elif role == "error":
            fix = _WRITE_ERROR
        elif _is_signed(role) and _SIGN_ELSEWHERE.fullmatch(str(cell)):
            fix = "write a negative number with its minus sign in front"
        else:
            fix = _CORRECT
        fault = "is empty" if cell == "" else f"is {shown(cell)}, which is not a number"
        raise sheet.error(f"{role} {fault}; {fix}", row, column)


def _check_absent_counts(
    sheet: Sheet, layout: Layout, rows: Sequence[Row], observations: Sequence[Observation]
) -> None:
    """If all whole rows have the same shots, a row that falls short of them has lost a count."""
    absent = [absent_outcome(layout, row) for row in rows]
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
    columns: Columns,
    decimal: DecimalMark | None,
    clock: float | None,
) -> Observation:
    absent, roles = absent_role(layout, row), columns.roles
    values = {
        role: _value(sheet, NumberCell(row, column, role), decimal, roles)
        for role, column in layout.columns.items()
        if role != absent
    }
    counts = {role: round(values.get(role, 0)) for role in COUNTS if role in layout.columns}
    shots = counts.pop("shots", columns.shots or roles.law.default_shots)
    total = sum(counts.values()) if shots is None else shots
    if not 1 <= total <= MAX_SHOTS:
        fix = "correct the row, or split it into several" if total else _CORRECT
        reason = f"shots is {total}, but must be from 1 to {MAX_SHOTS}; {fix}"
        raise sheet.error(reason, row, layout.columns.get("shots"))
    given: dict[str, Any] = {role: values[role] for role in roles.law.fields if role in values}
    if counts:
        given["zeros"] = _zeros(sheet, layout, row, counts, total)
    try:
        outcome = roles.law.checked(Reading(**given, shots=total))
        del outcome["shots"]
    except InvalidInputError as error:
        fix = f"; {_WRITE_ERROR}" * (error.field == "error")
        reason = f"{error.field} {error.reason}{fix}"
        raise sheet.error(reason, row, layout.columns.get(error.field)) from None
    t, theta = values.get("t", 0.0), values.get("theta", 0.0)
    settings = {name: values[name] for name in roles.named}
    return Observation(t, theta, total, settings=settings, clock=clock, **outcome)


def _zeros(sheet: Sheet, layout: Layout, row: Row, counts: Mapping[str, int], total: int) -> int:
    """From the zeros or the ones or both, which must suit the `total` of shots."""
    absent, outcomes = absent_outcome(layout, row), sum(counts.values())
    if absent and outcomes < total:
        reason = f"{absent} is missing, and 0 would not make {total} shots; write the count"
        raise sheet.error(reason, row, layout.columns[absent])
    if len(counts) == 2 and outcomes != total:
        raise sheet.error(
            f"{counts['zeros']} zeros and {counts['ones']} ones do not make {total} shots;"
            " say which to ignore, with --column ones=- or zeros=- or shots=-",
            row,
            layout.columns["ones"],
        )
    if outcomes > total:
        (role,) = counts
        reason = f"{role} is {outcomes}, which is above shots, {total}"
        raise sheet.error(reason, row, layout.columns[role])
    return counts["zeros"] if "zeros" in counts else total - counts["ones"]


def _value(sheet: Sheet, number: NumberCell, decimal: DecimalMark | None, roles: Roles) -> float:
    row, column, role = number.row, number.column, number.role
    cell = row.cell(column)
    if decimal is None:
        value = next(iter(number.values.values()))
    else:
        value = readings(cell).get(decimal, math.nan)

    if math.isnan(value):
        fault = f"is not a number with a decimal {decimal}"
    elif abs(value) > LARGEST_NUMBER:
        fault = "is too large"
    elif value < 0 and not _is_signed(role):
        fault = f"is negative{_advice_on_sign(role, column, roles)}"
    elif role not in WHOLE:
        return value + 0.0  # Makes -0.0 the same setting as 0.0.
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


def _is_signed(role: str) -> bool:
    return role not in ("t", "error", *WHOLE)


def _advice_on_sign(role: str, column: int, roles: Roles) -> str:
    if role == "t" and role not in roles.needed:
        return "; the model does not use t, so pass --column t=-"
    return {
        "t": "; for a signed sweep, add x = {} under [settings] in the spec, write the model as a"
        f" formula with x in place of t, and pass --column x=#{column + 1}",
        "photons": "; give the counts with their background, and put that in the model",
        "error": f"; {_WRITE_ERROR}",
    }.get(role, "")
