"""Reads a table of measurements, from text, a workbook or arrays."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from sfilter.files.arrays import Array, matrix_sheet, tabulate
from sfilter.files.columns import Columns
from sfilter.files.counts import read_counts
from sfilter.files.formats.detect import arrays_in
from sfilter.files.formats.memory import arrays_of
from sfilter.files.formats.programs import without_tags
from sfilter.files.frame import SOURCE, sheet_of
from sfilter.files.layout import START_ROWS, Layout, count_numbers, find_layout, has_table
from sfilter.files.numbers import DecimalMark
from sfilter.files.outcomes import choose_outcomes
from sfilter.files.row_limit import check_rows, check_text, check_worksheet
from sfilter.files.sheet import Sheet, shown
from sfilter.files.text import opened
from sfilter.files.text_table import split_text
from sfilter.files.totals import measured
from sfilter.files.units import notes_on_units
from sfilter.files.workbook import Workbook, is_workbook
from sfilter_api.errors import InvalidInputError, unknown_name
from sfilter_api.values import Observation


@dataclass(frozen=True, slots=True)
class Table:
    """`observations` are in one fixed order, whatever the file's order was.

    That is of rising t, or with `[drift]` of rising clocks.
    `notes` tell the user what was left out or assumed. `lines` are those of the observations in
    the file, which calls each a `line_word`.
    """

    observations: list[Observation]
    notes: list[str]
    lines: Sequence[int] = ()
    line_word: str = "line"

    def lines_of(self, places: Sequence[int]) -> list[int]:
        """The lines of the observations at these places, such as an estimate's `junk_rows`."""
        return sorted(self.lines[place] for place in places)


