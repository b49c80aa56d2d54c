"""Points on fitted curves: one setting swept, at a few levels of the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfilter.plots.axis import Axis, linear_axis
from sfilter.plots.chart import Chart, Color, Key, Line, Panel, series_color
from sfilter.plots.features import merged, narrow_features
from sfilter.plots.names import axis_label
from sfilter.plots.points import (
    BAND,
    MAX_POINTS,
    breaks,
    crosses,
    level_names,
    measured_axis,
    plane_panel,
    residual_strip,
    setting_axis,
    tame_curve,
    thinning_note,
    titles,
    with_bars,
)
from sfilter.plots.tally import Tally
from sfilter_api.values import Floats

MAX_SWEEPS = 6
# Beyond so many, panels are small, and have no residuals or close-ups.
_MAX_LARGE_PANELS = 12
_CROWD = 150
_CURVE_POINTS = 702
_CLOSE_UP_POINTS = 200
# As shares of the signal's axis: how far a point's fit may lie off the curve, and a pool's.
_OFF_CURVE = 0.028
_POOL_OFF_CURVE = 0.15


@dataclass(frozen=True, slots=True)
class _Sweep:
    """One level. `at` and `windows` are values of the swept setting, which is the `column`."""

    column: int
    points: Tally
    at: Floats
    curve: Floats
    windows: Sequence[tuple[float, float]]
    color: Color

    def within(self, low: float, high: float) -> "_Sweep":
        swept = self.points.columns[self.column]
        points = self.points[(low <= swept) & (swept <= high)]
        near = slice(max(np.searchsorted(self.at, low) - 1, 0), np.searchsorted(self.at, high) + 1)
        return replace(self, points=points, at=self.at[near], curve=self.curve[:, near])


def scan_chart(tally: Tally, column: int) -> Chart | None:
    """Against the setting in this `column`; None where curves would mislead."""
    points, fit = tally.genuine, tally.fit
    if points.is_coarse and fit.names[column] == "t" and fit.law.name == "binomial":
        return None  # Each shot's outcome and the contrast say more than pools would.
    # So many long error bars would bury the curve.
    is_noisy = np.median(np.diff(points.intervals())) > np.ptp(points.measured, axis=1).max() / 4
    is_crowded = len(points) > _CROWD and (is_noisy or len(points.measured) > _MAX_LARGE_PANELS)
    chart = _chart(tally, column, pool=True) if points.is_coarse or is_crowded else None
    return chart or (None if points.is_coarse else _chart(tally, column, pool=False))


def _chart(tally: Tally, column: int, pool: bool) -> Chart | None:
    x, components = setting_axis(tally, column), range(len(tally.measured))
    note, most = "Bars are one standard error.", MAX_POINTS // math.ceil(len(components) / 8)
    if pool:
        note += " Neighbouring settings are pooled."
    else:
        note += thinning_note(tally, most)
        tally = Tally.joined([tally.genuine.thinned(most), tally.junk])
    levels = tally.levels([column])
    sweeps = [_sweep(each, column, x, pool, series_color(n)) for n, each in enumerate(levels)]
    points = Tally.joined([sweep.points for sweep in sweeps]).genuine
    curves = tame_curve(np.hstack([sweep.curve for sweep in sweeps]), points)
    ys = [measured_axis(points.of_component(k), curves[k]) for k in components]
    tolerances = [(_POOL_OFF_CURVE if pool else _OFF_CURVE) * (y.high - y.low) for y in ys]
    if not all(_is_resolved(sweep, tolerances) for sweep in sweeps):
        return None

    names, has_plane = level_names(levels, [column]), tally.fit.law.name == "iq"
    across = len(components) + has_plane
    is_apart = len(sweeps) > MAX_SWEEPS or (
        (len(sweeps) > 2 or max(map(len, names)) > 32) and len(components) <= 4
    )
    groups = [[sweep] for sweep in sweeps] if is_apart else [sweeps]
    is_small = len(groups) * len(components) > _MAX_LARGE_PANELS
    label = axis_label(tally.fit.names[column], tally.fit.spec)
    panels: list[Panel] = []
    for name, group in zip(names, groups, strict=False):
        views, windows = [(group, x)], [window for sweep in group for window in sweep.windows]
        for low, high in merged([] if is_small else windows):
            views.append(
                ([each.within(low, high) for each in group], linear_axis(label, low, high))
            )
        for shown, axis in views:
            row = [_panel(shown, k, axis, ys[k]) for k in components]
            if has_plane and any(len(each.points.genuine) for each in shown):
                row.append(plane_panel([(each.points, each.curve, each.color) for each in shown]))
            for panel in row:
                title = " · ".join(filter(None, (name * is_apart, panel.title)))
                accent, strip = (
                    group[0].color if is_apart else None,
                    None if is_small else panel.strip,
                )
                panels.append(replace(panel, title=title, accent=accent, strip=strip))

    if len(panels) > len(groups) * across:
        note = f"The whole sweep, then close up. {note}"
    keys = [Key(name or "measured", series_color(n), "dot") for n, name in enumerate(names)]
    legend = (*([] if is_apart else keys), Key("fit", "muted", "line"), *[BAND] * (not is_small))
    columns = across if 1 < across <= 4 else min(len(panels), 2 if len(panels) <= 8 else 3)
    height = 110 if len(panels) > max(columns, 3) else 170
    if is_small:
        columns, height = 6 if len(panels) > 24 or has_plane else 4, 64
    return Chart("", note, legend, tuple(panels), columns, height=height)


def _sweep(tally: Tally, column: int, x: Axis, pool: bool, color: Color) -> _Sweep:
    def curve(values: Floats) -> Floats:
        settings = np.tile(tally.columns[:, 0], (len(values), 1))
        settings[:, column] = values
        return tally.fit.signal(settings)

    swept = tally.columns[column]
    is_stray = np.isin(x.place(swept), x.strays)
    in_scale = swept if is_stray.all() else swept[~is_stray]
    first, last = x.fraction(x.place(np.array([in_scale.min(), in_scale.max()])))

    def spaced(count: int) -> Floats:
        even = x.at(np.linspace(first, last, count)) + x.origin
        return np.clip(even, in_scale.min(), in_scale.max())

    # A sweep may pass round a circle in the plane within a few of its points.
    count = _CURVE_POINTS * (3 if tally.fit.law.name == "iq" else 1)
    count = _CLOSE_UP_POINTS if len(tally.measured) > _MAX_LARGE_PANELS else count
    at = np.unique(np.r_[swept[is_stray], spaced(count)])
    heights, windows = curve(at), []
    if column and np.isfinite(heights).any():
        baseline = np.nanmedian(heights, axis=1, keepdims=True)
        known = np.r_[at, swept], np.hstack([heights, tally.fitted]) - baseline
        windows = narrow_features(lambda probes: curve(probes) - baseline, *known, np.ptp(in_scale))
    if windows:
        close = np.concatenate([np.linspace(*window, _CURVE_POINTS) for window in windows])
        # The measured settings carry the curve down a line's far wings.
        wings = tally.thinned(_CLOSE_UP_POINTS)
        at, order = np.unique(np.r_[at, close, wings.columns[column]], return_index=True)
        heights = np.hstack([heights, curve(close), wings.fitted])[:, order]

    if pool and len(tally.genuine):
        count = int(np.clip(np.sqrt(tally.shots.sum()), 6, 24 if windows else 48))
        edges = np.r_[spaced(count + 1)[1:-1], *(np.linspace(*each, count) for each in windows)]
        pools = np.searchsorted(np.sort(edges), swept) + is_stray / 2
        tally = Tally.joined([tally.pooled(pools), tally.junk])
    has_value = np.isfinite(heights).all(axis=0)
    return _Sweep(column, tally, at[has_value], heights[:, has_value], windows, color)


def _is_resolved(sweep: _Sweep, tolerances: Sequence[float]) -> bool:
    """False if the signal oscillates faster than the curve, or the pools, could show."""
    if sweep.windows or not len(sweep.at):
        return bool(sweep.windows)
    points = sweep.points.genuine
    drawn = [np.interp(points.columns[sweep.column], sweep.at, each) for each in sweep.curve]
    return bool(np.all(tolerances >= np.abs(drawn - points.fitted).T))


def _panel(sweeps: Sequence[_Sweep], component: int, x: Axis, y: Axis) -> Panel:
    marks = breaks(x, y)
    series, column = [], sweeps[0].column
    for sweep in sweeps:
        points, color = sweep.points.genuine.of_component(component), sweep.color
        at = x.place(points.columns[column])
        line = Line(x.place(sweep.at), sweep.curve[component] - y.origin, color, 1.1, 0.75)
        marks += [line, *with_bars(at, points, y, color)]
        series.append((at, points, color))
    junk = Tally.joined([sweep.points.junk for sweep in sweeps]).of_component(component)
    strip, at = residual_strip(x, series), x.place(junk.columns[column])
    marks += crosses(at, y.inside(junk.measured))
    strip = replace(
        strip, marks=(*strip.marks, *crosses(at, strip.y.inside(junk.residuals(), 0.08)))
    )
    return Panel(x, y, tuple(marks), titles(junk).panel, strip=strip)
