"""One answer close up, and one parameter alone."""

from collections.abc import Sequence
from dataclasses import replace

from sfilter.plots.axis import Axis, linear_axis, offset_axis
from sfilter.plots.chart import Mark, Panel
from sfilter.plots.cloud import REACH, Cloud, coordinates, span
from sfilter.plots.layers import (
    DENSITY,
    densities,
    density,
    filled_curves,
    particle_dots,
    region_area,
)
from sfilter.plots.names import axis_label
from sfilter.plots.notation import as_printed, measured, percent, symbol, with_unit
from sfilter.plots.peaks import Peak, width


def needs_zoom(cloud: Cloud, peak: Peak) -> bool:
    plane = zip(cloud.plane, cloud.prior_axes, strict=False)
    narrow = any(span(peak.answer, name, axis) < 1 / 4 for name, axis in plane)
    return narrow and bool(peak.letter) and not peak.slight


def zoom_panel(cloud: Cloud, peak: Peak) -> Panel:
    axes = [_zoom_axis(cloud, peak, name, offsets_from=40) for name in cloud.plane]
    near = cloud.within(axes)
    marks: list[Mark] = [*region_area(cloud, axes)]
    if len(axes) == 2:
        marks += particle_dots(near, axes[0], axes[1], count=500 if len(cloud.peaks) <= 4 else 250)
    else:
        marks += densities(near.by_answer(every_image=True), cloud.names[0], axes[0])
    stated = cloud.names if len(cloud.names) <= 3 else cloud.plane
    captions = tuple(_caption(cloud, peak, name) for name in stated)
    title = f"Answer {peak.letter} · {percent(peak.answer.weight)}"
    return Panel(axes[0], [*axes, DENSITY][1], tuple(marks), title, peak.color, captions)


def marginal_panel(cloud: Cloud, parts: Sequence[Cloud], name: str) -> Panel:
    """`parts` are from `Cloud.by_answer`."""
    peaks = [peak for peak in cloud.peaks if peak.letter and not peak.slight] or [cloud.peaks[0]]
    heaviest = max(peaks, key=lambda peak: peak.answer.weight)
    widest = max(width(peak.answer, name) for peak in peaks)
    agree = all(abs(peak.answer.mean[name] - heaviest.answer.mean[name]) < widest for peak in peaks)
    x, y = cloud.axis_around([peak.answer for peak in peaks], name), replace(DENSITY, label="")
    if agree and x not in cloud.prior_axes:
        x = _zoom_axis(cloud, heaviest, name, offsets_from=1000)
    elif all(span(peak.answer, name, x) < 1 / 20 for peak in peaks):
        # Far apart, the answers would be bare spikes, so each is drawn about its own mean.
        x, curves = (
            offset_axis(axis_label(name, cloud.spec), 0, -REACH * widest, REACH * widest),
            [],
        )
        for peak in peaks:
            part = parts[cloud.peaks.index(peak)]
            offsets = part.offsets(name, peak.answer.mean[name])
            curves.append((*density(offsets, part.weights, x), peak.color))
        return Panel(x, y, tuple(filled_curves(curves)), captions=("about each answer's mean",))
    captions = (_caption(cloud, heaviest, name),) if agree else ()
    return Panel(x, y, tuple(densities(parts, name, x)), captions=captions)


def prior_panel(cloud: Cloud, name: str) -> Panel:
    x = cloud.prior_axes[cloud.names.index(name)]
    curve = density(coordinates(cloud.values[name], x, cloud.periods[name]), cloud.weights, x)
    return Panel(x, replace(DENSITY, label=""), tuple(filled_curves([(*curve, "muted")])))


def _zoom_axis(cloud: Cloud, peak: Peak, name: str, offsets_from: float) -> Axis:
    """In offsets once the mean is `offsets_from` times the width, and its ticks would be long."""
    mean, std = peak.answer.mean[name], width(peak.answer, name)
    below = above = REACH * std
    if not cloud.periods[name]:
        # Ending where the prior does, a density that is cut off there is not smoothed past it.
        prior = cloud.prior_axes[cloud.names.index(name)]
        below = min(below, max(mean - prior.origin - prior.low, std))
        above = min(above, max(prior.high - (mean - prior.origin), std))
    if abs(mean) < offsets_from * std:
        return linear_axis(axis_label(name, cloud.spec), mean - below, mean + above, ticks=5)
    origin = as_printed(mean, peak.answer.std[name])
    return offset_axis(
        axis_label(name, cloud.spec), origin, mean - origin - below, mean - origin + above
    )


def _caption(cloud: Cloud, peak: Peak, name: str) -> str:
    """The panel shows a whole mode, of which an answer that overlaps is only the sorted part."""
    value = with_unit(
        measured(peak.answer.mean[name], peak.answer.std[name]), name, cloud.spec.units
    )
    return f"{symbol(name)} = {value}{', sorted' * peak.overlaps(name)}"
