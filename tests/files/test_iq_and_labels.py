"""Complex values, several outcomes, labelled settings and scaled columns, in tables of text."""

import io

import numpy as np
import pandas as pd
import pytest

from sfilter.files.columns import Columns
from sfilter.files.table import table_of
from sfilter.spec import Spec
from sfilter_api.errors import InvalidInputError
from tests.support.workbooks import workbook

IQ = {"outcome": "iq", "signal": "a*t"}
TRACE = {"outcome": "iq", "signal": "a*frequency", "settings": {"frequency": {}}}
ANALOG = {"outcome": "analog", "signal": "a*t"}
BASIS = {
    "model": "formula",
    "p0": "a*(basis == 'x')",
    "settings": {"basis": {"values": ["x", "1"]}},
}


def counting(*labels):
    return {
        "outcome": "counts",
        "probabilities": dict.fromkeys(labels, "a*t") | {labels[-1]: "rest"},
    }


BITS = counting("00", "01", "11")


def savetxt(rows):
    np.savetxt(file := io.StringIO(), rows, header="t value")
    return file.getvalue()


POINTS = {
    "i and q": ["t,I,Q\n1,0,10\n2,-1,0"],
    "real and imag": ["t;Im (V);Re (V)\n1;10,0;0\n2;0;-1"],
    "a trace's parts": ["t,S21_re,S21_im\n1,0,10\n2,-1,0"],
    "beside their spreads": ["t,I_std,I,Q,Q_std\n1,5,0,10,5\n2,5,-1,0,5"],
    "beside the polar form": ["t,mag,i,q,angle\n1,7,0,10,7\n2,7,-1,0,7"],
    "degrees": ["t,Magnitude (V),Phase (°)\n1,10,90\n2,1,180"],
    "radians": [f"t,amp,phase_rad\n1,10,{np.pi / 2}\n2,1,{-np.pi}"],
    "units in a row": ["t,mag,phase\ns,dB,deg\n1,20,90\n2,0,180"],
    "log magnitude": ["t,Log Mag,Phase(deg)\n1,20,90\n2,0,180"],
    "units by flag": ["1,20,90\n2,0,180", "t=1", "db=2", "degrees=3"],
    "one trace of two": ["t,A(DB),A(DEG),B(DB),B(DEG)\n1,0,0,20,90\n2,0,0,0,180", "value=B"],
    "by one part": ["t,A(DB),A(DEG),B(DB),B(DEG)\n1,0,0,20,90\n2,0,0,0,180", "magnitude=4"],
    "Python": ["t,value\n1,10j\n2,(-1+0j)"],
    "MATLAB": ["t,signal\n1,0 + 1e+01i\n2,-1"],
    "a German spreadsheet": ["t;value\n1;0,0+10,0i\n2;-1-0i"],
    "numpy": [savetxt([[1, 10j], [2, -1]])],
    "xlsx": [workbook(A=[["t", "z"], [1, "10i"], [2, -1]]), "value=z"],
    "conjugated": ["t,i,q\n1,0,-10\n2,-1,0", "q=*-1"],
    "scaled": ["t,i,q\n1,0,1e4\n2,-1e3,0", "value=/1e3"],
}


@pytest.mark.parametrize("form", POINTS)
def test_every_form_gives_the_same_points(read, form):
    rows = read(*POINTS[form], spec=IQ).observations
    assert [(row.t, row.shots, type(row.value)) for row in rows] == [
        (1, 1, complex),
        (2, 1, complex),
    ]
    assert [row.value for row in rows] == pytest.approx([10j, -1])


def test_a_setting_keeps_its_name_from_the_parts_of_a_point(read):
    spec = IQ | {"settings": {"phase": {}}}
    for text in ("t,phase,i,q,error\n1,3,0,2,.5", "t,phase,mag,angle (deg),error\n1,3,2,90,.5"):
        (row,) = read(text, spec=spec).observations
        assert (row.settings, row.value, row.error) == ({"phase": 3}, pytest.approx(2j), 0.5)


