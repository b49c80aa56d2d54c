"""The track against the clock, and the data view beside it."""

import math

import numpy as np
import pytest

from sfilter import Estimator
from sfilter.plots.chart import Area, Dots, Line, Segments
from sfilter.plots.clock import clock_axis, clock_text
from sfilter.plots.report import report_of
from sfilter.plots.track import track_charts
from sfilter.spec import Spec
from sfilter_api.values import Observation, TrackPoint

JANUARY_31 = 1_738_281_600
LEVEL = {
    "outcome": "analog",
    "signal": "a",
    "seed": 1,
    "prior": {"a": {"uniform": [0, 5]}},
    "noise": {"sigma": 0.1, "outliers": 0.01},
    "drift": {"a": {"rate": 1e-3, "jumps": 1e-4}},
    "filter": {"particles": 300},
}


def panels(means, stds=0.01, clocks=None, jumps=(), period=0.0):
    rows = zip(clocks or range(len(means)), *np.broadcast_arrays(means, stds), strict=True)
    track = [TrackPoint(at, {"f": mean}, {"f": std}, int(at in jumps)) for at, mean, std in rows]
    (chart,) = track_charts(track, {"f": period, "of_another_model": 0.0}, Spec())
    return chart.panels


def marks(panel, kind):
    return [mark for mark in panel.marks if isinstance(mark, kind)]


def test_the_band_is_95_percent_and_the_broad_start_does_not_set_the_axis():
    (panel,) = panels([0, -0.4] + [0.3] * 98, [0.6, 0.3] + [0.01] * 98)
    assert 0.27 < panel.y.low < panel.y.high < 0.33
    (band,) = marks(panel, Area)
    assert band.y[band.x == 50] == pytest.approx([0.3 - 0.0196, 0.3 + 0.0196])


def test_a_jump_breaks_the_line_and_gets_a_close_up_from_where_the_mean_followed():
    whole, close = panels([0.3] * 60 + [-0.5] * 40, jumps=[50])
    assert [line.x[0] for line in marks(whole, Line)] == [0, 50]
    assert marks(whole, Segments)[0].x.tolist() == [50, 50]
    assert whole.y.low < -0.5 < 0.3 < whole.y.high
    assert close.title == "Since the last jump"
    assert -0.53 < close.y.low < close.y.high < -0.47


def test_nothing_is_drawn_across_a_pause():
    (panel,) = panels([0.3] * 41, clocks=[*range(20), 1000, *range(2000, 2020)])
    assert [len(line.x) for line in marks(panel, Line)] == [20, 20]
    assert marks(panel, Segments)[0].x.tolist() == [1000, 1000]


def test_a_phase_goes_through_its_wrap_and_ends_at_its_present_value():
    (panel,) = panels((np.linspace(6, 7, 50)) % math.tau, period=math.tau)
    assert marks(panel, Line)[0].y == pytest.approx(np.linspace(6, 7, 50) - math.tau)


def test_one_point_of_a_large_value_is_on_its_axes():
    (panel,) = panels([5.1e9], 100.0, [JANUARY_31])
    (dot,) = marks(panel, Dots)
    assert (*panel.x.fraction(dot.x), *panel.y.fraction(dot.y)) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize(
    ("first", "span", "label", "clock", "text"),
    [
        (0, 600, "Clock (s)", 200, "200"),
        (0, 27_000, "Clock (h)", 7200, "2"),
        (5e6, 100, "Clock (s) − 5×10⁶", 5e6 + 40, "40"),
        (JANUARY_31, 100, "Time (UTC), from 2025-01-31", JANUARY_31 + 30, "00:00:30"),
        (JANUARY_31, 30_000, "Time (UTC), from 2025-01-31", JANUARY_31 + 7200, "02:00"),
        (JANUARY_31, 400_000, "Time (UTC), from 2025-01-31", JANUARY_31 + 86400, "01 Feb"),
        (JANUARY_31, 1, "Seconds after 2025-01-31 00:00:00 UTC", JANUARY_31 + 1, "1.0"),
    ],
)
def test_a_clock_reads_well_over_any_span(first, span, label, clock, text):
    axis = clock_axis(first, first + span)
    assert axis.label == label
    assert {words: at + axis.origin for at, words in axis.ticks}[text] == pytest.approx(
        clock, abs=1e-3
    )
    assert 3 <= len(axis.ticks) <= 9


def test_a_clock_that_is_no_date_is_given_in_seconds():
    assert [clock_text(x) for x in (-2.5, 27300.0, 1e150)] == ["-2.5 s", "27300 s", "1e+150 s"]


def test_only_rows_that_the_present_values_apply_to_are_drawn_in_any_order():
    values = [1.0] * 30 + [3.0] * 10 + [40.0] + [3.0] * 9
    rows = [Observation(0, 0, 1, value=value, clock=clock) for clock, value in enumerate(values)]
    chart = report_of(Estimator.of_table(LEVEL, rows[::2] + rows[1::2])).views["fit"][0]
    assert "The latest 19 of 50 observations." in chart.note
    assert "rows before 31 s are left out" in chart.note
    # The junk row is known by its place, and does not stretch the axis.
    (panel,) = chart.panels
    assert 2 < panel.y.low < panel.y.high < 4


def test_a_picture_needs_no_more_rows_than_a_server_keeps():
    rows = [Observation(0, 0, 1, value=1.0, clock=clock) for clock in range(1100)]
    estimator = Estimator.of_table(LEVEL, rows)
    estimator.forget(1000)
    assert "The latest 512 of 1,100" in report_of(estimator).views["fit"][0].note
