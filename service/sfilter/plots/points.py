"""What the charts of the data share: axes, points with error bars, junk and residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.plots.axis import Axis, bulk, linear_axis, log_axis, with_strays
from sfilter.plots.chart import Area, Color, Dots, Key, Label, Line, Mark, Panel, Segments
from sfilter.plots.names import axis_label
from sfilter.plots.notation import number, shorten, symbol, with_unit
from sfilter.plots.tally import Tally
from sfilter_api.values import Floats

MAX_POINTS = 2000
RESIDUAL = "Residual (σ)"
BAND = Key("±2σ", "faint", "area")
PAIR = Key("measured", "blue", "dot"), Key("fit", "orange", "dot")
_JUNK: Color = "purple"
_MAX_CROSSES = 500
# A log axis begins at most two decades before anything happens.
_FLAT = np.log(100)


class Titles(NamedTuple):
    """Of the chart, of two axes, and of the panels of one component."""

    chart: str
    measured: str
    fitted: str
    panel: str = ""


def titles(tally: Tally) -> Titles:
    name = tally.fit.law.components[tally.component]
    return {
        "binomial": Titles("Counts and fit", "Fraction of zeros", "Fitted P(0)"),
        "photons": Titles("Counts and fit", "Photons a shot", "Fitted photons a shot"),
        "analog": Titles("Values and fit", "Value", "Fitted value"),
        "iq": Titles("IQ points and fit", name.upper(), f"Fitted {name.upper()}"),
        "counts": Titles("Counts and fit", "Fraction", "Fitted probability", name),
    }[tally.fit.law.name]


def setting_axis(tally: Tally, column: int) -> Axis:
    fit, values = tally.fit, tally.columns[column]
    label = axis_label(fit.names[column], fit.spec)
    if labels := fit.labels(column):
        ticks = tuple((x, shorten(labels[round(x)], 12)) for x in np.unique(values).tolist())
        return Axis(label, values.min() - 0.5, values.max() + 0.5, ticks)
    if values.min() >= 0 and len(logs := np.log(values[values > 0])):
        first, last = bulk(logs, least_gap=np.log(100))
        first = max(first, min(_log_of_first_change(tally, column) - _FLAT, last))
        kept = np.exp(logs[(first <= logs) & (logs <= last)])
        early, middle, high = np.quantile(kept, [0.03, 0.5, 1])
        low = max(kept.min(), high * 1e-30)
        # Either most settings or a good few would be crushed against zero on a linear axis.
        if (high > 8 * middle and high > 30 * low) or high > 300 * early:
            margin = (high / low) ** 0.02
            return with_strays(log_axis(label, low / margin, high * margin, ticks=8), values)
    low, high = bulk(values)
    margin = 0.012 * (high - low)
    return with_strays(linear_axis(label, low - margin, high + margin, ticks=8), values)


def _log_of_first_change(tally: Tally, column: int) -> float:
    """Of the least positive setting at which the fit has left the value that it starts with."""
    values, fitted = tally.columns[column], np.atleast_2d(tally.fitted)
    change = np.abs(fitted.T - fitted[:, values.argmin()]).max(axis=1)
    changed = values[(change > 0.02 * change.max()) & (values > 0)]
    return float(np.log(changed.min())) if len(changed) else -np.inf


def signal_axis(label: str, tally: Tally, *values: Floats) -> Axis:
    """An axis that holds these signals. A probability that swings far gets all of 0 to 1."""
    every = np.concatenate(values, axis=None)
    low, high = float(every.min()), float(every.max())
    if tally.is_probability and not 0 < high - low < 0.5:
        low, high = 0.0, 1.0
    return linear_axis(label, low - 0.04 * (high - low), high + 0.04 * (high - low))


def measured_axis(points: Tally, *values: Floats) -> Axis:
    """Neither junk, nor a wild value, nor an error bar far longer than the rest may stretch it."""
    points = points.genuine
    reach = points.intervals() - points.measured[:, None]
    usual = 2 * np.median(np.abs(reach))
    tame = points.measured.clip(*bulk(np.r_[points.measured, points.fitted], 0.05, 10 * usual))
    ends = tame[:, None] + np.clip(reach, -usual, usual)
    return signal_axis(titles(points).measured, points, ends, points.fitted, *values)


def dots(x: Floats, y: Floats, axis: Axis, color: Color, size: float) -> list[Dots]:
    """`y` are values along the `axis`. One that lies beyond it is a triangle at the edge."""
    off = np.abs(axis.fraction(y - axis.origin) - 0.5) > 0.5
    strays = Dots(x[off], axis.inside(y[off]), color, 6, shape="triangle")
    return [Dots(x[~off], y[~off] - axis.origin, color, size), *[strays] * int(off.any())]


def with_bars(at: Floats, points: Tally, y: Axis, color: Color) -> list[Mark]:
    bars = Segments(np.repeat(at, 2), points.intervals().ravel() - y.origin, color, width=0.9)
    return [bars, *dots(at, points.measured, y, color, 4.2 if len(at) <= 100 else 3.2)]


def crosses(x: Floats, y: Floats, on_map: bool = False) -> list[Mark]:
    """The mark of junk rows, if there are any."""
    few = slice(None, None, len(x) // _MAX_CROSSES + 1)
    return [Dots(x[few], y[few], _JUNK, 7, shape="cross", outlined=on_map)] if len(x) else []


def breaks(x: Axis, y: Axis) -> list[Mark]:
    """Dashes where the axis skips to the settings that lie far from the rest."""
    at = x.at(x.fraction([each for each in x.strays if np.isfinite(each)]) * 0.92 + 0.04)
    return [Line(np.full(2, a), np.array([y.low, y.high]), "muted", 0.6, dashed=True) for a in at]


def stray_keys(panels: Sequence[Panel]) -> list[Key]:
    """For the crosses and the triangles in these panels."""
    marks = (mark for x in panels for mark in (*x.marks, *(x.strip.marks if x.strip else ())))
    shapes = {mark.shape for mark in marks if isinstance(mark, Dots)}
    junk = Key(
        "junk" if any(panel.scale for panel in panels) else "junk (off scale, if at the edge)",
        _JUNK,
        "cross",
    )
    return [key for key in (junk, Key("off scale", "muted", "triangle")) if key.shape in shapes]


def residual_strip(x: Axis, series: Sequence[tuple[Floats, Tally, Color]]) -> Panel:
    """Each of the `series` has its coordinates along x, its points and its colour."""
    sizes = np.concatenate([np.abs(points.residuals()) for _, points, _ in series])
    reach, ends = max(4, 1.2 * bulk(np.r_[0, sizes], 0.1, 8)[1]), np.array([x.low, x.high])
    y = linear_axis(RESIDUAL, -reach, reach, ticks=5)
    marks: list[Mark] = [Area(ends[[0, 1, 1, 0]][None], np.array([[-2.0, -2, 2, 2]]), "faint")]
    marks.append(Line(ends, np.zeros(2), "muted", width=0.7))
    for at, points, color in series:
        marks += dots(at, points.residuals(), y, color, 3.2)
    return Panel(x, y, tuple(marks))


def plane_panel(series: Sequence[tuple[Tally, Floats | None, Color]]) -> Panel:
    """IQ points, with their curve (2, n) or else each with its own fit. A circle stays round."""
    every = Tally.joined([points for points, *_ in series])
    curves = np.hstack([x.fitted if curve is None else curve for x, curve, _ in series])
    own = [measured_axis(every.of_component(k), tame_curve(curves, every)[k]) for k in (0, 1)]
    reach = max(axis.high - axis.low for axis in own) / 2
    middles = [axis.origin + (axis.low + axis.high) / 2 for axis in own]
    x, y = (linear_axis(n, at - reach, at + reach) for n, at in zip("IQ", middles, strict=True))
    marks: list[Mark] = []
    for points, curve, color in series:
        i, q = points.genuine.measured
        marks.append(Dots(i - x.origin, q - y.origin, color, 3.2, 0.7))
        if curve is None:
            marks.append(
                Dots(points.fitted[0] - x.origin, points.fitted[1] - y.origin, "orange", 2)
            )
        else:
            marks.append(Line(curve[0] - x.origin, curve[1] - y.origin, color, 1.1, 0.75))
    marks += crosses(x.inside(every.junk.measured[0]), y.inside(every.junk.measured[1]))
    for state, (i, q) in enumerate(
        np.reshape(every.fit.noise.levels, (2, -1)).T - [x.origin, y.origin]
    ):
        if x.low < i < x.high and y.low < q < y.high:
            marks.append(Label(i, q, str(state), shift=(9, 9), bold=True))
    return Panel(x, y, tuple(marks), square=True)


def tame_curve(curve: Floats, points: Tally) -> Floats:
    """As far as an axis follows it: a pole between the points must not flatten them."""
    low, high = points.fitted.min(axis=1, keepdims=True), points.fitted.max(axis=1, keepdims=True)
    spread = high - low + np.median(np.abs(points.measured - points.fitted), axis=1, keepdims=True)
    return np.clip(curve, low - spread, high + spread)


def level_names(parts: Sequence[Tally], swept: Sequence[int]) -> list[str]:
    """Such as `θ = 0.8`, for each part. Settings that all of them share go unsaid."""
    fit, columns = parts[0].fit, []
    for column, values in enumerate(np.array([part.columns[:, 0] for part in parts]).T):
        if (count := len(set(values))) > 1 and column not in swept:
            name, labels = fit.names[column], fit.labels(column)
            digits = next(n for n in range(4, 18) if len({number(x, n) for x in values}) == count)
            texts = (labels[round(x)] if labels else number(x, digits) for x in values)
            columns.append(
                [f"{symbol(name)} = {with_unit(x, name, fit.spec.units)}" for x in texts]
            )
    return [", ".join(column[row] for column in columns) for row in range(len(parts))]


def thinning_note(points: Tally, most: int = MAX_POINTS) -> str:
    count = len(points.genuine)
    return f" {most:,} of {count:,} settings, evenly spread." if count > most else ""
