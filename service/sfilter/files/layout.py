"""Finds the table in a sheet: its header, its columns and its rows of data."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import takewhile

from sfilter.files.columns import (
    Columns,
    bare_names,
    resembles_theta,
    resembles_time,
    split_unit,
    unit_of,
)
from sfilter.files.numbers import is_number, readings
from sfilter.files.roles import Roles
from sfilter.files.sheet import Row, Sheet, among, shown
from sfilter_api.errors import InvalidInputError

HEADER_SEARCH_ROWS = 1000
# Enough of a file to tell its form.
START_ROWS = 2 * HEADER_SEARCH_ROWS
# Whether a row is faulty can depend on its counts, and then leaving it out biases the fit.
IF_NO_MEASUREMENT = "start it with # if it is no measurement"

_MISSING_VALUE = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|\?|[#=].+", re.IGNORECASE)
# Any cell that starts like a number, other than a unit such as 1/s and a text such as 2nd pulse.
_NUMBER_LIKE = re.compile(r"\W*\d(?!/[^\W\d]|(st|nd|rd|th) )")
_UNIT = re.compile(
    r"[-=: ]*|[(\[].*[)\]]|[fpnuµμmkMG]?(V|A|W|Hz|s|m|T|K|F|Ω|Ohm|rad)(rms|pp)?|dB\w?|%|°C?"
    r"|(?i:a\.? ?u\.?|arb\.?( ?u\w*\.?)?|deg|counts?|cts|photons|shots|volts?)"
)


@dataclass(frozen=True)
class Layout:
    """`columns` and `units` are by role. `rows` are the rows of data, with no comments.

    `captions` are the rows of text that describe the columns, ending with those of the sheet.
    `clocks` are the columns that could be the clock, which is not among `columns`.
    """

    asked: Columns
    header: Row | None
    columns: dict[str, int]
    units: dict[str, str]
    rows: list[Row]
    captions: Sequence[Row] = ()
    clocks: Sequence[int] = ()

    @property
    def roles(self) -> Roles:
        return self.asked.roles

    @cached_property
    def factors(self) -> dict[str, Fraction]:
        """For the roles that are scaled."""
        found = {role: self.asked.factor(role, self.name(role)) for role in self.asked.scales}
        return {role: factor for role, factor in found.items() if factor is not None}

    def name(self, role: str) -> str:
        column = self.columns.get(role)
        return "" if self.header is None or column is None else str(self.header.cell(column))

    @property
    def first_column(self) -> int:
        """That of the first role, which is t if there is one."""
        return next(iter(self.columns.values()))

    @property
    def width(self) -> int:
        first = self.header or self.rows[0]
        return max(first.width, max(self.columns.values()) + 1)

    def overflows(self, row: Row) -> bool:
        """Cells beyond the header are in order only where a spreadsheet padded it to match."""
        first = self.header or self.rows[0]
        return row.width > self.width and len(row.cells) != len(first.cells)


def has_table(sheet: Sheet, columns: Columns) -> bool:
    """Whether the sheet has the columns needed, however faulty the rest may be."""
    if not columns.missing(columns.positions):
        return any(_starts_data(row, columns) for row in sheet.rows)
    return header_of(sheet, columns) is not None


def header_of(sheet: Sheet, columns: Columns) -> Row | None:
    """The first row that names every column needed."""
    return next((row for row in sheet.rows[:HEADER_SEARCH_ROWS] if _names_all(row, columns)), None)


def find_layout(sheet: Sheet, columns: Columns) -> Layout:
    """Raises `InvalidInputError` unless there is exactly one way to read the sheet."""
    if not has_table(sheet, columns):
        raise _no_table(sheet, columns)
    by_position = not columns.missing(columns.positions)
    header = _header_over_data(sheet, columns) if by_position else _named_header(sheet, columns)
    if header is None:
        rows = [row for row in sheet.rows[_start_of_data(sheet, columns) :] if not row.comment]
        in_order = {r: columns.positions[r] for r in columns.roles.names if r in columns.positions}
        found = _one_role_each(sheet, rows[0], in_order)
        return Layout(columns, None, found, {}, rows, (), _clocks(sheet, rows[0], columns, found))

    found = _one_column_each(sheet, header, columns)
    rows = _rows_below(sheet, header, columns)
    captions = list(takewhile(lambda row: _is_caption(row, found, columns), rows))
    rows = rows[len(captions) :]
    if not rows:
        raise sheet.error("there are no rows of counts below this header", header)
    captions += sheet.captions
    clocks = _clocks(sheet, header, columns, found)
    units = _units(header, captions, found, columns.roles)
    if clocks:
        units |= _units(header, captions, {"clock": clocks[0]}, columns.roles)
    return Layout(columns, header, found, units, rows, captions, clocks)


def count_numbers(row: Row) -> int:
    return 0 if row.comment else sum(map(is_number, row.cells))


def _is_data(row: Row) -> bool:
    return count_numbers(row) >= max(2, row.width / 3)


def _names_all(row: Row, columns: Columns) -> bool:
    is_names = not all(map(readings, row.cells)) or row.cells == [*columns.roles.counted]
    return is_names and not columns.missing(columns.find(row))


def _holds_all(row: Row, found: Mapping[str, int], columns: Columns) -> bool:
    return not row.comment and all(columns.holds(role, row.cell(at)) for role, at in found.items())


def _first_of_each(header: Row, columns: Columns) -> dict[str, int]:
    return {role: first for role, (first, *_) in columns.find(header).items()}


def _starts_data(row: Row, columns: Columns) -> bool:
    positions = columns.positions.values()
    numbers = sum(is_number(row.cell(position)) for position in positions)
    return not row.comment and numbers >= (1 if len(row.cells) > max(positions) else 2)


def _start_of_data(sheet: Sheet, columns: Columns) -> int:
    """Below a row of names. With none, a row with any number counts, so no faulty row is lost."""
    rows = sheet.rows
    for index, row in enumerate(rows):
        if _holds_all(row, columns.positions, columns):
            if index and _is_names(above := rows[index - 1], columns) and above.width == row.width:
                return index
            break
    return next(index for index, row in enumerate(rows) if _starts_data(row, columns))


def _is_names(row: Row, columns: Columns) -> bool:
    """All text, or with a known name: counts are often headed by their outcome, as in `t,0,1`."""
    values = (is_number(cell) or _MISSING_VALUE.fullmatch(str(cell)) for cell in row.cells)
    return not any(values) or bool(columns.unchosen.find(row))


def _named_header(sheet: Sheet, columns: Columns) -> Row:
    """The row that names the columns. A title may mention them too, but has another width."""
    rows = sheet.rows
    start = next(i for i, row in enumerate(rows) if _names_all(row, columns))
    named = _first_of_each(rows[start], columns)

    def is_text(row: Row) -> bool:
        return not _is_data(row) and not _holds_all(row, named, columns)

    above_data = [rows[start], *takewhile(is_text, rows[start + 1 :])]
    below = rows[start + len(above_data) :]
    width = below[0].width if below else 0
    header = max(
        (row for row in above_data if _names_all(row, columns)),
        key=lambda row: (row.width == width, not row.comment, row.line),
    )
    used = _first_of_each(header, columns)
    for row in rows[:start]:
        if _holds_all(row, used, columns):
            reason = f"this looks like counts, but the header is below, at {sheet.place(header)}"
            raise sheet.error(f"{reason}; move it below, or {IF_NO_MEASUREMENT}", row)
    return header


def _header_over_data(sheet: Sheet, columns: Columns) -> Row | None:
    """With columns chosen by position, the header is whatever fits over the first numbers."""
    start = _start_of_data(sheet, columns)
    first = sheet.rows[start]
    labels = [cell if isinstance(cell, str) else f"{cell:g}" for cell in first.cells[: first.width]]
    counting = [str(number) for number in range(len(labels))]
    if labels == ["", *counting[:-1]]:
        return first
    if labels == counting:
        reason = "this could be counts or the column numbers that pandas writes"
        raise sheet.error(f"{reason}; give the columns names, in its place or above it", first)
    fitting = [
        row for row in sheet.rows[:start] if row.width >= first.width and _is_names(row, columns)
    ]
    named = [row for row in fitting if len(columns.find(row)) > len(columns.positions)]
    plain = [
        row
        for row in fitting
        if row.width == first.width or not (row.comment or sheet.separator == " ")
    ]
    return next(reversed(named or plain), None)


def _one_column_each(sheet: Sheet, header: Row, columns: Columns) -> dict[str, int]:
    found = columns.find(header)
    for role, (first, *others) in found.items():
        if others:
            raise sheet.error(
                f"{shown(header.cell(others[0]))} and column {first + 1},"
                f" {shown(header.cell(first))}, could both be {role};"
                f" choose with --column {role}=#{first + 1} or --column {role}=#{others[0] + 1}",
                header,
                others[0],
            )
    chosen = _one_role_each(sheet, header, {role: only for role, (only,) in found.items()})
    check_doubts(sheet, header, columns, chosen)
    return chosen


def check_doubts(sheet: Sheet, header: Row, columns: Columns, chosen: Mapping[str, int]) -> None:
    """Refuse to ignore a column that may be t or theta."""
    lacks_theta = columns.roles.uses_theta and "theta" not in {*chosen, *columns.choices}
    # Letter case is ignored, but in a lab T is as likely a temperature, and t_s the time of day.
    doubts_t = "t" in chosen and "t" not in columns.choices
    doubts_t = doubts_t and split_unit(header.cell(chosen["t"]))[0].startswith(("T", "t_"))
    for column, name in enumerate(header.cells):
        if column in chosen.values():
            continue
        if lacks_theta and resembles_theta(name):
            role, otherwise = "theta", "-"
        elif doubts_t and resembles_time(name):
            role, otherwise = "t", str(chosen["t"] + 1)
        else:
            continue
        reason = f"if {shown(name)} is the setting {role}, pass --column {role}={column + 1}"
        raise sheet.error(f"{reason}; if not, --column {role}={otherwise}", header, column)


def _one_role_each(sheet: Sheet, row: Row, chosen: dict[str, int]) -> dict[str, int]:
    roles: dict[int, str] = {}
    for role, column in chosen.items():
        if roles.setdefault(column, role) != role:
            raise sheet.error(f"--column makes this both {roles[column]} and {role}", row, column)
    return chosen


def _clocks(sheet: Sheet, first: Row, columns: Columns, found: dict[str, int]) -> list[int]:
    clocks = columns.find_clocks(first, found.values())
    if columns.clock not in ("", None) and not any(at < len(first.cells) for at in clocks):
        choice = columns.clock + 1 if isinstance(columns.clock, int) else repr(columns.clock)
        raise sheet.error(f"no column {choice} (from --column clock=)", first)
    return clocks


def _rows_below(sheet: Sheet, header: Row, columns: Columns) -> list[Row]:
    """Files joined end to end repeat their header, which is harmless only if it is the same."""
    found = columns.find(header)
    first, *_ = next(iter(found.values()))
    rows: list[Row] = []
    can_repeat = not all(map(readings, header.cells))
    for row in sheet.rows:
        if row.line <= header.line or (can_repeat and row.cells == header.cells):
            continue
        if row.comment and not rows and columns.find(row) == found:
            continue
        if row.comment or not is_number(row.cell(first)):
            other = columns.unchosen.find(row) if columns.positions else columns.find(row)
            fits = not row.comment or row.width <= header.width + 1
            if fits and len(other) >= min(len(found), 3):
                reason = f"a second header, which differs from that at {sheet.place(header)}"
                raise sheet.error(f"{reason}; keep one table in a file", row)
        if not row.comment:
            rows.append(row)
    return rows


def _is_caption(row: Row, found: dict[str, int], columns: Columns) -> bool:
    """Text alone, with nothing that could be a mistyped or a missing number."""
    cells = [str(row.cell(column)) for column in found.values()]
    # With no setting beside it, a failed reading such as OVLD is text alone too.
    if found.keys().isdisjoint(columns.roles.settings) and not all(map(_UNIT.fullmatch, cells)):
        return False
    return not any(_NUMBER_LIKE.match(cell) or _MISSING_VALUE.fullmatch(cell) for cell in cells)


def _units(
    header: Row, captions: Sequence[Row], found: dict[str, int], roles: Roles
) -> dict[str, str]:
    """From the tersest caption, since the others are remarks, or else from the names."""
    texts = [
        {role: str(row.cell(column)).strip("-=:()[] ") for role, column in found.items()}
        for row in captions
    ]
    filled = [text for text in texts if any(text.values())]
    units = min(filled, key=lambda text: max(map(len, text.values())), default={})
    return {
        role: units.get(role) or unit_of(header.cell(at), role, roles) for role, at in found.items()
    }


def _no_table(sheet: Sheet, columns: Columns) -> InvalidInputError:
    rows = sheet.rows[:HEADER_SEARCH_ROWS]
    above = list(takewhile(lambda row: not _is_data(row) or _is_names(row, columns), rows))
    data = rows[len(above)] if len(above) < len(rows) else None

    usual = columns.roles.usual

    def named(row: Row) -> int:
        return len(columns.find(row)) - len(columns.positions)

    headers = [
        row
        for row in above
        if (data is None or row.width == data.width or named(row) >= 2)
        and row.width >= min(2, len(usual))
    ]
    if headers:
        header = max(headers, key=lambda row: (named(row), row.line if data else -row.line))
        return sheet.error(lacking(header, columns, columns.find(header)), header)
    if data is not None:
        flags = " ".join(f"--column {role}={number}" for number, role in enumerate(usual, 1))
        return sheet.error(
            "the numbers start here with no header above them; add one, or say which column is"
            f" which, such as {flags}",
            data,
        )
    reason = f"found no table; expected a header such as {','.join(usual)} above rows of numbers"
    return InvalidInputError(sheet.source, reason)


def lacking(header: Row, columns: Columns, found: Iterable[str]) -> str:
    """What no column was found for, and the ways out."""
    missing, roles, names = columns.missing(found), columns.roles, among(header.cells)
    for role in missing:
        if isinstance(choice := columns.choices.get(role), str):
            counting = "; columns count from 1" if choice.lstrip("#") == "0" else ""
            return f"no column {choice!r} (from --column {role}=) among {names}{counting}"
    flags = " ".join(f"--column {role}=NAME" for role in missing)
    constant = " (or --shots N if all rows have the same)" if "shots" in missing else ""
    advice = f"choose with {flags}{constant}"
    if "zeros" in missing:
        advice += "; --column ones=NAME may stand for zeros"
    if roles.parts and "value" in missing:
        advice += "; value is one complex column, or give i and q, or magnitude and phase"
    if roles.counted and (labels := [role for role in missing if role in roles.tallies]):
        advice += f"; if no shot gave {labels[0]}, say so with --column {labels[0]}=-"
    if roles.has_theta_in_formula and "theta" not in {*found, *missing, *columns.choices}:
        advice += "; the formula's theta is 0 without --column theta=NAME"
    if roles.outcomes[0] in missing and (other := roles.other_outcome(bare_names(header))):
        advice = f"{other}, or else {advice}"
    return f"no column for {', '.join(missing)} among {names}; {advice}"
