"""Maps of the data, the fit and the residual over two settings."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sfilter.plots.axis import Axis, linear_axis, log_axis
from sfilter.plots.chart import Chart, Mark, Panel
from sfilter.plots.fit import Fit
from sfilter.plots.points import (
    RESIDUAL,
    TITLES,
    along,
    crosses,
    junk_keys,
    level_names,
    setting_axis,
)
from sfilter.plots.shades import RISING, SIGNED, Scale
from sfilter.plots.tally import Tally, distinct
from sfilter_api.values import Floats

_MAX_LEVELS = 3
# Settings that fill this share of all their combinations are a grid.
_FILLED = 0.4
_MAX_GRID = 320
_MAX_BINS = 32
_SURFACE = 48
# As a share of the fit's range: a typical point further off the surface means that it is aliased.
_OFF_SURFACE = 0.12


@dataclass(frozen=True, slots=True)
class _Side:
    """One setting cut into cells: one for each of its values, or else even bins."""

    column: int
    axis: Axis
    edges: Floats
    centers: Floats
    is_binned: bool

    @classmethod
    def of(cls, tally: Tally, fit: Fit, column: int, most: int) -> "_Side":
        label, values = fit.labels[column], np.unique(tally.settings[:, column])
        whole = setting_axis(label, tally.settings[:, column])
        at = whole.fraction(along(whole, values))
        if is_binned := len(values) > most:
            edges = np.linspace(at[0], at[-1], most + 1)
            values = whole.at((edges[1:] + edges[:-1]) / 2) + whole.origin
        else:
            padded = np.r_[2 * at[0] - at[1], at, 2 * at[-1] - at[-2]]
            edges = (padded[1:] + padded[:-1]) / 2
        edges = whole.at(edges) + whole.origin
        axis = (log_axis if whole.log else linear_axis)(label, edges[0], edges[-1])
        if whole.zero > 0:
            ticks = (tick for tick in whole.ticks if axis.low <= tick[0] <= axis.high)
            axis = replace(axis, ticks=tuple(ticks), zero=whole.zero)
        return cls(column, axis, edges - axis.origin, values, is_binned)

    def at(self, tally: Tally) -> Floats:
        return along(self.axis, tally.settings[:, self.column])

    def cells(self, tally: Tally) -> NDArray[np.intp]:
        return np.searchsorted(self.edges[1:-1], self.at(tally))


def map_chart(tally: Tally, fit: Fit) -> Chart | None:
    """Over the two settings with the most values, for each of a few levels of the others."""
    counts = tally.distinct_values()
    columns = sorted(np.argsort(-counts, kind="stable")[:2].tolist())
    held = tally.settings.copy()
    held[:, columns] = 0
    levels, firsts = distinct(held)
    is_grid = len(distinct(tally.settings[:, columns])[1]) >= _FILLED * counts[columns].prod()
    is_coarse = tally.genuine.is_coarse
    if len(firsts) > _MAX_LEVELS or (fit.follows_fringes(columns) and (is_coarse or not is_grid)):
        return None
    bins = int(np.clip(np.sqrt(len(tally) / len(firsts)) / (2 if is_coarse else 0.8), 8, _MAX_BINS))
    x, y = (_Side.of(tally, fit, column, _MAX_GRID if is_grid else bins) for column in columns)
    fine = [_Side.of(tally, fit, s.column, _SURFACE) if s.is_binned else s for s in (x, y)]

    parts = [tally[levels == level] for level in range(len(firsts))]
    maps = [_pooled(part, x, y) for part in parts]
    measured, _, residuals = (each[np.isfinite(each)] for each in np.stack(maps, axis=1))
    ends = np.r_[np.quantile(measured, [0.01, 0.99]), tally.fitted.min(), tally.fitted.max()]
    titles = TITLES[tally.law.name]
    signal = Scale(linear_axis(titles.measured, ends.min(), ends.max()), RISING)
    reach = max(4, float(np.quantile(np.abs(residuals), 0.98)))
    signed = Scale(linear_axis(RESIDUAL, -reach, reach), SIGNED)

    panels = []
    names = level_names(fit.labels, held[firsts])
    for name, part, (data, fitted, residual) in zip(names, parts, maps, strict=True):
        junk = crosses(x.at(part.junk), y.at(part.junk), on_map=True)
        fit_cells = signal.cells(x.edges, y.edges, fitted)
        if (surface := _surface(part, fit, *fine)) is not None:
            fit_cells = signal.cells(fine[0].edges, fine[1].edges, surface)
        views: tuple[tuple[str, Scale, tuple[Mark, ...]], ...] = (
            ("Data", signal, (signal.cells(x.edges, y.edges, data), *junk)),
            ("Fit", signal, (fit_cells,)),
            ("Residual", signed, (signed.cells(x.edges, y.edges, residual), *junk)),
        )
        captions = (name,) if name else ()
        panels += [
            Panel(x.axis, y.axis, marks, title, captions=captions, scale=scale.bar())
            for title, scale, marks in views
        ]
    note = (
        "Each cell pools the rows in it."
        if x.is_binned or y.is_binned
        else "One cell for each setting."
    )
    if len(measured) + len(tally.junk) < len(parts) * len(x.centers) * len(y.centers):
        note += " Blank cells have no data."
    legend = tuple(junk_keys(tally))
    return Chart(titles.title, note, legend, tuple(panels), 3, height=150 if parts[1:] else 200)


def _pooled(tally: Tally, x: _Side, y: _Side) -> Floats:
    """What was measured, the fit and the residual: (3, rows, columns), NaN in an empty cell."""
    cells = y.cells(tally) * len(x.centers) + x.cells(tally)
    pools = tally.pooled(cells)
    maps = np.full((3, len(y.centers) * len(x.centers)), np.nan)
    maps[:, np.unique(cells[~tally.is_junk])] = pools.measured, pools.fitted, pools.residuals()
    return maps.reshape(3, len(y.centers), len(x.centers))


def _surface(tally: Tally, fit: Fit, x: _Side, y: _Side) -> Floats | None:
    """The fit in every cell, measured or not; None if it changes too much within one."""
    settings = np.tile(tally.settings[0], (len(y.centers), len(x.centers), 1))
    settings[..., x.column], settings[..., y.column] = np.meshgrid(x.centers, y.centers)
    surface = fit.signal(settings.reshape(-1, settings.shape[-1])).reshape(settings.shape[:2])
    misses = np.abs(surface[y.cells(tally), x.cells(tally)] - tally.fitted)
    return surface if misses.mean() <= _OFF_SURFACE * np.ptp(tally.fitted) else None
