"""What a notebook shows, through the hooks that IPython calls."""

import subprocess
import sys
from base64 import b64decode
from dataclasses import replace
from xml.etree import ElementTree

from sfilter import Estimator
from sfilter_api.rounding import with_error
from sfilter_api.values import Departure, EstimateWarning, WarningCode
from tests.support.service import RABI, reference, run, same_posterior

MARKUP = "<script>alert(1)</script>&amp;"


def texts(html, tag):
    return ["".join(node.itertext()) for node in ElementTree.fromstring(html).iter(tag)]


def test_an_estimate_is_a_table_with_its_warnings_and_text_stays_text():
    candidates = [{"name": x, "model": "rabi", "prior": RABI["prior"]} for x in (MARKUP, "b")]
    estimate = run(Estimator({"candidates": candidates, "seed": 1}), 5).estimate()
    warned = replace(estimate, warnings=(EstimateWarning(WarningCode.DRIFT, MARKUP),))
    departures = Departure("fade", 0.5, {}, {}, MARKUP), Departure("bend", 0.4, {}, {}, "unlikely")
    warned = replace(warned, departures=departures, trusted=False)
    html, answer = warned._repr_html_(), estimate.answers[0]
    assert texts(html, "th") == ["Weight", "Model", "Modes", "omega"]
    assert texts(html, "td")[3] == with_error(answer.mean["omega"], answer.std["omega"])
    assert MARKUP in texts(html, "td")
    assert texts(html, "p")[:-1] == [
        f"DRIFT {MARKUP}",
        "Not trusted: see the warning.",
        f"Found and allowed for, with probability 0.50: {MARKUP}.",
    ]
    assert texts(html, "script") == []


def test_the_table_leads_with_the_goal_has_units_and_is_absent_before_a_row(client):
    spec = RABI | {"derived": {"period": "2*pi/omega"}, "units": {"period": "<µs>"}}
    spec["design"] = {"goal": ["period"], "t_max": 9}
    for source in (Estimator(spec), client.create_session("q0", spec)):
        assert texts(source.estimate()._repr_html_(), "th") == []
        html = run(source, 2).estimate()._repr_html_()
        assert texts(html, "th") == ["Weight", "Modes", "period (<µs>)", "omega"]


def test_an_estimator_and_a_session_are_pictures_and_no_result_changes(session):
    for source in (Estimator(RABI), session):
        data, _ = run(source, 5)._repr_mimebundle_(include=None, exclude=None)
        assert b64decode(data["image/png"]).startswith(b"\x89PNG")
        assert same_posterior(run(source, 5), reference(10))


def test_a_session_is_a_picture_where_only_the_client_was_imported(client, session):
    code = (
        "import sys; from sfilter_client import Client;"
        f"session = Client({client.address!r}).session({session.name!r});"
        "assert 'sfilter' not in sys.modules; print(*session._repr_mimebundle_()[0])"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert shown.stdout == "image/png\n", shown.stderr


def test_without_the_service_a_session_is_a_table(session, monkeypatch):
    table = run(session, 5).estimate()._repr_html_()
    monkeypatch.setitem(sys.modules, "sfilter", None)
    assert session._repr_mimebundle_() == ({"text/html": table}, {})


def test_a_failure_is_shown_and_not_raised(client, session, monkeypatch):
    monkeypatch.setitem(sys.modules, "sfilter.plots.notebook", None)
    html = run(session, 1)._repr_mimebundle_()[0]["text/html"]
    assert "<table>" in html
    assert "There is no picture" in html
    client.delete_session("q0")
    assert "no session named" in session._repr_mimebundle_()[0]["text/html"]
