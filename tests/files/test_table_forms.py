"""Every form of table that people save gives the rows of the clean file."""

import csv
import io
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfilter.files.history import history_lines
from sfilter.files.table import read_table
from sfilter_api.values import Observation
from tests.support.workbooks import workbook

NAMES = ["t", "shots", "zeros", "theta"]
ROWS = [
    (0.0, 1024, 992, 0.0),
    (2.5e-06, 1024, 885, -1.5),
    (2.5e-06, 1024, 512, 0.0),
    (0.125, 2048, 1500, 0.0),
    (1250.5, 1024, 0, 1.5),
]
EXPECTED = [Observation(t, theta, shots, zeros) for t, shots, zeros, theta in ROWS]
HEADER = ",".join(NAMES)
LINES = [",".join(map(str, row)) for row in ROWS]
BODY = "".join(f"{line}\n" for line in LINES)
CLEAN = f"{HEADER}\n{BODY}"
FRAME = pd.DataFrame(ROWS, columns=NAMES)
POSITIONS = ["t=1", "shots=2", "zeros=3", "theta=4"]


def table(header, row):
    return "\n".join([header, *(row(*values) for values in ROWS)])


BY_OUTCOME = table("t,0,1,theta", lambda t, n, z, a: f"{t},{z},{n - z},{a}")


def with_notes(*notes):
    return "\n".join([f"{HEADER},note", *map("".join, zip(LINES, notes, strict=True))])


def decimal_commas(separator):
    return CLEAN.replace(",", separator).replace(".", ",")


def savetxt(**options):
    file = io.StringIO()
    np.savetxt(file, np.array(ROWS), **options)
    return file.getvalue()


