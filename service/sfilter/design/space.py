"""The settings that a search may choose from, and random picks among them."""

import math

import numpy as np

from sfilter.design.settings import DesignSettings
from sfilter.kernels.native import compiled_brief, exp, internal, log
from sfilter.models.model import Model
from sfilter_api.values import Floats

# The shortest and the longest t.
Window = tuple[float, float]
# The first and the last time that the instrument can run, and its step.
_Grid = tuple[float, float, float]

FRESH = 40
_REVISITS = 16
# Times are tried within so many decades of earlier ones, and more sparsely over all there are.
_NEAR_DECADES, _ALL_DECADES = 2, 12
# Times that reach their limit still vary by this share: one repeated t adds up the model's errors.
_DITHER = 0.03


class Space:
    """t within a `window`, with theta and the named settings; with no window, only the named ones.

    `draws` (d, n) are from the posterior. `earlier` (m, k) are the latest settings, which are tried
    again and give t its `reach`. What is not searched is as in `fixed`.
    """

    def __init__(
        self,
        model: Model,
        draws: Floats,
        design: DesignSettings,
        earlier: Floats,
        window: Window | None,
        rng: np.random.Generator,
        fixed: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self._model, self._draws, self._named = model, draws, design.named
        self._earlier, self._rng, self._fixed = earlier, rng, fixed
        self._times, self._reach = times_and_reach(earlier, design)
        self._window = window if design.is_timed else None
        self._grid = design.allowed(0.0), design.allowed(design.t_max), design.t_step
        is_free = self._window and not any(each.name == "theta" for each in design.named)
        self._theta = model.theta if is_free else "none"
        # Each kind of setting takes a round of refinement. A plain decay is so smooth in t that
        # the tries near the latest rows are refinement enough.
        is_smooth = bool(model.envelopes) and not model.angle.variables
        self.rounds = (not is_smooth) + (self._theta != "none") + bool(design.named)

    def candidates(self, count: int = FRESH) -> Floats:
        """So many settings (m, k) from all over, and some more near the latest rows'."""
        rng, earlier = self._rng, self._earlier
        settings = np.zeros((count + _REVISITS * bool(len(earlier)), earlier.shape[1]))
        fresh, again = settings[:count], settings[count:]
        if len(again):
            _revisit(again, earlier, rng.random(_REVISITS))
        if self._window:
            _spread_times(
                fresh, self._times, self._reach, self._window, self._grid, rng.random((count, 4))
            )
        else:
            settings[:, :2] = self._fixed
        if self._theta == "energy" and (axes := [axis for axis, _ in self._model.frequencies]):
            fresh[:, 1] = rng.choice(self._draws[axes].ravel(), count)
        if self._theta != "none":
            self._turn(fresh, math.tau * (rng.random(count) - 0.5))
        elif self._window and self._model.theta == "none":
            again[:, 1] = 0.0
        for each in self._named:
            fresh[:, each.column] = each.sample(count, rng)
            # A narrow line is hard to hit by chance, but a setting often has to match a parameter.
            inside = self._draws[(self._draws >= each.values[0]) & (self._draws <= each.values[-1])]
            if len(inside):
                fresh[::2, each.column] = each.near(rng.choice(inside, len(fresh[::2])), rng)
        self.near(again)
        return settings

    def near(self, settings: Floats) -> Floats:
        """Move these settings (m, k), in place, by steps of many sizes."""
        rng, count = self._rng, len(settings)
        if self._window:
            noise = rng.random((count, 2)), rng.standard_normal(count)
            _step_times(settings, self._window, self._grid, *noise)
        if self._theta != "none":
            self._turn(settings, 0.5 * rng.standard_normal(count))
        for each in self._named:
            settings[:, each.column] = each.near(settings[:, each.column], rng)
        return settings

    def _turn(self, settings: Floats, angles: Floats) -> None:
        """Change theta, in place, by what turns the phase so many radians."""
        if self._theta == "phase":
            settings[:, 1] = (settings[:, 1] + angles + math.pi) % math.tau - math.pi
        else:
            radians = next((factor for _, factor in self._model.frequencies), 1.0)
            # At t = 0 no energy turns anything.
            settings[:, 1] += angles / (radians * np.where(settings[:, 0], settings[:, 0], np.inf))


def times_and_reach(earlier: Floats, design: DesignSettings) -> tuple[Floats, float]:
    """The times above 0, and a long one: not the longest, which may have been one wild try."""
    times, reach = _times_and_reach(earlier)
    return times, reach or min(design.t_max, 1.0)


@compiled_brief
def _times_and_reach(earlier: Floats) -> tuple[Floats, float]:
    times, count, reach = np.empty(len(earlier)), 0, 0.0
    for t in earlier[:, 0]:
        times[count] = t
        count += t > 0
    for t in times[:count]:
        shorter = 0
        for i in range(count):
            shorter += times[i] < t
        reach = max(reach, t) if shorter <= 9 * count // 10 else reach
    return times[:count], reach


@internal
def _recent(count: int, uniform: float) -> int:
    """A random index, most often near the end."""
    return count - 1 - int(uniform**2 * count)


@compiled_brief
def _revisit(settings: Floats, earlier: Floats, uniforms: Floats) -> None:
    for row in range(len(settings)):
        for column in range(settings.shape[1]):
            settings[row, column] = earlier[_recent(len(earlier), uniforms[row]), column]


@compiled_brief
def _spread_times(
    settings: Floats,
    earlier: Floats,
    reach: float,
    window: Window,
    grid: _Grid,
    uniforms: Floats,
) -> None:
    """Evenly, geometrically and near earlier times, and at the ends, where a design often lies."""
    (shortest, longest), count = window, len(settings)
    # With no limit, the top is only a number.
    top = longest if longest < math.inf else max(10.0**_ALL_DECADES, 2 * grid[0])
    end = longest if longest < math.inf else min(top, 3 * reach)
    bottom = max(min(top, 1.0) / 10**_ALL_DECADES, shortest, grid[0])
    for i in range(count):
        jitter, pick, decades, dither = uniforms[i]
        share = (i + jitter) / count
        t = (
            shortest + (end - shortest) * share
            if i % 3 == 0
            else bottom * exp(share * log(top / bottom))
        )
        if i % 2 and len(earlier):
            near = earlier[_recent(len(earlier), pick)] * 10 ** (_NEAR_DECADES * (2 * decades - 1))
            t = near if shortest < near < min(longest, 1e100) else t
        t = end if i == count - 1 else t if i else shortest
        settings[i, 0] = _allowed(t, window, grid, dither)


@compiled_brief
def _step_times(
    settings: Floats, window: Window, grid: _Grid, uniforms: Floats, normals: Floats
) -> None:
    for i in range(len(settings)):
        size, dither = uniforms[i]
        t = settings[i, 0] * exp(10 ** (-2.5 * size) * normals[i])
        settings[i, 0] = _allowed(t, window, grid, dither)


@internal
def _allowed(t: float, window: Window, grid: _Grid, dither: float) -> float:
    (shortest, longest), (first, last, step) = window, grid
    t = min(max(t, shortest), min(longest, last) * (1 - _DITHER * dither))
    t = step * np.rint(t / step) if step and t / step < 2**53 else t
    return min(max(t, first), last)
