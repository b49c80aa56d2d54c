"""Draw panels on matplotlib axes. Nothing here touches pyplot or matplotlib's settings."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.ticker import NullLocator

from sfilter.plots.chart import Area, Cells, Color, Dots, Label, Line, Mark, Panel, Segments, Shape
from sfilter.plots.cloud import Cloud
from sfilter.plots.maps import overview_panel
from sfilter.plots.peaks import name_peaks
from sfilter.plots.source import PlotSource
from sfilter.plots.tree import tree_chart
from sfilter.spec import Spec
from sfilter_api.values import TreeNode

COLORS: dict[Color, str] = {
    "blue": "#0072B2",
    "vermilion": "#D55E00",
    "green": "#009E73",
    "orange": "#E69F00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "ink": "#1C2430",
    "muted": "#66707E",
    "faint": "#EBEEF2",
    "paper": "#FFFFFF",
}
MARKERS: dict[Shape, str] = {"circle": "o", "triangle": "^", "square": "s", "cross": "X"}
CAPTION_HEIGHT = 11.5
TITLE_HEIGHT = 13.5
_FONT_SIZE = 9.5


def draw_posterior(axes: Axes, source: PlotSource) -> None:
    """The leading model over its whole prior: particles, modes and the credible region.

    Data coordinates are the parameters' own values, less any offset that an axis label names.
    """
    estimate = source.estimate()
    model = max(estimate.models, key=lambda name: estimate.models[name])
    cloud = Cloud.read(source, Spec.parse(source.spec), model, name_peaks(estimate))
    draw_panel(axes, overview_panel(cloud))


def draw_tree(axes: Axes, tree: TreeNode) -> None:
    """Circles are decisions, triangles mixtures and squares filters; dark edges are heavy."""
    draw_panel(axes, tree_chart(tree).panels[0])


def plain(text: str, size: float, color: Color = "ink", bold: bool = False) -> dict[str, Any]:
    """Arguments for text that is never read as mathematics, whatever signs it holds."""
    return {
        "text": "".join(letter if letter.isprintable() else " " for letter in text),
        "fontsize": size,
        "color": COLORS[color],
        "fontweight": "bold" if bold else "normal",
        "parse_math": False,
        "usetex": False,
    }


def draw_panel(axes: Axes, panel: Panel) -> None:
    """Draw all of a panel but its strip and its scale."""
    axes.set_facecolor("none")
    axes.grid(visible=False)
    axes.set(xscale="log" if panel.x.log else "linear", yscale="log" if panel.y.log else "linear")
    for side, axis, spine in ((axes.xaxis, panel.x, "bottom"), (axes.yaxis, panel.y, "left")):
        places, texts = [at for at, _ in axis.ticks], [text for _, text in axis.ticks]
        side.set_ticks(places, texts, parse_math=False, usetex=False)
        side.set_minor_locator(NullLocator())
        side.label.update(plain(axis.label, _FONT_SIZE))
        side.labelpad = 3
        axes.spines[spine].set(visible=bool(axis.label), color=COLORS["muted"], linewidth=0.8)
    framed = bool(panel.x.ticks and panel.y.ticks)
    axes.spines[["top", "right"]].set(visible=framed, color="#C9CFD8", linewidth=0.8)
    axes.tick_params(colors=COLORS["muted"], labelsize=_FONT_SIZE - 1, length=3, pad=2)
    axes.set(xlim=(panel.x.low, panel.x.high), ylim=(panel.y.low, panel.y.high))

    for layer, mark in enumerate(panel.marks):
        # Below the spines, except for markers and letters, which may overhang them.
        on_top = isinstance(mark, Label) or (isinstance(mark, Dots) and mark.outlined)
        _draw_mark(axes, mark, zorder=(3 if on_top else 1) + layer / len(panel.marks))

    rise = 4.0
    for caption in reversed(panel.captions):
        _write_above(axes, 0, rise, plain(caption, _FONT_SIZE - 1))
        rise += CAPTION_HEIGHT
    if panel.accent:
        _write_above(axes, 0, rise + 1, plain("●", _FONT_SIZE, panel.accent))
    if panel.title:
        indent = 1.2 * _FONT_SIZE if panel.accent else 0
        _write_above(axes, indent, rise + 1, plain(panel.title, _FONT_SIZE, bold=True))


def _write_above(axes: Axes, right: float, up: float, text: dict[str, Any]) -> None:
    place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    axes.annotate(xy=(0, 1), xytext=(right, up + 1), **place, **text)


def _draw_mark(axes: Axes, mark: Mark, zorder: float) -> None:
    if isinstance(mark, Cells):
        shades, colors = np.ma.masked_less(mark.shades, 0), ListedColormap(list(mark.palette))
        # As vectors, a large map would be slow to open, and show seams between its cells.
        mesh = axes.pcolormesh(mark.x, mark.y, shades, cmap=colors, zorder=zorder, rasterized=True)
        mesh.set_clim(-0.5, colors.N - 0.5)
        return
    color = COLORS[mark.color]
    match mark:
        case Line():
            axes.plot(
                mark.x,
                mark.y,
                color=color,
                linewidth=mark.width,
                alpha=mark.opacity,
                linestyle="--" if mark.dashed else "-",
                zorder=zorder,
            )
        case Segments():
            strokes = list(np.column_stack([mark.x, mark.y]).reshape(-1, 2, 2))
            lines = LineCollection(strokes, colors=color, linewidths=mark.width)
            lines.set(alpha=mark.opacity, zorder=zorder)
            axes.add_collection(lines, autolim=False)
        case Dots():
            size = min(mark.size, mark.room * axes.bbox.width * 72 / axes.figure.dpi)
            axes.plot(
                mark.x,
                mark.y,
                linestyle="none",
                marker=MARKERS[mark.shape],
                markersize=size,
                markerfacecolor=color,
                markeredgecolor=COLORS["ink"],
                markeredgewidth=min(0.9, size / 9) if mark.outlined else 0,
                alpha=mark.opacity,
                clip_on=not mark.outlined,
                zorder=zorder,
            )
        case Area():
            # Fills over all the outlines leave the outline of the union.
            polygons = list(np.stack([mark.x, mark.y], axis=-1))
            if mark.outlined:
                edges = PolyCollection(polygons, facecolors="none", edgecolors=COLORS["muted"])
                edges.set(linewidth=1.8, zorder=zorder)
                axes.add_collection(edges, autolim=False)
            fills = PolyCollection(polygons, facecolors=color, edgecolors="none")
            fills.set(alpha=mark.opacity, zorder=zorder)
            axes.add_collection(fills, autolim=False)
        case Label():
            axes.annotate(
                xy=(mark.x, mark.y),
                xytext=mark.shift,
                textcoords="offset points",
                ha=mark.align,
                va="center",
                annotation_clip=False,
                zorder=zorder,
                **plain(mark.text, _FONT_SIZE - (not mark.bold), mark.color, mark.bold),
            )