def read_table(
    path: Path,
    columns: Columns | None = None,
    *,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read every row or raise `InvalidInputError` with the place, the cause and the way out."""
    columns = columns or Columns()
    source = str(path)
    with opened(path) as file, ExitStack() as closing:
        if is_workbook(file):
            cells, notes = _read_worksheet(Workbook(file, source), columns, sheet, source)
            return _read_cells(cells, columns, decimal, notes)
        if sheet is not None:
            raise InvalidInputError(source, "is not an .xlsx workbook, so --sheet does not apply")
        if (arrays := arrays_in(file, columns.roles, source, closing)) is not None:
            return _read_arrays(arrays, columns, source, decimal)
        check_text(file, columns, encoding, source)
        file.seek(0)
        return _read_cells(split_text(file.read(), columns, encoding, source), columns, decimal)


def table_of(data: Any, columns: Columns) -> Table:
    """As `read_table`, for a DataFrame, an xarray Dataset, or arrays in memory."""
    if (arrays := arrays_of(data)) is None:
        return _read_cells(sheet_of(data), columns)
    return _read_arrays(arrays, columns, SOURCE)


def _read_arrays(
    arrays: Sequence[Array], columns: Columns, source: str, decimal: DecimalMark | None = None
) -> Table:
    if matrix := matrix_sheet(arrays, columns, source):
        return _read_cells(matrix[0], columns, decimal, matrix[1])
    return _table(*tabulate(arrays, columns, source), decimal)


def _read_cells(
    cells: Sheet, columns: Columns, decimal: DecimalMark | None = None, notes: Sequence[str] = ()
) -> Table:
    if columns.selection:
        raise InvalidInputError(cells.source, "has no dimensions, so --select does not apply")
    layout = find_layout(cells, choose_outcomes([cells], columns))
    found = {*layout.asked.choices, *columns.roles.parts.values()} & layout.columns.keys()
    taken = [role for role in layout.columns if role in found and role not in columns.choices]
    if names := [f"{layout.name(x)!r} as {x}" for x in taken if layout.name(x).casefold() != x]:
        notes = [*notes, f"took the column {' and '.join(names)}"]
    return _table(cells, layout, notes, decimal)


def _table(
    cells: Sheet, layout: Layout, notes: Sequence[str], decimal: DecimalMark | None
) -> Table:
    columns = layout.asked
    by_line, remarks = read_counts(cells, layout, decimal)
    check_rows(len(by_line), cells.source)
    notes = [
        *notes,
        *_notes_on_columns(layout, columns),
        *notes_on_units(layout, [*by_line.values()]),
        *remarks,
    ]
    if "t" in columns.roles.unused and any(row.t for row in by_line.values()):
        notes.append("the model does not use t; unless you swept it, pass --column t=-")
    lines = _in_order(by_line)
    if columns.roles.needs_clock:
        # The end of a history is then its present, which is all that a tracking session keeps.
        lines.sort(key=lambda line: by_line[line].clock or 0.0)
    return Table([by_line[line] for line in lines], notes, lines, cells.line_word)


def _in_order(by_line: Mapping[int, Observation]) -> list[int]:
    """By rising settings and shots. Repeats are ranked by outcome, then dealt low and high in turn.

    Left ranked, a run of single shots would show the filter every one before any zero, which
    drags it to an extreme and back, and biases the evidence.
    """

    def settings(line: int) -> tuple[float | str, ...]:
        row = by_line[line]
        return row.t, row.theta, *row.settings.values(), row.shots

    def outcome(line: int) -> list[float]:
        row = by_line[line]
        parts = [part for each in measured(row) for part in (each.real, each.imag)]
        return [*parts, row.error or 0, row.clock or 0]

    ordered: list[int] = []
    for _, group in groupby(sorted(by_line, key=settings), key=settings):
        repeats = sorted(group, key=outcome)
        by_reversed_bits = sorted(range(len(repeats)), key=lambda rank: f"{rank:032b}"[::-1])
        ordered.extend(repeats[rank] for rank in by_reversed_bits)
    return ordered


def _read_worksheet(
    book: Workbook, columns: Columns, wanted: str | None, source: str
) -> tuple[Sheet, list[str]]:
    starts = {name: without_tags(book.sheet(name, START_ROWS)) for name in book.names}
    starts = {name: start for name, start in starts.items() if start.rows}
    name = _choose_worksheet(starts, columns, wanted, source)
    check_worksheet(book, name, starts[name], columns)
    notes = []
    if len(starts) > 1 and wanted is None:
        notes.append(f"read the sheet {name!r}, the only one with the columns needed")
    return without_tags(book.sheet(name)), notes


def _choose_worksheet(
    sheets: dict[str, Sheet], columns: Columns, wanted: str | None, source: str
) -> str:
    if not sheets:
        raise InvalidInputError(source, "is empty")
    if wanted is not None:
        for name in sheets:
            if name.strip().casefold() == wanted.strip().casefold():
                return name
        raise InvalidInputError(source, f"empty or {unknown_name('sheet', wanted, sheets)}")
    columns = choose_outcomes(list(sheets.values()), columns)
    tables = [name for name, sheet in sheets.items() if has_table(sheet, columns)]
    if len(tables) > 1:
        names = ", ".join(map(repr, tables))
        raise InvalidInputError(source, f"the sheets {names} all hold counts; choose with --sheet")
    return max(tables or sheets, key=lambda name: sum(map(count_numbers, sheets[name].rows)))


def _notes_on_columns(layout: Layout, columns: Columns) -> list[str]:
    notes, roles = [], columns.roles
    filled = {i for row in layout.rows for i, cell in enumerate(row.cells) if cell != ""}
    names = {i: layout.header.cell(i) if layout.header else "" for i in sorted(filled)}
    ignored = [
        f"column {column + 1}" if name == "" else shown(name)
        for column, name in names.items()
        if column not in (*layout.columns.values(), *layout.clocks)
    ]
    if ignored:
        more = f" and {len(ignored) - 8} more" if len(ignored) > 8 else ""
        theta = "; theta is taken as 0" * (roles.uses_theta and "theta" not in layout.columns)
        notes.append(f"ignored {', '.join(ignored[:8])}{more}{theta}")
    is_weighed = columns.shots or layout.columns.keys() & {"shots", "error"}
    if roles.law.default_shots and not is_weighed and (ignored or roles.suggested_shots > 1):
        notes.append("each row is taken as 1 shot; --shots N or --column shots=NAME says otherwise")
    return notes
