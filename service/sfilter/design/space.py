"""All the settings that an instrument allows, what they cost, and random picks from them."""

import math

import numpy as np

from sfilter.design.sample import Sample
from sfilter.design.search import matched, nudged
from sfilter.design.settings import DesignSettings
from sfilter_api.values import Floats

_FRESH = 40
_REVISITS = 16
# Times are tried within so many decades of earlier ones, and more sparsely over all there are.
_NEAR_DECADES, _ALL_DECADES = 2, 12
_LONGEST = 1e100
# In multiples of `reach`.
_FAR = 30.0
_DITHER = 0.03
# Of two nearly equal rows the shorter wins, since a shot's cost grows by this power of t.
_THRIFT = 0.01
# As a share of the best t per shot. With less, rows near t = 0 would be taken without end.
_LEAST_OVERHEAD = 0.05


class Space:
    """`earlier` (m, k) are the latest settings. They are tried again, and give t its `reach`."""

    def __init__(
        self, sample: Sample, design: DesignSettings, earlier: Floats, rng: np.random.Generator
    ) -> None:
        self._sample = sample
        self._design = design
        self._earlier = earlier
        self._rng = rng
        self._times = earlier[earlier[:, 0] > 0, 0]
        ranked = np.sort(self._times)
        # Long, but not the longest, which may have been one wild try.
        self.reach = float(ranked[9 * len(ranked) // 10]) if len(ranked) else min(design.t_max, 1.0)
        self._t_max = self.reach if sample.is_at_resolution() else design.t_max
        is_knob = any(knob.name == "theta" for knob in design.knobs)
        self._theta = "none" if is_knob else sample.model.theta
        # Each kind of setting besides t takes one more round of refinement.
        self.rounds = 1 + (self._theta != "none") + bool(design.knobs)

    def per_cost(self, gains: Floats, times: Floats) -> Floats:
        """The gains (m,) of rows at these times (m,), for each shot or for each second."""
        per_shot = gains / (1 + times / self.reach) ** _THRIFT
        overhead = max(self._design.overhead, _LEAST_OVERHEAD * times[per_shot.argmax()])
        is_per_second = self._design.per == "second" and overhead
        return np.asarray(gains / (times + overhead) if is_per_second else per_shot)

    def candidates(self) -> Floats:
        """Settings (m, k) from all over, and some near the latest rows'."""
        design, rng = self._design, self._rng
        top = design.t_max if design.t_max < math.inf else max(10.0**_ALL_DECADES, 2 * design.t_min)
        bottom = max(min(top, 1.0) / 10**_ALL_DECADES, design.t_min, design.t_step)
        if not len(self._times):
            times = self._spaced(4 * _FRESH if design.is_timed else _FRESH, bottom, top)
        else:
            spread = 10 ** rng.uniform(-_NEAR_DECADES, _NEAR_DECADES, _FRESH // 2)
            near = np.minimum(_latest(self._times, len(spread), rng) * spread, _LONGEST)
            times = np.concatenate([near, self._spaced(_FRESH // 2, bottom, top)])
        if not len(self._earlier):
            return self._completed(times)
        again = self.near(_latest(self._earlier, _REVISITS, rng))
        return np.concatenate([self._completed(times), again])

    def within_reach(self) -> Floats:
        """Settings (m, k) from all over, with no t beyond those that have been run."""
        return self._completed(self._spaced(_FRESH, self.reach / 10**_NEAR_DECADES, self.reach))

    def at(self, t: float) -> Floats:
        """Settings (m, k) from all over, at about this time."""
        return self._completed(np.full(_FRESH, t))

    def near(self, settings: Floats) -> Floats:
        """Move these settings (m, k), in place, by steps of many sizes."""
        rng, design, count = self._rng, self._design, len(settings)
        if design.is_timed:
            settings[:, 0] = self._allowed(self._near_times(settings[:, 0]))
        if self._theta != "none":
            self._turn(settings, 0.5 * rng.standard_normal(count))
        for knob in design.knobs:
            settings[:, knob.column] = nudged(settings[:, knob.column], knob, rng)
        return settings

    def _near_times(self, times: Floats) -> Floats:
        rng, ratios = self._rng, times / self.reach
        steps = 10 ** (-2.5 * rng.random(len(times))) * rng.standard_normal(len(times))
        # A time far beyond the others was a lucky draw, and a shorter one may do as well.
        shortened = self.reach * ratios ** rng.random(len(times))
        return np.asarray(np.where(ratios > _FAR, shortened, times * np.exp(steps)))

    def _spaced(self, count: int, bottom: float, top: float) -> Floats:
        """Times (m,) spaced geometrically and evenly, and the ends, where a design often lies."""
        shares = (np.arange(count) + self._rng.random(count)) / count
        times = bottom * (top / bottom) ** shares
        # With no t_max, the top is only a number.
        end = top if top <= self._design.t_max < math.inf else min(top, 3 * self.reach)
        times[::3] = end * shares[::3]
        times[0], times[-1] = 0.0, end
        return times

    def _completed(self, times: Floats) -> Floats:
        """Settings (m, k) with these times (m,), and all else at random."""
        rng, design, model, count = self._rng, self._design, self._sample.model, len(times)
        settings = np.zeros((count, self._earlier.shape[1]))
        if design.is_timed:
            settings[:, 0] = self._allowed(times)
        if self._theta == "energy" and model.frequencies:
            settings[:, 1] = self._sample.draws[model.frequencies[0][0], 0]
        if self._theta != "none":
            self._turn(settings, math.tau * (rng.random(count) - 0.5))
        for knob in design.knobs:
            settings[:, knob.column] = knob.sample(count, rng)
            matched(settings[::2, knob.column], knob, self._sample.draws, rng)
        return settings

    def _allowed(self, times: Floats) -> Floats:
        """Times that reach t_max still vary: one repeated t would add up the model's errors."""
        limits = self._t_max * (1 - _DITHER * self._rng.random(len(times)))
        return self._design.allowed_times(np.minimum(times, limits))

    def _turn(self, settings: Floats, angles: Floats) -> None:
        """Change theta, in place, by what turns the phase so many radians."""
        if self._theta == "phase":
            settings[:, 1] = (settings[:, 1] + angles + math.pi) % math.tau - math.pi
        else:
            radians = next((factor for _, factor in self._sample.model.frequencies), 1.0)
            # At t = 0 no energy turns anything.
            settings[:, 1] += angles / (radians * np.where(settings[:, 0], settings[:, 0], np.inf))


def _latest(values: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Random picks along the first axis, most of them near its end."""
    return np.asarray(values.take(-1 - (rng.random(count) ** 2 * len(values)).astype(int), axis=0))
