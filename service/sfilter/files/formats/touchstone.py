"""Touchstone 1 and 2 (.s1p, .s2p, .ts and so on), as a table with columns such as `S21 (dB)`."""

import math
import re
from collections.abc import Sequence
from itertools import product

from sfilter.files.numbers import readings
from sfilter.files.sheet import Cell, Row, Sheet

_OPTIONS = re.compile(r"#(\s*([kmg]?hz|[syzhg]|db|ma|ri|r(\s+[\d.,e+]+)+)\b)*", re.IGNORECASE)
_KEYWORD = re.compile(r"\[([^]]*)\]\s*(.*)")
_UNITS = {"hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz"}
_PARTS = {"db": ("(dB)", "(deg)"), "ma": ("(mag)", "(deg)"), "ri": ("(re)", "(im)")}
_NUMBERS_OF_NOISE = 5


def split_touchstone(lines: Sequence[str], source: str) -> Sheet | None:
    """None unless the first line that is no `!` comment is a version or a line of options."""
    bare = ((at, line.partition("!")[0].strip()) for at, line in enumerate(lines, 1))
    texts = ((at, text) for at, text in bare if text)
    at, text = next(texts, (0, ""))
    is_version_2 = text.lower().startswith("[version] 2")
    if is_version_2:
        at, text = next(texts, (0, ""))
    # A short one, such as `# Hz dB`, could be any table's comment.
    is_sure = is_version_2 or len(text.split()) > 3 or lines[0].startswith("!")
    if not (is_sure and _OPTIONS.fullmatch(text)):
        return None
    options, keywords = text.lower()[1:].split(), {}
    sheet = Sheet(source, [Row(at, [])], " ")
    parts: list[Row] = []
    for at, text in texts:
        if keyword := _KEYWORD.fullmatch(text.lower()):
            keywords[keyword[1]] = keyword[2]
        elif text.startswith("#"):
            if text.lower()[1:].split() != options:
                raise sheet.error("these options differ from those above", Row(at, []))
        elif not is_version_2 or list(keywords)[-1:] == ["network data"]:
            parts.append(Row(at, [*text.split()]))
    if not parts:
        raise sheet.error("there are no rows below this line of options", sheet.rows[0])
    if "mixed-mode order" in keywords:
        raise sheet.error("mixed-mode Touchstone is not read; save the trace as CSV", sheet.rows[0])

    # A frequency's numbers may take several lines. Only the first has the odd one.
    for part in parts:
        if len(part.cells) % 2 or len(sheet.rows) == 1:
            sheet.rows.append(part)
        else:
            sheet.rows[-1].cells.extend(part.cells)
    header, first, *_ = sheet.rows
    names = _names(len(first.cells) // 2, options, keywords)
    if len(names) != len(first.cells):
        raise sheet.error(f"has {len(first.cells)} numbers, which suits no number of ports", first)
    header.cells.extend(names)
    # The noise parameters of a two-port follow its rows, and start again at a lower frequency.
    for index in range(2, len(sheet.rows)):
        before, row = sheet.rows[index - 1 : index + 1]
        if len(row.cells) == _NUMBERS_OF_NOISE and _frequency(row) <= _frequency(before):
            del sheet.rows[index:]
            break
    return sheet


def _names(count: int, options: Sequence[str], keywords: dict[str, str]) -> list[Cell]:
    unit = next((_UNITS[word] for word in options if word in _UNITS), "GHz")
    parts = next((_PARTS[word] for word in options if word in _PARTS), _PARTS["ma"])
    letter = next((word.upper() for word in options if word in (*"syzhg",)), "S")
    half = keywords.get("matrix format", "full")
    ports = math.isqrt(count if half == "full" else 2 * count)
    pairs = list(product(range(1, ports + 1), repeat=2))
    if half != "full":
        pairs = [(i, j) for i, j in pairs if (j <= i if half == "lower" else j >= i)]
    elif ports == 2 and keywords.get("two-port data order") != "12_21":
        pairs = [(j, i) for i, j in pairs]
    gap = "_" * (ports > 9)
    return [f"frequency ({unit})", *(f"{letter}{i}{gap}{j} {x}" for i, j in pairs for x in parts)]


def _frequency(row: Row) -> float:
    return next(iter(readings(row.cells[0]).values()), math.nan)
