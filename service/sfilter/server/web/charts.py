"""Charts as JSON, with every position a whole number of steps across its panel.

The browser then needs no scales, and no digits are lost on a mode 1e-14 wide.
"""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sfilter.plots.axis import Axis
from sfilter.plots.chart import Cells, Chart, Mark, Panel

STEPS = 10_000


def chart_document(chart: Chart) -> dict[str, Any]:
    return _fields(chart) | {
        "legend": [asdict(key) for key in chart.legend],
        "panels": [_panel(panel) for panel in chart.panels],
    }


def _panel(panel: Panel) -> dict[str, Any]:
    return _fields(panel) | {
        "x": _axis(panel.x),
        "y": _axis(panel.y),
        "marks": [_mark(mark, panel) for mark in panel.marks],
        "strip": panel.strip and _panel(panel.strip),
        "scale": panel.scale and _panel(panel.scale),
    }


def _axis(axis: Axis) -> dict[str, Any]:
    ticks = [(_steps(axis, at), text, at in axis.strays) for at, text in axis.ticks]
    return {"label": axis.label, "ticks": ticks}


def _mark(mark: Mark, panel: Panel) -> dict[str, Any]:
    kind = type(mark).__name__.lower()
    placed = {"kind": kind, "x": _steps(panel.x, mark.x), "y": _steps(panel.y, mark.y)}
    shades = {"shades": mark.shades.tolist()} if isinstance(mark, Cells) else {}
    return _fields(mark) | placed | shades


def _fields(value: Chart | Panel | Mark) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _steps(axis: Axis, coordinates: ArrayLike) -> Any:
    fractions = np.clip(axis.fraction(coordinates), -1000, 1000)
    return np.rint(fractions * STEPS).astype(np.int64).tolist()
