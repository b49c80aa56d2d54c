"""`sfilter demo drift`: a simulated qubit that wanders and jumps, with and without `[drift]`."""

import secrets
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sfilter.cli import closed_loop, report
from sfilter.plots import checked_views
from sfilter.plots.chart import Key, Line
from sfilter.plots.clock import clock_text
from sfilter.plots.figure import save_report
from sfilter.plots.notation import counted
from sfilter.plots.report import report_of
from sfilter.plots.track import BAND
from sfilter_api.errors import InvalidInputError
from sfilter_api.rounding import with_error
from sfilter_api.values import Estimate, Floats, TrackPoint
from sfilter_client import Session

_T2, _AMPLITUDE, _RATE, _JUMP, _SHOTS = 20.0, 0.45, 0.002, 0.2, 10
_PRIOR = {"f": {"uniform": [-1, 1]}, "T2": _T2, "amplitude": _AMPLITUDE}
_DRIFT = {"f": {"rate": "learn", "jumps": 1e-3}}
_UNITS = {"t": "us", "f": "MHz", "f_rate": "MHz/√s"}
_FEWEST_STEPS = 20


def demo_drift(flags: closed_loop.Flags, *, as_json: bool) -> None:
    if not _FEWEST_STEPS <= flags.steps <= 100_000:
        raise InvalidInputError("--steps", f"must be from {_FEWEST_STEPS} to 100,000 for drift")
    seed = secrets.randbelow(2**32) if flags.seed is None else flags.seed
    shots = _SHOTS if flags.shots is None else flags.shots
    spec = {"model": "ramsey", "prior": _PRIOR, "units": _UNITS, "shots": shots, "seed": seed}
    name, jump = flags.session or closed_loop.fresh_name("drift"), flags.steps * 2 // 3
    report.stderr.print(
        f"A simulated qubit is measured every second. Its frequency wanders by {_RATE} in one,"
        f" and jumps by {_JUMP} at {clock_text(jump)} (seed {seed}).",
        style="bold",
    )
    with closed_loop.client_for(flags) as client:
        tracking = client.create_session(name, spec | {"drift": _DRIFT})
        steady = client.create_session(f"{name}-steady", spec)
        rng = np.random.default_rng(seed)
        truth = _frequencies(flags.steps, jump, rng)
        _measure(steady, truth[:jump], rng, "Without [drift]")
        _measure(tracking, truth, rng, "With [drift]")
        untracked, estimate, track = steady.estimate(), tracking.estimate(), tracking.track()
        score = _score(track, truth, jump)
        if not as_json:
            _print_steady(untracked, truth[jump - 1])
            _print_tracking(estimate, track, truth[-1], score)
        picture = flags.plot or Path(tempfile.mkdtemp(prefix="sfilter-")) / "drift.png"
        _save_picture(tracking, truth, picture, flags.views)
    report.stderr.print(f"Wrote {report.printable(str(picture))}")
    if as_json:
        known = {"seed": seed, "session": name, "truth": truth.tolist(), "plot": str(picture)}
        known["steady"] = report.estimate_json(untracked)
        report.print_json(report.estimate_json(estimate, track) | score | known)


def _frequencies(steps: int, jump: int, rng: np.random.Generator) -> Floats:
    """One a second, reflected into the prior."""
    walk = 0.3 + _RATE * rng.normal(size=steps).cumsum() - _JUMP * (np.arange(steps) >= jump)
    return np.asarray(1 - np.abs((walk + 1) % 4 - 2))


def _measure(session: Session, truth: Floats, rng: np.random.Generator, title: str) -> None:
    with report.progress_bar(title, len(truth)) as show:
        for clock, f in enumerate(truth):
            asked = session.suggest()
            fringe = np.exp(-asked.t / _T2) * np.cos(2 * np.pi * f * asked.t + asked.theta)
            zeros = rng.binomial(asked.shots, 0.5 + _AMPLITUDE * fringe)
            session.observe(asked, zeros=zeros, clock=clock)
            show(clock + 1)


def _score(track: Sequence[TrackPoint], truth: Floats, jump: int) -> dict[str, Any]:
    """The lock holds where the estimate is within a tenth of the jump, and claims to be."""
    clocks, means, stds = np.array([(p.clock, p.mean["f"], p.std["f"]) for p in track]).T
    errors = np.abs(means - truth[clocks.astype(int)])
    regained = clocks[(clocks >= jump) & (np.maximum(errors, stds) < _JUMP / 10)]
    return {
        "median_error": float(np.median(errors)),
        "coverage": float(np.mean(errors <= BAND * stds)),
        "found_again_after": int(regained[0]) - jump + 1 if len(regained) else None,
    }


def _print_steady(estimate: Estimate, truth: float) -> None:
    report.stdout.print("\nWithout [drift], up to the jump", style="bold")
    _print_beside_truth(estimate, {"f": truth})
    report.print_verdict(estimate)


def _print_tracking(
    estimate: Estimate, track: Sequence[TrackPoint], truth: float, score: dict[str, Any]
) -> None:
    report.stdout.print("\nThe same qubit with [drift], to the end", style="bold")
    report.print_present(track)
    _print_beside_truth(estimate, {"f": truth, "f_rate": _RATE})
    if (delay := score["found_again_after"]) is None:
        report.stdout.print("The frequency has not been found again since the jump.")
    else:
        report.stdout.print(f"After the jump, f was found again in {counted(delay, 'experiment')}.")
    report.stdout.print(
        f"Over the whole track the median error is {score['median_error']:.2g}, and the 95% band"
        f" holds the truth {score['coverage']:.0%} of the time."
    )
    report.print_verdict(estimate)


def _print_beside_truth(estimate: Estimate, truths: dict[str, float]) -> None:
    mean, std = estimate.answers[0].mean, estimate.answers[0].std
    rows = [
        [x, with_error(mean[x], std[x]), f"{truth:.5f}", f"{abs(mean[x] - truth) / std[x]:.1f}"]
        for x, truth in truths.items()
    ]
    report.print_table(["", "estimate", "truth", "error bars off"], rows)


def _save_picture(session: Session, truth: Floats, path: Path, views: str | None) -> None:
    """The usual picture, with the truth drawn into the track."""
    usual = report_of(session, checked_views(views))
    clocks, charts = np.arange(len(truth), dtype=float), usual.views.get("track", [])
    for index, chart in enumerate(charts):
        panels = []
        for panel in chart.panels:
            line = Line(clocks - panel.x.origin, truth - panel.y.origin, "ink", width=0.7)
            panels.append(replace(panel, marks=(*panel.marks, line)))
        legend = Key("truth", "ink", "line"), *chart.legend
        charts[index] = replace(chart, legend=legend, panels=(*panels,))
    save_report(usual, path, "A simulated qubit that drifts")
