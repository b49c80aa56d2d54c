"""Observations as CSV, which `sfilter fit` reads back exactly."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from sfilter.outcomes import LAWS
from sfilter_api.values import Observation

_OUTCOMES = [field for law in LAWS.values() for field in law.fields]


def row_fields(row: Observation) -> dict[str, Any]:
    """What was set and measured, without the fields that the row lacks."""
    names = "t", "theta", "shots", *_OUTCOMES, "settings", "clock"
    return {name: value for name in names if (value := getattr(row, name)) not in (None, {})}


def counts_lines(observations: Sequence[Observation]) -> Iterator[str]:
    """The settings and outcomes, and the clock if any row has one."""
    clock = ["clock"] * any(row.clock is not None for row in observations)
    return _lines(observations, [*_outcomes(observations), *_named(observations), *clock])


def history_lines(
    history: Sequence[Observation], spec: Mapping[str, Any] | None = None
) -> Iterator[str]:
    """With each row's experiment id or key too. `spec` gives the columns, whatever rows came."""
    if spec is None:
        outcomes, named = _outcomes(history), _named(history)
    else:
        outcomes = list(LAWS[spec.get("outcome", "binomial")].fields)
        named = sorted(spec.get("settings", {}).keys() - {"theta"})
    return _lines(history, [*outcomes, "experiment_id", "key", *named, "clock"])


def _outcomes(rows: Sequence[Observation]) -> list[str]:
    held = [name for name in _OUTCOMES if any(getattr(row, name) is not None for row in rows)]
    return held or _OUTCOMES[:1]


def _named(rows: Sequence[Observation]) -> list[str]:
    return sorted(rows[0].settings) if rows else []


def _lines(rows: Sequence[Observation], more: Sequence[str]) -> Iterator[str]:
    names = ["t", "theta", "shots", *more]
    yield ",".join(name if name.isidentifier() else _escaped(name) for name in names)
    for row in rows:
        cells = row_fields(row) | dict(row.settings)
        cells |= {"t": float(row.t), "theta": float(row.theta)}
        cells |= {"experiment_id": row.experiment_id or "", "key": _escaped(row.key)}
        yield ",".join(str(cells.get(name, "")) for name in names)


def _escaped(key: str) -> str:
    """Percent-encoded, so that no spreadsheet in any locale finds a formula or a separator."""
    text = quote(key, safe="/:")
    return f"%2D{text[1:]}" if text.startswith("-") else text