TRACES = {
    "analyser": "!CSV A.01.01\n\nBEGIN CH1\nFreq(Hz),S21(DB),S21(DEG)\n5,20,90\n6,0,180\nEND\n",
    "one port": "! 1 Feb 2025\n# MHz S RI R 50\n5 0 10 ! first\n6 -1 0",
    "defaults": "!\n#\n5 10 90\n6 1 180",
    "noise below": "# hz s db r 50\n5 0 0 20 90 0 0 0 0\n6 0 0 0 180 0 0 0 0\n5 1 1 1 1",
    "three ports": "# GHz S MA R 50\n"
    + "5 1 0 2 0 3 0\n10 90 4 0 5 0\n6 0 7 0 8 0\n6 1 0 2 0 3 0\n1 180 4 0 5 0\n6 0 7 0 8 0",
    "version 2": "[Version] 2.0\n# GHz S RI\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
    + "[Reference]\n50 50\n[Network Data]\n5 1 1 2 2 0 10 3 3\n6 1 1 2 2\n-1 0 3 3\n[End]",
    "half a matrix": "[Version] 2.0\n# GHz S RI\n[Matrix Format] Lower\n[Network Data]\n"
    + "5 1 1\n0 10 3 3\n6 1 1\n-1 0 3 3\n[Noise Data]\n7 1 1 1 1",
}


@pytest.mark.parametrize("form", TRACES)
def test_an_analyser_s_files_give_s21(read, form):
    rows = read(TRACES[form], spec=TRACE).observations
    assert [row.settings["frequency"] for row in rows] == [5, 6]
    assert [row.value for row in rows] == pytest.approx([10j, -1])


def test_any_trace_or_column_of_touchstone_can_be_chosen(read):
    text = "# Hz S DB R 50\n5 20 0 -3 0 -6 0 -9 0"
    assert read(text, "value=S11", spec=TRACE).observations[0].value == pytest.approx(10)
    assert "took the column 'S21 (dB)' as magnitude" in read(text, spec=TRACE).notes[0]
    for flags in (["t=frequency", "value=S12 (dB)"], ["t=1", "value=6"]):
        assert read(text, *flags, spec=ANALOG).observations[0].value == -6


def test_qudi_names_its_columns_in_a_comment(read):
    text = "# [General]\n# column_headers='Tau (s);;Signal;;Error'\n# -- END --\n1e-6\t0.5\t0.125\n"
    (row,) = read(text, "t=Tau*1e6", spec=ANALOG).observations
    assert (row.t, row.value, row.error) == (1, 0.5, 0.125)


COUNTS = {
    "in any order": ["11,t,00,01\n3,1,7,0\n4,2,6,0"],
    "with shots": ["t,shots,00,01,11\n1,10,7,0,3\n2,10,6,0,4"],
    "empty cells": ["t,00,01,11\n1,7,,3\n2,6,0,4"],
    "no column, as the shots prove": ["t,shots,00,11\n1,10,7,3\n2,10,6,4"],
    "no column, as the user says": ["t,00,11\n1,7,3\n2,6,4", "01=-"],
    "other names": ["t,gg,ge,ee\n1,7,0,3\n2,6,0,4", "00=gg", "01=ge", "11=ee"],
    "no header": ["1 7 0 3\n2 6 0 4", "t=1", "00=2", "01=3", "11=4"],
}


@pytest.mark.parametrize("form", COUNTS)
def test_every_form_gives_the_same_counts(read, form):
    rows = read(*COUNTS[form], spec=BITS).observations
    assert [(row.t, row.shots, list(row.counts.items())) for row in rows] == [
        (1, 10, [("00", 7), ("01", 0), ("11", 3)]),
        (2, 10, [("00", 6), ("01", 0), ("11", 4)]),
    ]


def test_a_label_may_be_any_text(read):
    spec = counting("g", "G", "error", "t", "P(+)", "a b")
    (row,) = read("t,G,g,error,%74,P(+),a%20b\n9,2,1,3,4,5,6", spec=spec).observations
    assert (row.t, *row.counts.values()) == (9, 1, 2, 3, 4, 5, 6)


def test_a_labelled_setting_is_text(read):
    frame = pd.DataFrame({"basis": [1, "x"], "shots": 9, "zeros": [4, 5]})
    tables = [
        read("basis,shots,zeros\nx,9,5\n1,9,4", spec=BASIS),
        read("x 9 5\n1 9 4", "basis=1", "shots=2", "zeros=3", spec=BASIS),
        read(workbook(A=[["basis", "shots", "zeros"], ["x", 9, 5], [1, 9, 4]]), spec=BASIS),
        table_of(frame, Columns.parse([], spec=Spec.parse(BASIS))),
    ]
    for table in tables:
        assert [(x.settings["basis"], x.zeros) for x in table.observations] == [("1", 4), ("x", 5)]


