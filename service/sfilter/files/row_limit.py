"""Refuses a table of too many rows by counting them, at a fraction of the cost of reading them.

The table's start shows a column in use. A row with a number there is an observation or an error.
"""

import re
from itertools import islice
from typing import IO

from sfilter.files.columns import Columns
from sfilter.files.layout import HEADER_SEARCH_ROWS, START_ROWS, Layout, find_layout
from sfilter.files.outcomes import choose_outcomes
from sfilter.files.sheet import Sheet
from sfilter.files.text import CHUNK_SIZE, streamed
from sfilter.files.text_table import split_text
from sfilter.files.workbook import Workbook
from sfilter_api.errors import InvalidInputError
from sfilter_api.limits import MAX_OBSERVATIONS

_REST_OF_A_RECORD = r'(?:[^"\n]++|"[^"]*+")*+'
_LONGEST_CELL = 2**15


def check_rows(count: int, source: str) -> None:
    if count > MAX_OBSERVATIONS:
        raise InvalidInputError(
            source,
            f"has more than {MAX_OBSERVATIONS:,} rows of counts;"
            " add up the shots and the counts of rows with equal settings, or average their values",
        )


def check_text(file: IO[bytes], columns: Columns, encoding: str | None, source: str) -> None:
    if not _has_many_lines(file):
        return
    with streamed(file) as text:
        lines = list(islice(text, START_ROWS))
        start = "".join(lines)
        if not start.strip():
            return
        sheet = split_text(start.encode(text.encoding), columns, encoding, source)
        if (layout := _layout(sheet, columns)) is None:
            return
        line = _line_with_a_number(layout.first_column, sheet.separator or ",")
        rows = "".join(["\n", *lines[layout.rows[0].line - 1 :]])
        # Lines within a quoted cell may pass for rows, unless a match takes in its whole record.
        for pattern in map(re.compile, (line, line + _REST_OF_A_RECORD)):
            if len(pattern.findall(rows)) <= len(layout.rows):
                break
        else:
            return
        count = 0
        while rows != "\n":
            count += len(pattern.findall(rows + _rest_of_a_quoted_cell(rows, text)))
            check_rows(count, source)
            rows = f"\n{text.read(CHUNK_SIZE)}{text.readline()}"


def check_archive(file: IO[bytes], source: str) -> None:
    """Each observation has both of these keys. Either alone may also be some other text."""
    counts = dict.fromkeys(('"experiment_id"', '"theta"'), 0)
    with streamed(file) as text:
        before = ""
        while chunk := text.read(CHUNK_SIZE):
            for key in counts:
                counts[key] += (before[1 - len(key) :] + chunk).count(key)
            if min(counts.values()) > MAX_OBSERVATIONS:
                raise InvalidInputError(
                    source,
                    f"has more than {MAX_OBSERVATIONS:,} observations, the most that an import"
                    " holds; move the session with a backup of its store, or keep its latest rows",
                )
            before = chunk


def check_worksheet(book: Workbook, name: str, start: Sheet, columns: Columns) -> None:
    if len(start.rows) < START_ROWS or (layout := _layout(start, columns)) is None:
        return
    column = layout.first_column
    count = sum(row.cell(column) != "" for row in layout.rows)
    check_rows(count + book.count_numbers(name, column, below=start.rows[-1].line), start.source)


def _rest_of_a_quoted_cell(rows: str, text: IO[str]) -> str:
    rest = ""
    is_open = rows.count('"') % 2 == 1
    while is_open and len(rest) < _LONGEST_CELL and (line := text.readline()):
        rest += line
        is_open ^= line.count('"') % 2 == 1
    return rest


def _has_many_lines(file: IO[bytes]) -> bool:
    file.seek(0)
    feeds = returns = 0
    while max(feeds, returns) < MAX_OBSERVATIONS and (chunk := file.read(CHUNK_SIZE)):
        feeds += chunk.count(b"\n")
        returns += chunk.count(b"\r")
    return max(feeds, returns) >= MAX_OBSERVATIONS


def _layout(start: Sheet, columns: Columns) -> Layout | None:
    """None if the start holds too little to judge by."""
    try:
        return find_layout(start, choose_outcomes([start], columns))
    except InvalidInputError:
        if sum(not row.comment for row in start.rows) > HEADER_SEARCH_ROWS:
            raise
        return None


def _line_with_a_number(column: int, separator: str) -> str:
    between = r" \t" if separator == " " else re.escape(separator)
    indent, gap = (r"[ \t]*+", "++") if separator == " " else (" *+", " *+")
    cell = rf'(?>"[^"\n]*"|[^{between}\n]*)[{between}]{gap}'
    return rf'\n(?=(?![ \t"]*[#%/]){indent}(?:{cell}){{{column}}}"?\(?[-+]?\.?\d)'
