"""Where the modes lie: over the whole prior, and closer in where they crowd together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfilter.plots.axis import Axis, linear_axis
from sfilter.plots.chart import Mark, Panel, Segments
from sfilter.plots.cloud import Cloud, coordinates, span
from sfilter.plots.layers import DENSITY, densities, particle_dots, region_area
from sfilter.plots.markers import Spot, markers, spots_of
from sfilter.plots.peaks import width
from sfilter_api.values import Floats

_MAX_CLUSTERS = 4
_TOUCHING = 0.015


def overview_panel(cloud: Cloud) -> Panel:
    """The one or two most telling parameters over the whole prior."""
    return _map(cloud, spots_of(cloud.peaks, cloud.plane), cloud.plane_axes)


def cluster_panels(cloud: Cloud) -> list[Panel]:
    """A closer map around each answer that the overview shows on one spot with other modes."""
    axes, spots = cloud.plane_axes, spots_of(cloud.peaks, cloud.plane)
    means = _means(cloud, spots, axes)
    places = np.column_stack([axis.fraction(at) for axis, at in zip(axes, means, strict=True)])
    left = np.ones(len(places), dtype=bool)
    panels: list[Panel] = []
    for index, peak in enumerate(cloud.peaks):
        if peak.slight or not left[index] or len(panels) == _MAX_CLUSTERS:
            continue
        near = left & (np.abs(places - places[index]).max(axis=1) < _TOUCHING)
        left &= ~near
        cluster = [spots[i] for i in np.flatnonzero(near) if not spots[i].peak.slight]
        if any(_are_apart(cluster, name) for name in cloud.plane):
            parts = [spot.part for spot in cluster]
            closer = [cloud.axis_around(parts, name) for name in cloud.plane]
            panel = _map(cloud.within(closer), cluster, closer)
            panels.append(replace(panel, title=f"Around {peak.letter}" if peak.letter else ""))
    return panels


def _are_apart(spots: Sequence[Spot], name: str) -> bool:
    means = [spot.part.mean[name] for spot in spots]
    return max(means) - min(means) > min(width(spot.part, name) for spot in spots)


def _means(cloud: Cloud, spots: Sequence[Spot], axes: Sequence[Axis]) -> list[Floats]:
    return [
        coordinates(np.array([spot.part.mean[name] for spot in spots]), axis, cloud.periods[name])
        for name, axis in zip(cloud.names, axes, strict=False)
    ]


def _map(cloud: Cloud, spots: Sequence[Spot], axes: Sequence[Axis]) -> Panel:
    means = _means(cloud, spots, axes)
    spans = [
        [span(spot.part, name, axis) for name, axis in zip(cloud.names, axes, strict=False)]
        for spot in spots
        if not spot.peak.slight
    ]
    marks: list[Mark] = [*region_area(cloud, axes)]
    if len(axes) == 2:
        (x, y), heights = axes, means[1]
        # Fewer dots for compact modes, which they would otherwise bury with their region.
        count = int(np.clip(2000 * sum(across * up for across, up in spans), 200, 1500))
        marks += particle_dots(cloud, x, y, count)
    elif np.max(spans, initial=0) < 0.03:
        heights = np.array([spot.peak.images[0].weight for spot in spots])
        x, y = axes[0], linear_axis("Weight of the mode", 0, 1.15 * heights.max())
        marks = [
            Segments(np.array([mean, mean]), np.array([0, height]), spot.peak.color, width=2)
            for spot, mean, height in zip(spots, means[0], heights, strict=True)
        ]
    else:
        x, y, heights = axes[0], DENSITY, np.full(len(spots), 1.05)
        marks += densities(cloud.by_answer(every_image=True), cloud.names[0], x)
    marks += markers(spots, np.column_stack([means[0], heights]), x, y)
    return Panel(x, y, tuple(marks))
