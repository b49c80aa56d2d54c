"""Each departure: how it changes an expression, its prior, and how to say that it was found.

All go into one expression, which is the model's own where their parameters are 0. Each is written
so that the model's parameters keep their meaning, or else `meanings` says how to get that back.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from sfilter.kernels.expression import (
    Expression,
    T,
    Term,
    apply,
    bundle,
    constant,
    rewritten,
    shared,
    substituted,
    variable,
)
from sfilter.models.departures.features import Decay, Features, Line, Offset, Wave
from sfilter.models.model import Model

# A normal prior, as a mean and a standard deviation for each of some parameters.
Normal = Mapping[str, tuple[float, float]]

# What the rows and the plain fit show: the signal's least and greatest value, the longest t at
# which it lasts, and the ends of each setting.
LOW, HIGH, LIFETIME = (variable(f"seen.{name}") for name in ("low", "high", "lifetime"))

# The prior odds of a departure, whatever others there are. Those that rows show only faintly,
# while they move the answer far, need the higher ones.
_USUAL_ODDS = 0.2
_ODDS = {
    "second_tone": 1.5,
    "second_rate": 0.4,
    "skew": 1.0,
    "bend": 0.6,
    "bow": 1.5,
    "smooth": 0.6,
    "stretch": 0.6,
    "background": 0.1,
    "detuning": 0.1,
}

exp, log, absolute = (partial(apply, name) for name in ("exp", "log", "abs"))


def ends(axis: str) -> tuple[Expression, Expression]:
    return variable(f"seen.first.{axis}"), variable(f"seen.last.{axis}")


class Rival(NamedTuple):
    """A departure. Its prior is an even mixture of `priors`, in the `units` of its parameters.

    Each of those is so narrow that the fit is nearly linear in it. `words` name the `shown` values.
    """

    words: str
    shown: Mapping[str, Expression]
    priors: Sequence[Normal]
    units: Mapping[str, Expression]
    odds: float


class Catalogue:
    """The `rivals` that suit the `signals` of a model, which hold them all."""

    def __init__(self, model: Model, components: Sequence[Features]) -> None:
        self.rivals: dict[str, Rival] = {}
        self.meanings: dict[str, Expression] = {}
        self._model, self._series = model, dict[str, tuple[int, Term]]()
        law = model.likelihood.law
        self._is_probability = bool(model.likelihood.levels) or not law.levels
        self._is_complex = len(components) > 1 and not self._is_probability
        signals = self._background(
            [self._departed(features) for features in components], components
        )
        signals = signals if self._is_complex else [self._contrast(each) for each in signals]
        self._smooth()
        self.signals = shared(self._stale_prior(bundle(*signals))).operands

    def _departed(self, features: Features) -> Expression:
        self._features = features
        rules = {x.node: partial(self._decay, x) for x in features.decays}
        # A part of a complex line is no line, and a turn along its axis is only a background.
        waves = [x for x in features.waves if x.axis == "t" or not self._is_complex]
        rules |= {x.node: partial(self._wave, x) for x in waves}
        rules |= {x.node: partial(self._bow, x) for x in features.offsets}
        rules |= {x.node: partial(self._line, x) for x in features.lines if not self._is_complex}

        def rule(old: Expression, new: Expression) -> Expression:
            return rules[old](new) if old in rules else new

        return self._fade(self._second_tone(rewritten(features.signal, rule)), waves)

    def _add(
        self,
        name: str,
        words: str,
        priors: Sequence[Normal],
        units: Mapping[str, Term] = {},
        /,
        **shown: Expression,
    ) -> None:
        """Those of its parameters that the `words` name are shown as they are."""
        keys = dict.fromkeys(itertools.chain(*priors))
        plain = {key: _own(name, key) for key in keys if f"{{{key}}}" in words}
        new = Rival(
            words,
            plain | shown,
            [{f"{name}.{key}": each for key, each in prior.items()} for prior in priors],
            {f"{name}.{key}": constant(1) * units.get(key, 1.0) for key in keys},
            _ODDS.get(name, _USUAL_ODDS),
        )
        # Features of one kind share their parameters, but a wave bends otherwise along t.
        old = self.rivals.setdefault(name, new)
        if new.units.keys() - old.units.keys():
            self.rivals[name] = new._replace(
                words=f"{old.words}, or {new.words}",
                shown={**old.shown, **new.shown},
                priors=[*old.priors, *new.priors],
                units={**old.units, **new.units},
            )

    # Decays keep their time to 1/e.

    def _decay(self, decay: Decay, node: Expression) -> Expression:
        k = exp(_own("stretch", "log_k"))
        priors: list[Normal] = [{"log_k": (-0.25, 0.2)}, {"log_k": (0.2, 0.35)}]
        self._add("stretch", "the decay is stretched, k = {k}", priors, k=k)
        place = self._place(decay.axis, decay)
        warp = place * self._bumps("decay", place, 0, 5, 2.5)
        exponent = exp(k * log(absolute(node.operands[0] - decay.start) + 1e-100) + warp)

        share, ratio = _own("second_rate", "share"), exp(_own("second_rate", "log_ratio"))
        words = "the decay has a second rate, {ratio} times its own, for a share of {share}"
        size, slowest = ((0.3, 0.3), -1.0) if decay.is_timed else ((0.15, 0.12), -2.0)
        priors = [{"share": size, "log_ratio": (x, 0.35)} for x in np.linspace(slowest, 3, 7)]
        self._add("second_rate", words, priors, ratio=ratio)
        second = exp(-ratio * exponent)
        if not decay.is_timed:
            # A rate stays that of the main part, as benchmarking with leakage needs.
            return exp(decay.start) * ((1 - share) * exp(-exponent) + share * second)
        exponent += share * ((1 - second) / (1 - exp(-ratio)) - exponent)
        return exp(decay.start - apply("max", exponent, 0))

    # Waves keep their frequency, or the setting at which they first turn by π.

    def _wave(self, wave: Wave, node: Expression) -> Expression:
        axis, (angle,), place = wave.axis, node.operands, self._place(wave.axis)
        setting, change = variable(axis), _own("phase", "angle")
        self._add("phase", "the angle starts at {angle} rad", _centred(angle=(0.08, 0.3)))
        bumps = self._bumps("angle", place, 2, 4, 1.5)
        if axis == "t":
            turned = angle - substituted(angle, {"t": 0.0})
            delay = _own("dead_time", "delay")
            angle = substituted(angle, {"t": T + delay})
            rate = absolute(substituted(turned, {"t": LIFETIME, **self._model.typical})) + 1
            words, unit = "t has a dead time of {delay}", {"delay": LIFETIME / rate}
            self._add("dead_time", words, _centred(delay=(0.15, 0.6)), unit)
            chirp, words = _own("bend", "chirp"), "the frequency changes with t: a chirp of {chirp}"
            unit = {"chirp": 1 / (LIFETIME * LIFETIME)}
            self._add("bend", f"{words} rad × t²", _centred(chirp=(0.05, 0.2)), unit)
            angle += chirp * T * T
        else:
            size = absolute(setting) / _reach(axis)
            bend = size * (_own("bend", "square") * size + _own("bend", "linear"))
            priors = _centred(square=(0.02, 0.08)) + _centred(square=(0.1,), linear=(0.08,))
            words = f"the angle is bent, by a share of {{compression}} at the largest {axis}"
            self._add("bend", words, priors, compression=substituted(bend, {axis: _reach(axis)}))
            angle *= 1 - bend
        angle += change + bumps
        if wave.half_turn:
            pin = variable(wave.half_turn)
            angle -= substituted(angle - node.operands[0], {axis: pin}) * setting / pin
        gain = 1.0 if self._damped(axis) else 1 + self._bumps("gain", place, 1, 4, 1.0)
        if wave.half_turn and node.operation == "cos" and axis != "t":
            return self._detuned(angle) * gain
        return apply(node.operation, angle) * gain

    def _bow(self, offset: Offset, node: Expression) -> Expression:
        """The offset keeps its zero, and its slope there."""
        first, last = ends(offset.axis)
        span = substituted(node, {offset.axis: last}) - substituted(node, {offset.axis: first})
        words = (
            f"the frequency is not linear in {offset.axis}, by a share of {{share}} over its range"
        )
        priors = _centred(share=(0.05, 0.25)) + _centred(share=(0.1,), cubic=(0.4,))
        self._add("bow", words, priors)
        place = node / span
        return node * (1 + place * (_own("bow", "share") + _own("bow", "cubic") * place))

    def _detuned(self, angle: Expression) -> Expression:
        """cos(angle) for a pulse of fixed length that is off resonance, by Rabi's formula."""
        square = _own("detuning", "square")
        words = "the drive is off resonance, by {ratio} of a π pulse's Rabi frequency"
        ratio = apply("sqrt", absolute(square))
        self._add("detuning", words, [{"square": (0.06, 0.04)}], ratio=ratio)
        driven = (1 - square) * angle * angle
        whole = absolute(driven + math.pi**2 * square) + 1e-30
        return 1 - driven / whole * (1 - apply("cos", apply("sqrt", whole)))

    def _second_tone(self, signal: Expression) -> Expression:
        """A frequency is that of the stronger tone, and all else is that of each."""
        names, weight = self._model.prior.names, _own("second_tone", "weight")
        factors = {names[axis]: abs(factor) for axis, factor in self._model.frequencies}
        if not (factors and any(wave.axis == "t" for wave in self._features.waves)):
            return signal
        first, second, shifts = {}, {}, {name: _own("second_tone", name) for name in factors}
        for name, shift in shifts.items():
            # Tones that the rows cannot resolve show only their centre, so that is what is fitted.
            beat = shift * factors[name] * LIFETIME / 3
            first[name] = variable(name) - weight * shift / (1 + beat * beat)
            second[name] = first[name] + shift
            stronger = apply("if_below", weight, 0.5, first[name], second[name])
            # Of two like tones in one line, neither is the stronger.
            unlike = apply("max", absolute(beat) / 0.6, absolute(weight - 0.5) / 0.12)
            self.meanings[name] = apply("if_below", unlike, 1, first[name] + shift / 2, stronger)
        # Equal tones, as charge parity makes, are the commonest. Their beat has no sign.
        beats = np.geomspace(0.9, 24, max(3, 10 // len(factors)))
        kinds = ((0.22, 0.12), 1), ((0.22, 0.12), -1), ((0.48, 0.04), 1), ((0.48, 0.04), 0.8)
        priors = [
            {"weight": share, name: (sign * beat, 0.2 * beat)}
            for name, beat, (share, sign) in itertools.product(factors, beats, kinds)
        ]
        self._add(
            "second_tone",
            "a second tone of weight {share} lies {distance} away",
            priors,
            {name: 1 / (factor * LIFETIME) for name, factor in factors.items()},
            share=apply("min", weight, 1 - weight),
            distance=absolute(reduce(Expression.__add__, shifts.values())),
        )
        return (1 - weight) * substituted(signal, first) + weight * substituted(signal, second)

    def _fade(self, signal: Expression, waves: Sequence[Wave]) -> Expression:
        if not (axis := next((x.axis for x in waves if not self._damped(x.axis)), None)):
            return signal
        mean = substituted(self._features.signal, {wave.node: 0.0 for wave in waves})
        mean += 0 if self._is_complex else _own("fade", "level")
        # The rule for t may run far beyond the decay before that shows.
        rates = np.exp(np.arange(-2.5, 7 if axis == "t" else 1.5, 1.2))
        self._add(
            "fade",
            f"the oscillation fades along {axis}, at a rate of {{rate}}",
            [{"rate": (rate, 0.45 * rate), "level": (0.0, 0.1)} for rate in rates],
            {"rate": 1 / _reach(axis), "level": HIGH - LOW},
        )
        return mean + (signal - mean) * exp(-_own("fade", "rate") * absolute(variable(axis)))

    # Lines keep their centre.

    def _line(self, line: Line, node: Expression) -> Expression:
        u, top = line.offset / line.width, substituted(line.node, {line.offset: 0.0})
        self._add("skew", "the line is skewed, q = {q}", _centred(q=(0.1, 0.25)))
        words = "the line's wings are off, by {gaussian} of the way from a Lorentzian to a Gaussian"
        self._add("wings", words, _centred(gaussian=(0.2, 0.7)))
        lorentzian = 1 / (1 + u * u)
        bumps = self._bumps("line", u * apply("sqrt", lorentzian), 1, 6, 1.0)
        shape = node * (1 + _own("skew", "q") * u + bumps)
        shape += top * _own("wings", "gaussian") * (exp(-math.log(2) * u * u) - lorentzian)
        # What else depends on the offset would have to be copied too: that is a second tone.
        others = substituted(self._features.signal, {line.node: 0.0})
        is_alone = not any(line.axis in x.node.variables for x in self._features.waves)
        if line is self._features.lines[0] and is_alone:
            shape += self._second_line(line, line.axis not in others.variables)
        return shape

    def _second_line(self, line: Line, is_only: bool) -> Expression:
        """The model's line is the one of larger area. A far one lies at a `place` in the range."""
        keys = "height", "log_width", "step", "is_far", "place"
        height, log_width, step, is_far, place = (_own("second_line", key) for key in keys)
        width, (first, last) = exp(log_width), ends(line.axis)
        distance = step + is_far * substituted(line.offset, {line.axis: first + place})
        steps = 1.2, 2, 3, 4.2, 5.5, 7, 9
        priors = [
            {"step": (sign * x * max(1, ratio), 0.5 * ratio), "log_width": (math.log(ratio), 0.4)}
            for x, ratio, sign in itertools.product(steps, (0.35, 1, 3), (1, -1))
        ] + [
            {"step": (0, 1.5 * ratio), "log_width": (math.log(ratio), 0.4)}
            | {"is_far": (1, 0), "place": (x, 0)}
            for x, ratio in zip(np.linspace(0.02, 0.98, 42), itertools.cycle((1.5, 4)))
        ]
        self._add(
            "second_line",
            "a second line, {height} times as high and {width} times as wide, lies {distance} away",
            [{"height": (0.6, 0.45), **prior} for prior in priors],
            {"step": line.width, "place": last - first},
            width=width,
            distance=absolute(distance),
        )
        if is_only:
            self._relabel(line, height, width, distance)
        return height * substituted(line.node, {line.offset: (line.offset - distance) / width})

    def _relabel(
        self, line: Line, height: Expression, width: Expression, distance: Expression
    ) -> None:
        """Find the parameters that move, widen and raise the line, and give them the other's."""
        features, prior, others = self._features, self._model.prior, {}
        signal, area = features.signal, height * width
        for name in features.parameters:
            own, (low, high) = variable(name), prior.bounds[:, prior.names.index(name)]
            doubled = substituted(signal, {name: 2 * own})
            if features.are_equal(doubled, substituted(signal, {line.node: 2 * line.node}), line):
                others[name] = own * height
            elif features.are_equal(
                doubled, substituted(signal, {line.offset: line.offset / 2}), line
            ):
                others[name] = own * width
            elif name in line.offset.variables and name not in line.width.variables:
                slope = substituted(line.offset, {name: own + 1}) - line.offset
                others[name] = centre = own - distance / slope
                # The prior says where the model's line is, whatever lies beyond it.
                area = apply("if_below", centre, low, 0, apply("if_below", centre, high, area, 0))
        for name, other in others.items():
            self.meanings[name] = apply("if_below", area, 1, variable(name), other)

    # Any signal.

    def _background(
        self, signals: Sequence[Expression], components: Sequence[Features]
    ) -> list[Expression]:
        """Along each setting, in each of the directions in which the signal can move."""
        priors, units, totals = list[Normal](), dict[str, Term](), list(signals)
        directions, unit = self._directions(signals)
        for axis, self._features in {x: each for each in components for x in each.axes}.items():
            features, keys = self._features, [f"{axis}{suffix}" for suffix in directions]
            # Beside a bare decay, a curved background would only be another decay time.
            has_more = features.waves or "theta" in features.signal.variables
            is_bare = self._damped(axis) and not has_more
            place = _scaled(axis) if is_bare else self._place(axis)
            priors += _centred(**dict.fromkeys(keys, (0.03, 0.12)))
            for key, direction in zip(keys, directions.values(), strict=True):
                units[key], change = unit, _own("background", key) * place / 2
                if not is_bare:
                    change += self._bumps(f"level.{key}", place, 1, 6, unit * 0.3)
                totals = [
                    x + change * y if y else x for x, y in zip(totals, direction, strict=True)
                ]
        change = sum((_own("background", key) for key in units), constant(0))
        self._add(
            "background",
            "the background changes by {change} over the range",
            priors,
            units,
            change=change,
        )
        return totals

    def _directions(self, signals: Sequence[Expression]) -> tuple[dict[str, Sequence[Term]], Term]:
        """And their unit. A complex signal with no offset of its own grows and turns."""
        if not self._is_complex:
            return {"": [1.0] * len(signals)}, HIGH - LOW
        prior, (i, q) = self._model.prior, signals
        if any(prior.distributions[axis].first for axis in prior.linear):
            return {".i": (1.0, 0.0), ".q": (0.0, 1.0)}, HIGH - LOW
        return {".size": (i, q), ".phase": (-q, i)}, 1.0

    def _contrast(self, signal: Expression) -> Expression:
        low, high = (constant(0), constant(1)) if self._is_probability else (LOW, HIGH)
        words = "contrast is lost: a share of {top} at the top, and {bottom} at the bottom"
        priors = [dict.fromkeys(("top", "bottom"), (x, x)) for x in (0.02, 0.1)]
        self._add("contrast", words, priors)
        top, bottom = _own("contrast", "top"), _own("contrast", "bottom")
        return signal - top * (signal - low) + bottom * (high - signal)

    def _stale_prior(self, signal: Expression) -> Expression:
        """A normal prior is often an earlier result, so it gets heavy tails."""
        prior = self._model.prior
        widths = {
            name: each.second
            for name, each in zip(prior.names, prior.distributions, strict=True)
            if each.family == "normal" and name in self._features.parameters
        }
        moves = {name: _own("stale_prior", name) for name in widths}
        priors = [x for name in widths for x in _centred(**{name: (8.0, 80.0)})]
        words = "the prior is stale, by {widths} of its widths"
        total = sum((absolute(moves[name]) / widths[name] for name in widths), constant(0))
        self._add("stale_prior", words, priors, widths, widths=total)
        moved = {name: variable(name) + move for name, move in moves.items()}
        self.meanings = moved | {x: substituted(each, moved) for x, each in self.meanings.items()}
        return substituted(signal, moved)

    def _smooth(self) -> None:
        """Each series alone and all together, small and large. Later terms are smaller."""
        series = [
            {f"{name}.{number}": 0.75**number for number in range(count)}
            for name, (count, _) in self._series.items()
        ]
        series += [reduce(dict.__or__, series)] if len(series) > 1 else []
        priors = [
            {key: (0.0, size * each) for key, each in terms.items()}
            for terms, size in itertools.product(series, (0.04, 0.15))
        ]
        units = {
            f"{x}.{n}": unit for x, (count, unit) in self._series.items() for n in range(count)
        }
        self._add("smooth", "the curve has a shape that no named departure explains", priors, units)

    def _bumps(
        self, name: str, place: Expression, first: int, count: int, unit: Term
    ) -> Expression:
        """A series of Chebyshev polynomials of a `place` in [−1, 1], from the degree `first` on."""
        self._series[name], terms = (count, unit), [constant(1), place]
        while len(terms) < first + count:
            terms.append(2 * place * terms[-1] - terms[-2])
        series = (_own("smooth", f"{name}.{n}") * x for n, x in enumerate(terms[first:]))
        return sum(series, constant(0))

    def _damped(self, axis: str) -> Decay | None:
        return next((decay for decay in self._features.decays if decay.axis == axis), None)

    def _place(self, axis: str, decay: Decay | None = None) -> Expression:
        """A setting from −1 to 1. For a `decay`, 0 is the time to 1/e."""
        if not decay and axis == "t" and self._damped(axis):
            return 1 - 2 / (1 + T / LIFETIME)
        if decay := decay or self._damped(axis):
            return 1 - 2 / (1 + decay.exponent)
        return _scaled(axis)


def _own(departure: str, key: str) -> Expression:
    return variable(f"{departure}.{key}")


def _centred(**widths: Sequence[float]) -> list[Normal]:
    """Normal priors about 0: the first of each parameter's widths, then the second."""
    return [
        {key: (0.0, width) for key, width in zip(widths, each, strict=True)}
        for each in zip(*widths.values(), strict=True)
    ]


def _reach(axis: str) -> Expression:
    return apply("max", *map(absolute, ends(axis)))


def _scaled(axis: str) -> Expression:
    first, last = ends(axis)
    return apply("max", apply("min", 2 * (variable(axis) - first) / (last - first) - 1, 1), -1)
