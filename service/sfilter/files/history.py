"""Observations as CSV, which `sfilter fit` reads back exactly."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from sfilter.outcomes import LAWS
from sfilter_api.values import Observation

_OUTCOMES = ("zeros", "photons", "value", "i", "q", "error")


def row_fields(row: Observation) -> dict[str, Any]:
    """What was set and measured, as JSON can hold it, without the fields that the row lacks."""
    value = row.value
    measured = (
        {"i": value.real, "q": value.imag} if isinstance(value, complex) else {"value": value}
    )
    before = {name: getattr(row, name) for name in ("t", "theta", "shots", "zeros", "photons")}
    after = {name: getattr(row, name) for name in ("error", "counts", "settings", "clock")}
    return {name: x for name, x in (before | measured | after).items() if x not in (None, {})}


def counts_lines(observations: Sequence[Observation]) -> Iterator[str]:
    """The settings and outcomes, and the clock if any row has one."""
    outcomes, labels, named = _columns_of_rows(observations)
    clock = ["clock"] * any(row.clock is not None for row in observations)
    return _lines(observations, labels, [*outcomes, *named, *clock])


def history_lines(
    history: Sequence[Observation], spec: Mapping[str, Any] | None = None
) -> Iterator[str]:
    """With each row's experiment id or key too. `spec` gives the columns, whatever rows came."""
    outcomes, labels, named = _columns_of_rows(history) if spec is None else _columns_of_spec(spec)
    return _lines(history, labels, [*outcomes, "experiment_id", "key", *named, "clock"])


def _columns_of_spec(spec: Mapping[str, Any]) -> tuple[list[str], list[str], list[str]]:
    """The outcome's fields, its labels, and the named settings."""
    outcome = spec.get("outcome", "binomial")
    fields = ("i", "q", "error") if outcome == "iq" else LAWS[outcome].fields
    labels = (spec.get("candidates") or [spec])[0].get("probabilities", ())
    named = sorted(spec.get("settings", {}).keys() - {"theta"})
    return [name for name in fields if name != "counts"], list(labels), named


def _columns_of_rows(rows: Sequence[Observation]) -> tuple[list[str], list[str], list[str]]:
    if not rows:
        return _columns_of_spec({})
    held = {name for row in rows for name in row_fields(row)}
    labels = dict.fromkeys(label for row in rows for label in row.counts or ())
    return [name for name in _OUTCOMES if name in held], list(labels), sorted(rows[0].settings)


def _lines(rows: Sequence[Observation], labels: list[str], more: list[str]) -> Iterator[str]:
    first = ["t", "theta", "shots"]
    yield ",".join([*first, *_headings(labels, [*first, *more]), *map(_inert, more)])
    for row in rows:
        cells = row_fields(row)
        cells |= {name: _inert(x) if isinstance(x, str) else x for name, x in row.settings.items()}
        cells |= {"experiment_id": row.experiment_id or "", "key": _escaped(row.key)}
        counts = [(row.counts or {}).get(label, 0) for label in labels]
        rest = [cells.get(name, "") for name in more]
        yield ",".join(map(str, [float(row.t), float(row.theta), row.shots, *counts, *rest]))


def _headings(labels: list[str], others: list[str]) -> Iterator[str]:
    """A label that would pass for another column, in any letter case, is encoded throughout."""
    taken = {name.casefold() for name in others}
    for label in labels:
        is_taken = label.casefold() in taken
        yield "".join(f"%{byte:02X}" for byte in label.encode()) if is_taken else _inert(label)
        taken.add(label.casefold())


def _inert(text: str) -> str:
    return text if text.isidentifier() else _escaped(text)


def _escaped(key: str) -> str:
    """Percent-encoded, so that no spreadsheet in any locale finds a formula or a separator."""
    text = quote(key, safe="/:")
    return f"%2D{text[1:]}" if text.startswith("-") else text
