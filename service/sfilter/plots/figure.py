"""Lay a report out on one sheet and save it. Lengths are in points, from the top left."""

import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text

from sfilter.plots.axis import ticks_with_room
from sfilter.plots.chart import Chart, Color, Key, Panel
from sfilter.plots.clock import clock_text
from sfilter.plots.draw import CAPTION_HEIGHT, COLORS, MARKERS, TITLE_HEIGHT, draw_panel, plain
from sfilter.plots.names import caveats, headline
from sfilter.plots.notation import counted, shorten, symbol
from sfilter.plots.peaks import symmetry_notes
from sfilter.plots.report import Report
from sfilter_api.display import departure_notes, verdict
from sfilter_api.errors import InvalidInputError

WIDTH = 900.0
_MARGIN = 22.0
_GAP = 24.0
_PANEL_GAP = 12.0
_HEADING = 40.0
_LEFT_LABELS = 44.0
_BOTTOM_LABELS = 40.0
_STRIP = 56.0
_STRIP_GAP = 7.0
_SCALE = 8.0
_NOTE_LINE = 12.0
_DIGIT = 5.2
_NOTE_LETTER = 4.9
_BOLD_LETTER = 6.0
_LINE = 14.0
_DOTS_PER_INCH = 150


def save_report(report: Report, path: Path, title: str = "") -> None:
    save_figure(lambda: report_figure(report, title), path)


def save_figure(draw: Callable[[], Figure], path: Path) -> None:
    """Nothing is written until the whole picture has been drawn."""
    image = _image(draw, path.suffix[1:].lower())
    try:
        path.write_bytes(image)
    except OSError as error:
        raise InvalidInputError("plot", f"cannot write {str(path)!r}: {error.strerror}") from None


def report_image(report: Report, kind: str, title: str = "") -> bytes:
    """`kind` is png, svg or pdf."""
    return _image(lambda: report_figure(report, title), kind)


def _image(draw: Callable[[], Figure], kind: str) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A letter that the font lacks shows as a box, which says as much as the warning.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw().savefig(image, format=kind, dpi=_DOTS_PER_INCH, facecolor="white")
    return image.getvalue()


def report_figure(report: Report, title: str = "") -> Figure:
    lines = [
        plain(line, size, color, bold)
        for text, size, color, bold in _header(report, title)
        for index, paragraph in enumerate(text.splitlines())
        for line in textwrap.wrap(
            " " * 8 * bool(index) + paragraph,
            int(1500 / size / (1 + bold / 6)),
            subsequent_indent="    ",
        )
    ]
    baselines = list(itertools.accumulate(1.45 * line["fontsize"] for line in lines))
    rows = list(_rows(report.charts))
    heights = [max(_chart_height(chart, _shared_width(row)) for chart in row) for row in rows]
    top = baselines[-1] + _MARGIN
    sheet = _Sheet(top + sum(heights))
    for line, baseline in zip(lines, baselines, strict=True):
        sheet.write(_MARGIN, baseline + 10, line)
    for row, height in zip(rows, heights, strict=True):
        width = _shared_width(row)
        for column, chart in enumerate(row):
            sheet.chart(chart, _MARGIN + column * (width + _GAP), top, width)
        top += height
    return sheet.figure


def _header(report: Report, title: str) -> Iterator[tuple[str, float, Color, bool]]:
    """Paragraphs, each with its size, its colour and whether it is bold."""
    estimate, spec = report.estimate, report.spec
    models = shorten(" or ".join(shorten(model, 20) for model in estimate.models), 60)
    names = dict.fromkeys(filter(None, (spec.subject, title or spec.label)))
    yield shorten(" · ".join(names) or models, 200), 13, "ink", True
    values = ",  ".join(f"{symbol(name)} = {text}" for name, text in headline(estimate, spec))
    yield values, 19, "ink" if estimate.trusted else "muted", estimate.trusted
    yield verdict(estimate), 11, "green" if estimate.trusted else "vermilion", True
    yield from (
        (note, 10, "ink", False) for note in [caveats(estimate), *departure_notes(estimate)]
    )
    yield from ((f"⚠ {each.message}", 10, "vermilion", False) for each in estimate.warnings)
    facts = [models, counted(estimate.observations, "observation"), counted(estimate.shots, "shot")]
    if junk := len(estimate.junk_rows):
        facts.append(counted(junk, "recent " * bool(report.track) + "junk row"))
    if report.track:
        facts.append(f"values at {clock_text(report.track[-1].clock)}")
    for note in (*symmetry_notes(report.peaks), "  ·  ".join(facts)):
        yield note, 10, "muted", False


