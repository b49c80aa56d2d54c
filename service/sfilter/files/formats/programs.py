"""What LabVIEW, qudi and network analysers put around their tables."""

import re
from dataclasses import replace

from sfilter.files.sheet import Row, Sheet

_QUDI_NAMES = re.compile(r"""^# ?column_headers ?= ?['"]?(.*?)['"]?[ \t,;]*$""", re.MULTILINE)


def with_plain_header(text: str) -> str:
    """qudi lists its columns among other comments, as in `column_headers='Tau (s);;Signal'`."""
    return _QUDI_NAMES.sub(lambda names: f"# {names[1].replace(';;', ';')}", text)


def without_tags(sheet: Sheet) -> Sheet:
    """The table alone, with the units and the decimal mark that LabVIEW's tags declare.

    Tags such as `Samples` hold a number for each column, and would pass for counts.
    """
    if sheet.rows and [cell for cell in sheet.rows[-1].cells if cell != ""] == ["END"]:
        return replace(sheet, rows=sheet.rows[:-1])
    title = " ".join(map(str, sheet.rows[0].cells)) if sheet.rows else ""
    if not title.startswith("LabVIEW Measurement"):
        return sheet
    table: list[Row] = []
    tags: list[Row] = []
    special = None
    for row in sheet.rows:
        table.append(row)
        match row.cell(0):
            case "***Start_Special***":
                special = len(table) - 1
            case "***End_Special***" if special is not None:
                del table[special:]
                special = None
            case "***End_of_Header***":
                table.pop()
                while table and _is_tag(table[-1]):
                    tags.append(table.pop())
    units = [replace(row, cells=["", *row.cells[1:]]) for row in _named(tags, "Y_Unit_Label")]
    sign = next((str(row.cell(1)) for row in _named(tags, "Decimal_Separator")), None)
    return replace(sheet, rows=table, captions=units, decimal_sign=sign)


def _is_tag(row: Row) -> bool:
    name = str(row.cell(0))
    return name[:1].isalpha() and name not in ("X_Value", "NaN", "Inf")


def _named(tags: list[Row], name: str) -> list[Row]:
    return [row for row in tags if row.cell(0) == name]
