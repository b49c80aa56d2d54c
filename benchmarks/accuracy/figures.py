"""Loss curves, and saving a figure or a table."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.accuracy.pool import Results
from benchmarks.accuracy.runs import CHECK_EVERY
from sfilter.plots.draw import COLORS

OUT = Path(__file__).parents[1] / "out" / "accuracy"
PALETTE = [COLORS[name] for name in ("blue", "vermilion", "green", "orange", "purple")]


def save(figure: Figure, name: str) -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / f"{name}.png", dpi=90)


def table(name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table, and save it."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)


def loss_after(results: Results, steps: int) -> np.ndarray:
    return results["loss"][:, steps // CHECK_EVERY - 1]


def share(flags: np.ndarray) -> str:
    return f"{100 * np.mean(flags):.1f}%"


def draw_losses(
    axes: Axes, curves: Mapping[str, Results], average: Callable[..., np.ndarray], by_time: bool
) -> None:
    """Against experiments, or against the median total evolution time that they took."""
    for (label, results), color in zip(curves.items(), PALETTE, strict=False):
        steps = CHECK_EVERY * np.arange(1, results["loss"].shape[1] + 1)
        x = np.median(results["time"], axis=0) if by_time else steps
        axes.plot(x, average(results["loss"], axis=0), color=color, label=label)
    axes.set(
        xscale="log" if by_time else "linear",
        yscale="log",
        xlabel="total evolution time" if by_time else "experiments",
        ylabel=f"{average.__name__} loss",
    )
    axes.grid(color=COLORS["faint"])
    axes.spines[["top", "right"]].set_visible(False)
