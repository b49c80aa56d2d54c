"""The JSON of a session's page. It is private to the page, which ships with it."""

import time

from sfilter.plots.clock import clock_text
from sfilter.plots.names import caveats, headline
from sfilter.plots.notation import measured, number, percent, with_unit
from sfilter.plots.peaks import symmetry_notes
from sfilter.plots.report import Report, build_report
from sfilter.server.web.charts import chart_document
from sfilter.server.web.reply import Reply, etag_of, json_reply
from sfilter.server.web.source import SessionSource
from sfilter.server.web.spec_text import spec_text
from sfilter.spec import Spec
from sfilter_api.display import answer_table, departure_notes, verdict
from sfilter_api.values import Estimate, StopReason, WarningCode

MAX_ROWS = 2000
# Enough for a map of 100 by 100 settings.
MAX_ROWS_WITH_SETTINGS = 10_000
MAX_ANSWERS = 48

HEADLINES = {
    WarningCode.MODEL_MISFIT: "The model does not fit the data",
    WarningCode.IMPOSSIBLE_OUTCOME: "An outcome was seen that the model rules out",
    WarningCode.PRIOR_EDGE: "The answer may lie outside the prior",
    WarningCode.RESOLUTION_LIMIT: "The limit of precision is reached",
    WarningCode.GUARD_RECOVERY: "The filter was on a wrong track and recovered",
    WarningCode.NOT_CONVERGED: "The fit has not converged",
    WarningCode.NOT_IDENTIFIED: "The data fix only a combination of some parameters",
    WarningCode.DRIFT: "A parameter moves more than the spec allows",
    WarningCode.NO_SIGNAL: "The data show no signal",
    WarningCode.OUT_OF_RANGE: "A value is outside its accepted range",
}
_DONE = {
    StopReason.PRECISION: "Done: the precision asked for is reached",
    StopReason.OBSERVATIONS: "Done: the budget of observations is spent",
    StopReason.SHOTS: "Done: the budget of shots is spent",
    StopReason.EVOLUTION_TIME: "Done: the budget of evolution time is spent",
}


def ending(reason: StopReason | None, stops_at: float) -> str:
    """How a run ended, if it has. Its client may stop short of the spec's rule."""
    if reason:
        return _DONE[reason]
    return "Stopped: no more rows are coming in" if time.time() >= stops_at else ""


def session(sessions: SessionSource, name: str, previous: Reply | None) -> Reply:
    view = sessions.view(name)
    etag = etag_of(repr((name, view.version, time.time() >= view.stops_at)).encode())
    if previous is not None and previous.etag == etag:
        return previous
    max_rows = MAX_ROWS_WITH_SETTINGS if view.spec.settings else MAX_ROWS
    report = build_report(view.posterior, view.spec, view.history, max_rows)
    estimate = report.estimate
    document = {
        "name": name,
        "label": " · ".join(filter(None, (view.spec.subject, view.spec.label))),
        "done": ending(estimate.stop_reason, view.stops_at),
        "facts": _facts(estimate, view.spec),
        "verdict": {
            "trusted": estimate.trusted,
            "text": verdict(estimate),
            "values": headline(estimate, view.spec),
            "notes": list(filter(None, (caveats(estimate), *departure_notes(estimate)))),
        },
        "warnings": [
            {"code": warning.code, "headline": HEADLINES[warning.code], "message": warning.message}
            for warning in estimate.warnings
        ],
        "answers": _answers_table(report) if report.peaks else None,
        "charts": [chart_document(chart) for chart in report.charts],
        "leading": len(report.views["track"] + report.views["fit"]),
        "spec": spec_text(view.spec.to_dict()),
    }
    return json_reply(document, etag=etag)


def _facts(estimate: Estimate, spec: Spec) -> list[tuple[str, str]]:
    leading = max(estimate.models, key=lambda model: estimate.models[model])
    evidence = f"{estimate.log_evidence:z,.1f}".replace("-", "−")
    if estimate.log_evidence_error is not None:
        evidence += f" ± {max(estimate.log_evidence_error, 0.1):.1f}"
    evolved = with_unit(number(estimate.evolution_time), "t", spec.units)
    junk = "Recent junk rows" if spec.drift else "Junk rows"
    return [
        ("Model" if len(estimate.models) == 1 else "Leading model", leading),
        ("Observations", f"{estimate.observations:,}"),
        *([("Jumps", f"{estimate.jumps:,}")] if spec.drift else []),
        *([(junk, f"{len(estimate.junk_rows):,}")] if spec.noise.outliers else []),
        ("Shots", f"{estimate.shots:,}"),
        *([("Evolution time", evolved)] if spec.uses_t else []),
        ("Effective particles", f"{estimate.effective_sample_size:,.0f}"),
        ("Log evidence", evidence),
        ("Reduced χ²", "–" if estimate.reduced_chi2 is None else number(estimate.reduced_chi2)),
    ]


def _answers_table(report: Report) -> dict[str, object]:
    peaks, estimate = report.peaks, report.estimate
    shown, competing = peaks[:MAX_ANSWERS], len(estimate.models) > 1
    answers = [peak.answer for peak in shown]
    columns, cells = answer_table(
        estimate, answers, percent, measured, with_model=competing, capitalized=True
    )
    rows = [
        {"letter": peak.letter, "color": peak.color, "weight": peak.answer.weight, "cells": own}
        for peak, own in zip(shown, cells, strict=True)
    ]
    notes = ["In brackets, one standard deviation in the last digits.", *symmetry_notes(shown)]
    if report.track:
        notes.insert(0, f"At the latest clock, {clock_text(report.track[-1].clock)}.")
    if len(peaks) > len(shown):
        notes.append(f"The {len(shown)} heaviest of {len(peaks)} answers.")
    return {"columns": columns, "rows": rows, "note": " ".join(notes)}
