"""Rows that start with a name of their own, over which R's `write.table` puts no heading."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from sfilter.files.columns import Columns
from sfilter.files.layout import HEADER_SEARCH_ROWS
from sfilter.files.numbers import readings
from sfilter.files.sheet import Row, Sheet

_QUOTED = re.compile(r'"[^"]*"')


def align_header(sheet: Sheet, lines: Sequence[str], columns: Columns) -> Sheet:
    """Move a header that is one name short to the right, if its rows surely start with names.

    The name that it lacks could as well be the last, so anything less than sure is left as it is.
    """
    if not columns.missing(columns.positions):
        return sheet
    names = {
        role: choice for role, choice in columns.choices.items() if not isinstance(choice, int)
    }
    by_name = Columns(names, roles=columns.roles)
    rows = [row for row in sheet.rows if not row.comment]
    short = (
        index
        for index, (row, below) in enumerate(pairwise(rows[:HEADER_SEARCH_ROWS]))
        if len(below.cells) == len(row.cells) + 1 and by_name.find(row) and not by_name.find(below)
    )
    if (start := max(short, default=None)) is None:
        return sheet
    header = rows[start]
    body = [row for row in rows[start:] if row.cells != header.cells]
    width = len(header.cells) + 1
    if any(len(row.cells) != width for row in body) or all(row.width < width for row in body):
        return sheet
    if not _only_names_are_quoted(header, body, lines):
        found = {role: at for role, (at, *_) in by_name.find(header).items()}
        if not _start_with_names(body, sheet) or all(
            _is_valid(row, found, columns) for row in body
        ):
            return sheet
    moved = [
        replace(row, cells=["", *row.cells]) if row.cells == header.cells else row
        for row in sheet.rows
    ]
    return replace(sheet, rows=moved)


def _only_names_are_quoted(header: Row, body: Sequence[Row], lines: Sequence[str]) -> bool:
    """Quotes around a whole number, beside numbers with none, mark it as a name."""
    texts = (lines[row.line - 1] for row in body)
    return lines[header.line - 1].startswith('"') and all(
        re.match(r'"\d+"', text) and re.search(r"\d", _QUOTED.sub("", text)) for text in texts
    )


def _start_with_names(body: Sequence[Row], sheet: Sheet) -> bool:
    """Text, or 1, 2, 3 and so on. Before a comma, those could be the start of 1,5 and 2,5."""
    if not any(readings(row.cell(0)) for row in body):
        return True
    counting = all(row.cell(0) == str(number) for number, row in enumerate(body, 1))
    return counting and len(body) > 1 and sheet.separator != ","


def _is_valid(row: Row, found: Mapping[str, int], columns: Columns) -> bool:
    """Whether the row makes sense under the header as it stands."""
    if not all(columns.holds(role, row.cell(column)) for role, column in found.items()):
        return False
    counts = {
        role: max(readings(row.cell(found[role])).values(), default=-1.0)
        for role in ("shots", *columns.roles.tallies)
        if role in found
    }
    shots = counts.get("shots", math.inf)
    return shots >= 1 and all(n.is_integer() and 0 <= n <= shots for n in counts.values())
