import math
import re
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfilter_api.rounding import with_error


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (39796.3, 15.8, "39796(16)"),
        (304563, 788, "304560(790)"),
        (12.34, 1.24, "12.3(1.2)"),
        (2.2631e-4, 3.14e-6, "2.263(31)e-04"),
        (0.75, 1.2e-12, "0.7500000000000(12)"),
        (5e9 + 0.3, 1, "5.0000000003(10)e+09"),
        (0.99996, 0.00996, "1.000(10)"),
        (-1e-5, 0.2, "0.00(20)"),
        (-0.0123, 0.011, "-0.012(11)"),
        (0.75, 1e-30, "0.75000000000000000(11)"),
        (0.75, 0, "0.75"),
        (0.75, math.nan, "0.75"),
        (math.inf, 1, "inf"),
    ],
)
def test_a_value_keeps_two_digits_of_its_error(value, std, text):
    assert with_error(value, std) == text


@given(st.floats(-1e100, 1e100), st.floats(1e-100, 1e100))
def test_rounding_moves_a_value_far_less_than_its_error(value, std):
    digits, exponent = re.fullmatch(r"(.*)\(.*\)(.*)", with_error(value, std)).groups()
    assert abs(Decimal(digits + exponent) - Decimal(value)) <= 0.051 * max(std, math.ulp(value))
