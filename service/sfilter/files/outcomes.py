"""Counts kept by outcome, as Qiskit keeps them: under `0` and `1`, and absent if there are none."""

import re
from collections.abc import Sequence
from dataclasses import replace

from sfilter.files.columns import Columns
from sfilter.files.layout import Layout, has_table, header_of
from sfilter.files.numbers import readings
from sfilter.files.sheet import Cell, Row, Sheet

# As bits, as pandas prints labels that became floats, and as in Qiskit's raw results.
_NAMES = (("0", "1"), ("0.0", "1.0"), ("0x0", "0x1"))
_ABSENT = re.compile(r"|nan|na|<na>|--", re.IGNORECASE)


def choose_outcomes(sheets: Sequence[Sheet], columns: Columns) -> Columns:
    """Take `0` and `1` for zeros and ones, but only where no table is found otherwise."""
    chosen = any(columns.choices.get(role) is not None for role in columns.roles.tallies)
    if (
        chosen
        or "zeros" not in columns.roles.names
        or any(has_table(sheet, columns) for sheet in sheets)
    ):
        return columns
    for zeros, ones in _NAMES:
        by_outcome = replace(columns, choices={"zeros": zeros, "ones": ones, **columns.choices})
        headers = (header_of(sheet, by_outcome) for sheet in sheets)
        if any(header and _has_two_outcomes(header) for header in headers):
            return by_outcome
    return columns


def is_absent(cell: Cell) -> bool:
    return isinstance(cell, str) and _ABSENT.fullmatch(cell) is not None


def absent_roles(layout: Layout, row: Row) -> list[str]:
    """Those whose cell need hold no number: an error, or a count beside that of another outcome."""
    if "error" in layout.columns:
        return ["error"] * (row.cell(layout.columns["error"]) == "")
    tallies = [role for role in layout.roles.tallies if role in layout.columns]
    if len(tallies) < 2:
        return []
    absent = [role for role in tallies if is_absent(row.cell(layout.columns[role]))]
    return absent if len(absent) < len(tallies) else []


def _has_two_outcomes(header: Row) -> bool:
    """With a `2` as well, the numbers count repeats or columns, or the levels of a qutrit."""
    return sum(bool(readings(cell)) or str(cell).startswith("0x") for cell in header.cells) == 2
