import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sfilter.files.archive import archive_lines, read_archive
from sfilter.files.atomic import write_lines
from sfilter.spec import Spec
from sfilter_api.archive import SessionArchive
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Experiment, Observation, joined
from tests.support.laws import LABELLED

# Every later release must read this file. Never regenerate it.
VERSION_1 = Path(__file__).parent / "fixtures" / "session-v1.json"
TEXT = VERSION_1.read_text(encoding="ascii")
TEXT_2 = TEXT.replace('"version": 1', '"version": 2')


def test_version_1_is_read_exactly():
    archive = read_archive(VERSION_1)
    assert (archive.name, archive.suggested) == ("q0-ramsey", 3)
    assert (archive.spec["seed"], archive.spec["label"]) == (2**53 + 1, "Qubit 0, 20 µs")
    assert archive.outstanding == [Experiment(3, 2.718281828459045, 0.0, 10)]
    assert archive.history == [
        Observation(0.1 + 0.2, 0.0, 10, 6, experiment_id=2),
        Observation(1e-7, -1.5707963267948966, 100, 47, key="job 7"),
    ]


def test_version_2_adds_the_mark_only_where_it_is_true():
    archive = read_archive(VERSION_1)
    assert not any(row.with_next for row in archive.history)
    assert "\n".join(archive_lines(archive)) + "\n" == TEXT_2
    table = replace(archive, history=joined(archive.history))
    marked = TEXT_2.replace('"key": ""', '"key": "", "with_next": true')
    assert "\n".join(archive_lines(table)) + "\n" == marked


@pytest.mark.parametrize(
    ("text", "mark", "reason"),
    [
        (TEXT, "true", "is not part of version 1"),
        (TEXT_2, "1", "must be a valid boolean"),
        (TEXT_2, '"false"', "must be a valid boolean"),
    ],
    ids=range(3),
)
def test_a_faulty_mark_is_refused(tmp_path, text, mark, reason):
    path = tmp_path / "session.json"
    path.write_text(text.replace('"key": ""', f'"key": "", "with_next": {mark}'))
    with pytest.raises(InvalidInputError, match=rf"key history\[0\].with_next: {reason}"):
        read_archive(path)


def test_version_1_has_no_clocks():
    for path in (VERSION_1, VERSION_1.with_name("fit-v1.json")):
        archive, saved = read_archive(path), json.loads(path.read_text())
        assert {row.clock for row in archive.history} == {None}
        assert json.loads("".join(archive_lines(archive))) == saved | {"version": 2}


@pytest.mark.parametrize(
    ("text", "old", "new", "phrase"),
    [
        (TEXT, '"key": ""', '"key": "", "clock": 5', "history[0].clock: is not part of version 1"),
        (TEXT, '"id": 3', '"id": 3, "settings": {}', "outstanding[0].settings: is not part of"),
        (TEXT_2, '"key": ""', '"key": "", "clock": "noon"', "history[0].clock: must be a number"),
        (TEXT_2, '"id": 3', '"id": 3, "settings": {"x": NaN}', "settings.x: must be a finite"),
        (TEXT_2, '"zeros": 47', '"photons": 47', "history[1].zeros: is missing"),
    ],
    ids=range(5),
)
def test_a_faulty_field_of_version_2_is_refused(tmp_path, text, old, new, phrase):
    path = tmp_path / "session.json"
    path.write_text(text.replace(old, new))
    with pytest.raises(InvalidInputError, match=re.escape(phrase)):
        read_archive(path)


