"""A chip's qubits where they lie, each with its value. Lengths are in points, from the top left."""

import math
import textwrap
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import pdist, squareform

from sfilter.plots.chart import Color
from sfilter.plots.draw import COLORS, plain
from sfilter.plots.notation import chip_summary, chip_verdict, shorten
from sfilter.plots.shades import RISING, SIGNED
from sfilter_api.display import found_departures
from sfilter_api.values import Floats

if TYPE_CHECKING:
    from sfilter_client.qiskit import ChipResult, Layout, QubitResult

_MARGIN = 22.0
_PITCH = 46.0
_RADIUS = 17.0
_LEAST_WIDTH = 620.0
_HEADING = 52.0
_SCALE = 44.0
_LINE = 14.0
_LETTER = 5.6
_RELAXATIONS = 200
_SIGNS = {"dead": "×", "faulty": "×", "out_of_range": "out", "misfit": "!", "unresolved": "?"}


def chip_figure(result: "ChipResult", title: str = "") -> Figure:
    places = _places(result.layout) * _PITCH
    extent = places.max(axis=0) + _PITCH
    width = max(extent[0] + 2 * _MARGIN, _LEAST_WIDTH)
    names = [result.time, *["detuning"] * (result.protocol == "ramsey")]
    notes = [
        (line, color)
        for text, color in _notes(result)
        for line in textwrap.wrap(text, int(width / _LETTER), subsequent_indent="    ")
    ]
    top = _MARGIN + _HEADING
    height = top + len(names) * (_SCALE + extent[1] + _LINE) + _LINE * len(notes) + _MARGIN

    figure = Figure(figsize=(width / 72, height / 72))
    figure.set_layout_engine("none")
    sheet = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    sheet.set_axis_off()
    heading = shorten(title or f"{result.protocol} on {result.backend}", 50)
    _write(sheet, _MARGIN, _MARGIN + 12, plain(heading, 17, bold=True))
    _write(sheet, _MARGIN, _MARGIN + 30, plain(chip_summary(result), 10, "muted"))
    for name in names:
        colors = _scale(sheet, result, name, top)
        corner = ((width - extent[0] + _PITCH) / 2, top + _SCALE + _PITCH / 2)
        _map(sheet, result, name, places + corner, colors)
        top += _SCALE + extent[1] + _LINE
    for index, (line, color) in enumerate(notes):
        _write(sheet, _MARGIN, top + 8 + _LINE * index, plain(line, 9.5, color))
    return figure


def _notes(result: "ChipResult") -> list[tuple[str, Color]]:
    cases: dict[tuple[str, Color], list[str]] = defaultdict(list)
    for each in result.qubits.values():
        if each.reason:
            what = f"{_SIGNS[each.status]}  {each.status.replace('_', ' ')} ({each.reason})"
            cases[what, "ink"].append(f"q{each.qubit}")
        for warning in each.warnings:
            cases[f"⚠ {warning.code} (orange ring)", "vermilion"].append(f"q{each.qubit}")
    for each in result.qubits.values():
        for departure in found_departures(each.estimate) if each.quantities else ():
            cases[f"Found and allowed for, {departure.name}", "ink"].append(f"q{each.qubit}")
    notes: list[tuple[str, Color]] = [(chip_verdict(result), "ink")]
    notes += [(f"{what}: {', '.join(qubits)}", color) for (what, color), qubits in cases.items()]
    return notes + [(f"⚠ Caution: {caution}", "vermilion") for caution in result.cautions]


def _scale(sheet: Axes, result: "ChipResult", name: str, top: float) -> ScalarMappable:
    """Write a map's heading and colour bar."""
    found = [each[name] for each in result.qubits.values() if each.quantities]
    signed = name == "detuning"
    # Detunings that are all within their errors of zero must not fill the scale.
    reach = max((max(abs(each.value), 3 * each.std * signed) for each in found), default=1.0)
    norm = Normalize(-reach if signed else 0, reach)
    colors = ScalarMappable(norm, ListedColormap(list(SIGNED if signed else RISING)))
    label = "Detuning (kHz)" if signed else f"{name} (µs)"
    _write(sheet, _MARGIN, top + 12, plain(label, 12, bold=True))
    if found:
        bounds = (sheet.get_xlim()[1] - _MARGIN - 230, top + 3, 220, 9)
        bar = sheet.inset_axes(bounds, transform=sheet.transData)
        sheet.figure.colorbar(colors, cax=bar, orientation="horizontal")
        bar.spines[:].set_visible(False)
        bar.tick_params(labelsize=9, length=2, colors=COLORS["muted"])
    return colors


