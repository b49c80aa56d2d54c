"""The posterior: over the whole prior, close up on each mode, and parameter by parameter."""

from collections.abc import Sequence

import numpy as np

from sfilter.plots.axis import Axis, linear_axis, offset_axis
from sfilter.plots.chart import Area, Chart, Key, Label, Mark, Panel, Segments, series_color
from sfilter.plots.cloud import LEVEL, Cloud, width
from sfilter.plots.layers import (
    coordinates,
    density,
    filled_curves,
    particle_dots,
    peak_markers,
    region_area,
)
from sfilter.plots.notation import as_printed, measured, percent, shorten, symbol
from sfilter.plots.peaks import Peak

MAX_ZOOMS = 12
_REACH = 4.2
_DENSITY = Axis("Probability density", 0, 1.12)


def posterior_charts(cloud: Cloud, title: str = "Posterior") -> list[Chart]:
    narrow = [i for i, peak in enumerate(cloud.peaks) if _needs_zoom(cloud, peak)]
    heaviest = sorted(narrow, key=lambda index: -cloud.peaks[index].mode.weight)[:MAX_ZOOMS]
    panels = [_zoom(cloud, index) for index in sorted(heaviest)]
    others = cloud.names[2:]

    note = "The whole prior."
    if panels:
        which = (
            "each narrow mode" if len(narrow) <= MAX_ZOOMS else f"the {MAX_ZOOMS} heaviest modes"
        )
        note = f"The whole prior, then {which} close up."
        if any(panel.x.origin or panel.y.origin for panel in panels):
            note += " Δ is the offset from the value above the panel."
    elif len(cloud.names) > 1:
        panels = [_marginal(cloud, name) for name in cloud.names[:2]]
        note = "The whole prior, then each parameter alone."

    legend = [Key("mode", "blue", "circle"), Key(f"{LEVEL:.0%} credible region", "faint", "area")]
    if len(cloud.names) > 1:
        legend.insert(0, Key("particles", "blue", "dot"))
    panels.insert(0, overview_panel(cloud))
    columns, span, height = (len(panels), 1, 190) if len(panels) <= 3 else (4, 2, 112)
    charts = [Chart(title, note, tuple(legend), tuple(panels), columns, span, height)]
    if others:
        marginals = tuple(_marginal(cloud, name) for name in others)
        columns = len(others) if 3 <= len(others) <= 5 else 4
        note = "Each alone, with one curve for each mode." if len(cloud.peaks) > 1 else ""
        heading = f"{title}: other parameters"
        charts.append(Chart(heading, note, panels=marginals, columns=columns, height=76))
    return charts


def models_chart(probabilities: dict[str, float]) -> Chart:
    marks: list[Mark] = []
    for row, (name, probability) in enumerate(probabilities.items()):
        top = np.array([[-row, -row, -row - 0.3, -row - 0.3]]) - 0.6
        ends = np.array([[0.0, 1, 1, 0]])
        marks += [
            Area(ends, top, "faint"),
            Area(ends * probability, top, series_color(row)),
            Label(0, -row - 0.6, shorten(name, 28), align="left", shift=(0, 7)),
            Label(1, -row - 0.6, percent(probability), align="right", shift=(0, 7), bold=True),
        ]
    rows = max(len(probabilities), 4)
    panel = Panel(Axis("", 0, 1), Axis("", -rows, 0), tuple(marks))
    note = "The probability of each, given the counts."
    return Chart("Competing models", note, panels=(panel,), height=max(150, 26 * rows), wide=False)


def overview_panel(cloud: Cloud) -> Panel:
    """The one or two most telling parameters over the whole prior."""
    names = cloud.names[:2]
    axes = [cloud.prior_axis(name) for name in names]
    means = [
        coordinates(np.array([peak.mode.mean[name] for peak in cloud.peaks]), axis, period)
        for name, axis, period in zip(names, axes, cloud.region.periods, strict=True)
    ]
    marks: list[Mark] = [*region_area(cloud, axes)]
    if len(names) == 2:
        x, y = axes
        heights = means[1]
        marks += particle_dots(cloud, x, y, count=1500, size=2.4)
    elif all(peak.slight or _span(peak, names[0], axes[0]) < 0.03 for peak in cloud.peaks):
        x, y = axes[0], linear_axis("Weight of the mode", 0, 1.08)
        heights = np.array([peak.mode.weight for peak in cloud.peaks])
        marks = [
            Segments(np.array([mean, mean]), np.array([0, height]), peak.color, width=2)
            for peak, mean, height in zip(cloud.peaks, means[0], heights, strict=True)
        ]
    else:
        x, y = axes[0], _DENSITY
        heights = np.full(len(cloud.peaks), 1.05)
        marks += _densities(cloud, names[0], x)
    marks += peak_markers(cloud.peaks, np.column_stack([means[0], heights]), x, y)
    return Panel(x, y, tuple(marks))


