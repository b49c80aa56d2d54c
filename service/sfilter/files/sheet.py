"""Cells in rows: what a text table and a worksheet have in common."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sfilter_api.errors import InvalidInputError

Cell = str | float

_MOST_LISTED = 20
# A spreadsheet's errors (#N/A, #DIV/0!, ####) start like a comment but stand for a lost value.
_COMMENT = re.compile(r"\s*(?!#(?:N/A|NV|[A-Z/0]+[!?]|##+)(?:[,;\t|]| +[-\d]|$))(?:#+|%+|//) *")


@dataclass(frozen=True, slots=True)
class Row:
    """A row that is not empty. A comment keeps its cells, since numpy writes the header as one.

    `stale` holds the columns of formulas whose saved results may be out of date.
    """

    line: int
    cells: list[Cell]
    comment: bool = False
    hidden: bool = False
    stale: frozenset[int] = frozenset()

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def width(self) -> int:
        """The number of cells up to the last that is filled."""
        width = len(self.cells)
        while width and self.cells[width - 1] == "":
            width -= 1
        return width


@dataclass(frozen=True, slots=True)
class Sheet:
    """`separator` is None for a worksheet, and a space for any run of spaces and tabs.

    `captions`, which are rows of units, and `decimal_sign` are declared apart from the table.
    """

    source: str
    rows: list[Row]
    separator: str | None = None
    captions: Sequence[Row] = ()
    decimal_sign: str | None = None

    @property
    def line_word(self) -> str:
        return "row" if self.separator is None else "line"

    def place(self, row: Row, column: int | None = None) -> str:
        """Where a row or a cell is, as an editor counts."""
        place = f"{self.line_word} {row.line}"
        return place if column is None else f"{place}, column {column + 1}"

    def error(self, reason: str, row: Row, column: int | None = None) -> InvalidInputError:
        """The names of arrays are row 0, which is nowhere."""
        place = f", {self.place(row, column)}" * bool(row.line)
        return InvalidInputError(self.source + place, reason)


def comment_text(text: str) -> str | None:
    """What follows the comment sign, or None if the text is no comment."""
    match = _COMMENT.match(text)
    return text[match.end() :] if match else None


def listed(numbers: Sequence[int]) -> str:
    """Rows as a message lists them: the first few, and a count of the rest."""
    more = f" and {len(numbers) - _MOST_LISTED:,} more" * (len(numbers) > _MOST_LISTED)
    return ", ".join(map(str, numbers[:_MOST_LISTED])) + more


def among(cells: Iterable[Cell]) -> str:
    """Names as a message lists them."""
    names = [shown(cell) for cell in cells if cell != ""]
    more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(names[:_MOST_LISTED]) + more


def as_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def shown(cell: Cell) -> str:
    """A cell as a message quotes it."""
    if isinstance(cell, float):
        return as_text(cell)
    return repr(cell if len(cell) <= 40 else f"{cell[:37]}...")
