"""A spec's settings and outcome decide which columns a table needs."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sfilter.estimator.row_format import RowFormat
from sfilter.files import row_limit
from sfilter.files.columns import Columns
from sfilter.files.history import history_lines
from sfilter.files.table import read_table
from sfilter.spec import Spec
from sfilter_api.errors import InvalidInputError
from sfilter_api.readings import each_reading
from sfilter_api.values import Observation
from tests.support.workbooks import workbook

RABI = {"model": "rabi"}
LINE = {"model": "formula", "p0": "a*drive", "settings": {"drive": {}}}
PHOTONS = {"outcome": "photons", "signal": "a*t"}
ANALOG = {"outcome": "analog", "signal": "a*B*drive", "settings": {"drive": {}, "B": {}}}
SIGMA = {"outcome": "analog", "signal": "a*t"}
LEVEL = SIGMA | {"signal": "a"}

NAMES = ["drive", "B", "value", "error"]
ROWS = [(-1.5, -2.0, -0.25, 0.5), (2.5e9, -2.0, 1250.5, 0.0625), (-1.5, 0.75, 0.0, 2.0)]
EXPECTED = [
    Observation(0.0, 0.0, 1, settings={"B": b, "drive": drive}, value=value, error=error)
    for drive, b, value, error in ROWS
]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
BODY = CLEAN.partition("\n")[2]


def savetxt():
    file = io.StringIO()
    np.savetxt(file, ROWS, header=" ".join(NAMES))
    return file.getvalue()


FORMS = {
    "clean": [CLEAN],
    "decimal commas": [FRAME.to_csv(sep=";", decimal=",")],
    "printed": [FRAME.to_string()],
    "numpy": [savetxt()],
    "R": [FRAME.rename(str).to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC)],
    "xlsx": [workbook(Notes=[["t", "shots", "zeros"], [0, 9, 5]], Data=[NAMES, *ROWS])],
    "LabVIEW": [f"LabVIEW Measurement\t\n***End_of_Header***\n{CLEAN}".replace(",", "\t")],
    "case and units": [f"Drive/Hz,b (T),Signal [mV],ERROR [mV]\n{BODY}"],
    "suffixes": [f"drive_Hz,B_mT,value_V,error_V\n{BODY}"],
    "files joined": [CLEAN.replace("\n2", f"\n{','.join(NAMES)}\n2")],
    "by name": [f"f,B,I,std\n{BODY}", "DRIVE=f", "signal=I", "error=std", "t=-"],
    "by position": [BODY, "drive=1", "B=2", "value=3", "error=4"],
    "a phase that no formula uses": [FRAME.assign(phase=1).to_csv()],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_analog_rows(read, form):
    content, *flags = FORMS[form]
    assert read(content, *flags, spec=ANALOG).observations == EXPECTED


def test_photons_need_no_shots_and_may_outnumber_them(read):
    table = read("t,photons,repeats\n1,3012,50\n0,0,50", spec=PHOTONS)
    assert table.observations == [
        Observation(0, 0, 1, photons=0),
        Observation(1, 0, 1, photons=3012),
    ]
    assert (table.lines, table.lines_of([1])) == ([3, 2], [2])
    assert table.notes[0] == "ignored 'repeats'"
    assert "taken as 1 shot" in table.notes[1]
    expected = [Observation(1, 0, 50, photons=3012)]
    assert read("t,photons,shots\n1,3012,50", spec=PHOTONS).observations == expected
    assert read("t,photons\n1,3012", shots=50, spec=PHOTONS).observations == expected


def test_a_row_without_an_error_falls_back_on_sigma(read):
    table = read("t\tvalue\terror\n0\t0.5\t\n1\t0.25\t0.1", spec=SIGMA)
    assert [row.error for row in table.observations] == [None, 0.1]
    assert table.notes == [
        "took the noise from sigma, in rows with no error: 1, the first at line 2"
    ]


def test_values_alone_are_a_table_and_none_is_lost_silently(read):
    table = read("value\n0.5\n-1.5\nvalue\n2.5", spec=LEVEL)
    assert sorted(row.value for row in table.observations) == [-1.5, 0.5, 2.5]
    for unit in ("mV", "a.u.", "[lux]"):
        assert unit.strip("[]") in read(f"value\n{unit}\n1.5", spec=LEVEL).notes[0]


def test_small_counts_that_happen_to_add_up_are_no_totals(read):
    assert len(read("t,photons\n0,1\n1,1\n2,1\n3,3", spec=PHOTONS).observations) == 4
    table = read("photons\n1\n1\n1\n1\n1\n5", spec=PHOTONS | {"signal": "a"})
    assert sorted(row.photons for row in table.observations) == [1, 1, 1, 1, 1, 5]
    assert table.notes == [
        "read line 7 as a measurement; delete it if it is the sum of those above"
    ]


def test_a_row_that_is_taken_for_a_total_can_be_moved_up(read):
    rows = ["1,10,4", "2,10,5", "3,10,6", "6,30,15"]
    with pytest.raises(InvalidInputError, match=r"line 5: this is the sum.*move it up"):
        read("\n".join(["t,shots,zeros", *rows]))
    assert len(read("\n".join(["t,shots,zeros", rows[-1], *rows[:-1]])).observations) == 4


@pytest.mark.parametrize("name", ["T", "T (mK)", "t_s", "theta (deg)"])
def test_a_logged_column_is_no_setting_of_a_model_that_lacks_it(read, name):
    table = read(f"drive,{name},shots,zeros\n0,-5,9,5", spec=LINE)
    assert table.observations == [Observation(0, 0, 9, 5, settings={"drive": 0})]
    assert table.notes == [f"ignored {name!r}"]


def test_a_t_that_the_model_lacks_is_read_only_by_that_very_name_or_by_choice(read):
    for name, *flags in (["t"], ["T", "t=T"]):
        table = read(f"drive,{name},shots,zeros\n0,5,9,5", *flags, spec=LINE)
        assert table.observations[0].t == 5
        assert "does not use t" in table.notes[0]


@pytest.mark.parametrize(
    ("header", "note"),
    [
        ("t,photons (counts)", None),
        ("t,photons (avg)", "photons is read as a plain count, although it says 'avg'"),
        ("t,value,error (1σ)", None),
        ("t,value,error [SEM]", None),
        ("t,value (%),error (%)", "error is read in the value's '%', not as a share of it"),
    ],
)
def test_no_unit_of_an_outcome_is_dropped_silently(read, header, note):
    spec = PHOTONS if "photons" in header else SIGMA
    table = read(f"{header}\n1{',2' * header.count(',')}", spec=spec)
    assert table.notes[-1:] == [note] * bool(note)


def test_a_unit_after_an_underscore_counts_only_where_nothing_else_is_t(read):
    assert "t is read as written, in 'us'" in read("t_us,value\n2,1", spec=SIGMA).notes[0]
    assert read("t_us,t,value\n2,3,1", spec=SIGMA).observations[0].t == 3


@pytest.mark.parametrize(
    ("spec", "content", "flags", "phrases"),
    [
        (RABI, "t,photons\n0,5", [], ["line 1", 'set outcome = "photons"']),
        (RABI, "t,Signal (V)\n0,5\n1,4", [], ['set outcome = "analog"']),
        (PHOTONS, "t,shots,zeros\n0,9,5", [], ["no column for photons", 'outcome = "binomial"']),
        (RABI, "t,n\n0,5", ["photons=n"], ['--column: the spec\'s outcome is "binomial"']),
        (RABI, "t,f,shots,zeros\n0,1,9,5", ["drive=f"], ["unknown role", "[settings]"]),
        (LINE, "f,shots,zeros\n0,9,5", [], ["no column for drive", "--column drive=NAME"]),
        (LINE, "f,shots,zeros\n0,9,5", ["drive=-"], ["drive cannot be left out"]),
        (LINE, "drive,shots,zeros\n0,9,5\n,9,5", [], ["line 3, column 1: drive is empty"]),
        (LINE, "drive,t,shots,zeros\n0,-5,9,5", [], ["does not use t", "--column t=-"]),
        (RABI | {"settings": {"theta": {}}}, "t,shots,zeros\n0,9,5", [], ["no column for theta"]),
        (ANALOG, BODY, [], ["--column B=1 --column drive=2 --column value=3"]),
        (ANALOG, f"{CLEAN}1,1,inf,1", [], ["line 5, column 3: value is 'inf'"]),
        (ANALOG, f"{CLEAN}1,1,1,0", [], ["line 5, column 4: error must be above 0", "error=-"]),
        (ANALOG, f"{CLEAN}1,1,1,-1", [], ["line 5, column 4: error is '-1', which is negative"]),
        (SIGMA, "t,value,error\n0,1,nan", [], ["line 2, column 3: error is 'nan'"]),
        (SIGMA, "t,value,signal\n0,1,2", [], ["could both be value"]),
        (SIGMA, "t,value_A,value_B\n0,1,2", [], ["no column for value"]),
        (SIGMA, "t_s,delay,value\n0,1,2", [], ["if 'delay' is the setting t"]),
        (SIGMA, "t,value (V),error (mV)\n0,1,2", [], ["column 3", "in one unit"]),
        (SIGMA, "t,value,error [%]\n0,1,2", [], ["column 3", "in one unit"]),
        (SIGMA, "t,value,error (mV)\n0,1,2", [], ["column 3: error is in 'mV'", "both names"]),
        (SIGMA, "t,value,error_mV\n0,1,2", [], ["column 3: error is in 'mV'"]),
        (SIGMA, "t,value,error (rel)\n0,1,2", [], ["column 3: error is in 'rel'"]),
        (SIGMA, "t,value,error\n,,var\n0,1,2", [], ["column 3: error is in 'var'"]),
        (SIGMA, "t,value,error (%)\ns,V,V\n0,1,2", [], ["column 3: error is in '%'"]),
        (LEVEL, "value\nOVLD\n1.5", [], ["line 2, column 1: value is 'OVLD'"]),
        (LEVEL, "value\nV\ntimeout\n1.5", [], ["line 3, column 1: value is 'timeout'"]),
        (LEVEL, "clock,value,error\n0,OVLD,\n1,1.5,1", [], ["line 2, column 2: value is 'OVLD'"]),
        (LEVEL, "value\n11\n9\n10\n12\n8\n50", [], ["line 7", "the sum"]),
        (PHOTONS, "t,photons (x1000)\n0,30", [], ["column 2", "plain count, not in 'x1000'"]),
        (PHOTONS, "t,photons (k)\n0,30", [], ["column 2", "plain count, not in 'k'"]),
        (PHOTONS, "t,photons\ns,kcounts\n0,30", [], ["column 2", "plain count"]),
        (RABI, "t,shots [10^3],zeros\n0,9,5", [], ["column 2: shots must be a plain count"]),
        (PHOTONS, "t,photons (s^-1)\n0,30", [], ["not a rate"]),
        (SIGMA, "t,value\n1,1.5\n2,2\n3,-1\n4,1\n5,1\n15,4.5", [], ["line 7", "the sum"]),
        (PHOTONS, "t,photons\n0,0.03", [], ["line 2, column 2", "not a whole number"]),
        (PHOTONS, "t\tphotons\n0\t1.234", [], ["'1.234' could be"]),
        (PHOTONS, "t,photons\n0,-3", [], ["line 2, column 2", "background"]),
        (PHOTONS, "t,photons\n0,", [], ["0 if no photon came"]),
        (PHOTONS, "t,photons\n0,1e13", [], ["line 2, column 2: photons must be from 0 to"]),
        (PHOTONS, "t,photons (kcps)\n0,30", [], ["not a rate"]),
        (PHOTONS, "t,photons/s\n0,30", [], ["not a rate"]),
    ],
)
def test_a_table_that_misfits_the_spec_is_refused(read, spec, content, flags, phrases):
    with pytest.raises(InvalidInputError) as caught:
        read(content, *flags, spec=spec)
    message = str(caught.value)
    assert [phrase for phrase in phrases if phrase not in message] == [], message
    assert "with #" not in message.replace("with # if it is no measurement", "")


def test_too_many_rows_are_counted_without_a_t(read, monkeypatch):
    monkeypatch.setattr(row_limit, "MAX_OBSERVATIONS", 2500)
    # The faulty last row would be the complaint if the rows were read.
    with pytest.raises(InvalidInputError, match="more than 2,500 rows"):
        read("drive,shots,zeros\n" + "-1.5,9,5\n" * 3000 + "x,9,5", spec=LINE)


NUMBER = st.floats(-1e100, 1e100).map(lambda number: number + 0.0)
LABELS = {"T": "a*t", "=1": "a", "0": "rest"}
OUTCOMES = {
    "binomial": {"zeros": st.integers(0, 9)},
    "photons": {"photons": st.integers(0, 10**12)},
    "analog": {"value": NUMBER, "error": st.none() | st.floats(1e-100, 1e100)},
    "iq": {"value": st.builds(complex, NUMBER, NUMBER)},
    "counts": {
        "counts": st.permutations([0, 4, 5]).map(lambda x: dict(zip(LABELS, x, strict=True)))
    },
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@settings(max_examples=20)
@given(data=st.data())
def test_a_history_reads_back_with_its_clocks(tmp_path_factory, outcome, data):
    spec = SIGMA | {"outcome": outcome, "settings": {"phase": {}, "φ": {}}}
    named = dict.fromkeys(spec["settings"], NUMBER) | {"basis": st.sampled_from(list(LABELS))}
    spec["settings"]["basis"] = {"values": list(LABELS)}
    if outcome == "counts":
        spec |= {"signal": None, "probabilities": LABELS}
    fields = OUTCOMES[outcome] | {
        "settings": st.fixed_dictionaries(named),
        "clock": st.none() | NUMBER,
    }
    row = st.builds(Observation, st.floats(0, 1e9), NUMBER, st.just(9), **fields)
    history = data.draw(st.lists(row, min_size=1, max_size=5))
    path = tmp_path_factory.getbasetemp() / "history.csv"
    path.write_text("\n".join(history_lines(history, spec)), encoding="utf-8")
    table = read_table(path, Columns.parse([], spec=Spec.parse(spec)))
    assert sorted(table.lines) == list(range(2, len(history) + 2))
    for line, found in zip(table.lines, table.observations, strict=True):
        assert (found, found.clock) == (history[line - 2], history[line - 2].clock)


PIECES = [*NAMES, "clock", *',,;\t  \n\n\n"#.-', "0", "1", "1,234", "1e999", "2025-01-02"]


@given(
    st.sampled_from(["", CLEAN, "clock value\n", "t,photons,clock\n"]),
    st.lists(st.sampled_from(PIECES), max_size=30),
    st.sampled_from([ANALOG, LEVEL, PHOTONS]),
)
def test_any_text_is_refused_or_suits_the_estimator(tmp_path_factory, start, pieces, spec):
    path, spec = tmp_path_factory.getbasetemp() / "any.csv", Spec.parse(spec)
    path.write_text(start + "".join(pieces), encoding="utf-8")
    try:
        rows = read_table(path, Columns.parse([], spec=spec)).observations
    except InvalidInputError as error:
        assert error.field.startswith(str(path))
    else:
        assert list(each_reading("rows", rows, RowFormat(spec).checked)) == rows != []