def to_excel():
    file = io.BytesIO()
    FRAME.to_excel(file)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs that align": table("t\t\tshots\tzeros\ttheta", "{}\t{}\t{}\t\t{}".format),
    "spaces": CLEAN.replace(",", " "),
    "spaces that align": table("  t   shots  zeros theta", "{:9} {:6} {:6} {:5}".format),
    "space after commas": CLEAN.replace(",", ", "),
    "Markdown": table(
        "| t | shots | zeros | theta |\n|:--|---|---|--:|", "| {} | {} | {} | {} |".format
    ),
    "code fence": f"```csv\n{CLEAN}```\n",
    "all quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "numpy": savetxt(header="t shots zeros theta"),
    "numpy, commas in the header only": savetxt(header="t, shots, zeros, theta"),
    "numpy, commas below the header only": savetxt(header="t shots zeros theta", delimiter=","),
    "numpy, tabs": savetxt(header="run 7\nt\tshots\tzeros\ttheta", delimiter="\t", footer="end"),
    "pandas": FRAME.to_csv(),
    "pandas, German": FRAME.to_csv(sep=";", decimal=","),
    "pandas, printed": FRAME.to_string(float_format=str),
    "pandas, xlsx": to_excel(),
    "decimal commas, semicolons": decimal_commas(";"),
    "decimal commas, tabs": decimal_commas("\t"),
    "decimal commas, spaces": decimal_commas(" "),
    "decimal commas, quoted": FRAME.to_csv(decimal=","),
    "thousands commas": table(HEADER, '"{:,}","{:,}","{:,}",{}'.format),
    "thousands points": table("t;shots;zeros;theta", "{:,};{:,};{:,};{}".format).translate(
        str.maketrans(",.", ".,")
    ),
    "thousands spaces": table("t\tshots\tzeros\ttheta", "{:_}\t{:_}\t{:_}\t{}".format)
    .replace("_", "\u00a0")
    .encode("cp1252"),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("992", "９９２"),
    **{
        encoding: f"Messung März\n{CLEAN}".encode(encoding)
        for encoding in (
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "cp850",
        )
    },
    "utf-16 big-endian with a mark": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "cp1251": f"Кубит 3\n{CLEAN}".encode("cp1251"),
    "cp932": with_notes(*[",表示ポ"] * 5).encode("cp932"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled Windows line ends": CLEAN.replace("\n", "\r\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "title": f"Ramsey, qubit 45\n\n{CLEAN}",
    "title that names the columns": f"t, shots, zeros, theta, as measured on Monday\n{CLEAN}",
    "title with a stray quote": f'"2 inch wafer\n{CLEAN}',
    "metadata": f"sep=,\nshots,1024\nqubit,45\n{CLEAN}",
    "comments": f'# t, shots and zeros\n% MATLAB\n{HEADER}\n# warm-up, "cold\n{BODY}#9,9,9,9\n',
    "comment quoted by a spreadsheet": f'{CLEAN}"# drift, perhaps",,,\n',
    "remarks after spaces": table("t shots zeros theta", "{} {} {} {}  # fine".format),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "upper case": CLEAN.upper(),
    "units in the names": f"T (µs),Shots,zeros [counts],theta/rad\n{BODY}",
    "units in the names, spaces": "t (us) shots zeros theta (rad)\n" + BODY.replace(",", " "),
    "row of units": f"{HEADER}\ns,,,rad\n{BODY}",
    "counts with a point": table(HEADER, "{},{}.0,{}.000,{}".format),
    "counts off by rounding": CLEAN.replace("992", "991.9999999999999"),
    "negative zero": CLEAN.replace("0.0", "-0.0"),
    "other order and extra columns": table(
        "when,theta,zeros,zeros/shots,t,shots", "2024-01-02 10:00,{3},{2},0.5,{0},{1}".format
    ),
    "notes in some rows": with_notes(",ok", "", ',"two\nlines, quoted"', ',5" wafer', ""),
    "a note beside the table": CLEAN.replace("\n", ",,\n").replace("1.5,,", "1.5,,drift"),
    "a comment that repeats the names": f"{HEADER}\n# t (s), shots, zeros, theta\n{BODY}",
    "ditto marks": with_notes(",ok", ',"', ',"', ',"', ',"'),
    "ones": table("t,shots,ones,theta", lambda t, n, z, a: f"{t},{n},{n - z},{a}"),
    "zeros and ones": table("t,zeros,ones,theta", lambda t, n, z, a: f"{t},{z},{n - z},{a}"),
    "all three counts": table(f"{HEADER},ones", lambda t, n, z, a: f"{t},{n},{z},{a},{n - z}"),
    "files joined": "".join(f"\ufeff{HEADER}\n{line}\n" for line in LINES),
    "xlsx": workbook(Data=[NAMES, *ROWS]),
    "xlsx with a title, gaps and notes": workbook(
        Notes=[["Cooled down on Monday"]],
        Empty=[],
        Data=[["Ramsey"], [], [None, *NAMES], [], ["# cold"], *([None, *r, "ok"] for r in ROWS)],
    ),
    "xlsx with numbers as text": workbook(
        Data=[line.split(";") for line in decimal_commas(";").split()]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_as_the_clean_file(read, form):
    assert repr(read(FORMS[form]).observations) == repr(EXPECTED)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (f"Delay time,N,n0,Phase\n{BODY}", ["t=delay time", "shots=n", "ZEROS=n0", "theta=phase"]),
        (f"a,b,c,theta\n{BODY}", POSITIONS[:3]),
        (f"t,shots,ones,theta\n{BODY}", ["zeros=ones"]),
        (table(f"{HEADER},T", "{},{},{},{},0.02".format), ["t=1"]),
        (table(f"{HEADER},ones", "{},{},{},{},7".format), ["ones=-"]),
        (savetxt(), POSITIONS),
        ("A fringe as it was on Monday\n" + savetxt(), POSITIONS),
        ("Qubit 4, run 50\n" + savetxt(header="a b c d"), POSITIONS),
        ("Run 7\n" + decimal_commas(" ").split("\n", 1)[1], POSITIONS),
        (pd.DataFrame(ROWS).to_csv(), ["t=#2", "shots=#3", "zeros=#4", "theta=#5"]),
        (BY_OUTCOME, ["zeros=0", "ones=#3"]),
        (BY_OUTCOME, ["t=#1", "zeros=2", "ones=3"]),
        (workbook(Data=ROWS), POSITIONS),
        (f"Verzögerung,shots,zeros,theta\n{BODY}".encode("cp1252"), ["t=Verzögerung"]),
    ],
    ids=range(14),
)
def test_columns_can_be_chosen(read, content, flags):
    assert read(content, *flags).observations == EXPECTED


