import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfilter.plots.axis import linear_axis, log_axis, offset_axis
from sfilter.plots.notation import as_printed, measured, number, percent, symbol


@given(st.integers(-90, 90), st.floats(-10, 10), st.floats(-15, 1))
def test_ticks_are_short_distinct_and_on_the_axis_at_any_scale(decade, start, log_span):
    low = start * 10.0**decade
    axis = linear_axis("x", low, low + 10.0 ** (decade + log_span))
    texts = [text for _, text in axis.ticks]
    assert 2 <= len(set(texts)) == len(texts) <= 7
    assert max(map(len, texts)) <= 7
    assert np.all(np.abs(axis.fraction([at for at, _ in axis.ticks]) - 0.5) < 0.5 + 1e-6)


def test_a_narrow_range_is_labelled_from_a_round_origin():
    axis = linear_axis("f", 5e9 - 300, 5e9 + 300)
    assert (axis.label, axis.low, axis.high) == ("f − 5×10⁹", -300, 300)


@pytest.mark.parametrize(("low", "high"), [(0, 0), (7, 7), (0, 5e-324)])
def test_a_range_of_no_width_is_opened_up(low, high):
    assert linear_axis("t", low, high).fraction([low, high]) == pytest.approx(0.5)


def test_offsets_name_their_unit():
    axis = offset_axis("E", 0.75, -4.2e-14, 4.2e-14)
    assert axis.label.split() == ["ΔE", "(×10⁻¹⁴)"]
    assert dict(axis.ticks)[0] == "0"
    assert {text: at for at, text in axis.ticks}["−2"] == pytest.approx(-2e-14, rel=1e-9, abs=0)


def test_twelve_decades_get_a_few_ticks():
    axis = log_axis("t", 1, 1e12)
    assert [text for _, text in axis.ticks] == ["1", "10³", "10⁶", "10⁹", "10¹²"]
    assert axis.fraction(1e3) == pytest.approx(0.25)


def test_notation():
    assert [symbol(n) for n in ("lambda12", "T2", "offset", "w")] == ["λ₁₂", "T₂", "offset", "w"]
    assert measured(-2.2631e-4, 3.1e-6) == "−2.263(31)×10⁻⁴"
    assert as_printed(-2.2631e-4, 3.1e-6) == -2.263e-4
    assert [number(x) for x in (1500, -math.pi, 1e-9)] == ["1500", "−3.14", "10⁻⁹"]
    assert [percent(x) for x in (1e-5, 0.004, 0.25, 0.9999, 1)] == [
        "<0.1%",
        "0.4%",
        "25%",
        ">99.9%",
        "100%",
    ]