def _rows(charts: Sequence[Chart]) -> Iterator[list[Chart]]:
    for wide, group in itertools.groupby(charts, key=lambda chart: chart.wide):
        run = list(group)
        size = 1 if wide else 2
        yield from (run[start : start + size] for start in range(0, len(run), size))


def _shared_width(row: Sequence[Chart]) -> float:
    return (WIDTH - 2 * _MARGIN - _GAP * (len(row) - 1)) / len(row)


def _note_lines(chart: Chart, width: float) -> list[str]:
    return textwrap.wrap(chart.note, int(width / _NOTE_LETTER)) or [""]


def _legend_columns(chart: Chart, width: float) -> int:
    """0 if the legend fits beside the title; else it goes under the note, in so many columns."""
    sizes = [30 + _DIGIT * len(key.text) for key in chart.legend]
    return 0 if sum(sizes) + 8 * len(chart.title) < width else max(int(width / max(sizes)), 1)


def _heading_height(chart: Chart, width: float, with_legend: bool = True) -> float:
    columns = with_legend and chart.legend and _legend_columns(chart, width)
    legend = _LINE * math.ceil(len(chart.legend) / columns) if columns else 0
    return _HEADING + _NOTE_LINE * (len(_note_lines(chart, width)) - 1) + legend


def _headroom(panels: Sequence[Panel]) -> float:
    needs = (TITLE_HEIGHT * bool(p.title) + CAPTION_HEIGHT * len(p.captions) for p in panels)
    return 6 + max(needs, default=0)


def _strip_height(chart: Chart) -> float:
    return _STRIP + _STRIP_GAP if any(panel.strip for panel in chart.panels) else 0


def _cell_height(chart: Chart) -> float:
    scale = _SCALE + _BOTTOM_LABELS if any(panel.scale for panel in chart.panels) else 0
    return _headroom(chart.panels) + chart.height + _strip_height(chart) + _BOTTOM_LABELS + scale


def _cells(chart: Chart) -> list[tuple[int, int]]:
    """The row and column of each panel."""
    every = (divmod(index, chart.columns) for index in itertools.count())
    free = (cell for cell in every if cell == (0, 0) or max(cell) >= chart.span)
    return list(itertools.islice(free, len(chart.panels)))


def _chart_height(chart: Chart, width: float) -> float:
    rows = max((row + 1 for row, _ in _cells(chart)), default=0)
    return _heading_height(chart, width) + rows * _cell_height(chart) + 10


