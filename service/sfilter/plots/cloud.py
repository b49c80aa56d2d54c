"""One model's particles, and the answers that they belong to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sfilter.models.drift import rate_name
from sfilter.plots.axis import Axis, linear_axis, log_axis
from sfilter.plots.names import axis_label, is_incidental, most_telling_first
from sfilter.plots.peaks import Peak, width
from sfilter.plots.source import Readers
from sfilter.spec import DistributionSpec, Spec
from sfilter_api.regions import Region
from sfilter_api.values import Answer, Floats, Mode

LEVEL = 0.95
# Half the width of a close-up, in standard deviations.
REACH = 4.2
_MAX_PARTICLES = 8_000
# In standard deviations: beyond this, a particle is taken for part of some other mode.
_FAR = 6.0


@dataclass(frozen=True, slots=True)
class Cloud:
    """`names` come most telling first, and `region` is over the `plane`.

    That holds the first two, or one alone if the rest are incidental.
    A period of 0 means no wrapping.
    """

    spec: Spec
    names: tuple[str, ...]
    plane: tuple[str, ...]
    values: dict[str, Floats]
    weights: Floats
    peaks: tuple[Peak, ...]
    prior_axes: tuple[Axis, ...]
    periods: dict[str, float]
    region: Region

    @classmethod
    def read(cls, readers: Readers, spec: Spec, model: str, peaks: Sequence[Peak]) -> "Cloud":
        columns = readers.parameters(model)
        names = most_telling_first(columns, spec)
        positions, weights = readers.particles(model)
        values = dict(zip(columns, np.ascontiguousarray(positions.T), strict=True))
        own = tuple(peak for peak in peaks if peak.answer.model == model)
        noise = {name for name in names[1:] if is_incidental(name, spec)}
        plane = tuple(name for name in names[:2] if name not in noise)
        priors = {name: x for name, x in spec.noise if x} | spec.prior_of(model)
        priors |= {rate_name(name): drift.rate for name, drift in spec.drift.items()}
        axes = tuple(_prior_axis(axis_label(x, spec), priors.get(x), values[x]) for x in names)
        region = readers.region(LEVEL, model=model, parameters=plane)
        periods = dict.fromkeys(columns, 0.0) | dict(zip(plane, region.periods, strict=True))
        for name, axis in zip(names, axes, strict=True):
            if name in plane or name in noise:
                continue
            # Only a region tells a period, and it is costly, so ask only where one is possible.
            if spec.tree or math.isclose(axis.high - axis.low, math.tau, rel_tol=0.01):
                [periods[name]] = readers.region(LEVEL, model=model, parameters=(name,)).periods
        return cls(spec, names, plane, values, weights, own, axes, periods, region)

    @property
    def plane_axes(self) -> tuple[Axis, ...]:
        return self.prior_axes[: len(self.plane)]

    def offsets(self, name: str, origin: float) -> Floats:
        """Every particle's distance from `origin`, the short way round for a phase."""
        return _wrapped(self.values[name] - origin, self.periods[name])

    def axis_around(self, parts: Sequence[Answer | Mode], name: str) -> Axis:
        """An axis that just holds these modes, or that of the prior if it is hardly longer."""
        prior = self.prior_axes[self.names.index(name)]
        means = [part.mean[name] for part in parts]
        margin = max(0.12 * (max(means) - min(means)), *(REACH * width(p, name) for p in parts))
        low, high = min(means) - margin, max(means) + margin
        if np.ptp(prior.fraction([low - prior.origin, high - prior.origin])) > 1 / 2:
            return prior
        if not self.periods[name]:
            low, high = max(low, prior.origin + prior.low), min(high, prior.origin + prior.high)
        return linear_axis(axis_label(name, self.spec), low, high, ticks=5)

    def within(self, axes: Sequence[Axis]) -> "Cloud":
        """The same, with only the particles that lie on these axes of the first names."""
        kept = np.ones(len(self.weights), dtype=bool)
        for name, axis in zip(self.names, axes, strict=False):
            at = coordinates(self.values[name], axis, self.periods[name])
            kept &= (axis.low <= at) & (at <= axis.high)
        return self.take(np.flatnonzero(kept))

    def take(self, indices: NDArray[np.intp]) -> "Cloud":
        values = {name: column[indices] for name, column in self.values.items()}
        return replace(self, values=values, weights=self.weights[indices])

    def owners(self, *, only_near: bool = False) -> NDArray[np.intp]:
        """Each particle's index in `peaks`, or −1 where it may be of a mode that is not listed.

        With `only_near`, also −1 where it is far from every mode.
        """
        numbers = np.array([n for n, peak in enumerate(self.peaks) for _ in peak.images])
        nearest, is_far = self._nearest_images()
        is_complete = len(numbers) == sum(peak.answer.multiplicity for peak in self.peaks)
        return np.where(is_far & (only_near or not is_complete), -1, numbers[nearest])

    def by_answer(self, *, every_image: bool) -> list["Cloud"]:
        """A sample of each peak's particles, from all its images or the one that holds its values.

        Either way they weigh about as much as the answer.
        """
        if every_image or all(peak.answer.multiplicity == 1 for peak in self.peaks):
            sample = self.take(_thinned(np.arange(len(self.weights))))
            owners = sample.owners()
            return [sample.take(np.flatnonzero(owners == n)) for n in range(len(self.peaks))]
        # Narrowed down before it is thinned, since one image may hold a hundredth of the particles.
        near = [self._near(peak.images[0]) for peak in self.peaks if peak.letter]
        sample = self.take(_thinned(np.unique(np.concatenate([np.empty(0, np.intp), *near]))))
        nearest, _ = sample._nearest_images()
        parts, first = [], 0
        for peak in self.peaks:
            part = sample.take(np.flatnonzero(nearest == first))
            parts.append(replace(part, weights=part.weights * peak.answer.multiplicity))
            first += len(peak.images)
        return parts

    def _near(self, mode: Mode) -> NDArray[np.intp]:
        indices = np.arange(len(self.weights))
        for name in self.names:
            offsets = _wrapped(self.values[name][indices] - mode.mean[name], self.periods[name])
            indices = indices[np.abs(offsets) <= _FAR * width(mode, name)]
        return indices

    def _nearest_images(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Each particle's likeliest among all the peaks' images, and whether even that is far."""
        images = [image for peak in self.peaks for image in peak.images]
        heights = np.log([max(image.weight, 1e-300) for image in images])
        squares = np.zeros((len(self.weights), len(images)))
        for name, column in self.values.items():
            widths = np.array([width(image, name) for image in images])
            offsets = column[:, None] - np.array([image.mean[name] for image in images])
            squares += (
                np.minimum(np.abs(_wrapped(offsets, self.periods[name])) / widths, 1e100) ** 2
            )
            heights -= np.log(widths)
        nearest = (heights - squares / 2).argmax(axis=1)
        return nearest, squares[np.arange(len(nearest)), nearest] > _FAR**2 + len(self.names)


def span(part: Answer | Mode, name: str, axis: Axis) -> float:
    """The fraction of the axis that a close-up of the mode would cover."""
    mean, reach = part.mean[name] - axis.origin, REACH * width(part, name)
    low, high = axis.fraction([mean - reach, mean + reach])
    return float(high - low)


def coordinates(values: Floats, axis: Axis, period: float) -> Floats:
    """Where values lie on an axis; a phase takes the turn nearest to the middle."""
    offsets = values - axis.origin
    if not period:
        return offsets
    return offsets - period * np.rint((offsets - (axis.low + axis.high) / 2) / period)


def _prior_axis(label: str, prior: DistributionSpec | None, values: Floats) -> Axis:
    """A starting tree may put particles outside the prior, and the axis then takes them in."""
    ends = [float(values.min()), float(values.max())]
    if prior and prior.normal:
        ends += [prior.normal[0] + reach * prior.normal[1] for reach in (-4, 4)]
    elif prior:
        ends += prior.uniform or prior.log_uniform or ((0, 1) if prior.beta else ())
    is_log = prior and prior.log_uniform and min(ends) > 0
    return (log_axis if is_log else linear_axis)(label, min(ends), max(ends))


def _wrapped(offsets: Floats, period: float) -> Floats:
    return offsets - period * np.rint(offsets / period) if period else offsets


def _thinned(indices: NDArray[np.intp]) -> NDArray[np.intp]:
    """At random, since an even stride could meet the same few particles in every image."""
    if len(indices) <= _MAX_PARTICLES:
        return indices
    return np.random.default_rng(0).choice(indices, _MAX_PARTICLES, replace=False)
