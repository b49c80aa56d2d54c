"""What the charts of the data share: axes, points with error bars, junk and residuals."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfilter.plots.axis import Axis, linear_axis, log_axis
from sfilter.plots.chart import Area, Color, Dots, Key, Line, Mark, Panel, Segments
from sfilter.plots.notation import number
from sfilter.plots.tally import MAX_POINTS, Tally
from sfilter_api.values import Floats

RESIDUAL = "Residual (σ)"
BAND = Key("±2σ", "faint", "area")
_JUNK: Color = "purple"
_MAX_CROSSES = 500


class Titles(NamedTuple):
    title: str
    measured: str
    fitted: str


TITLES = {
    "binomial": Titles("Counts and fit", "Fraction of zeros", "Fitted P(0)"),
    "photons": Titles("Counts and fit", "Photons a shot", "Fitted photons a shot"),
    "analog": Titles("Values and fit", "Value", "Fitted value"),
}


def setting_axis(label: str, values: Floats) -> Axis:
    positive = values[values > 0]
    if values.min() >= 0 and positive.size:
        early, middle, high = np.quantile(positive, [0.03, 0.5, 1])
        low = max(positive.min(), high * 1e-30)
        # Either most settings or a good few would be crushed against zero on a linear axis.
        if (high > 8 * middle and high > 30 * low) or high > 300 * early:
            margin = (high / low) ** 0.02
            axis = log_axis(label, low / margin, high * margin, ticks=8)
            if values.min() > 0:
                return axis
            zero = low / margin**4
            return replace(axis, low=zero / margin, ticks=((zero, "0"), *axis.ticks), zero=zero)
    margin = 0.012 * np.ptp(values)
    return linear_axis(label, values.min() - margin, values.max() + margin, ticks=8)


def signal_axis(label: str, tally: Tally, *values: Floats) -> Axis:
    """An axis that holds these signals. A probability that swings far gets all of 0 to 1."""
    every = np.concatenate(values, axis=None)
    low, high = float(every.min()), float(every.max())
    if tally.is_probability and not 0 < high - low < 0.5:
        low, high = 0.0, 1.0
    return linear_axis(label, low - 0.04 * (high - low), high + 0.04 * (high - low))


def measured_axis(points: Tally, *values: Floats) -> Axis:
    """Neither junk nor an error bar far longer than the rest may stretch it."""
    points = points.genuine
    reach = points.intervals() - points.measured[:, None]
    usual = 2 * np.median(np.abs(reach))
    ends = points.measured[:, None] + np.clip(reach, -usual, usual)
    return signal_axis(TITLES[points.law.name].measured, points, ends, points.fitted, *values)


def along(axis: Axis, values: Floats) -> Floats:
    """The coordinates of settings."""
    return np.maximum(values - axis.origin, max(axis.low, axis.zero))


def with_bars(at: Floats, points: Tally, y: Axis, color: Color) -> list[Mark]:
    bars = Segments(np.repeat(at, 2), points.intervals().ravel() - y.origin, color, width=0.9)
    return [bars, Dots(at, points.measured - y.origin, color, 4.2 if len(at) <= 100 else 3.2)]


def on_axis(axis: Axis, values: Floats, inset: float = 0.03) -> Floats:
    """Coordinates, with those that lie beyond the axis just inside its ends."""
    low, high = axis.at(np.array([inset, 1 - inset]))
    return np.clip(values - axis.origin, float(low), float(high))


def crosses(x: Floats, y: Floats, on_map: bool = False) -> list[Dots]:
    """The mark of junk rows, if there are any."""
    stride = math.ceil(len(x) / _MAX_CROSSES)
    if not stride:
        return []
    return [Dots(x[::stride], y[::stride], _JUNK, 7, shape="cross", outlined=on_map)]


def junk_keys(tally: Tally, y: Axis | None = None) -> list[Key]:
    """It owns up to crosses that were moved in from beyond `y`."""
    at = y.fraction(tally.junk.measured - y.origin) if y else np.empty(0)
    text = "junk (off scale, if at the edge)" if np.any((at < 0) | (at > 1)) else "junk"
    return [Key(text, _JUNK, "cross")] if tally.is_junk.any() else []


def residual_strip(x: Axis, residuals: Sequence[Dots]) -> Panel:
    reach = max(4, 1.2 * max(np.abs(dots.y).max(initial=0) for dots in residuals))
    ends = np.array([x.low, x.high])
    band = Area(ends[[0, 1, 1, 0]][None], np.array([[-2.0, -2, 2, 2]]), "faint")
    y = linear_axis(RESIDUAL, -reach, reach, ticks=5)
    return Panel(x, y, (band, Line(ends, np.zeros(2), "muted", width=0.7), *residuals))


def level_names(labels: Sequence[str], levels: Floats) -> list[str]:
    """Such as `θ = 0.8`, for each row of settings. Settings that all rows share go unsaid."""
    columns = []
    for label, values in zip(labels, levels.T, strict=True):
        if (count := len(set(values))) > 1:
            digits = next(n for n in range(4, 18) if len({number(x, n) for x in values}) == count)
            columns.append([f"{label} = {number(value, digits)}" for value in values])
    return [", ".join(column[row] for column in columns) for row in range(len(levels))]


def thinning_note(points: Tally) -> str:
    if (count := len(points.genuine)) <= MAX_POINTS:
        return ""
    return f" {MAX_POINTS:,} of {count:,} settings, evenly spread."
