"""What a notebook shows for an estimate, an estimator or a session. Nothing here raises."""

from base64 import b64encode
from collections.abc import Callable, Iterable
from html import escape
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from sfilter_api.rounding import with_error
from sfilter_api.values import Answer, Estimate

MAX_ANSWERS = 24

# Data and metadata by MIME type, as IPython's `_repr_mimebundle_` returns them.
Bundle = tuple[dict[str, str], dict[str, Any]]

# Dollar signs would start mathematics; these classes turn that off in MathJax 2 and 3.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
_CELL_STYLE = "padding: 4px 10px; text-align: right; white-space: nowrap"
_WARNING_STYLE = "border-left: 4px solid #e69f00; padding-left: 8px; white-space: pre-wrap"


def estimate_html(estimate: Estimate) -> str:
    """The warnings, then a table of the answers, heaviest first."""
    try:
        return _FRAME.format(_warnings(estimate) + _table(estimate) + _notes(estimate))
    except Exception as error:
        return _failure("The estimate cannot be shown", error)


def picture_bundle(source: object, estimate: Callable[[], Estimate], title: str = "") -> Bundle:
    """The picture of an estimator or a session, or its table where none can be drawn."""
    try:
        table = estimate_html(estimate())
    except Exception as error:
        return {"text/html": _failure("The estimate cannot be read", error)}, {}
    try:
        # By name, since drawing is optional for the client and lies above the estimator.
        if find_spec("sfilter") is None:
            return {"text/html": table}, {}
        png, width = import_module("sfilter.plots.notebook").picture(source, title)
    except Exception as error:
        return {"text/html": table + _failure("There is no picture", error)}, {}
    return {"image/png": b64encode(png).decode()}, {"image/png": {"width": width}}


def _failure(what: str, error: Exception) -> str:
    return _FRAME.format(f"<p>{what}: {escape(str(error) or type(error).__name__)}</p>")


def _warnings(estimate: Estimate) -> str:
    return "".join(
        f'<p style="{_WARNING_STYLE}"><b>{escape(each.code)}</b> {escape(each.message)}</p>'
        for each in estimate.warnings
    )


def _table(estimate: Estimate) -> str:
    answers = estimate.answers[:MAX_ANSWERS]
    names = list(dict.fromkeys(name for answer in answers for name in answer.mean))
    competing = len(estimate.models) > 1

    def cells(answer: Answer) -> list[str]:
        mean, std = answer.mean, answer.std
        values = (with_error(mean[name], std[name]) if name in mean else "" for name in names)
        model = [answer.model] * competing
        return [f"{answer.weight:.1%}", *model, f"{answer.multiplicity:,}", *values]

    head = _row("th", ["Weight", *["Model"] * competing, "Modes", *names])
    body = "".join(_row("td", cells(answer)) for answer in answers)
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
