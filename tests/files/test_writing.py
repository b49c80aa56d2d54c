import csv
import errno
import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pytest

from sfilter import Estimator, fit
from sfilter.files.atomic import write_lines
from sfilter.files.history import counts_lines, history_lines, row_fields
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Observation
from tests.support.laws import LABELLED, labelled_outcome


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture(params=["links", "no links"])
def folder(request, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no links":
        monkeypatch.setattr(Path, "hardlink_to", unsupported)
    return tmp_path


def test_a_file_is_replaced_only_on_request(folder):
    write_lines(folder / "out", ["old"])
    with pytest.raises(InvalidInputError, match="--force"):
        write_lines(folder / "out", ["new"])
    assert contents(folder) == {"out": "old\n"}
    write_lines(folder / "out", ["new"], overwrite=True)
    assert contents(folder) == {"out": "new\n"}


def test_a_file_that_appears_during_the_write_is_spared(folder):
    def lines():
        (folder / "out").write_text("theirs")
        yield "ours"

    with pytest.raises(InvalidInputError, match="exists already"):
        write_lines(folder / "out", lines())
    assert contents(folder) == {"out": "theirs"}


def test_a_write_that_fails_leaves_the_old_file_and_no_draft(tmp_path):
    def lines():
        yield "half"
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "out").write_text("old")
    with pytest.raises(InvalidInputError, match="No space left"):
        write_lines(tmp_path / "out", lines(), overwrite=True)
    assert contents(tmp_path) == {"out": "old"}


@pytest.mark.parametrize(
    "key", ["=1+1", "+1", "-1+A1", "@SUM(A1)", " =1", "\t=1", "a;=1", 'a",=1', "a\n=1", "＝1", "5%"]
)
def test_a_key_is_inert_in_a_spreadsheet_and_can_be_recovered(key):
    (row,) = csv.DictReader(history_lines([Observation(1.0, -0.5, 10, 4, key=key)]))
    assert re.fullmatch(r"[\w%][\w%-]*", row["key"], re.ASCII)
    assert unquote(row["key"]) == key


def test_the_columns_of_a_history_follow_its_spec_and_their_names_are_inert():
    assert list(history_lines([])) == ["t,theta,shots,zeros,experiment_id,key,clock"]
    spec = {"outcome": "analog", "settings": {"theta": {}, "φ": {}, "=1+1": {}}}
    header = "t,theta,shots,value,error,experiment_id,key,%3D1%2B1,φ,clock"
    assert list(history_lines([], spec)) == [header]


def test_points_and_labels_have_columns_of_their_own():
    row = Observation(0, 0, 5, value=0.1 - 2j, settings={"a": "00", "b": "-x"})
    assert list(counts_lines([row])) == ["t,theta,shots,i,q,a,b", "0.0,0.0,5,0.1,-2.0,00,%2Dx"]
    assert next(history_lines([], {"outcome": "iq"})).startswith("t,theta,shots,i,q,error,")
    counts = {"00": 1, "=1": 0, "T": 2, "g": 3, "G": 4, "a": 5}
    spec = {"outcome": "counts", "probabilities": counts, "settings": {"a": {}}}
    rows = [Observation(1, 0, 15, counts=counts, settings={"a": "x,y"})]
    assert list(history_lines(rows, spec)) == list(history_lines(rows))
    assert list(history_lines(rows)) == [
        "t,theta,shots,00,%3D1,%54,g,%47,%61,experiment_id,key,a,clock",
        "1.0,0.0,15,1,0,2,3,4,5,,,x%2Cy,",
    ]


@pytest.mark.parametrize("law", LABELLED)
def test_a_history_with_labels_is_read_back(tmp_path, law):
    estimator = Estimator(LABELLED[law])
    for basis in ("00", "-x"):
        asked = replace(estimator.suggest(), settings={"basis": basis, "drive": len(basis) / 3})
        estimator.observe(asked, **labelled_outcome(law, asked))
    history = estimator.history()
    write_lines(tmp_path / "q0.csv", history_lines(history, estimator.spec.to_dict()))
    read = fit(LABELLED[law], tmp_path / "q0.csv").history()
    assert sorted(map(row_fields, read), key=str) == sorted(map(row_fields, history), key=str)
