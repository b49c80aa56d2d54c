"""The structure tree in the notation of Granade and Wiebe."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sfilter.plots.axis import Axis
from sfilter.plots.chart import (
    Chart,
    Color,
    Dots,
    Key,
    Label,
    Mark,
    Panel,
    Segments,
    Shape,
    model_color,
)
from sfilter.plots.notation import percent
from sfilter.plots.peaks import Peak
from sfilter_api.values import NodeKind, TreeNode

_SHAPES: dict[NodeKind, Shape] = {"decision": "circle", "mixture": "triangle", "filter": "square"}
_SHADES = 20
_MAX_LABELLED_LEAVES = 12
_MAX_NARROW_LEAVES = 32
_NEARLY_ALL = 0.999

_Point = tuple[float, float]


@dataclass(slots=True)
class _Layout:
    """Leaves one unit apart, each parent above the middle of its children."""

    nodes: list[tuple[TreeNode, _Point]] = field(default_factory=list)
    edges: list[tuple[float, _Point, _Point]] = field(default_factory=list)
    leaves: list[tuple[float, _Point]] = field(default_factory=list)

    def place(self, node: TreeNode, depth: int, mass: float) -> _Point:
        below = [self.place(child, depth + 1, mass * child.weight) for child in node.children]
        point = ((below[0][0] + below[-1][0]) / 2 if below else len(self.leaves), -depth)
        if not below:
            self.leaves.append((mass, point))
        self.nodes.append((node, point))
        self.edges += [(c.weight, point, end) for c, end in zip(node.children, below, strict=True)]
        return point


def tree_chart(
    tree: TreeNode, models: Sequence[str] = (), answers: Mapping[int, Sequence[Peak]] | None = None
) -> Chart:
    """Where `models` compete, each filter takes the colour of its model. `answers` go by leaf."""
    layout = _Layout()
    layout.place(tree, 0, 1.0)
    leaves = len(layout.leaves)
    depth = max(-point[1] for _, point in layout.nodes) or 1

    # The square root keeps one of a dozen equal edges apart from one that has faded out.
    shades: defaultdict[float, list[_Point]] = defaultdict(list)
    for weight, start, end in layout.edges:
        shades[round(weight**0.5 * _SHADES) / _SHADES] += [start, end]
    thickness = 2.2 if leaves <= _MAX_NARROW_LEAVES else 1.2
    marks: list[Mark] = []
    for shade, points in shades.items():
        x, y = np.array(points, dtype=float).T
        marks.append(Segments(x, y, "ink", thickness, opacity=0.12 + 0.88 * shade))

    colors = {model: model_color(index) for index, model in enumerate(models) if models[1:]}
    groups: defaultdict[tuple[NodeKind, Color], list[_Point]] = defaultdict(list)
    for node, point in layout.nodes:
        color = colors.get(node.model, "muted") if node.kind == "filter" else "paper"
        groups[node.kind, color].append(point)
    columns = max(leaves, 3)
    for (kind, color), points in groups.items():
        x, y = np.array(points, dtype=float).T
        room = {"filter": 0.75 / columns, "mixture": 1.6 / columns, "decision": 4 / columns}[kind]
        size = min(11 if kind == "filter" else 13, 90 / depth)
        marks.append(Dots(x, y, color, size, shape=_SHAPES[kind], outlined=True, room=room))

    note = "Edges are shaded by weight."
    has_room = leaves <= _MAX_LABELLED_LEAVES
    letters = _letters(layout, answers or {}, has_room)
    marks += letters
    if has_room:
        note += f" Under each filter, {'its answers and ' * bool(letters)}its share."
        shift = 0, -26 if letters else -14
        marks += [
            Label(x, y, percent(mass), "muted", shift=shift, room=0.85 / columns)
            for mass, (x, y) in layout.leaves
        ]
    elif letters:
        note += " Under each filter, its main answer."
    floor = -1.28 if has_room and letters else -1.16
    middle = (leaves - 1) / 2
    across = Axis("", middle - 0.52 * columns, middle + 0.52 * columns)
    panel = Panel(across, Axis("", floor * depth, 0.08 * depth), tuple(marks))
    legend = tuple(
        Key(kind, "muted" if kind == "filter" else "paper", shape)
        for kind, shape in _SHAPES.items()
    )
    return Chart("Structure", note, legend, panels=(panel,), wide=leaves > _MAX_NARROW_LEAVES)


def line_for_plain_tree(tree: TreeNode) -> Chart | None:
    """Words in the place of a picture that would say no more."""
    layout = _Layout()
    layout.place(tree, 0, 1.0)
    if (share := max(mass for mass, _ in layout.leaves)) < _NEARLY_ALL:
        return None
    return Chart("Structure", f"One filter holds {percent(share)} of the weight.", wide=True)


def _letters(layout: _Layout, answers: Mapping[int, Sequence[Peak]], has_room: bool) -> list[Label]:
    labels = []
    for place, peaks in answers.items():
        if text := "".join(peak.letter for peak in (peaks if has_room else peaks[:1])):
            color = peaks[0].color if len(text) == 1 else "ink"
            text = "".join(sorted(text)) if len(text) <= 3 else f"{text[0]}…"
            labels.append(Label(*layout.leaves[place][1], text, color, shift=(0, -14), bold=True))
    return labels
