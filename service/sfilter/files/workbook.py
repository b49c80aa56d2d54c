"""The worksheets of an .xlsx file as rows of cells."""

from dataclasses import replace
from itertools import islice
from typing import IO, TYPE_CHECKING

from sfilter.files.sheet import Cell, Row, Sheet, comment_text
from sfilter.files.text import reading, unzipped, zip_names

if TYPE_CHECKING:
    from sfilter.files.xlsx import SavedRow

UNCALCULATED = "=formula that was never calculated"


def is_workbook(file: IO[bytes]) -> bool:
    return any(
        name.startswith(("xl/", "docProps/", "_rels/", "[Content")) for name in zip_names(file)
    )


class Workbook:
    """Reads a worksheet only as far as it is asked to."""

    def __init__(self, file: IO[bytes], source: str) -> None:
        from sfilter.files.xlsx import Package  # Slow to import, and text needs none of it.

        self._source = source
        with reading(self._source, ".xlsx"):
            self._package = Package(unzipped(file, source))
            self.names = list(self._package.worksheets)
            if not self.names:
                raise ValueError("it has no worksheet")

    def sheet(self, name: str, limit: int | None = None) -> Sheet:
        """The rows that hold anything, or the first `limit` of them."""
        with reading(self._source, ".xlsx"):
            found = ((_row(saved), saved.formulas) for saved in self._package.rows(name))
            pairs = list(
                islice((pair for pair in found if pair[0].width or pair[0].comment), limit)
            )
        rows = _with_formulas_judged(pairs, self._package.awaits_calculation)
        return Sheet(f"{self._source}, sheet {name!r}", rows)

    def count_numbers(self, name: str, column: int, *, below: int) -> int:
        """A quick count of the numbers in a column below a row, which may fall short."""
        with reading(self._source, ".xlsx"):
            return sum(row > below for row in self._package.rows_with_a_number(name, column))


def _row(saved: "SavedRow") -> Row:
    values = dict.fromkeys(saved.formulas, UNCALCULATED) | {
        column: value for column, value in saved.values.items() if value is not None
    }
    cells: list[Cell] = [values.get(column, "") for column in range(max(values, default=0) + 1)]
    comment = comment_text(cells[0]) if isinstance(cells[0], str) else None
    if comment is not None and 0 not in saved.errors:
        return Row(saved.number, [comment, *cells[1:]], comment=True)
    return Row(saved.number, cells, hidden=saved.hidden)


def _with_formulas_judged(pairs: list[tuple[Row, set[int]]], awaits_calculation: bool) -> list[Row]:
    """A program that cannot calculate saves 0 or nothing, unless its caller supplies a result.

    So a column with no other result is suspect. The workbook's request for a calculation makes
    that certain, but a spreadsheet may drop the request without acting on it.
    """
    with_results = {
        column
        for row, formulas in pairs
        for column in formulas
        if row.cells[column] not in (0, "", UNCALCULATED)
    }
    rows = []
    for row, formulas in pairs:
        suspect = formulas - with_results
        if awaits_calculation:
            for column in suspect:
                row.cells[column] = UNCALCULATED
        stale = formulas if awaits_calculation else suspect
        rows.append(replace(row, stale=frozenset(stale)) if stale else row)
    return rows