@pytest.mark.parametrize(
    ("header", "flag", "t"),
    [
        ("delay", "t=delay*1e6", 3e6),
        ("delay", "t=1 / 1e-6", 3e6),
        ("t (ns)", "t=/1000", 0.003),
        ("t", "t=*0.5", 1.5),
        ("tau/2", "t=tau/2", 3),
        ("tau/2", "t=tau/2*2", 6),
    ],
)
def test_a_factor_scales_a_column_unless_it_is_part_of_its_name(read, header, flag, t):
    assert read(f"{header},value\n3,1", flag, spec=ANALOG).observations[0].t == t


def test_rows_outside_the_spec_s_range_get_advice_on_units(read):
    spec = TRACE | {"settings": {"frequency": {"range": [4000, 8000]}}}
    assert "frequency=NAME/1e6" in read("frequency,i,q\n5e9,0,1", spec=spec).notes[0]
    assert read("frequency,i,q\n5e9,0,1", "frequency=/1e6", spec=spec).notes == []


@pytest.mark.parametrize(
    ("spec", "content", "flags", "phrase"),
    [
        (IQ, "t,mag,phase\n1,1,0.5", [], "--column degrees=NAME or --column radians=NAME"),
        (IQ, "t,mag,phase (pi rad)\n1,1,0.5", ["phase=3"], "in degrees or in radians"),
        (IQ, "t,mag,phase (deg)\n1,-3,5", [], "line 2, column 2: the magnitude is negative"),
        (IQ, "t,dB,deg\n1,1e9,5", [], "line 2: value must"),
        (IQ, "t,dB,deg,error\n1,1,5,1", [], "magnitude is in dB, so the unit of error"),
        (IQ, "t,I (V),Q (mV)\n1,1,5", [], "differ in their units"),
        (IQ, "t,value\n1,0.5", [], "value is real"),
        (IQ, "t,i\n1,0.5", [], "no column for value"),
        (IQ, "t,x,y\n1,0.5,1", ["i=x"], "no column for q"),
        (IQ, "t,i,q\n1,0.5,", [], "line 2, column 3: q is empty"),
        (IQ, "t,i,q\n1,0.5,1", ["value=z"], "no column 'z'"),
        (IQ, "t,i,q\n1,0.5,1", ["i=i", "db=q"], "give one of"),
        (IQ, "t,value\n1j,1j", [], "t is '1j', which is complex"),
        (IQ, "t,A_re,A_im,B_re,B_im\n1,1,1,1,1", [], "--column i=#2 or --column i=#4"),
        (ANALOG, "t,value\n1,1+2j", [], 'set outcome = "iq"'),
        (ANALOG, "t,i,q\n1,1,2", [], 'set outcome = "iq"'),
        (ANALOG, "t,value,error\n1,1,2", ["value=*1000"], "value is scaled, so the unit of error"),
        (ANALOG, "t,value\n1,1", ["t=*0"], "no column '*0'"),
        (ANALOG, "t,value\n1,1", ["theta=*2"], "no column for theta"),
        (TRACE, "# Hz S RI R 50\n5 1 1 1 1", [], "line 2: has 5 numbers"),
        (TRACE, "# Hz S RI R 50\n5 1 1\n6 1", [], "line 2"),
        (TRACE, "# Hz S RI R 50\n5 1 1\n# Hz S DB R 50\n6 1 1", [], "line 3: these options"),
        (BITS, "t,00,O1,11\n1,7,1,3", [], "if no shot gave 01, say so with --column 01=-"),
        (BITS, "t,shots,00,O1,11\n1,11,7,1,3", [], "no column was found for 01"),
        (BITS, "t,shots,00,01,11\n1,12,7,1,3", [], "line 2: the counts add up to 11, not to 12"),
        (BITS, "t,00,01,11\n1,7,1,3\n2,7,,3", [], "line 3, column 3: 01 is missing"),
        (BITS, "t,00,01,11\n1,0.7,0.1,0.2", [], "multiply a probability by the shots"),
        (BITS, "t,00,01,11\n1,7,,3", [], "01 is empty throughout"),
        (BITS, "t,00,01,11\n1,0,0,0", [], "shots is 0"),
        (BASIS, "basis,shots,zeros\nx,9,5\nX,9,5", [], "line 3, column 1: basis has an unknown"),
    ],
)
def test_what_is_in_doubt_is_refused(read, spec, content, flags, phrase):
    with pytest.raises(InvalidInputError) as caught:
        read(content, *flags, spec=spec)
    assert phrase in str(caught.value)
