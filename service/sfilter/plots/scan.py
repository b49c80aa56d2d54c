"""Points on fitted curves: one setting swept, at a few levels of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfilter.plots.axis import Axis, linear_axis
from sfilter.plots.chart import Chart, Color, Dots, Key, Line, Mark, Panel, series_color
from sfilter.plots.features import merged, narrow_features
from sfilter.plots.fit import Fit
from sfilter.plots.points import (
    BAND,
    TITLES,
    along,
    crosses,
    junk_keys,
    level_names,
    measured_axis,
    on_axis,
    residual_strip,
    setting_axis,
    thinning_note,
    with_bars,
)
from sfilter.plots.tally import Tally, distinct
from sfilter_api.values import Floats

MAX_SWEEPS = 6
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
    junk: Tally
    at: Floats
    curve: Floats
    windows: Sequence[tuple[float, float]]
    color: Color

    def within(self, low: float, high: float) -> "_Sweep":
        points, junk = (
            each[(low <= each.settings[:, self.column]) & (each.settings[:, self.column] <= high)]
            for each in (self.points, self.junk)
        )
        near = slice(max(np.searchsorted(self.at, low) - 1, 0), np.searchsorted(self.at, high) + 1)
        return replace(self, points=points, junk=junk, at=self.at[near], curve=self.curve[near])


def scan_chart(tally: Tally, fit: Fit, column: int) -> Chart | None:
    """Against the setting in this `column`; None where curves would mislead."""
    points = tally.genuine
    if points.is_coarse and fit.labels[column] == "t" and tally.is_probability:
        return None  # Each shot's outcome and the contrast say more than pools would.
    # So many long error bars would bury the curve.
    bars = np.median(np.diff(points.intervals()))
    is_crowded = len(points) > _CROWD and bars > np.ptp(points.measured) / 4
    chart = _chart(tally, fit, column, pool=True) if points.is_coarse or is_crowded else None
    return chart or (None if points.is_coarse else _chart(tally, fit, column, pool=False))


def _chart(tally: Tally, fit: Fit, column: int, pool: bool) -> Chart | None:
    label = fit.labels[column]
    x = setting_axis(label, tally.settings[:, column])
    note = "Bars are one standard error."
    if pool:
        note += " Neighbouring settings are pooled."
    else:
        note += thinning_note(tally)
        tally = Tally.joined([tally.genuine.thinned(), tally.junk])
    held = tally.settings.copy()
    held[:, column] = 0
    levels, firsts = distinct(held)
    sweeps = [
        _sweep(tally[levels == level], fit, column, x, pool, series_color(level))
        for level in range(len(firsts))
    ]
    points = Tally.joined([sweep.points for sweep in sweeps])
    # A pole between the points must not flatten them.
    spread = np.ptp(np.r_[points.fitted, points.measured])
    bounds = points.fitted.min() - spread, points.fitted.max() + spread
    y = measured_axis(points, *(np.clip(sweep.curve, *bounds) for sweep in sweeps))
    tolerance = (_POOL_OFF_CURVE if pool else _OFF_CURVE) * (y.high - y.low)
    if not all(_is_resolved(sweep, tolerance) for sweep in sweeps):
        return None

    names = level_names(fit.labels, held[firsts])
    keys = [
        Key(name or "measured", each.color, "dot") for name, each in zip(names, sweeps, strict=True)
    ]
    is_apart = len(sweeps) > 2 or max(map(len, names)) > 32
    panels: list[Panel] = []
    for index, group in enumerate([[sweep] for sweep in sweeps] if is_apart else [sweeps]):
        views = [_panel(group, x, y)]
        for low, high in merged(window for sweep in group for window in sweep.windows):
            close = [sweep.within(low, high) for sweep in group]
            views.append(_panel(close, linear_axis(label, low, high), y))
        if is_apart:
            views = [replace(each, title=names[index], accent=group[0].color) for each in views]
        panels += views

    if any(sweep.windows for sweep in sweeps):
        note = f"The whole sweep, then close up. {note}"
    legend = (*([] if is_apart else keys), *junk_keys(tally, y), Key("fit", "muted", "line"), BAND)
    columns, height = min(len(panels), 2), 110 if len(panels) > 2 else 150
    return Chart(TITLES[tally.law.name].title, note, legend, tuple(panels), columns, height=height)


def _sweep(tally: Tally, fit: Fit, column: int, x: Axis, pool: bool, color: Color) -> _Sweep:
    def curve(values: Floats) -> Floats:
        settings = np.tile(tally.settings[0], (len(values), 1))
        settings[:, column] = values
        return fit.signal(settings)

    swept = tally.settings[:, column]
    in_scale = swept[swept > x.zero] if swept.max() > x.zero else swept
    first, last = x.fraction(along(x, np.array([in_scale.min(), swept.max()])))

    def spaced(count: int) -> Floats:
        even = x.at(np.linspace(first, last, count)) + x.origin
        return np.clip(even, swept.min(), None)

    at = spaced(_CURVE_POINTS)
    if swept.min() < x.zero:
        at = np.r_[swept.min(), at]
    heights, windows = curve(at), []
    if column and np.isfinite(heights).any():
        known = np.r_[at, swept], np.r_[heights, tally.fitted]
        windows = narrow_features(curve, *known, float(np.nanmedian(heights)))
    if windows:
        close = np.concatenate([np.linspace(*window, _CLOSE_UP_POINTS) for window in windows])
        # The measured settings carry the curve down a line's far wings.
        wings = tally.thinned(_CLOSE_UP_POINTS)
        at, order = np.unique(np.r_[at, close, wings.settings[:, column]], return_index=True)
        heights = np.r_[heights, curve(close), wings.fitted][order]

    points = tally.genuine
    if pool:
        count = int(np.clip(np.sqrt(tally.shots.sum()), 6, 24 if windows else 48))
        edges = np.concatenate(
            [spaced(count + 1)[1:-1], *(np.linspace(*w, count) for w in windows)]
        )
        points = tally.pooled(np.searchsorted(np.sort(edges), swept))
    has_value = np.isfinite(heights)
    return _Sweep(column, points, tally.junk, at[has_value], heights[has_value], windows, color)


def _is_resolved(sweep: _Sweep, tolerance: float) -> bool:
    """False if the signal oscillates faster than the curve, or the pools, could show."""
    if sweep.windows or not len(sweep.at):
        return bool(sweep.windows)
    drawn = np.interp(sweep.points.settings[:, sweep.column], sweep.at, sweep.curve)
    return bool(np.all(np.abs(drawn - sweep.points.fitted) <= tolerance))


def _panel(sweeps: Sequence[_Sweep], x: Axis, y: Axis) -> Panel:
    marks: list[Mark] = []
    residuals = []
    for sweep in sweeps:
        at, color = along(x, sweep.points.settings[:, sweep.column]), sweep.color
        across = np.maximum(sweep.at - x.origin, x.zero)
        line = Line(across, sweep.curve - y.origin, color, width=1.1, opacity=0.75)
        marks += [line, *with_bars(at, sweep.points, y, color)]
        residuals.append(Dots(at, sweep.points.residuals(), color, 3, opacity=0.85))
    strip, junk = residual_strip(x, residuals), Tally.joined([sweep.junk for sweep in sweeps])
    at = along(x, junk.settings[:, sweeps[0].column])
    marks += crosses(at, on_axis(y, junk.measured))
    heights = on_axis(strip.y, junk.residuals(), inset=0.08)
    strip = replace(strip, marks=(*strip.marks, *crosses(at, heights)))
    return Panel(x, y, tuple(marks), strip=strip)
