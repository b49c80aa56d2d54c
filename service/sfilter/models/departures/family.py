"""A model with all of its departures, as one likelihood over more parameters.

A position (D,) holds what was `seen` of the rows, the departures' parameters, and last the
model's own. A member of the family leaves all but a few of the departures' parameters at 0.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sfilter.kernels.expression import Expression, apply, evaluate, substituted, variable
from sfilter.models.departures.catalogue import HIGH, LIFETIME, LOW, Catalogue, Rival, ends
from sfilter.models.departures.features import Features
from sfilter.models.likelihood import Likelihood
from sfilter.models.model import Model
from sfilter_api.values import Floats

# A fit may pass through points whose signal is none, and must find its way back.
_MARGIN = 1e-9
_PROBES = 2000
# A slope that the others give to within this share of its size is nothing new.
_REDUNDANT = 1e-4


class Priors(NamedTuple):
    """Normal priors (k, D) whose even mixture is that of a departure. A width of 0 fixes."""

    means: Floats
    widths: Floats


class Family:
    """With the departures that are `wanted`. `ranges` are those of the settings that have one."""

    def __init__(
        self, model: Model, wanted: Collection[str], ranges: Mapping[str, Sequence[float]]
    ) -> None:
        self.model, self._ranges = model, ranges
        likelihood, prior = model.likelihood, model.prior
        self._axes = [name for name in likelihood.signal.settings if name != "theta"]
        self._own_names = prior.names[: likelihood.signal_dimension]
        self._draws = prior.sample(8, np.random.default_rng(0))
        draws = dict(zip(self._own_names, self._draws, strict=False))
        components = likelihood.signal.components
        found = Catalogue(
            model, [Features(x, draws, model.typical, self._axes) for x in components]
        )
        self._seen = [x.name for x in (LOW, HIGH, LIFETIME)]
        self._seen += [end.name for axis in self._axes for end in ends(axis)]
        rivals = {name: x for name, x in found.rivals.items() if name in wanted and x.priors}
        redundant = self._redundant(found, rivals)
        self.rivals = {name: x for name, x in rivals.items() if x.units.keys() - redundant}
        self._units = {
            key: unit
            for rival in self.rivals.values()
            for key, unit in rival.units.items()
            if key not in redundant
        }
        self._absent = {x: 0.0 for y in found.rivals.values() for x in y.units.keys() - self._units}
        self.names = (*self._seen, *self._units, *prior.names)
        self.seen, self.own = len(self._seen), slice(len(self.names) - len(prior.names), None)
        self._signals = [self._bounded(substituted(x, self._absent)) for x in found.signals]
        self._meanings = [found.meanings.get(name, variable(name)) for name in prior.names]

    @cached_property
    def likelihood(self) -> Likelihood:
        names = [*self._seen, *self._units, *self._own_names]
        return self.model.likelihood.with_signal(self._signals, names)

    def values(self, expression: Expression, positions: Floats) -> Floats:
        """Of an expression in the parameters, at points (D, n) and typical settings."""
        named = dict(zip(self.names, positions, strict=True))
        values = {"t": named[LIFETIME.name], **self.model.typical, **self._absent, **named}
        return evaluate(expression, values) + np.zeros(positions.shape[1:])

    def reported(self, positions: Floats) -> Floats:
        """The model's parameters (d, n), with the meaning that they have without departures."""
        return np.array([self.values(each, positions) for each in self._meanings])

    def member(self, position: Floats) -> Model:
        """The model with the departures of this point (D,), held as they are."""
        held = dict(zip(self.names[: self.own.start], position.tolist(), strict=False))
        signals = [substituted(each, held) for each in self._signals]
        likelihood = self.model.likelihood.with_signal(signals, self._own_names)
        return replace(self.model, likelihood=likelihood)

    def plain(self, position: Floats, settings: Floats) -> Floats:
        """The point (D,) with no departure, for one (d,) of the model's and rows so set."""
        model, seen = self.model, []
        for axis in self._axes:
            values = settings[:, model.likelihood.signal.settings.index(axis)]
            values = np.append(values, self._ranges.get(axis, [0.0] * (axis == "t")))
            seen += [values.min(), values.max() if np.ptp(values) else values.max() + 1]
        signal = np.nan_to_num(model.likelihood.signal(position[:, None].copy(), settings))
        lifetime = min(model.decay_time(position.tolist()), seen[1])
        absent = np.zeros(len(self._units))
        return np.concatenate([[signal.min(), signal.max(), lifetime], seen, absent, position])

    def priors(self, plain: Floats) -> dict[str, Priors]:
        """Of each departure, in the units of a `plain` point."""
        units = np.zeros(len(self.names))
        sizes = {unit: self.values(unit, plain) for unit in set(self._units.values())}
        units[len(self._seen) : self.own.start] = [sizes[x] for x in self._units.values()]
        units = np.abs(np.nan_to_num(units, posinf=0.0))
        return {name: Priors(x * units, y * units) for name, (x, y) in self._priors.items()}

    @cached_property
    def _priors(self) -> dict[str, Floats]:
        return {
            name: np.array(
                [[prior.get(key, (0.0, 0.0)) for key in self.names] for prior in rival.priors]
            ).transpose(2, 0, 1)
            for name, rival in self.rivals.items()
        }

    def _bounded(self, signal: Expression) -> Expression:
        low, high = np.trunc(self.model.likelihood.law.signal_range)
        signal = apply("max", signal, low + _MARGIN) if np.isfinite(low) else signal
        return apply("min", signal, high - _MARGIN) if np.isfinite(high) else signal

    def _redundant(self, found: Catalogue, rivals: Mapping[str, Rival]) -> set[str]:
        """The parameters that do only what the model's own, or earlier ones, can do already."""
        rng, point = np.random.default_rng(0), self._draws[: len(self._own_names), 0]
        values: dict[str, Floats | float] = {x: 0.0 for y in found.rivals.values() for x in y.units}
        values |= dict(zip(self._seen, [0.0, 1.0, 1.0, *[0.0, 1.0] * len(self._axes)], strict=True))
        values |= dict(zip(self._own_names, point.tolist(), strict=True))
        values["theta"] = rng.uniform(-1, 1, _PROBES)
        for axis in self._axes:
            centres = rng.choice(np.append(point, np.zeros(len(point))), _PROBES)
            values[axis] = centres + 10 ** rng.uniform(-12, 12, _PROBES)
        is_sharp = evaluate(self.model.angle, values) + np.zeros(_PROBES) < 100
        tested = [key for name in _EXACT if name in rivals for key in rivals[name].units]
        basis, redundant = np.empty((len(found.signals) * int(is_sharp.sum()), 0)), set()
        for name in (*self._own_names, *tested):
            step = 1e-7 * (
                self.model.prior.widths[self._own_names.index(name)] if "." not in name else 1
            )
            ends_ = {name: values[name] + np.array([[step], [-step]])}
            with np.errstate(all="ignore"):
                pairs = [
                    evaluate(x, values | ends_) + np.zeros((2, _PROBES)) for x in found.signals
                ]
                slope = np.nan_to_num(np.concatenate([(x[0] - x[1])[is_sharp] for x in pairs]))
            left = slope - basis @ (basis.T @ slope)
            if np.linalg.norm(left) > _REDUNDANT * np.linalg.norm(slope):
                basis = np.column_stack([basis, left / np.linalg.norm(left)])
            else:
                redundant.add(name)
        return redundant


# The departures that a model may have a parameter for.
_EXACT = ("stretch", "phase", "dead_time", "skew", "contrast")
