"""The posterior: over the whole prior, close up on each answer, and parameter by parameter."""

from collections.abc import Sequence

import numpy as np

from sfilter.plots.axis import Axis
from sfilter.plots.chart import Area, Chart, Key, Label, Mark, Panel, model_color
from sfilter.plots.closeups import marginal_panel, needs_zoom, prior_panel, zoom_panel
from sfilter.plots.cloud import LEVEL, Cloud
from sfilter.plots.maps import cluster_panels, overview_panel
from sfilter.plots.notation import percent, shorten

MAX_ZOOMS = 12


def posterior_charts(cloud: Cloud, model: str = "") -> list[Chart]:
    """The `model` is named where several compete."""
    whose = f" of “{shorten(model, 32)}”" if model else ""
    if not cloud.peaks:
        return [
            _grid(
                f"Prior{whose}",
                "Each parameter alone.",
                [prior_panel(cloud, name) for name in cloud.names],
            )
        ]
    title = f"Posterior{whose}"
    narrow = [peak for peak in cloud.peaks if needs_zoom(cloud, peak)]
    zoomed = sorted(narrow, key=lambda peak: -peak.answer.weight)[:MAX_ZOOMS]
    panels = [overview_panel(cloud), *cluster_panels(cloud)]
    note = "The whole prior."
    others, has_two = cloud.names[len(cloud.plane) :], len(cloud.plane) > 1
    parts = cloud.by_answer(every_image=False) if others or (has_two and not zoomed) else []
    if zoomed:
        panels += [zoom_panel(cloud, peak) for peak in sorted(zoomed, key=lambda peak: peak.letter)]
        which = f"{len(zoomed)} of its {len(cloud.peaks)} answers"
        if len(zoomed) == len(cloud.peaks):
            which = "each answer" if len(zoomed) > 1 else "the answer"
        note = f"The whole prior, then {which} close up."
        if any("Δ" in panel.x.label + panel.y.label for panel in panels):
            note += " Δ is the offset from the value above the panel."
    elif has_two:
        panels += [marginal_panel(cloud, parts, name) for name in cloud.plane]
        note = "The whole prior, then each parameter alone."

    marked = sum(len(peak.images) for peak in cloud.peaks)
    if marked < (modes := sum(peak.answer.multiplicity for peak in cloud.peaks)):
        note += f" {marked:,} of {modes:,} modes are marked."

    legend = [Key("answer", "blue", "circle"), Key(f"{LEVEL:.0%} credible region", "faint", "area")]
    if marked > len(cloud.peaks):
        legend.insert(1, Key("equivalent mode", "blue", "square"))
    if has_two:
        legend.insert(0, Key("particles", "blue", "dot"))
    columns, span, height = (len(panels), 1, 190) if len(panels) <= 3 else (4, 2, 112)
    if len(panels) == 2 and has_two:
        height = 280
    chart = Chart(title, note, tuple(legend), tuple(panels), columns, span, height)
    note = "Each alone, with one curve for each answer." if len(cloud.peaks) > 1 else "Each alone."
    alone = [marginal_panel(cloud, parts, name) for name in others]
    return [chart, _grid(f"{title}: other parameters", note, alone)] if others else [chart]


def _grid(title: str, note: str, panels: Sequence[Panel]) -> Chart:
    columns, wide = len(panels) if len(panels) <= 5 else 4, len(panels) > 2
    return Chart(title, note, (), tuple(panels), columns, height=76 if wide else 138, wide=wide)


def models_chart(probabilities: dict[str, float]) -> Chart:
    marks: list[Mark] = []
    for row, (name, probability) in enumerate(probabilities.items()):
        top = np.array([[-row, -row, -row - 0.3, -row - 0.3]]) - 0.6
        ends = np.array([[0.0, 1, 1, 0]])
        marks += [
            Area(ends, top, "faint"),
            Area(ends * probability, top, model_color(row)),
            Label(0, -row - 0.6, shorten(name, 28), align="left", shift=(0, 7)),
            Label(1, -row - 0.6, percent(probability), align="right", shift=(0, 7), bold=True),
        ]
    rows = max(len(probabilities), 4)
    panel = Panel(Axis("", 0, 1), Axis("", -rows, 0), tuple(marks))
    note = "The probability of each, given the data."
    return Chart("Competing models", note, panels=(panel,), height=max(150, 26 * rows), wide=False)
