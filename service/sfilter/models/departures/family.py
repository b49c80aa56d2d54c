"""A model with all of its departures, as one likelihood over more parameters.

A position (D,) holds what was `seen` of the rows, the departures' parameters, and last the
model's own. A member of the family leaves all but a few of the departures' parameters at 0.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sfilter.kernels.expression import Expression, evaluate, substituted, variable
from sfilter.models.departures.catalogue import HIGH, LIFETIME, LOW, Catalogue, ends
from sfilter.models.departures.features import Features
from sfilter.models.departures.redundancy import TESTED, redundant
from sfilter.models.likelihood import Likelihood
from sfilter.models.model import Model
from sfilter.models.readout import read_out
from sfilter.models.signal import CompiledSignal
from sfilter_api.values import Floats


class Priors(NamedTuple):
    """Normal priors (k, D) whose even mixture is that of a departure. A width of 0 fixes."""

    means: Floats
    widths: Floats
    odds: float


class Family:
    """With the departures that are `wanted`. `ranges` has each named setting that is a number."""

    def __init__(
        self, model: Model, wanted: Collection[str], ranges: Mapping[str, Sequence[float]]
    ) -> None:
        self.model, self._ranges = model, ranges
        likelihood, prior = model.likelihood, model.prior
        self._axes = ["t", *ranges]
        self._own_names = prior.names[: likelihood.signal_dimension]
        draws = dict(zip(self._own_names, prior.sample(8, np.random.default_rng(0)), strict=False))
        parts = [Features(x, draws, model.typical, self._axes) for x in model.state]
        found = Catalogue(model, parts)
        signals = read_out(found.signals, likelihood.levels)
        # Without features, nothing holds the parameters to a meaning when the shape changes.
        self.has_features = any(x.decays or x.waves or x.lines for x in parts)
        self._seen = [x.name for x in (LOW, HIGH, LIFETIME)]
        self._seen += [end.name for axis in self._axes for end in ends(axis)]

        rivals = {name: x for name, x in found.rivals.items() if name in wanted and x.priors}
        zeros = {key: 0.0 for rival in found.rivals.values() for key in rival.units}
        seen = dict(zip(self._seen, [0.0, 1.0, 1.0, *[0.0, 1.0] * len(self._axes)], strict=True))
        tested = [key for name in TESTED if name in rivals for key in rivals[name].units]
        dropped = redundant(model, signals, zeros | seen, tested)
        self.rivals = {name: x for name, x in rivals.items() if x.units.keys() - dropped}
        units = (each for rival in self.rivals.values() for each in rival.units.items())
        self._units = {key: unit for key, unit in units if key not in dropped}
        self._absent = dict.fromkeys(zeros.keys() - self._units, 0.0)

        self.names = (*self._seen, *self._units, *prior.names)
        self.seen, self.own = len(self._seen), slice(len(self.names) - len(prior.names), None)
        self._signals = likelihood.law.possible([substituted(x, self._absent) for x in signals])
        self._state = CompiledSignal(model.state, prior.names, likelihood.signal.settings[2:])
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
            known = self._ranges.get(axis, [0.0] * (axis == "t"))
            # Recorded rows may lie far from a range that was meant for suggestions.
            if axis == "t" or (known and known[0] <= values.max() and values.min() <= known[-1]):
                values = np.append(values, known)
            seen += [values.min(), values.max() if np.ptp(values) else values.max() + 1]
        signal = np.nan_to_num(self._state(position[:, None].copy(), settings))
        if len(signal) > 1:  # only the width counts, whichever way the signal is turned
            signal = np.linalg.norm(signal - signal.mean(axis=1, keepdims=True), axis=0) * [-1, 1]
        # What no row could show is taken for no departure.
        lifetime = min(model.decay_time(position.tolist()), seen[1] / 2.5)
        absent = np.zeros(len(self._units))
        return np.concatenate([[signal.min(), signal.max(), lifetime], seen, absent, position])

    def priors(self, plain: Floats) -> dict[str, Priors]:
        """Of each departure, in the units of a `plain` point."""
        units = np.zeros(len(self.names))
        sizes = {unit: self.values(unit, plain) for unit in set(self._units.values())}
        units[len(self._seen) : self.own.start] = [sizes[x] for x in self._units.values()]
        units = np.abs(np.nan_to_num(units, posinf=0.0))
        return {
            name: Priors(x * units, y * units, self.rivals[name].odds)
            for name, (x, y) in self._priors.items()
        }

    @cached_property
    def _priors(self) -> dict[str, Floats]:
        return {
            name: np.array(
                [[prior.get(key, (0.0, 0.0)) for key in self.names] for prior in rival.priors]
            ).transpose(2, 0, 1)
            for name, rival in self.rivals.items()
        }