def _span(peak: Peak, name: str, axis: Axis) -> float:
    """The fraction of the axis that a close-up of the mode would cover."""
    ends = peak.mode.mean[name] - axis.origin + np.array([-_REACH, _REACH]) * width(peak, name)
    return float(np.ptp(axis.fraction(ends)))


def _needs_zoom(cloud: Cloud, peak: Peak) -> bool:
    spans = (_span(peak, name, cloud.prior_axis(name)) for name in cloud.names[:2])
    return bool(peak.letter) and not peak.slight and min(spans) < 1 / 4


def _zoom_axis(peak: Peak, name: str) -> Axis:
    mean, std = peak.mode.mean[name], width(peak, name)
    if abs(mean) < 40 * std:
        return linear_axis(symbol(name), mean - _REACH * std, mean + _REACH * std, ticks=5)
    return offset_axis(symbol(name), as_printed(mean, peak.mode.std[name]), _REACH * std)


def _caption(peak: Peak, name: str) -> str:
    return f"{symbol(name)} = {measured(peak.mode.mean[name], peak.mode.std[name])}"


def _zoom(cloud: Cloud, index: int) -> Panel:
    peak, own = cloud.peaks[index], cloud.of_peak(index)
    axes = [_zoom_axis(peak, name) for name in cloud.names[:2]]
    marks: list[Mark] = [*region_area(cloud, axes)]
    if len(axes) == 2:
        few = len(cloud.peaks) <= 4
        marks += particle_dots(
            own, axes[0], axes[1], count=600 if few else 250, size=2.4 if few else 2
        )
    else:
        marks += _densities(own, cloud.names[0], axes[0])
    captions = tuple(
        _caption(peak, name) for name in cloud.names[: 3 if len(cloud.names) == 3 else 2]
    )
    title = f"Mode {peak.letter} · {percent(peak.mode.weight)}"
    return Panel(axes[0], [*axes, _DENSITY][1], tuple(marks), title, peak.color, captions)


def _densities(cloud: Cloud, name: str, axis: Axis) -> list[Mark]:
    at = coordinates(cloud.values[name], axis, cloud.periods[name])
    curves = [
        (*density(at[mine], cloud.weights[mine], axis), peak.color)
        for index, peak in enumerate(cloud.peaks)
        if peak.letter and (mine := cloud.owners == index).any()
    ]
    return list(filled_curves(curves))


def _marginal(cloud: Cloud, name: str) -> Panel:
    peaks: Sequence[Peak] = [peak for peak in cloud.peaks if peak.letter and not peak.slight]
    peaks = peaks or cloud.peaks[:1]
    heaviest = max(peaks, key=lambda peak: peak.mode.weight)
    center, widest = heaviest.mode.mean[name], max(width(peak, name) for peak in peaks)
    spread = max(abs(peak.mode.mean[name] - center) for peak in peaks)
    y = Axis("", 0, _DENSITY.high)
    axis = cloud.prior_axis(name)
    captions = (_caption(heaviest, name),) if spread < widest else ()
    if captions and _span(heaviest, name, axis) < 1 / 2:
        axis = _zoom_axis(heaviest, name)
    elif max(_span(peak, name, axis) for peak in peaks) < 1 / 20:
        # Far apart, the modes would be bare spikes, so each is drawn about its own mean.
        axis, curves = offset_axis(symbol(name), 0, _REACH * widest), []
        for peak in peaks:
            own = cloud.of_peak(cloud.peaks.index(peak))
            offsets = own.offsets(name, peak.mode.mean[name])
            curves.append((*density(offsets, own.weights, axis), peak.color))
        return Panel(axis, y, tuple(filled_curves(curves)), captions=("about each mode's mean",))
    return Panel(axis, y, tuple(_densities(cloud, name, axis)), captions=captions)
