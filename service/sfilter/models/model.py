"""A likelihood with its prior, as inference and design see it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sfilter.kernels.expression import Expression, evaluate
from sfilter.models.builtin import ThetaRole
from sfilter.models.drift import Drift
from sfilter.models.likelihood import Likelihood
from sfilter.models.prior import Prior
from sfilter.models.signal import CompiledSignal
from sfilter_api.values import Floats

# Zero, then every half octave that a choice of units could call for.
_TIMES = np.append(0.0, 2.0 ** (np.arange(-160, 160) / 2))
# A phase of this many radians is still known to a milliradian.
_LARGEST_PHASE = 2.0**42


@dataclass(frozen=True, eq=False)
class Model:
    """`radians` (d,) turns each frequency-like parameter into radians; it is 0 for the others.

    `kind` is the spec's `model`. No prior could reach beyond `physical_ranges` (2, d), and
    frequencies below `least_frequency` are as good as zero. Frequencies and decay are judged at
    the `typical` values of the settings besides t. `derived` holds the formulas of `[derived]` that
    its parameters can give, and `angle` is the largest argument of a sine or cosine.
    """

    name: str
    kind: str
    fixed: Mapping[str, float]
    prior: Prior
    likelihood: Likelihood
    radians: Floats
    theta: ThetaRole
    envelopes: tuple[Expression, ...]
    angle: Expression
    physical_ranges: Floats
    least_frequency: float
    typical: Mapping[str, float]
    drifts: tuple[Drift, ...]
    derived: Mapping[str, Expression]

    def quantity(self, name: str, positions: Floats) -> Floats:
        """A parameter or a derived quantity (n,) of points (d, n) in one peak; NaN if it has none.

        Phases are unwrapped around their mean, so that no jump of 2π runs through the peak.
        """
        values = dict(zip(self.prior.names, positions, strict=True))
        formula = self.derived.get(name)
        for axis in self.prior.periods.nonzero()[0].tolist():
            if (phase := self.prior.names[axis]) in (formula.variables if formula else (name,)):
                values[phase] = _unwrapped(positions[axis], self.prior.lower[axis])
        if formula:
            return evaluate(formula, values) + np.zeros(positions.shape[1])
        return values[name] if name in values else np.full(positions.shape[1], math.nan)

    @cached_property
    def frequencies(self) -> list[tuple[int, float]]:
        """The frequency-like axes and their factors, as plain numbers for the design's hot path."""
        return [(axis, factor) for axis, factor in enumerate(self.radians.tolist()) if factor]

    def longest_time(self, position: Sequence[float]) -> float:
        """The t beyond which float64 blurs the phases at this position (d,)."""
        fastest = self.least_frequency
        for axis, factor in self.frequencies:
            fastest = max(fastest, abs(position[axis] * factor))
        return _LARGEST_PHASE / fastest

    def is_sharp(self, position: Floats, settings: Floats) -> NDArray[np.bool_] | bool:
        """Whether float64 holds the largest `angle` at these settings (m, k) and a point (d, 1)."""
        if not self.angle.variables:
            return True
        return self._angles(position, settings)[:, 0] < _LARGEST_PHASE

    @cached_property
    def _angles(self) -> CompiledSignal:
        named = [name for name in self.typical if name != "theta"]
        return CompiledSignal(self.angle, self.prior.names, named)

    def decay_time(self, position: Sequence[float]) -> float:
        """When the slowest envelope has fallen to 1/e, at this position (d,); inf if never."""
        if not self.envelopes:
            return math.inf
        values: dict[str, Floats | float] = {"t": _TIMES, **self.typical}
        values.update(zip(self.prior.names, position, strict=True))
        longest = 0.0
        for envelope in self.envelopes:
            curve = evaluate(envelope, values)
            # What does not oscillate has faded once it is near its final value.
            size = np.abs(curve if self.frequencies else curve - curve[-1])
            # One that starts at a pole, or only settles at the last times, has no scale.
            faded = np.flatnonzero((size[:-20] < size[0] / math.e) & (size[0] < 1e100))
            longest = max(longest, _TIMES[faded[0]] / 2**0.25 if len(faded) else math.inf)
        return longest


def _unwrapped(phases: Floats, lowest: float) -> Floats:
    middle = lowest + (float(np.angle(np.exp(1j * phases).sum())) - lowest) % math.tau
    return middle + (phases - middle + math.pi) % math.tau - math.pi
