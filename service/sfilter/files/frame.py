"""Columns of values in memory, such as a DataFrame's, as the cells of a worksheet."""

import cmath
from collections.abc import Iterable
from numbers import Complex, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sfilter.files.row_limit import check_rows
from sfilter.files.sheet import Cell, Row, Sheet
from sfilter_api.errors import InvalidInputError

SOURCE = "data"
# Far more than any label. One text may be repeated in every row.
_LONGEST_TEXT = 256


def sheet_of(frame: Any) -> Sheet:
    """Rows count from 1. A single number stands for a whole column."""
    pairs = [(name, as_array(values)) for name, values in frame.items()]
    lengths = {name: len(values) for name, values in pairs if values.ndim}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise InvalidInputError(SOURCE, f"the columns differ in length: {sizes}")
    if not (count := max(lengths.values(), default=len(pairs) and 1)):
        raise InvalidInputError(SOURCE, "has no rows")
    check_rows(count, SOURCE)
    rows = rows_of(np.broadcast_to(values, count) for _, values in pairs)
    return Sheet(SOURCE, [Row(0, [str(name) for name, _ in pairs]), *rows])


def as_array(values: Any) -> NDArray[Any]:
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    return np.asarray(values, dtype=None if hasattr(values, "dtype") else object)


def rows_of(columns: Iterable[NDArray[Any]]) -> list[Row]:
    # As whole numbers, times would silently be in numpy's unit.
    plain = ((x.astype(str) if x.dtype.kind in "mM" else x).tolist() for x in columns)
    cells = zip(*(map(cell_of, column) for column in plain), strict=True)
    return [Row(line, list(row)) for line, row in enumerate(cells, 1)]


def cell_of(value: Any) -> Cell:
    """A complex number is kept as its text, which reads back exactly."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Complex) and not isinstance(value, bool | np.timedelta64):
        if cmath.isnan(number := complex(value)):
            return ""
        return number.real if isinstance(value, Real) else str(number)
    if isinstance(value, bytes):
        return value[:_LONGEST_TEXT].decode(errors="replace").strip()
    return "" if value is None or str(value) == "<NA>" else str(value).strip()
