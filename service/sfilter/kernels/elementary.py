"""Branch-free float64 sin, cos, exp and log as LLVM instructions, for any vector width.

The C library's versions take one number at a time, which makes them the bottleneck of a filter.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

Value = Any  # an llvmlite value; the library is untyped

# sin(2πs)/s as a polynomial in s², for |s| ≤ 1/4: Taylor's series, Chebyshev-economised.
_SINE = (
    6.283185307179585,
    -41.34170224039829,
    81.60524927558029,
    -76.70585968967869,
    42.05868995623676,
    -15.094506194366875,
    3.8173662574798217,
    -0.6925095533923593,
)
_EXP = tuple(1 / math.factorial(order) for order in range(13))
_ATANH = tuple(2 / order for order in range(1, 22, 2))
# ln 2 in two parts; the first is short, so that its product with an exponent is exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
_TWO_TO_52 = 2.0**52
_TWO_TO_52_BITS = 0x4330000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_SMALLEST_NORMAL = 2.2250738585072014e-308


class Emitter:
    """Appends arithmetic on `lanes` doubles at a time, one method for each operation."""

    def __init__(self, builder: Any, lanes: int) -> None:
        self._builder = builder
        self._lanes = lanes
        real, whole = ir.DoubleType(), ir.IntType(64)
        self.type = ir.VectorType(real, lanes) if lanes > 1 else real
        self._bits_type = ir.VectorType(whole, lanes) if lanes > 1 else whole

    def add(self, x: Value, y: Value) -> Value:
        return self._builder.fadd(self._real(x), self._real(y), flags=("contract",))

    def sub(self, x: Value, y: Value) -> Value:
        return self._builder.fsub(self._real(x), self._real(y), flags=("contract",))

    def mul(self, x: Value, y: Value) -> Value:
        return self._builder.fmul(self._real(x), self._real(y), flags=("contract",))

    def div(self, x: Value, y: Value) -> Value:
        return self._builder.fdiv(self._real(x), self._real(y))

    def min(self, x: Value, y: Value) -> Value:
        return self._extreme(x, "<", y)

    def max(self, x: Value, y: Value) -> Value:
        return self._extreme(x, ">", y)

    def abs(self, x: Value) -> Value:
        return self._intrinsic("fabs", x)

    def sqrt(self, x: Value) -> Value:
        return self._intrinsic("sqrt", x)

    def if_below(self, x: Value, bound: Value, then: Value, otherwise: Value) -> Value:
        return self._where(x, "<", bound, then, otherwise)

    def cos(self, x: Value) -> Value:
        return self._quarter_sine(self.sub(0.25, self.abs(self._turns(x))))

    def sin(self, x: Value) -> Value:
        turns = self._turns(x)
        size = self.abs(turns)
        folded = self._where(size, ">", 0.25, self.sub(0.5, size), size)
        return self._quarter_sine(self._intrinsic("copysign", folded, turns))

    def exp(self, x: Value) -> Value:
        builder = self._builder
        bounded = self._where(x, "<", -708.0, -708.0, x)
        twos = self._intrinsic("rint", self.mul(bounded, 1 / math.log(2)))
        rest = self.sub(self.sub(bounded, self.mul(twos, _LN2_HIGH)), self.mul(twos, _LN2_LOW))
        # Adding 2^52 leaves the biased exponent in the low bits, ready to be shifted into place.
        exponent = builder.bitcast(self.add(twos, _TWO_TO_52 + 1023), self._bits_type)
        scale = builder.bitcast(builder.shl(exponent, self._bits(52)), self.type)
        result = self.mul(self._polynomial(_EXP, rest), scale)
        return self._where(x, "<", -708.0, 0.0, self._where(x, ">", 709.0, math.inf, result))

    def log(self, x: Value) -> Value:
        builder = self._builder
        # Split x into 2^twos · mantissa, with the mantissa between √½ and √2.
        bits = builder.bitcast(x, self._bits_type)
        bits = builder.add(bits, self._bits(_ONE_BITS - _SQRT_HALF_BITS))
        exponent = builder.or_(builder.lshr(bits, self._bits(52)), self._bits(_TWO_TO_52_BITS))
        twos = self.sub(builder.bitcast(exponent, self.type), _TWO_TO_52 + 1023)
        fraction = builder.and_(bits, self._bits(2**52 - 1))
        mantissa = builder.bitcast(builder.add(fraction, self._bits(_SQRT_HALF_BITS)), self.type)
        ratio = self.div(self.sub(mantissa, 1.0), self.add(mantissa, 1.0))
        series = self.mul(ratio, self._polynomial(_ATANH, self.mul(ratio, ratio)))
        result = self._where(x, "<", math.inf, self.add(self.mul(twos, math.log(2)), series), x)
        too_small = self._where(x, "<", 0.0, math.nan, -math.inf)
        return self._where(x, "<", _SMALLEST_NORMAL, too_small, result)

    def _turns(self, x: Value) -> Value:
        """The angle x in turns, reduced to [−1/2, 1/2]."""
        # Rounded once and never fused, so the reduction is exact however large the angle.
        turns = self._builder.fmul(x, self._real(1 / math.tau))
        return self._builder.fsub(turns, self._intrinsic("rint", turns))

    def _quarter_sine(self, turns: Value) -> Value:
        return self.mul(turns, self._polynomial(_SINE, self.mul(turns, turns)))

    def _polynomial(self, coefficients: Sequence[float], x: Value) -> Value:
        result: Value = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            result = self.add(self.mul(result, x), coefficient)
        return result

    def _extreme(self, x: Value, relation: str, y: Value) -> Value:
        """NaN if either is. On x86, older LLVMs abort the process at `llvm.minimum`."""
        builder = self._builder
        is_nan = builder.fcmp_unordered("uno", x, x)
        return builder.select(builder.or_(builder.fcmp_ordered(relation, x, y), is_nan), x, y)

    def _where(self, x: Value, relation: str, bound: Value, then: Value, otherwise: Value) -> Value:
        holds = self._builder.fcmp_ordered(relation, x, self._real(bound))
        return self._builder.select(holds, self._real(then), self._real(otherwise))

    def _intrinsic(self, name: str, *operands: Value) -> Value:
        module = self._builder.module
        symbol = f"llvm.{name}.{f'v{self._lanes}' if self._lanes > 1 else ''}f64"
        signature = ir.FunctionType(self.type, [self.type] * len(operands))
        function = module.globals.get(symbol) or ir.Function(module, signature, symbol)
        return self._builder.call(function, operands)

    def _real(self, x: Value) -> Value:
        return ir.Constant(self.type, x) if isinstance(x, float) else x

    def _bits(self, pattern: int) -> Value:
        return ir.Constant(self._bits_type, pattern)
