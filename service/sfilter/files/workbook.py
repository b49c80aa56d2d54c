"""The worksheets of an .xlsx file as rows of cells."""

import io
import warnings
import zipfile
from typing import Any

from sfilter.files.sheet import Cell, Row, Sheet, comment_text
from sfilter.files.text import MAX_FILE_BYTES
from sfilter_api.errors import InvalidInputError

UNCALCULATED = "=formula without a saved result"


def is_workbook(content: bytes) -> bool:
    """Judged by content, since a file's name may be wrong. A zip archive names its parts."""
    return content.startswith(b"PK\x03\x04") and b"xl/" in content


def read_workbook(content: bytes, source: str) -> dict[str, Sheet]:
    """The worksheets that hold anything, by name."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_FILE_BYTES >> 20} MiB")
        with warnings.catch_warnings(action="ignore"):
            results, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            rows = {
                sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in results.worksheets
            }
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise InvalidInputError(source, f"cannot be read as .xlsx: {error}") from None
    return {name: Sheet(f"{source}, sheet {name!r}", rows[name]) for name in rows if rows[name]}


def _rows(results: Any, formulas: Any) -> list[Row]:
    # Some programs state a wrong extent, which would cut the table short.
    results.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    for number, pair in enumerate(zip(results.iter_rows(), formulas.iter_rows(), strict=True), 1):
        cells = [_cell(result, formula) for result, formula in zip(*pair, strict=True)]
        comment = comment_text(cells[0]) if cells and isinstance(cells[0], str) else None
        if comment is not None and pair[0][0].data_type != "e":
            rows.append(Row(number, [comment, *cells[1:]], comment=True))
        elif any(cell != "" for cell in cells):
            rows.append(Row(number, cells))
    return rows


def _cell(result: Any, formula: Any) -> Cell:
    value = result.value
    if value is None:
        # A formula that gives "" is saved as text; one that was never calculated is not.
        return UNCALCULATED if formula.data_type == "f" and result.data_type == "n" else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()
