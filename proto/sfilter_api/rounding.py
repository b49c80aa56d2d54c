"""Values written to the digits that their error leaves meaningful."""

import math
from decimal import Context, Decimal

_PLAIN_EXPONENTS = range(-3, 7)


def with_error(value: float, std: float) -> str:
    """`39796(16)` for 39796.3 ± 15.8: two digits of the error, in the value's last places.

    An error that spans the decimal point keeps it, as in `12.3(1.2)`. Very large and very small
    values share one exponent with their error, as in `2.263(31)e-04`.
    """
    if math.isnan(value):
        return "undefined"
    if not (math.isfinite(value) and math.isfinite(std) and std > 0):
        return f"{value:.15g}"
    # A float64 has no digits below its own spacing.
    error = Decimal(f"{max(std, math.ulp(value)):.1e}")
    context = Context(prec=40)
    rounded = context.plus(Decimal(value).quantize(error, context=context))

    exponent = max(rounded.copy_abs(), error).adjusted()
    suffix = ""
    if exponent not in _PLAIN_EXPONENTS:
        rounded, error = context.scaleb(rounded, -exponent), context.scaleb(error, -exponent)
        suffix = f"e{exponent:+03d}"
    digits = f"{error:f}".lstrip("0.")
    return f"{rounded:f}({digits}){suffix}"
