"""A text file as a sheet, split at whichever separator makes a table of it."""

from sfilter.files.columns import Columns
from sfilter.files.delimited import SEPARATORS, split_lines
from sfilter.files.formats.programs import with_plain_header, without_tags
from sfilter.files.formats.touchstone import split_touchstone
from sfilter.files.layout import START_ROWS, Layout, count_numbers, find_layout, has_table
from sfilter.files.outcomes import absent_roles, choose_outcomes
from sfilter.files.row_names import align_header
from sfilter.files.sheet import Row, Sheet
from sfilter.files.text import decode
from sfilter_api.errors import InvalidInputError


def split_text(content: bytes, columns: Columns, encoding: str | None, source: str) -> Sheet:
    """Split at the separator under which the most rows match their header."""
    text = decode(content, source, expected="CSV or .xlsx", encoding=encoding)
    lines = with_plain_header(text.content).split("\n")
    if touchstone := split_touchstone(lines, source):
        return touchstone
    start = lines[:START_ROWS]
    separators = [separator for separator in SEPARATORS if separator in text.content] or [","]
    if "\t" in separators and " " not in separators:
        separators.append(" ")
    best = max(separators, key=lambda s: _quality(_split(start, s, columns, source), columns))
    sheet = _split(lines, best, columns, source)
    names = [choice for choice in columns.choices.values() if isinstance(choice, str)]
    names += columns.roles.named
    if text.unknown_code_page and not "".join(names).isascii() and not has_table(sheet, columns):
        reason = "is not UTF-8, and the names from --column or the spec are not found in it"
        raise InvalidInputError(source, f"{reason}; name its code page, as in --encoding cp1251")
    return sheet


def _split(lines: list[str], separator: str, columns: Columns, source: str) -> Sheet:
    return align_header(without_tags(split_lines(lines, separator, source)), lines, columns)


def _quality(sheet: Sheet, columns: Columns) -> tuple[int, bool, int]:
    """Rows that read well; failing that, what will give the most telling error."""
    columns = choose_outcomes([sheet], columns)
    try:
        layout = find_layout(sheet, columns)
    except InvalidInputError:
        fitting = 0
    else:
        fitting = sum(_fits(row, layout) for row in layout.rows)
    if fitting:
        return fitting, True, 0
    numbers = sum(2 * count_numbers(row) - min(row.width, 2) for row in sheet.rows)
    return 0, has_table(sheet, columns) and numbers > 0, numbers


def _fits(row: Row, layout: Layout) -> bool:
    absent = absent_roles(layout, row)
    return not layout.overflows(row) and all(
        layout.asked.holds(role, row.cell(column)) or (role in absent and column < len(row.cells))
        for role, column in layout.columns.items()
    )
