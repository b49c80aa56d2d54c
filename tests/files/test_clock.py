"""A clock is read as seconds or as dates. One in doubt is left out, or with [drift] refused."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from sfilter.files.columns import Columns
from sfilter.files.table import table_of
from sfilter_api.errors import InvalidInputError
from tests.support.drifting import drifting
from tests.support.workbooks import workbook

DATES = [datetime(2025, 1, 2, 0, 5), datetime(2025, 1, 13, 14, 5, 30, 500000)]
SECONDS = [date.replace(tzinfo=UTC).timestamp() for date in DATES]


def table(first, second, name="clock"):
    return f"t;shots;zeros;{name}\n0;9;5;{first}\n1;9;4;{second}"


def clocks(table):
    return [row.clock for row in table.observations]


@pytest.mark.parametrize(
    "cells",
    [
        SECONDS,
        [str(each).replace(".", ",") for each in SECONDS],
        DATES,
        ["2025-01-02T00:05Z", "2025-01-13T15:05:30.500000000+01:00"],
        ["20250102T000500", "20250113T140530.5"],
        ["2025/01/02 0:05:00 UTC", "2025/01/13 14:05:30,5 UTC"],
        ["02.01.2025 00:05", "13.01.2025 14:05:30.5"],
        ["1/2/2025 12:05 AM", "1/13/2025 2:05:30.5 PM"],
    ],
    ids=str,
)
def test_text(read, cells):
    assert clocks(read(table(*cells))) == SECONDS


def test_the_dates_of_a_workbook(read):
    rows = [[date, t, 9, 5] for t, date in enumerate(DATES)]
    found = read(workbook(Data=[["Clock", "t", "shots", "zeros"], *rows]))
    assert clocks(found) == SECONDS
    assert found.notes == ["the clock names no time zone, and is read as UTC"]


@pytest.mark.parametrize(
    "column",
    [
        DATES,
        np.array(DATES, "datetime64[ns]"),
        list(np.array(DATES, "datetime64[ms]")),
        pd.Series(DATES),
        pd.Series(DATES).dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-9"),
    ],
    ids=range(5),
)
def test_dates_in_memory(column):
    data = {"t": [0, 1], "shots": 9, "zeros": 5, "clock": column}
    for frame in (data, pd.DataFrame(data)):
        assert clocks(table_of(frame, Columns())) == SECONDS


def test_durations_never_pass_for_seconds():
    durations = np.array([5, 7], "timedelta64[ms]")
    for column in (durations, list(durations), pd.Series(durations)):
        data = {"t": [0, 1], "shots": 9, "zeros": 5, "clock": column}
        found = table_of(data, Columns())
        assert clocks(found) == [None, None]
        assert "ignored the clock" in found.notes[0]


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (table("01/02/2025 10:00", "01/03/2025 10:00"), "with the day or with the month"),
        (table("13/02/2025", "02/14/2025"), "line 3, column 4"),
        (table("01/13/25", "01/14/25"), "is not a date"),
        (table("10:00:00", "10:00:05"), "is not a date"),
        (table("internal", "external"), "'internal' is not a date"),
        (table(5, "2025-01-02"), "line 3, column 4"),
        (table(5, "1e999"), "line 3, column 4"),
        (table("2025-01-02 10:00Z", "2025-01-02 11:00"), "time zone"),
        (table("1,234", "2,345"), "--decimal"),
        (table(5, 6, "clock (ms)"), "it is in 'ms'"),
        (table("1;2", "3;4", "clock;Clock"), "--column clock=4"),
    ],
)
def test_a_clock_in_doubt_is_left_out_with_a_note(read, content, phrase):
    found = read(content)
    assert [(row.zeros, row.clock) for row in found.observations] == [(5, None), (4, None)]
    (note,) = found.notes
    assert note.startswith("ignored")
    assert phrase in note
    with pytest.raises(InvalidInputError, match=r"line \d, column \d: \[drift\] needs") as caught:
        read(content, spec=drifting(1))
    assert phrase in str(caught.value)


@pytest.mark.parametrize(
    ("content", "flags", "phrase"),
    [
        (table(5, 6, "when"), [], "line 1: [drift] needs each row's clock, but no column is named"),
        (table(5, ""), [], "line 3, column 4: [drift] needs each row's clock, but this row has"),
        (table(45659.4166, 45659.4171), [], "looks like a spreadsheet's days"),
        (table(1750000000000, 1750000001000), [], "If it is seconds, name it clock (s)"),
        (table("NaT", 6), [], "line 2, column 4"),
        (table(5, 6), ["clock=-"], "clock cannot be left out"),
        (table(1_750_000_000, 0), [], "line 2, column 4: the clock '1750000000' is over ten years"),
    ],
)
def test_drift_needs_every_clock(read, content, flags, phrase):
    with pytest.raises(InvalidInputError) as caught:
        read(content, *flags, spec=drifting(1))
    assert phrase in str(caught.value)


def test_with_drift_the_rows_follow_the_clock(read):
    found = read(table(6, 5), spec=drifting(1))
    assert (clocks(found), found.lines) == ([5, 6], [3, 2])
    assert clocks(read(table(45660, 45659, "clock (s)"), spec=drifting(1))) == [45659, 45660]


def test_notes_on_a_clock_that_is_read(read):
    found = read(table("", -2.5))
    assert clocks(found) == [None, -2.5]
    assert found.notes == ["rows with no clock: 1, the first at line 2"]
    assert "spreadsheet's days" in read(table(45659.4166, 45659.4171)).notes[0]
    assert read(table(45659.4166, 45659.4171, "clock (s)")).notes == []
    assert "Unix time in ms" in read(table(1750000000000, 1750000001000)).notes[0]


def test_flags_choose_the_clock(read):
    assert clocks(read(table(5, 6, "when"), "clock=when")) == [5, 6]
    assert clocks(read("7,0,9,5", "clock=1", "t=2", "shots=3", "zeros=4")) == [7]
    assert clocks(read(table(5, 6), "clock=-")) == [None, None]
    assert clocks(read(table(5, 6), "t=clock")) == [None, None]
    for flag in ("clock=when", "clock=5"):
        with pytest.raises(InvalidInputError, match="from --column clock="):
            read(table(5, 6), flag)


@pytest.mark.parametrize(
    "text",
    [
        "4 Mar 2025 09:15:00",
        "04-MAR-2025 09:15",
        "March 4th, 2025, 9:15 AM",
        "Tue Mar  4 09:15:00 2025",
        "Tue, 04 Mar 2025 10:15:00 +0100",
    ],
)
def test_a_month_by_name_is_never_ambiguous(read, text):
    assert clocks(read(f"t;shots;zeros;clock\n0;9;5;{text}")) == [1741079700]
