"""Lines of text to rows of cells."""

import csv
import re
from collections.abc import Sequence

from sfilter.files.sheet import Cell, Row, Sheet, comment_text

# In order of preference where two read equally well: a comma may also be a decimal mark.
SEPARATORS = (";", "\t", "|", " ", ",")

# A quoted text, or a word with the unit that may follow it, as in `t (us)`.
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?: [(\[][^\d)\]]*[)\]])?')


def split_lines(lines: Sequence[str], separator: str, source: str) -> Sheet:
    """Split every line at one separator, leaving out the empty rows."""
    rows = []
    index = 0
    while index < len(lines):
        span = 1
        if (comment := comment_text(lines[index])) is not None:
            texts = _split_comment(comment, separator)
        else:
            texts, span = _split_record(lines, index, separator)
            # A spreadsheet puts quotes around a comment that holds the separator.
            if texts and (comment := comment_text(texts[0])) is not None:
                texts[0] = comment
        cells: list[Cell] = [text.strip() for text in texts]
        if any(cells):
            rows.append(Row(index + 1, cells, comment is not None))
        index += span
    return Sheet(source, rows, separator)


def _split_comment(text: str, separator: str) -> list[str]:
    # numpy.savetxt writes the header as given, whatever separates the numbers.
    own = next((s for s in (separator, ";", ",") if s != " " and s in text), " ")
    return _split_record([text], 0, own)[0]


def _split_record(lines: Sequence[str], index: int, separator: str) -> tuple[list[str], int]:
    """The cells of the record that starts at this line, and the number of lines it takes."""
    line = lines[index]
    if separator == " ":
        words = [word.strip('"') for word in _WORD.findall(line)]
        if index + 1 < len(lines) and _stands_over_an_index(line, lines[index + 1]):
            return ["", *words], 1
        remark = next((i for i, word in enumerate(words) if word == "#"), None)
        return words[:remark], 1
    if '"' not in line:
        return line.split(separator), 1

    following = (f"{lines[i]}\n" for i in range(index, len(lines)))
    reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        pass
    else:
        # Two stray quotes, such as ditto marks, must not swallow the rows between them.
        ends = (line, lines[index + reader.line_num - 1])
        if reader.line_num == 1 or any(end.count(separator) < len(cells) - 1 for end in ends):
            return cells, reader.line_num
    return [cell.strip().strip('"') for cell in line.split(separator)], 1


def _stands_over_an_index(line: str, below: str) -> bool:
    """pandas prints right-aligned names, and none over its index."""
    if not line.startswith("  ") or len(line) != len(below) or re.match(r" *[-+.\d]", line):
        return False
    indent = len(line) - len(line.lstrip())
    return below[:indent].strip() != "" and len(below.split()) == len(line.split()) + 1
