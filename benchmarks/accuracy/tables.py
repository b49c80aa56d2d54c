"""Measured tables, the page that publishes them, and the verdict on each row."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from benchmarks.accuracy.cells import Cell, Runs

# The page has some 450 judged figures, so by Bonferroni's bound under 5% of healthy runs fail.
WORSE_BELOW = 1e-4
DOUBTFUL_BELOW = 1e-2
_TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)

# Plain strings label a row, and an empty one leaves its cell blank.
Row = Sequence[str | Cell]
PublishedRow = dict[str, str]


@dataclass(frozen=True)
class Skipped:
    """A row that cannot be measured here."""

    label: str
    reason: str


@dataclass(frozen=True)
class Table:
    """`assumed_runs` stands in where a reference has no column of runs."""

    header: Sequence[str]
    rows: Sequence[Row | Skipped]
    assumed_runs: int | None = None

    @property
    def columns(self) -> list[str]:
        return _distinct(self.header)

    def labels(self, row: Row | Skipped) -> dict[str, str]:
        if isinstance(row, Skipped):
            return {self.header[0]: row.label}
        cells = zip(self.columns, row, strict=True)
        return {column: cell for column, cell in cells if isinstance(cell, str) and cell}

    def shown(self, row: Row | Skipped, published: PublishedRow | None = None) -> list[str]:
        if isinstance(row, Skipped):
            return [(published or self.labels(row)).get(column, "") for column in self.columns]
        return [str(cell) for cell in row]


class Verdict(NamedTuple):
    word: str
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.word}: {self.reason}" if self.reason else self.word


class Page:
    """A Markdown page. A table is known by its header, to which ours may add columns."""

    def __init__(self, text: str) -> None:
        self.text = text

    def judge(self, table: Table) -> list[Verdict]:
        return [_verdict(table, row, self._published(table, row)) for row in table.rows]

    def replaced(self, table: Table) -> str:
        """The page's text with this table in its place. Skipped rows stay as they are."""
        if not (found := self._find(table)):
            raise LookupError(f"the page has no table headed {' | '.join(table.header)}")
        rows = [table.shown(row, self._published(table, row)) for row in table.rows]
        return self.text[: found.start()] + markdown(table.header, rows) + self.text[found.end() :]

    def _find(self, table: Table) -> re.Match[str] | None:
        tables = _TABLE.finditer(self.text)
        return next((x for x in tables if set(_parsed(x[0])[0]) <= set(table.header)), None)

    def _published(self, table: Table, row: Row | Skipped) -> PublishedRow | None:
        if not (found := self._find(table)):
            return None
        header, _, *lines = _parsed(found[0])
        rows = (dict(zip(_distinct(header), line, strict=True)) for line in lines)
        return next((each for each in rows if table.labels(row).items() <= each.items()), None)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *others = (f"| {' | '.join(line)} |\n" for line in (header, *rows))
    return "".join([first, "|---" * len(header), "|\n", *others])


def _distinct(header: Sequence[str]) -> list[str]:
    """A repeated heading is told apart by the one before it."""
    return [f"{header[n - 1]}: {x}" if x in header[:n] else x for n, x in enumerate(header)]


def _parsed(text: str) -> list[list[str]]:
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]


def _verdict(table: Table, row: Row | Skipped, published: PublishedRow | None) -> Verdict:
    if isinstance(row, Skipped):
        return Verdict("skipped", row.reason)
    if published is None:
        return Verdict("unpublished")
    if not (ours := next((cell.count for cell in row if isinstance(cell, Runs)), 0)):
        return Verdict("not judged")
    theirs = int(published["Runs"].split()[0]) if "Runs" in published else table.assumed_runs
    chances = {
        column: chance
        for column, cell in zip(table.columns, row, strict=True)
        if isinstance(cell, Cell) and column in published
        if (chance := cell.p_value(published[column], (theirs or ours) / ours)) is not None
    }
    if not chances:
        return Verdict("not judged")
    reason = "; ".join(
        f"{column} was {published[column]} (p = {chance:.0e})"
        for column, chance in chances.items()
        if chance < DOUBTFUL_BELOW
    )
    if min(chances.values()) < WORSE_BELOW:
        return Verdict("WORSE", reason)
    return Verdict("doubtful", reason) if reason else Verdict("ok")
