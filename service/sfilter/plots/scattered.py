"""Where no curve or map can join the settings, compare each point with its own fitted signal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfilter.plots.axis import Axis
from sfilter.plots.chart import Chart, Color, Dots, Key, Line, Mark, Panel, Segments
from sfilter.plots.points import (
    BAND,
    MAX_POINTS,
    PAIR,
    breaks,
    crosses,
    dots,
    measured_axis,
    plane_panel,
    residual_strip,
    setting_axis,
    signal_axis,
    thinning_note,
    titles,
    with_bars,
)
from sfilter.plots.tally import Tally
from sfilter_api.values import Floats

_POOLS = 24
_SIDES: tuple[Color, ...] = ("vermilion", "muted", "blue")


def scattered_chart(tally: Tally, columns: list[int], components: Sequence[int]) -> Chart:
    """For each component, a panel against each of these settings, and one against its fit."""
    panels: list[Panel] = []
    keys: list[Key] = []
    for each in map(tally.of_component, components):
        for column in columns:
            panel, own = _against(each, column)
            panels.append(panel)
            keys += own
        panels.append(_calibration(each.genuine))
    across = 2 if len(panels) in (2, 4) else 3
    if tally.fit.law.name == "iq":
        plane = plane_panel([(tally.thinned(MAX_POINTS), None, "blue")])
        half, across = len(panels) // 2, 3
        panels = [
            panel for pair in zip(panels[:half], panels[half:], strict=True) for panel in pair
        ]
        panels.insert(2, plane)
    note = "Residuals are pooled."
    if len(columns) > 1:
        note = f"{len(columns)} settings vary, and each panel shows all rows against one. {note}"
    if 0 in columns:
        note += " Against t, a negative one means less contrast than the fit expects."
    legend = (*dict.fromkeys(keys), Key("pooled", "ink", "dot"), BAND)
    height = 150 if len(panels) <= 3 else 110
    return Chart("", note + thinning_note(tally), legend, tuple(panels), across, height=height)


def _against(tally: Tally, column: int) -> tuple[Panel, list[Key]]:
    points, junk, x = tally.genuine.thinned(MAX_POINTS), tally.junk, setting_axis(tally, column)
    draw = _outcomes if points.is_coarse else _pairs
    y, marks, keys = draw(points, x.place(points.columns[column]))
    heights = y.inside(junk.fitted if points.is_coarse else junk.measured)
    marks += breaks(x, y) + crosses(x.place(junk.columns[column]), heights)
    strip = _pooled_strip(tally.genuine, column, x)
    return Panel(x, y, tuple(marks), titles(tally).panel, strip=strip), keys


def _pairs(points: Tally, at: Floats) -> tuple[Axis, list[Mark], list[Key]]:
    y = measured_axis(points)
    gaps = np.column_stack([points.fitted, points.measured]).ravel() - y.origin
    marks: list[Mark] = [Segments(np.repeat(at, 2), gaps, "muted", width=0.7, opacity=0.6)]
    marks += dots(at, points.fitted, y, "orange", 3.2)
    # The first mark is the bars, too many of which would bury the fit.
    marks += with_bars(at, points, y, "blue")[len(at) > _POOLS :]
    return y, marks, [*PAIR]


def _outcomes(points: Tally, at: Floats) -> tuple[Axis, list[Mark], list[Key]]:
    """A few counts give no value worth plotting, so they colour the fitted one."""
    texts, lead = ("below the fit", "on it", "above the fit"), points.measured - points.fitted
    if points.fit.law.name == "binomial":
        word = "read" if points.shots.max() == 1 else "mostly"
        texts, lead = (f"{word} 1", "half each", f"{word} 0"), (points.measured - 0.5).round(12)
    y = signal_axis(titles(points).fitted, points, points.fitted)
    size = 3.6 if len(at) <= 600 else 2.6
    marks: list[Mark] = []
    keys = []
    for side in (2, 0, 1):
        if (own := np.sign(lead) == side - 1).any():
            marks.append(Dots(at[own], points.fitted[own] - y.origin, _SIDES[side], size, 0.75))
            keys.append(Key(texts[side], _SIDES[side], "dot"))
    return y, marks, keys


def _pooled_strip(points: Tally, column: int, x: Axis) -> Panel:
    if column == 0:
        # Unsigned, the excesses at crests and troughs would cancel, and hide a decay.
        middle = 0.5 if points.fit.law.name == "binomial" else points.fitted.mean()
        signed = np.where(
            points.fitted < middle, 2 * points.fitted - points.measured, points.measured
        )
        points = replace(points, measured=signed)
    pooled = points.pooled(np.floor(x.fraction(x.place(points.columns[column])) * _POOLS))
    return residual_strip(x, [(x.place(pooled.columns[column]), pooled, "ink")])


def _calibration(points: Tally) -> Panel:
    count = int(np.clip(np.sqrt(points.shots.sum()) / 2.5, 4, _POOLS))
    is_binomial = points.fit.law.name == "binomial"
    ends = np.array([0.0, 1] if is_binomial else np.quantile(points.fitted, [0, 1]))
    edges = np.linspace(ends[0], ends[1], count + 1)[1:-1]
    pooled = points.pooled(np.searchsorted(edges, points.fitted, "right"))
    x, y = signal_axis(titles(points).fitted, points, ends), measured_axis(pooled, ends)
    at, diagonal = pooled.fitted - x.origin, Line(ends - x.origin, ends - y.origin, "muted", 1.1)
    marks, strip = with_bars(at, pooled, y, "ink"), residual_strip(x, [(at, pooled, "ink")])
    return Panel(x, y, (diagonal, *marks), titles(points).panel, strip=strip)