class _Sheet:
    def __init__(self, height: float) -> None:
        self.figure = Figure(figsize=(WIDTH / 72, height / 72))
        self.figure.set_layout_engine("none")
        self._height = height

    def write(self, left: float, baseline: float, text: dict[str, Any]) -> None:
        """Text is cut short where it would run off the sheet."""
        line = Text(left / WIDTH, 1 - baseline / self._height, **text)
        self.figure.add_artist(line)
        room = (WIDTH - _MARGIN - left) * self.figure.dpi / 72
        while (excess := line.get_window_extent().width / room) > 1:
            line.set_text(shorten(line.get_text(), int(len(line.get_text()) / excess)))

    def chart(self, chart: Chart, left: float, top: float, width: float) -> None:
        ends = [left / WIDTH, (left + width) / WIDTH]
        rule = Line2D(ends, [1 - top / self._height] * 2, color="#D9DEE5", linewidth=0.7)
        self.figure.add_artist(rule)
        self.write(left, top + 18, plain(chart.title, 12, bold=True))
        for index, line in enumerate(_note_lines(chart, width)):
            self.write(left, top + 32 + _NOTE_LINE * index, plain(line, 9, "muted"))
        if chart.legend:
            columns = _legend_columns(chart, width)
            down = _heading_height(chart, width, with_legend=False) - 6 if columns else 6
            self._legend(chart.legend, left + width, top + down, columns)

        top += _heading_height(chart, width)
        pitch_across, pitch_down = (width + _PANEL_GAP) / chart.columns, _cell_height(chart)
        for panel, (row, column) in zip(chart.panels, _cells(chart), strict=True):
            span = chart.span if panel is chart.panels[0] else 1
            headroom = _headroom(chart.panels)
            height = chart.height + (span - 1) * pitch_down + panel.square * _strip_height(chart)
            corner = left + column * pitch_across, top + row * pitch_down + headroom
            self._panel(panel, *corner, span * pitch_across - _PANEL_GAP, height)

    def _panel(self, panel: Panel, left: float, top: float, width: float, height: float) -> None:
        indent = 18.0 if panel.y.label or panel.x.label else 6.0
        if ticks := [*panel.y.ticks, *(panel.strip.y.ticks if panel.strip else ())]:
            indent = _LEFT_LABELS + _DIGIT * max(0, *(len(text) - 4 for _, text in ticks))
        left, width = left + indent, width - indent - 6
        if not panel.x.label:
            height += _BOTTOM_LABELS - 8
        if panel.square:
            width = height = min(width, height)
        room = _DIGIT * (1.5 + max((len(text) for _, text in panel.x.ticks), default=0))
        x = replace(panel.x, ticks=ticks_with_room(panel.x, width, room))
        y = replace(panel.y, ticks=ticks_with_room(panel.y, height, 10))
        title = shorten(panel.title, int(width / _BOLD_LETTER))
        axes = self._axes(left, top, width, height)
        draw_panel(axes, replace(panel, x=x, y=y, title=title))
        if panel.strip:
            axes.xaxis.label.set_visible(False)
            axes.tick_params(labelbottom=False)
            below = self._axes(left, top + height + _STRIP_GAP, width, _STRIP)
            draw_panel(below, replace(panel.strip, x=x))
            for stacked in (axes, below):
                stacked.yaxis.set_label_coords((15 - indent) / width, 0.5)
        if panel.scale:
            draw_panel(self._axes(left, top + height + _BOTTOM_LABELS, width, _SCALE), panel.scale)

    def _axes(self, left: float, top: float, width: float, height: float) -> Axes:
        bottom = 1 - (top + height) / self._height
        return self.figure.add_axes((left / WIDTH, bottom, width / WIDTH, height / self._height))

    def _legend(self, keys: Sequence[Key], right: float, top: float, columns: int) -> None:
        legend = self.figure.legend(
            [_swatch(key) for key in keys],
            [""] * len(keys),
            loc="upper right",
            bbox_to_anchor=(right / WIDTH, 1 - top / self._height),
            ncols=columns or len(keys),
            frameon=False,
            fontsize=9,
            borderaxespad=0,
            handlelength=1.2,
            handletextpad=0.4,
            columnspacing=1.1,
        )
        for text, key in zip(legend.get_texts(), keys, strict=True):
            text.update(plain(key.text, 9))


def _swatch(key: Key) -> Artist:
    color = COLORS[key.color]
    match key.shape:
        case "area":
            return Patch(facecolor=color, edgecolor=COLORS["muted"], linewidth=0.8)
        case "line" | "dashes":
            return Line2D([], [], color=color, linestyle="-" if key.shape == "line" else "--")
        case "dot":
            return Line2D([], [], color=color, linestyle="none", marker="o", markersize=3.5)
        case "cross":
            return Line2D([], [], color=color, linestyle="none", marker="X", markeredgewidth=0)
        case shape:
            swatch = Line2D([], [], color=color, linestyle="none", marker=MARKERS[shape])
            swatch.set(markersize=7, markeredgecolor=COLORS["ink"], markeredgewidth=0.8)
            return swatch
