"""The arithmetic of formulas, real and complex, in the few operations that a kernel has."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sfilter.kernels.expression import Expression, Term, apply, constant

_TINY = 1e-300
_ZERO, _ONE = constant(0), constant(1)


class Value(NamedTuple):
    """A complex number. A part that is the constant 0 costs nothing."""

    real: Expression
    imag: Expression = _ZERO

    @property
    def is_real(self) -> bool:
        return self.imag.equals(0)


def add(x: Value, y: Value) -> Value:
    return Value(x.real + y.real, x.imag + y.imag)


def subtract(x: Value, y: Value) -> Value:
    return Value(x.real - y.real, x.imag - y.imag)


def multiply(x: Value, y: Value) -> Value:
    if x.is_real and y.is_real:
        return Value(x.real * y.real)
    return Value(
        _times(x.real, y.real) - _times(x.imag, y.imag),
        _times(x.real, y.imag) + _times(x.imag, y.real),
    )


def divide(x: Value, y: Value) -> Value:
    if y.is_real:
        return Value(x.real / y.real, _ZERO if x.is_real else x.imag / y.real)
    return multiply(multiply(x, _conjugate(y)), Value(1 / _square(y)))


def power(base: Value, exponent: Value) -> Value:
    number = math.nan if exponent.real.variables or not exponent.is_real else exponent.real.value
    if number == 0.5:
        return _sqrt(base)
    if not number.is_integer() or abs(number) > 1024:
        # A zero base would give 0 · ∞ for a zero exponent; a negative one still gives NaN.
        return _exp(multiply(exponent, _log(add(base, Value(constant(_TINY))))))
    result = Value(_ONE)
    for bit in f"{abs(int(number)):b}":
        result = multiply(result, result)
        result = multiply(result, base) if bit == "1" else result
    return result if number >= 0 else divide(Value(_ONE), result)


def is_equal(setting: Expression, number: float) -> Expression:
    """1 where they agree but for rounding, and 0 elsewhere."""
    return apply("if_below", apply("abs", setting - number), 1e-12 * abs(number) + _TINY, 1, 0)


def _times(x: Expression, y: Expression) -> Expression:
    return _ZERO if x.equals(0) or y.equals(0) else x * y


def _square(z: Value) -> Expression:
    return z.real * z.real + z.imag * z.imag


def _conjugate(z: Value) -> Value:
    return Value(z.real, -z.imag)


def _modulus(z: Value) -> Expression:
    return apply("abs", z.real) if z.is_real else apply("sqrt", _square(z))


def _polar(size: Expression, angle: Expression) -> Value:
    return Value(_times(size, apply("cos", angle)), _times(size, apply("sin", angle)))


def _exp(z: Value) -> Value:
    return _polar(apply("exp", z.real), z.imag)


def _log(z: Value) -> Value:
    if z.is_real:
        return Value(apply("log", z.real))
    return Value(apply("log", _square(z)) / 2, _atan2(z.imag, z.real))


def _sqrt(z: Value) -> Value:
    if z.is_real:
        return Value(apply("sqrt", z.real))
    return _polar(apply("sqrt", _modulus(z)), _atan2(z.imag, z.real) / 2)


def _hyperbolic(x: Expression) -> tuple[Expression, Expression]:
    up, down = apply("exp", x), apply("exp", -x)
    return (up + down) / 2, (up - down) / 2


def _sin(z: Value) -> Value:
    cosh, sinh = _hyperbolic(z.imag)
    return Value(_times(apply("sin", z.real), cosh), _times(apply("cos", z.real), sinh))


def _cos(z: Value) -> Value:
    cosh, sinh = _hyperbolic(z.imag)
    return Value(_times(apply("cos", z.real), cosh), -_times(apply("sin", z.real), sinh))


def _sinh(z: Value) -> Value:
    return Value(*reversed(_sin(Value(z.imag, z.real))))


def _cosh(z: Value) -> Value:
    return _conjugate(_cos(Value(z.imag, z.real)))


def _tanh(z: Value) -> Value:
    one, two = Value(_ONE), Value(constant(2))
    return subtract(one, divide(two, add(_exp(multiply(two, z)), one)))


def _atan(x: Expression) -> Expression:
    # Three halvings of the angle leave |x| < 0.2, where the series converges quickly.
    x = apply("max", apply("min", x, 1e100), -1e100)
    for _ in range(3):
        x = x / (1 + apply("sqrt", 1 + x * x))
    square, series = x * x, _ZERO
    for order in range(23, 0, -2):
        series = 1 / order - square * series
    return 8 * x * series


def _atan2(y: Expression, x: Expression) -> Expression:
    right = _atan(y / (apply("abs", x) + _TINY))
    return apply("if_below", x, 0, apply("if_below", y, 0, -math.pi, math.pi) - right, right)


def _asin(x: Expression) -> Expression:
    return 2 * _atan(x / (1 + apply("sqrt", (1 - x) * (1 + x))))


def _sinc(x: Expression) -> Expression:
    angle = apply("abs", math.pi * x) + _TINY
    return apply("sin", angle) / angle


class Function(NamedTuple):
    """Of so many arguments, which may be complex unless it `is_real`."""

    of: Callable[..., Value]
    arguments: int = 1
    is_real: bool = False


def _real(function: Callable[..., Term], arguments: int = 1) -> Function:
    return Function(lambda *z: Value(_ONE * function(*(x.real for x in z))), arguments, True)


FUNCTIONS: dict[str, Function] = {
    "sin": Function(_sin),
    "cos": Function(_cos),
    "tan": Function(lambda z: divide(_sin(z), _cos(z))),
    "exp": Function(_exp),
    "log": Function(_log),
    "sqrt": Function(_sqrt),
    "abs": Function(lambda z: Value(_modulus(z))),
    "sinh": Function(_sinh),
    "cosh": Function(_cosh),
    "tanh": Function(_tanh),
    "pow": Function(power, 2),
    **dict.fromkeys(("asin", "arcsin"), _real(_asin)),
    **dict.fromkeys(("acos", "arccos"), _real(lambda x: math.pi / 2 - _asin(x))),
    **dict.fromkeys(("atan", "arctan"), _real(_atan)),
    "sinc": _real(_sinc),
    "log2": _real(lambda x: apply("log", x) / math.log(2)),
    "log10": _real(lambda x: apply("log", x) / math.log(10)),
    "min": _real(partial(apply, "min"), 2),
    "max": _real(partial(apply, "max"), 2),
}
# A parameter may have one of these names too, as `angle` often does.
UNRESERVED: dict[str, Function] = {
    "real": Function(lambda z: Value(z.real)),
    "imag": Function(lambda z: Value(z.imag)),
    "conj": Function(_conjugate),
    "angle": Function(lambda z: Value(_atan2(z.imag, z.real))),
    **dict.fromkeys(("atan2", "arctan2"), _real(_atan2, 2)),
}
