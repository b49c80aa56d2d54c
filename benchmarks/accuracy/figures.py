"""Loss curves."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes

from benchmarks.accuracy.pool import Results
from benchmarks.accuracy.runs import CHECK_EVERY
from sfilter.plots.draw import COLORS

PALETTE = [COLORS[name] for name in ("blue", "vermilion", "green", "orange", "purple")]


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
