"""Where the modes lie: over the whole prior, and closer in where they crowd together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfilter.plots.axis import Axis, linear_axis
from sfilter.plots.chart import Mark, Panel, Segments
from sfilter.plots.cloud import Cloud, coordinates, span, width
from sfilter.plots.layers import DENSITY, densities, particle_dots, peak_markers, region_area
from sfilter.plots.peaks import Peak
from sfilter_api.values import Floats

_MAX_CROWDS = 4
_TOUCHING = 0.015


def overview_panel(cloud: Cloud) -> Panel:
    """The one or two most telling parameters over the whole prior."""
    return _map(cloud, cloud.peaks, cloud.prior_axes[:2])


def crowd_panels(cloud: Cloud) -> list[Panel]:
    """A closer map of each group of modes that the overview shows as one spot."""
    axes = cloud.prior_axes[:2]
    means = _means(cloud, cloud.peaks, axes)
    places = np.column_stack([axis.fraction(at) for axis, at in zip(axes, means, strict=True)])
    left = np.ones(len(places), dtype=bool)
    panels: list[Panel] = []
    for index, peak in enumerate(cloud.peaks):
        if peak.slight or not left[index] or len(panels) == _MAX_CROWDS:
            continue
        near = left & (np.abs(places - places[index]).max(axis=1) < _TOUCHING)
        left &= ~near
        crowd = [cloud.peaks[i] for i in np.flatnonzero(near) if not cloud.peaks[i].slight]
        if any(_are_apart(crowd, name) for name in cloud.names[:2]):
            closer = [cloud.axis_around(crowd, name) for name in cloud.names[:2]]
            panel = _map(cloud.within(closer), crowd, closer)
            panels.append(replace(panel, title=f"Around {peak.letter}" if peak.letter else ""))
    return panels


def _are_apart(peaks: Sequence[Peak], name: str) -> bool:
    means = [peak.mode.mean[name] for peak in peaks]
    return max(means) - min(means) > min(width(peak, name) for peak in peaks)


def _means(cloud: Cloud, peaks: Sequence[Peak], axes: Sequence[Axis]) -> list[Floats]:
    return [
        coordinates(np.array([peak.mode.mean[name] for peak in peaks]), axis, cloud.periods[name])
        for name, axis in zip(cloud.names, axes, strict=False)
    ]


def _map(cloud: Cloud, peaks: Sequence[Peak], axes: Sequence[Axis]) -> Panel:
    means = _means(cloud, peaks, axes)
    spans = [
        [span(peak, name, axis) for name, axis in zip(cloud.names, axes, strict=False)]
        for peak in peaks
        if not peak.slight
    ]
    marks: list[Mark] = [*region_area(cloud, axes)]
    if len(axes) == 2:
        (x, y), heights = axes, means[1]
        # Fewer dots for compact modes, which they would otherwise bury with their region.
        count = int(np.clip(2000 * sum(across * up for across, up in spans), 200, 1500))
        marks += particle_dots(cloud, x, y, count)
    elif np.max(spans, initial=0) < 0.03:
        heights = np.array([peak.mode.weight for peak in peaks])
        x, y = axes[0], linear_axis("Weight of the mode", 0, 1.15 * heights.max())
        marks = [
            Segments(np.array([mean, mean]), np.array([0, height]), peak.color, width=2)
            for peak, mean, height in zip(peaks, means[0], heights, strict=True)
        ]
    else:
        x, y, heights = axes[0], DENSITY, np.full(len(peaks), 1.05)
        marks += densities(cloud, cloud.names[0], x)
    marks += peak_markers(peaks, np.column_stack([means[0], heights]), x, y)
    return Panel(x, y, tuple(marks))