def test_a_code_page_can_be_named(read):
    content = f"время,shots,zeros,theta\n{BODY}".encode("cp1251")
    assert read(content, "t=Время", encoding="cp1251").observations == EXPECTED


def test_a_sheet_can_be_chosen(read):
    content = workbook(Monday=[NAMES, ROWS[0]], Tuesday=[NAMES, *ROWS])
    assert read(content, sheet="tuesday").observations == EXPECTED


def test_theta_and_shots_may_be_absent(read):
    assert read("t,ones\n2,30\n", shots=100).observations == [Observation(2, 0, 100, 70)]


@pytest.mark.parametrize(
    ("content", "decimal", "t", "shots"),
    [
        ("t;shots;zeros\n1,234;100;5", "comma", 1.234, 100),
        ("t;shots;zeros\n1,234;100;5", "point", 1234, 100),
        ("t;shots;zeros\n1,234;100;5\n2,5;100;5", None, 1.234, 100),
        ("t;shots;zeros\n1,234;1.024;5", None, 1.234, 1024),
        ("t;shots;zeros\n0,5;1.000;5", None, 0.5, 1000),
        ("t,shots,zeros\n1.234,100.000,5", None, 1.234, 100),
    ],
)
def test_the_decimal_mark_comes_from_the_flag_or_the_other_cells(read, content, decimal, t, shots):
    assert read(content, decimal=decimal).observations[0] == Observation(t, 0, shots, 5)


def test_notes_tell_what_was_left_out_or_assumed(read):
    assert read(CLEAN).notes == []
    assert read("run,t (us),shots,zeros\n1,2,100,5\n2,,,\n").notes == [
        "ignored 'run'; theta is taken as 0",
        "t is read as written, in 'us'; the spec must use the same unit",
        "left out rows with no settings or counts: 1, the first at line 3",
    ]


@st.composite
def observations(draw):
    shots = draw(st.integers(1, 10**9))
    return Observation(
        t=draw(st.sampled_from([0.0, 1.234]) | st.floats(0, 1e100)),
        theta=draw(st.floats(-1e100, 1e100)),
        shots=shots,
        zeros=draw(st.integers(0, shots)),
        key=draw(st.text(max_size=8)),
    )


@given(st.lists(observations(), min_size=1, max_size=8), st.randoms())
def test_a_history_reads_back_exactly_in_any_order(tmp_path_factory, history, random):
    path = tmp_path_factory.getbasetemp() / "history.csv"
    readings = []
    for _ in range(2):
        random.shuffle(history)
        path.write_text("\n".join(history_lines(history)))
        readings.append(read_table(path).observations)
    assert readings[0] == readings[1]
    assert Counter(readings[0]) == Counter(replace(row, key="") for row in history)
    assert [row.t for row in readings[0]] == sorted(row.t for row in history)


def test_repeats_of_one_setting_are_dealt_evenly_whatever_their_order(read):
    lines = ["1,1,0"] * 70 + ["1,1,1"] * 30
    rows = read("\n".join(["t,shots,zeros", *lines])).observations
    assert read("\n".join(["t,shots,zeros", *reversed(lines)])).observations == rows
    zeros_so_far = np.cumsum([row.zeros for row in rows])
    assert np.abs(zeros_so_far - 0.3 * np.arange(1, 101)).max() < 3


def test_counts_that_start_like_a_comment_are_never_left_out_silently(read):
    table = read("run,t,shots,zeros\n#1,0,9,5\n# cooled again\n#2,1,9,4\n3,2,9,3")
    assert [row.t for row in table.observations] == [2]
    assert (
        "left out rows of counts that start like a comment: 2, the first at line 2" in table.notes
    )


def test_a_unit_of_theta_is_noted_unless_it_is_radians(read):
    assert read("t,theta (rad),shots,zeros\n0,1,9,5").notes == []
    (note,) = read("t,gradient [mT],shots,zeros\n0,1,9,5", "theta=gradient").notes
    assert note.startswith("theta is read as written, in 'mT'")
