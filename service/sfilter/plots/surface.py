"""Maps of the data, the fit and the residual over two settings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sfilter.plots.axis import Axis, bulk, linear_axis
from sfilter.plots.chart import Chart, Key, Mark, Panel, Segments
from sfilter.plots.points import (
    MAX_POINTS,
    PAIR,
    RESIDUAL,
    crosses,
    level_names,
    plane_panel,
    setting_axis,
    titles,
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
    def of(cls, tally: Tally, column: int, most: int) -> "_Side":
        axis, values = setting_axis(tally, column), np.unique(tally.columns[column])
        at, kept = np.unique(axis.fraction(axis.place(values)), return_index=True)
        if is_binned := len(at) > most:
            edges = np.linspace(at[0], at[-1], most + 1)
            centers = axis.at((edges[1:] + edges[:-1]) / 2) + axis.origin
        else:
            padded = np.r_[2 * at[0] - at[1], at, 2 * at[-1] - at[-2]]
            edges, centers = (padded[1:] + padded[:-1]) / 2, values[kept]
        edges = axis.at(edges)
        ticks = tuple(tick for tick in axis.ticks if edges[0] <= tick[0] <= edges[-1])
        axis = replace(axis, low=edges[0], high=edges[-1], ticks=ticks)
        return cls(column, axis, edges, centers, is_binned)

    def at(self, tally: Tally) -> Floats:
        return self.axis.place(tally.columns[self.column])

    def cells(self, tally: Tally) -> NDArray[np.intp]:
        return np.searchsorted(self.edges[1:-1], self.at(tally))


def map_chart(tally: Tally, components: Sequence[int]) -> Chart | None:
    """Over the two settings with the most values, for each of a few levels of the others."""
    counts, is_coarse = tally.distinct_values(), tally.genuine.is_coarse
    columns = sorted(np.argsort(-counts, kind="stable")[:2].tolist())
    others = len(distinct(tally.held(columns))[1])
    is_grid = len(distinct(tally.columns[columns].T)[1]) >= _FILLED * counts[columns].prod()
    if others > _MAX_LEVELS or (tally.fit.follows_fringes(columns) and (is_coarse or not is_grid)):
        return None
    bins = int(np.clip(np.sqrt(len(tally) / others) / (2 if is_coarse else 0.8), 8, _MAX_BINS))
    x, y = (_Side.of(tally, column, _MAX_GRID if is_grid else bins) for column in columns)
    fine = [_Side.of(tally, side.column, _SURFACE) if side.is_binned else side for side in (x, y)]
    parts = tally.levels(columns)
    maps = np.array([_pooled(part, x, y) for part in parts])
    reach = max(4, float(np.nanquantile(np.abs(maps[:, 2]), 0.98)))
    signed = Scale(linear_axis(RESIDUAL, -reach, reach), SIGNED)

    # Under the cells, so that an empty one looks like no colour of either scale.
    up = np.tile([0.0, 1], 61)
    across = np.linspace(-1, 1, 61).repeat(2) + up
    hatch = Segments(x.axis.at(across), y.axis.at(up), "muted", width=0.5)

    panels = []
    for name, part, own in zip(level_names(parts, columns), parts, maps, strict=True):
        junk, surface = crosses(x.at(part.junk), y.at(part.junk), True), _surface(part, *fine)
        for k in components:
            (data, fitted, residual), words = own[:, k], titles(part.of_component(k))
            values = maps[:, :2, k][np.isfinite(maps[:, :2, k])]
            ends = np.r_[
                np.quantile(values, [0.005, 0.995]).clip(*bulk(values, 0.05)), tally.fitted[k]
            ]
            signal = Scale(linear_axis(words.measured, ends.min(), ends.max()), RISING)
            fit = signal.cells(x.edges, y.edges, fitted)
            if surface is not None:
                fit = signal.cells(fine[0].edges, fine[1].edges, surface[k])
            views: tuple[tuple[str, Scale, tuple[Mark, ...]], ...] = (
                ("Data", signal, (hatch, signal.cells(x.edges, y.edges, data), *junk)),
                ("Fit", signal, (hatch, fit)),
                ("Residual", signed, (hatch, signed.cells(x.edges, y.edges, residual), *junk)),
            )
            captions = tuple(filter(None, (name, words.panel)))
            panels += [
                Panel(x.axis, y.axis, marks, title, captions=captions, scale=scale.bar())
                for title, scale, marks in views
            ]
    legend: tuple[Key, ...] = ()
    if tally.fit.law.name == "iq":
        panels.append(plane_panel([(tally.thinned(MAX_POINTS), None, "blue")]))
        legend = PAIR
    is_binned = x.is_binned or y.is_binned
    note = "Each cell pools the rows in it." if is_binned else "One cell for each setting."
    if np.isnan(maps[:, 0, 0]).sum() > len(tally.junk):
        note += " Hatched cells have no data."
    return Chart("", note, legend, tuple(panels), 3, height=150 if panels[3:] else 200)


def _pooled(tally: Tally, x: _Side, y: _Side) -> Floats:
    """What was measured, the fit and the residual: (3, c, rows, columns), NaN in an empty cell."""
    cells = y.cells(tally) * len(x.centers) + x.cells(tally)
    pools = tally.pooled(cells)
    maps = np.full((3, len(tally.measured), len(y.centers) * len(x.centers)), np.nan)
    maps[..., np.unique(cells[~tally.is_junk])] = pools.measured, pools.fitted, pools.residuals()
    return maps.reshape(3, -1, len(y.centers), len(x.centers))


def _surface(tally: Tally, x: _Side, y: _Side) -> Floats | None:
    """The fit in every cell, measured or not; None if it changes too much within one."""
    settings = np.tile(tally.columns[:, 0], (len(y.centers), len(x.centers), 1))
    settings[..., x.column], settings[..., y.column] = np.meshgrid(x.centers, y.centers)
    surface = tally.fit.signal(settings.reshape(-1, len(tally.columns)))
    surface = surface.reshape(-1, *settings.shape[:2])
    misses = np.abs(surface[:, y.cells(tally), x.cells(tally)] - tally.fitted)
    return surface if misses.mean() <= _OFF_SURFACE * np.ptp(tally.fitted, axis=1).mean() else None
