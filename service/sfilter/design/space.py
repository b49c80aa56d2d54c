"""All the settings that an instrument allows, what they cost, and random picks from them."""

import math

import numpy as np

from sfilter.design.sample import Sample
from sfilter.design.search import matched, nudged
from sfilter.design.settings import DesignSettings
from sfilter_api.values import Floats

_FRESH = 40
_REVISITS = 16
# With no t_max, t may grow by this factor from one row to the next.
_GROWTH = 100.0
# Times reach so many decades below the longest so far, or at first to both sides of 1.
_DECADES, _FIRST_DECADES = 3, 12
_LONGEST = 1e100
# Of two nearly equal rows the shorter wins, since a shot's cost grows by this power of t.
_THRIFT = 0.01
# With no `overhead`, rows at t = 0 would be free, and be taken without end.
_LEAST_OVERHEAD = 0.01


class Space:
    """`earlier` (m, k) are the latest settings. They set the scale of t, and are tried again."""

    def __init__(
        self, sample: Sample, design: DesignSettings, earlier: Floats, rng: np.random.Generator
    ) -> None:
        self._sample = sample
        self._design = design
        self._earlier = earlier
        self._rng = rng
        self.prefers_short_times = design.is_timed and design.per == "shot"
        used = float(earlier[:, 0].max(initial=0))
        self.longest = used or min(design.t_max, 1.0)
        self._top = design.t_max
        if self._top == math.inf:
            self._top = max(min(_GROWTH * used, _LONGEST) or 10.0**_FIRST_DECADES, 2 * design.t_min)
        least = min(self.longest, self._top) / 10 ** (_DECADES if used else _FIRST_DECADES)
        self._bottom = max(least, design.t_min, design.t_step)
        is_knob = any(knob.name == "theta" for knob in design.knobs)
        self._theta = "none" if is_knob else sample.model.theta

    def costs(self, times: Floats) -> Floats:
        """Of one shot at each time (m,), in any unit."""
        if self._design.per == "second" and self._design.is_timed:
            return times + (self._design.overhead or _LEAST_OVERHEAD * self.longest)
        return (1 + times / self.longest) ** _THRIFT

    def candidates(self) -> Floats:
        """Settings (m, k) from all over, and some near the latest rows'."""
        if not len(self._earlier):
            return self._fresh(4 * _FRESH, self._top)
        ages = (self._rng.random(_REVISITS) ** 2 * len(self._earlier)).astype(int)
        return np.concatenate([self._fresh(_FRESH, self._top), self.near(self._earlier[-1 - ages])])

    def within_reach(self) -> Floats:
        """Settings (m, k) from all over, with no t beyond those that have been run."""
        return self._fresh(_FRESH, self.longest)

    def near(self, settings: Floats) -> Floats:
        """Move these settings (m, k), in place, by steps of many sizes."""
        rng, design, count = self._rng, self._design, len(settings)
        steps = 10 ** (-2.5 * rng.random(count)) * rng.standard_normal(count)
        if design.is_timed:
            settings[:, 0] = design.allowed_times(settings[:, 0] * np.exp(steps))
        if self._theta != "none":
            self._turn(settings, 0.5 * rng.standard_normal(count))
        for knob in design.knobs:
            settings[:, knob.column] = nudged(settings[:, knob.column], knob, rng)
        return settings

    def _fresh(self, count: int, top: float) -> Floats:
        rng, design, model = self._rng, self._design, self._sample.model
        settings = np.zeros((count, self._earlier.shape[1]))
        if design.is_timed:
            shares = (np.arange(count) + rng.random(count)) / count
            times = self._bottom * (top / self._bottom) ** shares
            # Evenly spaced too, and the two ends, where a design often has to be.
            times[::4] = top * shares[::4]
            times[1], times[-1] = 0.0, top
            settings[:, 0] = design.allowed_times(times)
        if self._theta == "energy" and model.frequencies:
            settings[:, 1] = self._sample.draws[model.frequencies[0][0], 0]
        if self._theta != "none":
            self._turn(settings, math.tau * (rng.random(count) - 0.5))
        for knob in design.knobs:
            settings[:, knob.column] = knob.sample(count, rng)
            matched(settings[::2, knob.column], knob, self._sample.draws, rng)
        return settings

    def _turn(self, settings: Floats, angles: Floats) -> None:
        """Change theta, in place, by what turns the phase so many radians."""
        if self._theta == "phase":
            settings[:, 1] = (settings[:, 1] + angles + math.pi) % math.tau - math.pi
        else:
            radians = next((factor for _, factor in self._sample.model.frequencies), 1.0)
            settings[:, 1] += angles / (radians * np.maximum(settings[:, 0], self._bottom))
