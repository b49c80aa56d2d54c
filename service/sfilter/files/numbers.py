"""Numbers as people write them, and which of point and comma marks their decimals."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Literal

from sfilter.files.roles import Roles
from sfilter.files.sheet import Cell, Row, Sheet, shown

DecimalMark = Literal["point", "comma"]

LARGEST_NUMBER = 1e100

# Typographic minus signs and spaces, and full-width ASCII. NFKC would also turn 10² into 102.
LOOKALIKES = {
    **dict.fromkeys(map(ord, "−–‐‑"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"), ""),
    **{0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)},
}

_SIGNS: dict[DecimalMark, str] = {"point": ".", "comma": ","}
_PLAIN = {
    "point": re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII),
    "comma": re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", re.ASCII),
}
_REAL = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?"
_COMPLEX = re.compile(
    rf"(?:([-+]?{_REAL}) *(?=[-+]))?(?:\+(?=-))?([-+]? *{_REAL}) ?\*?(?:[ij]|im)",
    re.ASCII | re.IGNORECASE,
)
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([, '’])\d{3}(\1\d{3})*(\.\d+)?", re.ASCII),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([. '’])\d{3}(\1\d{3})*(,\d+)?", re.ASCII),
}


@lru_cache(maxsize=4096)
def readings(cell: Cell) -> dict[DecimalMark, float]:
    """The cell's value under each decimal mark that fits it: none for text, two for `1,234`."""
    if isinstance(cell, float):
        return dict.fromkeys(_SIGNS, cell)
    text = cell if cell.isascii() else cell.translate(LOOKALIKES).strip()
    values = {}
    for mark, sign in _SIGNS.items():
        if _PLAIN[mark].fullmatch(text):
            values[mark] = float(text.replace(sign, "."))
        elif grouped := _GROUPED[mark].fullmatch(text):
            values[mark] = float(text.replace(grouped[1], "").replace(sign, "."))
    # In a complex matrix, the settings are complex too.
    if not values and (number := complex_reading(cell)) is not None and not number.imag:
        return dict.fromkeys(_SIGNS, number.real)
    return values


def complex_reading(cell: Cell) -> complex | None:
    """As Python, MATLAB or a spreadsheet writes it. None groups digits, so either mark will do."""
    text = str(cell).translate(LOOKALIKES).strip()
    if not (
        match := _COMPLEX.fullmatch(text[1:-1].strip() if text[:1] + text[-1:] == "()" else text)
    ):
        return None
    return complex(*(float(x.replace(" ", "").replace(",", ".")) for x in match.groups("0")))


def is_number(cell: Cell) -> bool:
    return bool(readings(cell)) or complex_reading(cell) is not None


def readings_as(role: str, cell: Cell, roles: Roles) -> dict[DecimalMark, float]:
    """A count of shots must be whole, which can settle it.

    That is no help with photons, where `1.234` may be a mean that has no place in the column.
    """
    values = readings(cell)
    if role == "photons" or role not in roles.whole:
        return values
    return {mark: value for mark, value in values.items() if value.is_integer()} or values


def decimal_mark(
    sheet: Sheet, rows: Sequence[Row], columns: Mapping[str, int], roles: Roles
) -> DecimalMark | None:
    """The mark that settles cells such as `1,234`, or None if every cell has one reading.

    Only the table's other numbers, and a mark that it declares, are evidence. Without any, or
    with evidence both ways, the user is asked.
    """
    columns = {role: at for role, at in columns.items() if role not in roles.labels}
    texts = (str(row.cell(column)) for row in rows for column in columns.values())
    # Programs write these two forms, and they never group digits with points.
    if sheet.separator in (",", " ") and not any("," in text for text in texts):
        return "point"

    proven: set[DecimalMark] = set()
    doubtful: list[tuple[Row, str, dict[DecimalMark, float]]] = []
    for row, (role, column) in product(rows, columns.items()):
        values = readings_as(role, row.cell(column), roles)
        if len(values) == 1:
            proven.update(values)
        elif values and values["point"] != values["comma"]:
            doubtful.append((row, role, values))
    for declared, sign in _SIGNS.items():
        if sign == sheet.decimal_sign and proven <= {declared}:
            return declared
    mark = proven.pop() if len(proven) == 1 else None
    for row, role, values in doubtful:
        smaller, larger = sorted(values.values(), key=abs)
        # One slip of the finger must not make a setting a thousand times larger.
        if mark is None or (role not in roles.whole and values[mark] == larger):
            text = shown(row.cell(columns[role]))
            flags = {value: f"--decimal {name}" for name, value in values.items()}
            reason = (
                f"{text} could be {smaller:g} ({flags[smaller]}) or {larger:g} ({flags[larger]})"
            )
            raise sheet.error(reason, row, columns[role])
    return mark if doubtful else None
