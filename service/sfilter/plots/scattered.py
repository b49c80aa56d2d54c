"""Where no curve or map can join the settings, compare each point with its own fitted signal."""

from dataclasses import replace

import numpy as np

from sfilter.plots.axis import Axis
from sfilter.plots.chart import Chart, Dots, Key, Line, Panel, Segments
from sfilter.plots.fit import Fit
from sfilter.plots.points import (
    BAND,
    TITLES,
    along,
    crosses,
    junk_keys,
    measured_axis,
    on_axis,
    residual_strip,
    setting_axis,
    signal_axis,
    thinning_note,
    with_bars,
)
from sfilter.plots.tally import Tally

_POOLS = 24


def scattered_chart(tally: Tally, fit: Fit, columns: list[int]) -> Chart:
    """A panel against the setting in each of `columns`, and one against the fitted signal."""
    junk, is_coarse = tally.junk, tally.genuine.is_coarse
    panels: list[Panel] = []
    for column in columns:
        x = setting_axis(fit.labels[column], tally.settings[:, column])
        panel, keys = (_outcomes if is_coarse else _pairs)(tally, column, x)
        heights = on_axis(panel.y, junk.fitted if is_coarse else junk.measured)
        marks = (*panel.marks, *crosses(along(x, junk.settings[:, column]), heights))
        panels.append(replace(panel, marks=marks, strip=_pooled_strip(tally.genuine, column, x)))
    panels.append(_calibration(tally.genuine))
    keys += junk_keys(tally, None if is_coarse else panels[0].y)
    legend = (*keys, Key("pooled", "ink", "dot"), BAND)
    note = "Residuals are pooled."
    if len(columns) > 1:
        note = f"{len(columns)} settings vary, and each panel shows all rows against one. {note}"
    if 0 in columns:
        note += " Against t, a negative one means less contrast than the fit expects."
    return Chart(
        TITLES[tally.law.name].title,
        note + thinning_note(tally),
        legend,
        tuple(panels),
        columns=2 if len(panels) in (2, 4) else 3,
        height=150 if len(panels) <= 3 else 110,
    )


def _pairs(tally: Tally, column: int, x: Axis) -> tuple[Panel, list[Key]]:
    points = tally.genuine.thinned()
    at, y = along(x, points.settings[:, column]), measured_axis(points)
    fitted, measured = points.fitted - y.origin, points.measured - y.origin
    gaps = np.column_stack([fitted, measured]).ravel()
    marks = (
        Segments(np.repeat(at, 2), gaps, "muted", width=0.7, opacity=0.6),
        Dots(at, fitted, "orange", 3.2),
        Dots(at, measured, "blue", 3.2, opacity=0.85),
    )
    return Panel(x, y, marks), [Key("measured", "blue", "dot"), Key("fit", "orange", "dot")]


def _outcomes(tally: Tally, column: int, x: Axis) -> tuple[Panel, list[Key]]:
    """A few counts give no value worth plotting, so they colour the fitted one."""
    points = tally.genuine.thinned()
    at = along(x, points.settings[:, column])
    if points.is_probability:
        word = "read" if points.shots.max() == 1 else "mostly"
        texts, lead = (f"{word} 0", f"{word} 1", "half each"), (points.measured - 0.5).round(12)
    else:
        texts, lead = ("above the fit", "below the fit", "on it"), points.measured - points.fitted
    sides = {
        1: Key(texts[0], "blue", "dot"),
        -1: Key(texts[1], "vermilion", "dot"),
        0: Key(texts[2], "muted", "dot"),
    }
    lead = np.sign(lead)
    keys = {side: key for side, key in sides.items() if side in lead}
    y = signal_axis(TITLES[points.law.name].fitted, points, points.fitted)
    size = 3.6 if len(at) <= 600 else 2.6
    marks = tuple(
        Dots(at[lead == side], points.fitted[lead == side] - y.origin, key.color, size, 0.75)
        for side, key in keys.items()
    )
    return Panel(x, y, marks), list(keys.values())


def _pooled_strip(points: Tally, column: int, x: Axis) -> Panel:
    if column == 0:
        # Unsigned, the excesses at crests and troughs would cancel, and hide a decay.
        middle = 0.5 if points.is_probability else points.fitted.mean()
        mirrored = 2 * points.fitted - points.measured
        points = replace(
            points, measured=np.where(points.fitted < middle, mirrored, points.measured)
        )
    pools = np.floor(x.fraction(along(x, points.settings[:, column])) * _POOLS)
    pooled = points.pooled(pools)
    at = along(x, pooled.settings[:, column])
    return residual_strip(x, [Dots(at, pooled.residuals(), "ink", 3.6)])


def _calibration(points: Tally) -> Panel:
    count = int(np.clip(np.sqrt(points.shots.sum()) / 2.5, 4, _POOLS))
    ends = np.array([0.0, 1] if points.is_probability else np.quantile(points.fitted, [0, 1]))
    edges = np.linspace(ends[0], ends[1], count + 1)[1:-1]
    pooled = points.pooled(np.searchsorted(edges, points.fitted, "right"))
    x, y = signal_axis(TITLES[points.law.name].fitted, points, ends), measured_axis(pooled, ends)
    at = pooled.fitted - x.origin
    diagonal = Line(ends - x.origin, ends - y.origin, "muted", width=1.1)
    strip = residual_strip(x, [Dots(at, pooled.residuals(), "ink", 3.6)])
    return Panel(x, y, (diagonal, *with_bars(at, pooled, y, "ink")), strip=strip)
