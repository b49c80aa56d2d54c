"""What to draw, as plain data that both matplotlib and the live page render.

Coordinates are those of the panel's axes. Sizes are in points.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sfilter.plots.axis import Axis
from sfilter_api.values import Floats

Color = Literal[
    "blue", "vermilion", "green", "orange", "purple", "sky", "ink", "muted", "faint", "paper"
]
Shape = Literal["circle", "triangle", "square", "cross"]

# The Okabe-Ito colours, less the yellow, which vanishes on white.
_SERIES: tuple[Color, ...] = ("blue", "vermilion", "green", "orange", "purple", "sky")


def series_color(index: int) -> Color:
    return _SERIES[index % len(_SERIES)]


def model_color(index: int) -> Color:
    """From the other end, so that a model is not taken for one of the first modes."""
    return series_color(-1 - index)


@dataclass(frozen=True, slots=True)
class Line:
    x: Floats
    y: Floats
    color: Color
    width: float = 1.5
    opacity: float = 1.0
    dashed: bool = False


@dataclass(frozen=True, slots=True)
class Segments:
    """Separate strokes: points 0 to 1, 2 to 3 and so on."""

    x: Floats
    y: Floats
    color: Color
    width: float = 1.0
    opacity: float = 1.0


@dataclass(frozen=True, slots=True)
class Dots:
    """Markers of `size`, but no wider than the fraction `room` of the panel."""

    x: Floats
    y: Floats
    color: Color
    size: float
    opacity: float = 1.0
    shape: Shape = "circle"
    outlined: bool = False
    room: float = 1.0


@dataclass(frozen=True, slots=True)
class Area:
    """Polygons, as rows of `x` and `y`. The outline is that of their union."""

    x: Floats
    y: Floats
    color: Color
    opacity: float = 1.0
    outlined: bool = False


@dataclass(frozen=True, slots=True)
class Label:
    """Text, moved right and up from its point by `shift`, in the fraction `room` of the panel."""

    x: float
    y: float
    text: str
    color: Color = "ink"
    align: Literal["left", "center", "right"] = "center"
    shift: tuple[float, float] = (0, 0)
    bold: bool = False
    room: float = 1.0


@dataclass(frozen=True, slots=True)
class Cells:
    """A map with the edges `x` and `y`. `shades` (y, x) index the palette, and −1 is blank."""

    x: Floats
    y: Floats
    shades: NDArray[np.intp]
    palette: tuple[str, ...]


Mark = Line | Segments | Dots | Area | Label | Cells


@dataclass(frozen=True, slots=True)
class Panel:
    """One pair of axes. The `strip` below shares its x axis; a `scale` explains its colours.

    A `square` one is as wide as it is high, and may take the room that others have for a strip.
    """

    x: Axis
    y: Axis
    marks: tuple[Mark, ...]
    title: str = ""
    accent: Color | None = None
    captions: tuple[str, ...] = ()
    strip: "Panel | None" = None
    scale: "Panel | None" = None
    square: bool = False


@dataclass(frozen=True, slots=True)
class Key:
    """An entry of a legend."""

    text: str
    color: Color
    shape: Shape | Literal["dot", "line", "dashes", "area"]


@dataclass(frozen=True, slots=True)
class Chart:
    """One view: a grid of panels, the first of which covers `span` columns and rows.

    `height` is that of one panel's plotting area. Charts that are not `wide` may share a row.
    With nothing to draw there are no panels, and the note says why.
    """

    title: str
    note: str = ""
    legend: tuple[Key, ...] = ()
    panels: tuple[Panel, ...] = ()
    columns: int = 1
    span: int = 1
    height: float = 150
    wide: bool = True
