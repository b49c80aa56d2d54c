"""One model's particles, sorted into its modes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sfilter.plots.axis import Axis, linear_axis, log_axis
from sfilter.plots.notation import symbol
from sfilter.plots.peaks import Peak
from sfilter.plots.source import Readers
from sfilter.spec import DistributionSpec, Spec
from sfilter_api.regions import Region
from sfilter_api.values import Floats

LEVEL = 0.95
# Half the width of a close-up, in standard deviations.
REACH = 4.2
_MAX_PARTICLES = 16_000
_NUISANCE = re.compile(r"T2|amplitude|offset|phi|contrast|bias|decay|mixed|hedge|w\d+")


@dataclass(frozen=True, slots=True)
class Cloud:
    """`names` come most telling first, and `region` is over the first two.

    `owners` gives each particle's index in `peaks`. A period of 0 means no wrapping.
    """

    names: tuple[str, ...]
    values: dict[str, Floats]
    weights: Floats
    owners: NDArray[np.intp]
    peaks: tuple[Peak, ...]
    prior_axes: tuple[Axis, ...]
    periods: dict[str, float]
    region: Region

    @classmethod
    def read(cls, readers: Readers, spec: Spec, model: str, peaks: Sequence[Peak]) -> "Cloud":
        columns = readers.parameters(model)
        names = most_telling_first(columns, spec)
        positions, weights = readers.particles(model)
        stride = math.ceil(len(weights) / _MAX_PARTICLES)
        values = dict(zip(columns, np.ascontiguousarray(positions[::stride].T), strict=True))
        region = readers.region(LEVEL, model=model, parameters=names[:2])
        whole = region if len(names) <= 2 else readers.region(LEVEL, model=model, parameters=None)
        periods = dict(zip(whole.parameters, whole.periods, strict=True))
        own = tuple(peak for peak in peaks if peak.mode.model == model)
        owners = np.argmax([_log_density(peak, values, periods) for peak in own], axis=0)
        priors = spec.prior | next((c.prior for c in spec.candidates if c.name == model), {})
        axes = tuple(_prior_axis(name, priors.get(name), values[name]) for name in names)
        return cls(names, values, weights[::stride], owners, own, axes, periods, region)

    def offsets(self, name: str, origin: float) -> Floats:
        """Every particle's distance from `origin`, the short way round for a phase."""
        return _wrapped(self.values[name] - origin, self.periods[name])

    def axis_around(self, peaks: Sequence[Peak], name: str) -> Axis:
        """An axis that just holds these modes, or that of the prior if it is hardly longer."""
        prior = self.prior_axes[self.names.index(name)]
        means = [peak.mode.mean[name] for peak in peaks]
        margin = max(0.12 * (max(means) - min(means)), *(REACH * width(p, name) for p in peaks))
        low, high = min(means) - margin, max(means) + margin
        if np.ptp(prior.fraction([low - prior.origin, high - prior.origin])) > 1 / 2:
            return prior
        if not self.periods[name]:
            low, high = max(low, prior.origin + prior.low), min(high, prior.origin + prior.high)
        return linear_axis(symbol(name), low, high, ticks=5)

    def within(self, axes: Sequence[Axis]) -> "Cloud":
        """The same, with only the particles that lie on these axes of the first names."""
        kept = np.ones(len(self.weights), dtype=bool)
        for name, axis in zip(self.names, axes, strict=False):
            at = coordinates(self.values[name], axis, self.periods[name])
            kept &= (axis.low <= at) & (at <= axis.high)
        values = {name: column[kept] for name, column in self.values.items()}
        return replace(self, values=values, weights=self.weights[kept], owners=self.owners[kept])


def most_telling_first(names: Sequence[str], spec: Spec) -> tuple[str, ...]:
    """Frequencies first and noise last. The data play no part, so a live view holds still."""

    def rank(name: str) -> tuple[bool, bool]:
        return name not in spec.design.frequencies, bool(_NUISANCE.fullmatch(name))

    return tuple(sorted(names, key=rank))


def width(peak: Peak, name: str) -> float:
    """The standard deviation, but at least what float64 can tell apart."""
    return max(peak.mode.std[name], math.ulp(peak.mode.mean[name]), 1e-150)


def span(peak: Peak, name: str, axis: Axis) -> float:
    """The fraction of the axis that a close-up of the mode would cover."""
    mean, reach = peak.mode.mean[name] - axis.origin, REACH * width(peak, name)
    low, high = axis.fraction([mean - reach, mean + reach])
    return float(high - low)


def coordinates(values: Floats, axis: Axis, period: float) -> Floats:
    """Where values lie on an axis; a phase takes the turn nearest to the middle."""
    offsets = values - axis.origin
    if not period:
        return offsets
    return offsets - period * np.rint((offsets - (axis.low + axis.high) / 2) / period)


def _prior_axis(name: str, prior: DistributionSpec | None, values: Floats) -> Axis:
    """A starting tree may put particles outside the prior, and the axis then takes them in."""
    low, high = float(values.min()), float(values.max())
    if prior is not None and prior.fixed is None:
        bounds = prior.uniform or prior.log_uniform or (0.0, 1.0)
        if prior.normal:
            mean, std = prior.normal
            bounds = (mean - 4 * std, mean + 4 * std)
        low, high = min(low, bounds[0]), max(high, bounds[1])
        if prior.log_uniform and low > 0:
            return log_axis(symbol(name), low, high)
    return linear_axis(symbol(name), low, high)


def _wrapped(offsets: Floats, period: float) -> Floats:
    return offsets - period * np.rint(offsets / period) if period else offsets


def _log_density(peak: Peak, values: dict[str, Floats], periods: dict[str, float]) -> Floats:
    total: Floats = np.log([max(peak.mode.weight, 1e-300)])
    for name, column in values.items():
        offsets = _wrapped(column - peak.mode.mean[name], periods[name])
        distance = np.minimum(np.abs(offsets) / width(peak, name), 1e100)
        total = total - distance**2 / 2 - math.log(width(peak, name))
    return total
