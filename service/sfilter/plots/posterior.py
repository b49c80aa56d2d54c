"""The posterior: over the whole prior, close up on each mode, and parameter by parameter."""

import numpy as np

from sfilter.plots.axis import Axis
from sfilter.plots.chart import Area, Chart, Key, Label, Mark, Panel, model_color
from sfilter.plots.closeups import marginal_panel, needs_zoom, zoom_panel
from sfilter.plots.cloud import LEVEL, Cloud
from sfilter.plots.maps import crowd_panels, overview_panel
from sfilter.plots.notation import percent, shorten

MAX_ZOOMS = 12


def posterior_charts(cloud: Cloud, title: str = "Posterior") -> list[Chart]:
    narrow = [peak for peak in cloud.peaks if needs_zoom(cloud, peak)]
    zoomed = sorted(narrow, key=lambda peak: -peak.mode.weight)[:MAX_ZOOMS]
    panels = [overview_panel(cloud), *crowd_panels(cloud)]
    note = "The whole prior."
    if zoomed:
        panels += [zoom_panel(cloud, peak) for peak in sorted(zoomed, key=lambda peak: peak.letter)]
        which = f"{len(zoomed)} of its {len(cloud.peaks)} modes"
        if len(zoomed) == len(cloud.peaks):
            which = "each mode"
        note = f"The whole prior, then {which} close up."
        if any("Δ" in panel.x.label + panel.y.label for panel in panels):
            note += " Δ is the offset from the value above the panel."
    elif len(cloud.names) > 1:
        panels += [marginal_panel(cloud, name) for name in cloud.names[:2]]
        note = "The whole prior, then each parameter alone."

    legend = [Key("mode", "blue", "circle"), Key(f"{LEVEL:.0%} credible region", "faint", "area")]
    if len(cloud.names) > 1:
        legend.insert(0, Key("particles", "blue", "dot"))
    columns, span, height = (len(panels), 1, 190) if len(panels) <= 3 else (4, 2, 112)
    chart = Chart(title, note, tuple(legend), tuple(panels), columns, span, height)
    return [chart, _others_chart(cloud, title)] if len(cloud.names) > 2 else [chart]


def _others_chart(cloud: Cloud, title: str) -> Chart:
    panels = tuple(marginal_panel(cloud, name) for name in cloud.names[2:])
    wide = len(panels) > 2
    return Chart(
        f"{title}: other parameters",
        "Each alone, with one curve for each mode." if len(cloud.peaks) > 1 else "Each alone.",
        panels=panels,
        columns=len(panels) if len(panels) <= 5 else 4,
        height=76 if wide else 138,
        wide=wide,
    )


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
    note = "The probability of each, given the counts."
    return Chart("Competing models", note, panels=(panel,), height=max(150, 26 * rows), wide=False)