FINITE = st.floats(allow_nan=False, allow_infinity=False)
COUNT = st.integers(0, 10**9)
SETTINGS = st.dictionaries(st.text(), FINITE | st.text(), max_size=2)
OUTCOMES = {
    "binomial": {"zeros": COUNT},
    "photons": {"photons": st.integers(0, 10**12)},
    "analog": {"value": FINITE, "error": st.none() | FINITE},
    "iq": {"value": st.builds(complex, FINITE, FINITE), "error": st.none() | FINITE},
    "counts": {"counts": st.dictionaries(st.text(), COUNT, min_size=1, max_size=2)},
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@settings(max_examples=25)
@given(data=st.data())
def test_every_bit_survives_the_round_trip(tmp_path_factory, outcome, data):
    others = {"experiment_id": COUNT, "key": st.text(), "with_next": st.booleans()}
    others |= {"settings": SETTINGS, "clock": st.none() | FINITE}
    row = st.builds(Observation, FINITE, FINITE, COUNT, **OUTCOMES[outcome], **others)
    path = tmp_path_factory.getbasetemp() / "session.json"
    archive = read_archive(VERSION_1)
    archive = replace(
        archive,
        spec=archive.spec | {"outcome": outcome, "settings": {"basis": {"labels": ["00"]}}},
        history=data.draw(st.lists(row, max_size=4)),
        outstanding=[data.draw(st.builds(Experiment, COUNT, FINITE, FINITE, COUNT, SETTINGS))],
    )
    write_lines(path, archive_lines(archive), overwrite=True)
    assert repr(read_archive(path)) == repr(archive)


def version_3(law, **measured):
    row = Observation(0.0, 0.0, 5, settings={"basis": "00", "drive": 1.0}, **measured)
    return SessionArchive("q0", Spec.parse(LABELLED[law]).to_dict(), [row], [])


def test_version_3_keeps_the_order_of_the_labels(tmp_path):
    archive, path = version_3("counts", counts={"T": 5, "=1": 0, "00": 0}), tmp_path / "q0.json"
    saved = json.loads("".join(archive_lines(archive)))
    path.write_text(json.dumps(saved, sort_keys=True))
    assert (saved["version"], read_archive(path)) == (3, archive)
    assert list(read_archive(path).spec["probabilities"]) == ["T", "=1", "00"]


@pytest.mark.parametrize(
    ("law", "old", "new", "phrase"),
    [
        ("iq", '"version": 3', '"version": 2', "label_order: is not part of version 2"),
        ("iq", ', "q": 2.0', "", "history[0].q: is missing"),
        ("iq", '"q": 2.0', '"q": 2.0, "value": 1', "history[0].value: is not part of a row"),
        ("iq", '"basis": "00"', '"basis": null', "history[0].settings.basis: must be a"),
        ("counts", '"T": 5', '"T": "5"', "history[0].counts.T: must be a number"),
        ("counts", '"T": 5}', '"T": 5}, "q": 1', "history[0].q: is not part of a row"),
        ("counts", '[["T", ', "[[", "label_order: must list"),
    ],
    ids=range(7),
)
def test_a_faulty_field_of_version_3_is_refused(tmp_path, law, old, new, phrase):
    measured = {"value": 1 + 2j} if law == "iq" else {"counts": {"T": 5}}
    path = tmp_path / "q0.json"
    path.write_text("".join(archive_lines(version_3(law, **measured))).replace(old, new))
    with pytest.raises(InvalidInputError, match=re.escape(phrase)):
        read_archive(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_another_tool_rewrote_keeps_the_order_of_its_prior(tmp_path, encoding):
    path = tmp_path / "session.json"
    text = json.dumps(json.loads(TEXT), sort_keys=True, indent=4, ensure_ascii=False)
    path.write_text(text, encoding=encoding, newline="\r\n")
    archive = read_archive(path)
    assert archive == read_archive(VERSION_1)
    assert list(archive.spec["prior"]) == ["f", "T2", "amplitude", "offset", "phi"]


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        (
            '"version": 1',
            '"version": 4',
            "version: is 4, but this sfilter reads versions 1 to 3; up",
        ),
        ("sfilter-session", "other", 'lacks "format"'),
        (TEXT[-90:], "", "line 13, column"),
        (TEXT, "t,shots,zeros\n0,9,5", "use 'sfilter fit --server'"),
        ('"zeros": 47', '"zeros": "47"', "key history[1].zeros: must be a number"),
        ('"zeros": 47', '"zeros": 4.7', "key history[1].zeros: must be a valid integer"),
        ('"zeros": 47', '"zeros": 47, "zeros": 4', "'zeros' is given twice"),
        ('"zeros": 47', '"zeros": 47, "ones": 53', "key history[1].ones: is not part of version 1"),
        ('"zeros": 47,', "", "key history[1].zeros: is missing"),
        ("1e-07", "NaN", "key history[1].t: must be a finite number"),
        ("[0.0, 2.0]", "[2.0, 0.0]", "key spec.prior.f.uniform"),
        ('"seed": 9007199254740993,', "", "key spec.seed: is missing"),
        ('[["f", ', "[[", "key prior_order"),
        ("job 7", "März", "line 13: is not UTF-8"),
    ],
    ids=range(14),
)
def test_a_faulty_file_is_refused_with_its_place(tmp_path, old, new, phrase):
    path = tmp_path / "session.json"
    path.write_text(TEXT.replace(old, new), encoding="cp1252")
    with pytest.raises(InvalidInputError) as caught:
        read_archive(path)
    assert str(caught.value).startswith(str(path))
    assert phrase in str(caught.value)
