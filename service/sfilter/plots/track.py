"""Each drifting parameter against the clock, with its band and the jumps."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sfilter.plots.axis import Axis, linear_axis
from sfilter.plots.chart import Area, Chart, Dots, Key, Line, Mark, Panel, Segments
from sfilter.plots.clock import clock_axis
from sfilter.plots.names import axis_label
from sfilter.plots.notation import counted, symbol
from sfilter.spec import Spec
from sfilter_api.values import Floats, TrackPoint

# Half of the 95% band, in standard deviations.
BAND = 1.96
# A point with so many times the median width is still searching, and does not set the axis.
_BROAD = 4
_CLOSE_UP_POINTS = 200
_FEW_POINTS = 60


class _Series(NamedTuple):
    """Arrays (m,). `jumps` lie just before their point."""

    clocks: Floats
    means: Floats
    stds: Floats
    jumps: Floats

    def since(self, start: int) -> "_Series":
        return _Series(*(each[start:] for each in self))


def track_charts(
    track: Sequence[TrackPoint], periods: Mapping[str, float], spec: Spec
) -> list[Chart]:
    """One for each of these parameters that has a track. A period of 0 means no wrapping."""
    charts = []
    for name, period in periods.items():
        if points := [
            (p.clock, p.mean[name], p.std[name], p.jumps) for p in track if name in p.mean
        ]:
            series = _Series(*np.array(points, float).T)
            charts.append(_chart(symbol(name), axis_label(name, spec), series, period))
    return charts


def present_since(track: Sequence[TrackPoint], periods: Mapping[str, float]) -> float:
    """The clock from which there was no jump, and every value agreed with the present one."""
    now = since = track[-1]
    for point in reversed(track):
        for name in now.mean.keys() & point.mean.keys():
            moved = point.mean[name] - now.mean[name]
            moved = math.remainder(moved, periods[name]) if periods.get(name) else moved
            if abs(moved) > BAND * math.sqrt(2) * now.std[name]:
                return since.clock
        since = point
        if point.jumps:
            break
    return since.clock


def _chart(name: str, label: str, series: _Series, period: float) -> Chart:
    whole = _panel(label, series, period)
    panels, note = [whole], "As it was known at each clock, from the rows up to then."
    last_jump = _first_after_jump(series)
    start = max(last_jump, len(series.clocks) - _CLOSE_UP_POINTS)
    if 0 < start < len(series.clocks) - 1:
        title = "Since the last jump" if start == last_jump else "Lately"
        close = _panel(label, series.since(start), period, title)
        if _share(close.y, whole.y) < 1 / 3 or _share(close.x, whole.x) < 1 / 5:
            panels.append(close)
    legend = [Key("mean", "blue", "line"), Key("95% band", "sky", "area")]
    if jumps := int(series.jumps.sum()):
        legend.append(Key(counted(jumps, "jump"), "vermilion", "line"))
    if not _is_settled(series).all():
        note += " Where it was in doubt, the band may run off the axis."
    if period:
        note += " The phase is unwrapped."
    return Chart(f"Track of {name}", note, tuple(legend), tuple(panels))


def _panel(label: str, series: _Series, period: float, title: str = "") -> Panel:
    runs, means = _runs(series), series.means.copy()
    for run in runs if period else ():
        means[run] = np.unwrap(means[run][::-1], period=period)[::-1]
    low, high, settled = means - BAND * series.stds, means + BAND * series.stds, _is_settled(series)
    bottom, top = min(low[settled].min(), means[-1]), max(high[settled].max(), means[-1])
    margin = 0.08 * (top - bottom)
    x = clock_axis(series.clocks[0], series.clocks[-1])
    y = linear_axis(label, bottom - margin, top + margin)
    at, means, low, high = (
        series.clocks - x.origin,
        means - y.origin,
        low - y.origin,
        high - y.origin,
    )

    marks: list[Mark] = []
    for run in runs:
        if len(run) == 1:
            marks.append(Segments(at[run].repeat(2), np.append(low[run], high[run]), "sky", 3, 0.6))
            continue
        outline = np.append(at[run], at[run][::-1]), np.append(low[run], high[run][::-1])
        marks += [
            Area(outline[0][None], outline[1][None], "sky", 0.45),
            Line(at[run], means[run], "blue", 1.1),
        ]
    if len(jumps := at[series.jumps > 0]):
        marks.append(Segments(jumps.repeat(2), np.tile([y.low, y.high], len(jumps)), "vermilion"))
    alone = [run[0] for run in runs if len(run) == 1]
    dotted = np.arange(len(at)) if len(at) <= _FEW_POINTS else np.array([*alone, -1])
    marks.append(Dots(at[dotted], means[dotted], "blue", 3.5))
    return Panel(x, y, tuple(marks), title)


def _runs(series: _Series) -> list[NDArray[np.intp]]:
    """The points that a line may join: nothing is known across a jump or a long pause."""
    gaps = np.diff(series.clocks)
    pause = max(10 * np.median(gaps), gaps.sum() / 50) if len(gaps) else 0
    breaks = np.flatnonzero((gaps > pause) | (series.jumps[1:] > 0)) + 1
    return np.split(np.arange(len(series.clocks)), breaks)


def _first_after_jump(series: _Series) -> int:
    """The point at which the mean followed the last jump, which takes a few rows; or 0."""
    if not (jump := int(max(np.flatnonzero(series.jumps), default=0))):
        return 0
    return jump + int(np.abs(np.diff(series.means[jump - 1 :][:_CLOSE_UP_POINTS])).argmax())


def _is_settled(series: _Series) -> NDArray[np.bool_]:
    return series.stds <= _BROAD * np.median(series.stds)


def _share(part: Axis, whole: Axis) -> float:
    return (part.high - part.low) / (whole.high - whole.low)
