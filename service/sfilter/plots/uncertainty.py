"""How the width of a mode has shrunk."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfilter.plots.axis import Axis, linear_axis, log_axis
from sfilter.plots.chart import Chart, Dots, Key, Line, Mark, Panel, series_color
from sfilter.plots.names import axis_label, is_incidental, most_telling_first
from sfilter.plots.notation import symbol
from sfilter.spec import Spec
from sfilter_api.values import TracePoint

_MAX_LINES = 6
_RIM = 2.0
# About a line's width, as a share of the panel's height.
_TOUCHING = 0.008


def uncertainty_chart(trace: Sequence[TracePoint], spec: Spec) -> Chart:
    title = "Uncertainty"
    names = most_telling_first(list(trace[-1].std), spec) if trace else ()
    # The leading model may change, and a parameter that two share has another width in each.
    kinds = {each: most_telling_first(each, spec) for each in {(*x.std,) for x in trace}}
    own = [point for point in trace if kinds[*point.std,] == names]
    series = {}
    for name in names[:_MAX_LINES]:
        points = [(point.observations, point.std[name]) for point in own if point.std[name]]
        if points:
            series[name] = np.array(points, dtype=float).T
    if not series or not trace[-1].observations:
        return Chart(title, "Nothing has been measured yet.", wide=False)

    # Hertz and seconds on one axis would flatten every curve.
    starts = [std[0] for _, std in series.values()]
    relative = len(own) > 1 and max(starts) > 10 * min(starts)
    x = linear_axis("Experiments", 0, max(trace[-1].observations * 1.02, 5))
    units = {name: std[0] if relative else 1.0 for name, (_, std) in series.items()}
    curves = {name: (count, std / units[name]) for name, (count, std) in series.items()}
    goals = {name: goal / units[name] for name in series if (goal := spec.stop.precision.get(name))}
    levels = np.concatenate([*(std for _, std in curves.values()), list(goals.values())])
    margin = max(2, (levels.max() / levels.min()) ** 0.04)
    label = "Std. dev. ÷ its first value" if relative else "Standard deviation"
    low, high = levels.min() / margin, levels.max() * margin
    y = log_axis(label, min(low, high / 10.5), high)

    marks: list[Mark] = []
    legend: list[Key] = []
    lines: list[Line] = []
    for index, (name, (count, std)) in enumerate(curves.items()):
        color = series_color(index)
        line = Line(count, std, color, 0.7 if is_incidental(name, spec) else 1.5)
        # Later curves lie beneath, so a wider one shows on both sides of those that cover it.
        if covering := [above.width for above in lines if _coincide(line, above, y)]:
            line = replace(line, width=max(covering) + _RIM)
        lines.append(line)
        marks += [line, Dots(count[-1:], std[-1:], color, max(4.5, line.width + 3))]
        legend.append(Key(symbol(name) if relative else axis_label(name, spec), color, "line"))
        if goal := goals.get(name):
            is_shared = list(goals.values()).count(goal) > 1
            ends, level = np.array([x.low, x.high]), np.full(2, goal)
            marks.append(Line(ends, level, "muted" if is_shared else color, 1, dashed=True))
    if goals:
        legend.append(Key("goal", "muted", "dashes"))

    note = "The typical width of a filter in the tree."
    if len(names) > _MAX_LINES:
        note += f" {_MAX_LINES} of {len(names)} parameters."
    panel = Panel(x, y, tuple(reversed(marks)))
    return Chart(title, note, tuple(legend), panels=(panel,), wide=False)


def _coincide(one: Line, other: Line, y: Axis) -> bool:
    """Whether they run together for over half of the way."""
    along = np.linspace(one.x[0], one.x[-1], 50)
    heights = [np.interp(along, line.x, y.fraction(line.y)) for line in (one, other)]
    return bool(np.median(np.abs(heights[0] - heights[1])) < _TOUCHING)
