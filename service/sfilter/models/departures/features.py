"""The decays, waves and lines of an expression. A departure is a change to one of these."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sfilter.kernels.expression import (
    Expression,
    apply,
    constant,
    evaluate,
    nodes,
    rewritten,
    shared,
    substituted,
    variable,
)
from sfilter_api.values import Floats

# Every decade that a choice of units could call for.
_SIZES = 10.0 ** np.arange(-15, 15.1, 0.5)[:, None]


class Decay(NamedTuple):
    """A `node` exp(`start` − E), where E rises from 0 along the setting `axis`.

    It `is_timed` if a parameter divides the setting, and is otherwise given by a rate.
    """

    node: Expression
    axis: str
    is_timed: bool
    start: Expression

    @property
    def exponent(self) -> Expression:
        return apply("abs", self.node.operands[0] - self.start)


class Wave(NamedTuple):
    """A sine or cosine. `half_turn` names the parameter at which its angle is π, if one is."""

    node: Expression
    axis: str
    half_turn: str | None


class Offset(NamedTuple):
    """A `node` that is a named setting less a parameter, and turns a wave in t by a fitted gain.

    With no gain to fit, the setting is a frequency itself, and so is exactly linear.
    """

    node: Expression
    axis: str


class Line(NamedTuple):
    """A `node` that peaks where its `offset` is 0, and vanishes on both sides.

    `width` is the half-width, as an offset, of the Lorentzian that has the same top.
    """

    node: Expression
    axis: str
    offset: Expression
    width: Expression


class Features:
    """Of a `signal` along these settings. `draws` give each parameter some values (n,).

    What a node is shows in its values, however the formula was written.
    """

    def __init__(
        self,
        signal: Expression,
        draws: Mapping[str, Floats],
        typical: Mapping[str, float],
        axes: Sequence[str],
    ) -> None:
        self.signal = shared(rewritten(shared(signal), _in_one_form))
        self.parameters = draws.keys()
        self.axes = [axis for axis in axes if axis in signal.variables]
        self._values: dict[str, Floats | float] = {"t": 1.0, **typical, **draws}
        self._nodes = nodes(self.signal)
        self.lines = list(self._lines())
        # The sine of a sinc, or the exponential of a Gaussian, is only a part of its line.
        parts = {each for line in self.lines for each in nodes(line.node)}
        others = [node for node in self._nodes if node not in parts and self._axis(node)]
        self.decays = [x for node in others if node.operation == "exp" and (x := self._decay(node))]
        self.waves = [
            Wave(node, self._axis(node), self._half_turn(node))
            for node in others
            if node.operation in ("sin", "cos") and self.parameters & node.variables
        ]
        self.offsets = [
            Offset(node, self._axis(node))
            for node in filter(self._is_offset, self._nodes)
            if self._axis(node) != "t" and any(self._has_gain(node, x) for x in self.waves)
        ]

    def are_equal(self, first: Expression, second: Expression, line: Line) -> bool:
        """Whether two expressions agree on the flank of a line."""
        flank = self._at(line.width)
        zero, one = (self._at(line.offset, {line.axis: x}) for x in (0.0, 1.0))
        place = {line.axis: (flank - zero) / (one - zero)}
        return bool(np.allclose(self._at(first, place), self._at(second, place), 1e-5, 0))

    def _at(self, node: Expression, changes: Mapping[str, Floats | float] = {}) -> Floats:
        return evaluate(node, {**self._values, **changes})

    def _axis(self, node: Expression) -> str:
        return next((axis for axis in self.axes if axis in node.variables), "")

    def _decay(self, node: Expression) -> Decay | None:
        axis, (exponent,) = self._axis(node), node.operands
        first, *later = self._at(exponent, {axis: np.vstack([[0.0], _SIZES])})
        changes, is_from_zero = np.array(later) - first, (np.abs(first) < 1e-20).all()
        # Along another setting than t, one that begins elsewhere is the edge of a step.
        if not ((is_from_zero or axis == "t") and (changes < -1).any()) or (changes > 0).any():
            return None
        divisors = (each.operands[1] for each in nodes(exponent) if each.operation == "div")
        is_timed = any(self.parameters & each.variables for each in divisors)
        start = constant(0) if is_from_zero else substituted(exponent, {axis: 0.0})
        return Decay(node, axis, is_timed, start)

    def _half_turn(self, node: Expression) -> str | None:
        axis, (angle,) = self._axis(node), node.operands
        for name in sorted(self.parameters & angle.variables):
            turned = self._at(angle, {axis: self._values[name]}) - self._at(angle, {axis: 0.0})
            if np.allclose(np.abs(turned), math.pi, 1e-3):
                return name
        return None

    def _has_gain(self, offset: Expression, wave: Wave) -> bool:
        """Whether a parameter outside the offset scales it, in the angle of a wave in t."""
        (angle,) = wave.node.operands
        if wave.axis != "t" or offset not in nodes(angle):
            return False
        doubled = self._at(substituted(angle, {offset: 2 * offset}))
        return any(
            np.allclose(self._at(angle, {name: factor * self._values[name]}), doubled, 1e-9, 0)
            for name in self.parameters & angle.variables - offset.variables
            for factor in (2, 0.5)
        )

    def _lines(self) -> Iterator[Line]:
        for offset in filter(self._is_offset, self._nodes):
            axis = self._axis(offset)
            for node in self._nodes:
                if node.operation in ("div", "exp") and axis in node.variables:
                    shape = substituted(node, {offset: variable("line.offset")})
                    if axis not in shape.variables and (width := self._width(shape)):
                        yield Line(node, axis, offset, width)
                        break

    def _is_offset(self, node: Expression) -> bool:
        """Whether it is the difference of a setting and a parameter."""
        if node.operation not in ("add", "sub") or not (axis := self._axis(node)):
            return False
        others = [each for each in node.operands if axis not in each.variables]
        if not (others and self.parameters & others[0].variables):
            return False
        low, middle, high = (self._at(node, {axis: x}) for x in (-1e30, 1e30, 3e30))
        return bool(np.isfinite([low, high]).all() and np.allclose(low + high, 2 * middle))

    def _width(self, shape: Expression) -> Expression | None:
        """From how far the line has fallen at a small offset."""
        with np.errstate(all="ignore"):
            top = self._at(shape, {"line.offset": 0.0})
            sides = [self._at(shape, {"line.offset": x * _SIZES}) / top for x in (1, -1)]
        if not all((np.abs(x[-1]) < 1e-3).all() and (x < 1 + 1e-9).all() for x in sides):
            return None
        small = float(np.median(_SIZES[(sides[0] < 0.999).argmax(axis=0)]))
        top_, fallen = (substituted(shape, {"line.offset": x}) for x in (0.0, small))
        return small / apply("sqrt", top_ / fallen - 1)


def _in_one_form(_: Expression, node: Expression) -> Expression:
    """cos²(x) is a wave of the angle 2x about ½, and a quotient by exp(x) is a decay."""
    if node.operation == "div" and node.operands[1].operation == "exp":
        return node.operands[0] * apply("exp", -node.operands[1].operands[0])
    if node.operation == "mul" and (wave := node.operands[0]) is node.operands[1]:
        sign = {"cos": 0.5, "sin": -0.5}.get(wave.operation)
        return 0.5 + sign * apply("cos", 2 * wave.operands[0]) if sign else node
    return node
