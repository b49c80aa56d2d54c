"""What every strategy shares: its settings, and the instrument's limits."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

_DECADES = 7


class NamedSetting(NamedTuple):
    """An entry of `[settings]`, and its `column` in a row's settings.

    Its `values` are sorted: all that it can take if `is_listed`, or else the two ends of its range.
    A setting for recorded rows alone has none. `step` 0 means no grid.
    """

    name: str
    column: int
    values: Floats
    is_listed: bool = False
    step: float = 0.0
    # Those of a setting that is no number. Its values count them.
    labels: tuple[str, ...] = ()

    @property
    def typical(self) -> float:
        """Off the middle, which is often a special point such as zero."""
        method: Literal["nearest", "linear"] = "nearest" if self.labels else "linear"
        return float(np.quantile(self.values, 0.7, method=method)) if len(self.values) else 0.0

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Evenly spread values, in random order."""
        if not len(self.values):
            reason = "needs a range or values, such as { range = [0, 1] }, to be suggested"
            raise InvalidInputError(f"settings.{self.name}", reason)
        quantiles = (rng.permutation(count) + rng.random(count)) / count
        if self.is_listed:
            return self.values.take((quantiles * len(self.values)).astype(int), mode="wrap")
        return self.allowed(self.values[0] + quantiles * (self.values[1] - self.values[0]))

    def near(self, values: Floats, rng: np.random.Generator) -> Floats:
        """After steps of any size, from the whole range down to `_DECADES` less."""
        sizes = (self.values[-1] - self.values[0]) * 10 ** (-_DECADES * rng.random(len(values)))
        return self.allowed(values + sizes * rng.standard_normal(len(values)))

    def allowed(self, wishes: Floats) -> Floats:
        """The nearest values that the instrument can set."""
        if self.is_listed:
            middles = (self.values[1:] + self.values[:-1]) / 2
            return np.asarray(self.values[np.searchsorted(middles, wishes)])
        low, high = self.values
        if self.step and (steps := (high - low) / self.step) < 2**53:
            # The slack keeps an end that is itself on the grid.
            last = math.floor(steps + 1e-9)
            wishes = low + self.step * np.clip(np.rint((wishes - low) / self.step), 0, last)
            # To 15 digits, so that seven steps of 0.1 are 0.7.
            decimals = 14 - math.floor(math.log10(max(-low, high)))
            wishes = np.round(wishes, decimals) if 0 < decimals < 22 else wishes
        return np.asarray(np.minimum(np.maximum(wishes, low), high))


class DesignSettings(NamedTuple):
    """The `[design]` table with the preset's values filled in; `t_step` 0 means no grid.

    Unless it `is_timed`, only the `named` settings matter, and t stays 0. `targets` are
    `[stop] precision`, with their `prior_stds`. `prior_widths` are those of the `goal`.
    """

    strategy: Literal["pgh", "information"]
    t_min: float
    t_max: float
    t_step: float
    pgh_constant: float
    width_cap: float
    branch_floor: float
    trials: int
    per: Literal["shot", "second"]
    overhead: float
    named: tuple[NamedSetting, ...]
    is_timed: bool
    is_tracking: bool = False
    goal: tuple[str, ...] = ()
    targets: Mapping[str, float] = MappingProxyType({})
    prior_widths: Mapping[str, float] = MappingProxyType({})
    prior_stds: Mapping[str, float] = MappingProxyType({})
    # How many settings the instrument offers that the models can tell apart.
    choices: float = math.inf

    @property
    def timed_overhead(self) -> float | None:
        """The `overhead`, if seconds count and not shots."""
        return self.overhead if self.per == "second" else None

    def allowed(self, t: float) -> float:
        """The nearest time that the instrument can run."""
        t = min(max(t, self.t_min), self.t_max)
        if not self.t_step or t / self.t_step > 2**53:
            return t
        # The slack keeps a limit that is itself on the grid, such as 0.3 with steps of 0.1.
        first = max(1, math.ceil(self.t_min / self.t_step - 1e-9))
        last = math.floor(min(self.t_max / self.t_step + 1e-9, 2**53))
        on_grid = self.t_step * min(max(round(t / self.t_step), first), last)
        return min(max(on_grid, self.t_min), self.t_max)

    def allows(self, row: Floats) -> bool:
        """Whether these settings (k,) could be suggested. A recorded row may have had any."""
        is_allowed = (
            len(each.values) and each.allowed(row[[each.column]])[0] == row[each.column]
            for each in self.named
        )
        return row[0] == (self.allowed(row[0]) if self.is_timed else 0) and all(is_allowed)