def _map(
    sheet: Axes, result: "ChipResult", name: str, places: Floats, colors: ScalarMappable
) -> None:
    wires = [places[list(pair)] for pair in result.layout.couplings]
    sheet.add_collection(LineCollection(wires, colors="#C5CCD6", linewidths=2.5, zorder=0))
    for number, (x, y) in enumerate(places):
        qubit = result.qubits.get(number)
        fill, text = _look(qubit, name, colors)
        edge: Color = "vermilion" if qubit and qubit.warnings else "ink"
        line = 3.0 if qubit and (qubit.warnings or qubit.reason) else 0.3
        sheet.add_artist(Circle((x, y), _RADIUS, fc=fill, ec=COLORS[edge], lw=line))
        dark = np.dot(to_rgb(fill), (0.3, 0.59, 0.11)) < 0.5
        ink: Color = "paper" if dark else "ink" if qubit else "muted"
        _write(sheet, x, y - 6 if qubit else y + 2, plain(f"q{number}", 6.5, ink), ha="center")
        size = 15 if text == "×" else 10 if len(text) < 5 else 8.5
        _write(sheet, x, y + 8, plain(text, size, ink, bold=True), ha="center")


def _look(qubit: "QubitResult | None", name: str, colors: ScalarMappable) -> tuple[Any, str]:
    if qubit is None:
        return COLORS["paper"], ""
    if not qubit.quantities:
        return COLORS["faint"], _SIGNS[qubit.status]
    found = qubit[name]
    # No digit that the error leaves meaningless, and few enough to fit.
    decimals = min(-math.floor(math.log10(found.std)), 3 - len(f"{abs(found.value):.0f}"))
    text = f"{found.value:z.{max(decimals, 0)}f}".replace("-", "−")
    return colors.to_rgba(np.array(found.value)), text


def _write(sheet: Axes, x: float, baseline: float, text: dict[str, Any], **more: Any) -> None:
    sheet.text(x, baseline, text.pop("text"), **text, **more)


def _places(layout: "Layout") -> Floats:
    """From the corner at (0, 0), with the closest two qubits one apart."""
    places = np.array(layout.positions, float) if layout.positions else _unfolded(layout)
    places -= places.min(axis=0)
    return np.asarray(places / min(pdist(places), default=1.0))


def _unfolded(layout: "Layout") -> Floats:
    """Distances on the sheet follow those along the couplers, by stress majorization.

    A chip that does not lie flat in this way is set out in rows.
    """
    size = layout.size
    rows = np.column_stack(np.divmod(np.arange(size), math.ceil(math.sqrt(size)))[::-1])
    if layout.couplings:
        ends = np.array(layout.couplings).T
        graph = coo_array((np.ones(len(layout.couplings)), tuple(ends)), shape=(size, size))
        hops = shortest_path(graph.tocsr(), directed=False, unweighted=True)
        hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
        centre = np.eye(size) - 1 / size
        values, vectors = np.linalg.eigh(-centre @ hops**2 @ centre / 2)
        # The nudge parts qubits that the couplers cannot tell apart.
        places = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(min=0)) + 1e-3 * rows
        weights = 1 / (hops + np.eye(size)) ** 2 - np.eye(size)
        inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
        for _ in range(_RELAXATIONS):
            pull = weights * hops / squareform(pdist(places)).clip(min=1e-9)
            places = inverse @ (np.diag(pull.sum(axis=1)) - pull) @ places
        if pdist(places).min() > 0.5:
            return np.asarray(places)
    return rows.astype(float)
