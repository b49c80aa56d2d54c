"""`sfilter.fit`: the posterior of a recorded table, for Python."""

import logging
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from sfilter.estimator import Estimator
from sfilter.files.columns import Columns
from sfilter.files.row_limit import check_rows
from sfilter.files.sheet import listed
from sfilter.files.spec_file import read_spec
from sfilter.files.table import Table, read_table, table_of
from sfilter.models.signal import SignalFunction
from sfilter.spec import MAX_SHOTS, Spec
from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Observation

_log = logging.getLogger("sfilter")


def fit(
    spec: Spec | Mapping[str, Any] | str | os.PathLike[str],
    data: Any,
    *,
    columns: Mapping[str, str | None] | None = None,
    shots: int | None = None,
    select: Mapping[str, object] | None = None,
    likelihood: SignalFunction | None = None,
) -> Estimator:
    """An estimator that has taken in all of `data`, with the numbers of `sfilter fit`.

    `spec` may be the path of a TOML file. `data` is the path of a file, a DataFrame, an xarray
    Dataset or DataArray, or a dict of arrays. It has a column for each setting, those of the spec's
    outcome, and `clock`, which only `[drift]` requires. `columns` maps those names to your own, and
    may scale them, as in {"t": "delay*1e6"}. `shots` stands in for a column of shots, and `select`
    takes one slice of an array, as in {"qubit": "q1"}. A list of
    observations, such as a session's `history()`, works too.

    A table's rows are sorted. An estimate's `junk_rows` are places in the estimator's `history()`;
    the log names the first of them as the table numbers them.
    """
    locating_errors: AbstractContextManager[None] = nullcontext()
    if isinstance(spec, str | os.PathLike):
        spec_file = read_spec(Path(spec))
        spec, locating_errors = spec_file.spec, spec_file.locating_errors()
    spec = Spec.parse(spec)
    table = _table(data, columns or {}, shots, select or {}, spec)
    for note in table.notes:
        _log.warning("%s", note)
    with locating_errors:
        estimator = Estimator.of_table(spec, table.observations, likelihood)
    if table.lines and spec.noise.outliers and (junk := estimator.estimate().junk_rows):
        lines = listed(table.lines_of(junk))
        _log.warning("more likely junk than not, counting from 1: %s %s", table.line_word, lines)
    return estimator


def _table(
    data: Any,
    names: Mapping[str, str | None],
    shots: int | None,
    select: Mapping[str, object],
    spec: Spec,
) -> Table:
    shots = None if shots is None else scalars.bounded("shots", shots, 1, MAX_SHOTS)
    if isinstance(data, list | tuple) and data and isinstance(data[0], Observation):
        if not spec.drift:
            check_rows(len(data), "data")
        return Table(list(data), [])
    try:
        flags = [f"{role}={'-' if name is None else name}" for role, name in names.items()]
        columns = Columns.parse(flags, shots, spec, [f"{dim}={x}" for dim, x in select.items()])
        if isinstance(data, str | os.PathLike):
            return read_table(Path(data), columns)
        return table_of(data, columns)
    except InvalidInputError as error:
        if "--" not in str(error):
            raise
        # The reader's advice is in the command line's flags.
        hint = 'In Python, --column t=delay is columns={"t": "delay"}, and --shots N is shots=N'
        hint += '; --select qubit=q1 is select={"qubit": "q1"}' * ("--select" in str(error))
        raise InvalidInputError(error.field, f"{error.reason}. {hint}") from None
