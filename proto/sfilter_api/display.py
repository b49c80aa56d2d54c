"""The verdict and the table of answers, and what a notebook shows. Showing never raises."""

import math
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib.util import find_spec
from typing import Any

from sfilter_api.rounding import with_error
from sfilter_api.values import Answer, Departure, Estimate

MAX_ANSWERS = 24
# A departure that is at least this probable counts as found.
_FOUND = 0.5

# Data and metadata by MIME type, as IPython's `_repr_mimebundle_` returns them.
Bundle = tuple[dict[str, str], dict[str, Any]]

# Dollar signs would start mathematics; these classes turn that off in MathJax 2 and 3.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
_CELL_STYLE = "padding: 4px 10px; text-align: right; white-space: nowrap"
_WARNING_STYLE = "border-left: 4px solid #e69f00; padding-left: 8px; white-space: pre-wrap"


def verdict(estimate: Estimate) -> str:
    """`trusted` as a sentence, with the cause where the estimate shows one."""
    if estimate.trusted:
        return "Trusted: one clear answer, and no reason for doubt."
    if not estimate.observations:
        return "Not trusted: there are no rows."
    if estimate.warnings:
        return f"Not trusted: see the warning{'s' * (len(estimate.warnings) > 1)}."
    if len(estimate.answers) > 1:
        return "Not trusted: several answers fit."
    undefined = [x for each in estimate.answers for x, y in each.mean.items() if math.isnan(y)]
    other_cause = f", or give no number for {', '.join(undefined)}" if undefined else ""
    return f"Not trusted: the rows do not yet settle the answer{other_cause}."


def found_departures(estimate: Estimate) -> list[Departure]:
    return [each for each in estimate.departures if each.probability >= _FOUND]


def departure_notes(estimate: Estimate) -> list[str]:
    """A sentence for each departure that was found."""
    return [
        f"Found and allowed for, with probability {each.probability:.2f}: {each.description}."
        for each in found_departures(estimate)
    ]


def answer_table(
    estimate: Estimate,
    answers: Sequence[Answer],
    weight: Callable[[float], str],
    value: Callable[[float, float], str] = with_error,
    *,
    with_model: bool = False,
    capitalized: bool = False,
) -> tuple[list[str], list[list[str]]]:
    """The header, with the goal first and with units, and a row of cells for each of `answers`.

    `weight` writes an answer's weight, and `value` a mean with its standard deviation.
    """
    columns: dict[str, Callable[[Answer], str]] = {"weight": lambda each: weight(each.weight)}
    if with_model:
        columns["model"] = lambda each: each.model
    columns["modes"] = lambda each: f"{each.multiplicity:,}"
    found = [name for answer in answers for name in answer.mean]
    names = [name for name in dict.fromkeys([*estimate.goal, *found]) if name in found]
    rows = [
        [cell(each) for cell in columns.values()]
        + [value(each.mean[x], each.std[x]) if x in each.mean else "" for x in names]
        for each in answers
    ]
    headings = (f"{x} ({unit})" if (unit := estimate.units.get(x)) else x for x in names)
    return [*(map(str.capitalize, columns) if capitalized else columns), *headings], rows


def estimate_html(estimate: Estimate) -> str:
    """The warnings and the verdict, then a table of the answers, heaviest first."""
    try:
        # The peaks of a prior are no answers.
        parts = [_warnings, _verdict, *[_table, _notes] * bool(estimate.observations)]
        return _FRAME.format("".join(part(estimate) for part in parts))
    except Exception as error:
        return _failure("The estimate cannot be shown", error)


def picture_bundle(source: object, estimate: Callable[[], Estimate], title: str = "") -> Bundle:
    """The picture of an estimator or a session, or its table where none can be drawn."""
    try:
        table = estimate_html(estimate())
    except Exception as error:
        return {"text/html": _failure("The estimate cannot be read", error)}, {}
    try:
        if (draw := _renderer()) is None:
            return {"text/html": table}, {}
        png, width = draw(source, title)
    except Exception as error:
        return {"text/html": table + _failure("There is no picture", error)}, {}
    return {"image/png": b64encode(png).decode()}, {"image/png": {"width": width}}


def _renderer() -> Callable[[object, str], tuple[bytes, int]] | None:
    """Drawing is optional for the client, so the package that can draw declares an entry point."""
    from importlib.metadata import entry_points

    declared = entry_points(group="sfilter_api.display", name="picture")
    return next((each.load() for each in declared if find_spec(each.module.split(".")[0])), None)


def _failure(what: str, error: Exception) -> str:
    return _FRAME.format(f"<p>{what}: {escape(str(error) or type(error).__name__)}</p>")


def _warnings(estimate: Estimate) -> str:
    return "".join(
        f'<p style="{_WARNING_STYLE}"><b>{escape(each.code)}</b> {escape(each.message)}</p>'
        for each in estimate.warnings
    )


def _verdict(estimate: Estimate) -> str:
    notes = "".join(f"<p>{escape(note)}</p>" for note in departure_notes(estimate))
    return f"<p><b>{escape(verdict(estimate))}</b></p>{notes}"


def _table(estimate: Estimate) -> str:
    answers, competing = estimate.answers[:MAX_ANSWERS], len(estimate.models) > 1
    header, rows = answer_table(
        estimate, answers, "{:.1%}".format, with_model=competing, capitalized=True
    )
    head, body = _row("th", header), "".join(_row("td", cells) for cells in rows)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _row(tag: str, cells: Iterable[str]) -> str:
    inner = "".join(f'<{tag} style="{_CELL_STYLE}">{escape(x)}</{tag}>' for x in cells)
    return f"<tr>{inner}</tr>"


def _notes(estimate: Estimate) -> str:
    notes = [f"Observations: {estimate.observations:,}.", f"Shots: {estimate.shots:,}."]
    if estimate.reduced_chi2 is not None:
        notes.append(f"Reduced χ²: {estimate.reduced_chi2:.3g}.")
    if estimate.stop_reason:
        notes.append(f"Done, by the stop rule for {estimate.stop_reason.lower()}.")
    if len(estimate.answers) > MAX_ANSWERS:
        notes.append(f"The {MAX_ANSWERS} heaviest of {len(estimate.answers):,} answers.")
    notes.append("In brackets, one standard deviation in the last digits.")
    if any(answer.multiplicity > 1 for answer in estimate.answers):
        notes.append("An answer's modes are the same physics, relabelled or mirrored.")
    return f"<p><small>{escape(' '.join(notes))}</small></p>"
