"""A likelihood with its prior, as inference and design see it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sfilter.kernels.blocks import tabulate
from sfilter.kernels.compiler import Kernel, compile_expression
from sfilter.kernels.expression import Expression, evaluate, variable
from sfilter.kernels.native import compiled_brief
from sfilter.models.builtin import ThetaRole
from sfilter.models.drift import Drift
from sfilter.models.likelihood import Likelihood
from sfilter.models.linear import LeastSquares
from sfilter.models.prior import Prior
from sfilter.models.signal import CompiledSignal
from sfilter_api.values import Floats

# Zero, then every half octave that a choice of units could call for.
_TIMES = np.append(0.0, 2.0 ** (np.arange(-159, 160) / 2))[None]
# A phase of this many radians is still known to a milliradian.
_LARGEST_PHASE = 2.0**42


@dataclass(frozen=True, eq=False)
class Model:
    """`radians` (d,) turns each frequency-like parameter into radians; it is 0 for the others.

    `kind` is the spec's `model`. No prior could reach beyond `physical_ranges` (2, d), and
    frequencies below `least_frequency` are as good as zero. Frequencies and decay are judged at
    the `typical` values of the settings besides t. `derived` holds the formulas of `[derived]` that
    its parameters can give, and `angle` is the largest argument of a sine or cosine. If it
    `is_swapped`, the readout calls 0 what the spec calls 1.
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
    is_swapped: bool = False
    # The components before the readout's levels: P(0), or else the signal itself.
    state: tuple[Expression, ...] = ()
    least_squares: LeastSquares | None = None

    def quantity(self, name: str, positions: Floats) -> Floats:
        """A parameter or a derived quantity (n,) of points (d, n) in one peak; NaN if it has none.

        Phases are unwrapped around their mean, so that no jump of 2π runs through the peak.
        """
        if name in self.prior.names and not self.prior.phases:
            return np.asarray(positions[self.prior.names.index(name)])
        values = dict(zip(self.prior.names, positions, strict=True))
        formula = self.derived.get(name)
        for axis in self.prior.phases:
            if (phase := self.prior.names[axis]) in (formula.variables if formula else (name,)):
                values[phase] = _unwrapped(positions[axis], self.prior.lower[axis])
        if formula:
            return evaluate(formula, values) + np.zeros(positions.shape[1])
        return values[name] if name in values else np.full(positions.shape[1], math.nan)

    def axes_of(self, quantities: Iterable[str]) -> list[int]:
        """Those of these parameters, and of the ones that these derived quantities use."""
        names = {x for y in quantities for x in (self.derived.get(y) or variable(y)).variables}
        return [axis for axis, name in enumerate(self.prior.names) if name in names]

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

    def is_blurred(self, position: Floats, settings: Floats) -> NDArray[np.bool_]:
        """Whether float64 loses the largest `angle` at these settings (m, k) and a point (d, 1)."""
        return ~(self._angles(position, settings)[0, :, 0] < _LARGEST_PHASE)

    @cached_property
    def _angles(self) -> CompiledSignal:
        return CompiledSignal([self.angle], self.prior.names, self.likelihood.signal.settings[2:])

    def decay_time(self, position: Sequence[float]) -> float:
        """When the slowest envelope has fallen to 1/e, at this position (d,); inf if never."""
        if not self.envelopes:
            return math.inf
        inputs = np.array([[*position, *self.typical.values()]])
        return _fading_time(tabulate(self._envelopes, _TIMES, inputs), _TIMES, not self.frequencies)

    @cached_property
    def _envelopes(self) -> list[Kernel]:
        """These run over times, as other kernels do over particles."""
        inputs = (*self.prior.names, *self.typical)
        return [compile_expression(each, ["t"], inputs) for each in self.envelopes]


@compiled_brief
def _fading_time(curves: Floats, times: Floats, settles: bool) -> float:
    """What does not oscillate `settles`, and has faded once it is near its final value."""
    longest = 0.0
    for number in range(len(curves)):
        curve, faded = curves[number, 0], math.inf
        final = curve[-1] if settles else 0.0
        size = abs(curve[0] - final)
        # One that starts at a pole, or only settles at the last times, has no scale.
        for i in range(len(curve) - 20 if size < 1e100 else 0):
            if abs(curve[i] - final) < size / math.e:
                faded = times[0, i] / 2**0.25
                break
        longest = max(longest, faded)
    return longest


def _unwrapped(phases: Floats, lowest: float) -> Floats:
    middle = lowest + (float(np.angle(np.exp(1j * phases).sum())) - lowest) % math.tau
    return middle + (phases - middle + math.pi) % math.tau - math.pi
