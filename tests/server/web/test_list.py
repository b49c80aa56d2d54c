"""The list's answers, and a session's spec and rows."""

import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from sfilter.plots.notation import measured
from sfilter.server import page_source
from sfilter.server.embedded import embedded_server
from sfilter.server.web import download, feed, listing, survey
from sfilter.server.web.spec_text import spec_text
from sfilter.sessions import Target, allowance, registry
from sfilter.spec import Spec
from sfilter_api.values import EstimateWarning, WarningCode
from sfilter_client import Client
from tests.support.posteriors import RGE, RGE_MODES, GaussianModes, counts
from tests.support.service import RABI, eventually, reference, run, same_posterior
from tests.support.web import HeldSessions, document, fetch, web_server

MISFIT = [EstimateWarning(WarningCode.MODEL_MISFIT, "")]


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """Here the survey's thread may be the one that compiles a kernel."""
    monkeypatch.setattr(feed, "FRESH_SECONDS", 0)
    monkeypatch.setattr(feed, "CPU_SHARE", 1.0)
    monkeypatch.setattr(survey, "BUSY_SHARE", 100.0)
    monkeypatch.setattr(survey, "MAX_CPU_SECONDS", 100.0)


def held(value=0.5, rows=1, label="", **options):
    history = counts(np.ones(rows), 0, 1)
    return GaussianModes(RGE | {"label": label}, [(value, 0.1)], 1e-3, history=history, **options)


def port_of(server):
    return int(server.http_address.rpartition(":")[2])


def states(found):
    return [row["state"] for row in found["sessions"]]


def listed(port, *wanted):
    return document(port, "/api/sessions", lambda found: states(found) == list(wanted))["sessions"]


def test_search_and_sort_cover_sessions_beyond_the_page(monkeypatch):
    monkeypatch.setattr(listing, "PAGE_SIZE", 2)
    sessions = HeldSessions(
        q1=held(0.7), q2=held(rows=0), q10=held(0.2, 3, "Left Edge"), q11=held(warnings=MISFIT)
    )
    with web_server(sessions) as server:

        def names(query):
            found = document(server.port, f"/api/sessions?{query}")
            return " ".join(row["name"] for row in found["sessions"])

        tally = {"warned": "1 with warnings", "empty": "1 without data"}
        tally["clear"] = "2 trusted"
        document(server.port, "/api/sessions", lambda found: dict(found["tally"]) == tally)
        for query, expected in {
            "": "q1 q2",
            "page=2": "q10 q11",
            "page=99": "q10 q11",
            "sort=-name": "q11 q10",
            "sort=state": "q11 q2",
            "sort=answer": "q10 q11",
            "sort=-answer&page=2": "q10 q2",
            "sort=-observations": "q10 q1",
            "sort=change": "q10 q1",
            "search=edge%09LEFT": "q10",
            "search=misfit": "q11",
            "search=warning": "q11",
            "search=not+trusted": "q11",
            "search=trusted": "q1 q10",
            "search=is:empty": "q2",
            "search=.*": "",
        }.items():
            assert names(query) == expected, query
        for query in ("sort=size", "page=0", "page=x"):
            refusal = fetch(server.port, f"/api/sessions?{query}")
            assert refusal.status == 400
            assert query[:4].encode() in refusal.body


def test_an_answer_that_is_unknown_or_behind_is_never_called_clear():
    sessions, allowed = HeldSessions(q0=held(rows=2)), threading.Event()
    peek, source = sessions.peek, sessions["q0"]
    sessions.peek = lambda name: allowed.wait(30) and peek(name)
    with web_server(sessions) as server:
        assert listed(server.port, "unknown")[0]["values"] == []
        allowed.set()
        listed(server.port, "clear")
        allowed.clear()
        source.rows, source.warnings = source.rows[:1], MISFIT
        assert states(document(server.port, "/api/sessions")) == ["unknown"], "a restored backup"
        source.rows *= 5
        assert listed(server.port, "behind")[0]["behind"] == 3
        allowed.set()
        assert listed(server.port, "warned")[0]["behind"] == 0


def test_a_debt_from_busy_times_holds_answers_back_only_until_a_pause(monkeypatch):
    monkeypatch.setattr(survey, "BUSY_SHARE", 1e-9)
    monkeypatch.setattr(survey, "SpareTime", partial(allowance.SpareTime, burst=0))
    sessions = HeldSessions(a=held(), b=held(warnings=MISFIT))
    paused = threading.Event()
    sessions.is_busy = lambda: not paused.is_set()
    # Enough work for a coarse clock to see.
    peek = sessions.peek
    sessions.peek = lambda name: sum(range(2_000_000)) and peek(name)
    with web_server(sessions) as server:
        for _ in range(3):
            listed(server.port, "clear", "unknown")
        paused.set()
        listed(server.port, "clear", "warned")


def test_a_session_that_moved_on_since_it_was_listed_is_worked_out_once():
    sessions, peeked = HeldSessions(a=held(), b=held(), c=held()), []
    rows, peek = sessions.rows(), sessions.peek
    sessions["a"].rows *= 2
    sessions.peek = lambda name: peeked.append(name) or peek(name)
    surveyor = survey.Survey(sessions)
    surveyor.want(rows, rows)
    surveyor.reader.start()
    try:
        eventually(lambda: "c" in surveyor.briefs())
    finally:
        surveyor.reader.stop()
    assert peeked == ["a", "b", "c"]


def test_the_list_follows_a_group():
    with embedded_server() as server, Client(server.address, timeout=200) as client:
        names = [client.create_session(f"q{n:02}", RABI).name for n in range(16)]
        group, healthy = client.group(names), dict.fromkeys(names, 10)
        group.observe(t=0.0, shots=10, zeros=healthy)
        listed(port_of(server), *["doubted"] * 16)
        group.observe(t=0.0, shots=10, zeros=healthy | {"q00": 3})
        listed(port_of(server), "warned", *["doubted"] * 15)


def test_a_run_that_ends_short_of_its_rule_shows_as_stopped(postgres, monkeypatch):
    monkeypatch.setattr(page_source, "STOPPED_SECONDS", 0)
    with embedded_server(postgres.new_database()) as server, Client(server.address) as client:
        port, spec = port_of(server), RABI | {"stop": {"observations": 9}}
        client.create_session("empty", spec | {"subject": "cavity"})
        client.create_session("recorded", spec).observe(t=1.0, shots=1, zeros=1)
        session = client.create_session("run", spec)
        run(session, 2)

        def endings(*wanted):
            document(port, "/api/session?name=run", lambda x: x["done"][:7] == wanted[-1])
            shown = lambda found: tuple(x["done"][:7] for x in found["sessions"])  # noqa: E731
            return document(port, "/api/sessions", lambda found: shown(found) == wanted)

        assert endings("", "", "Stopped")["done"] == 1
        for search, name in {"stopped": "run", "is:done": "run", "cavity": "empty"}.items():
            (found,) = document(port, f"/api/sessions?search={search}")["sessions"]
            assert found["name"] == name
        session.suggest()
        assert endings("", "", "")["done"] == 0


def test_a_group_at_work_is_no_pause(server, client):
    group = client.group([client.create_session("q0", RABI).name])
    with ThreadPoolExecutor(1) as pool:
        with server.sessions.holder("q0").turn(Target("q0")):
            call = pool.submit(group.suggest)
            eventually(lambda: server.sessions.is_busy(0))
        call.result()
    assert not server.sessions.is_busy(0)


def test_an_answer_with_a_rival_is_called_ambiguous():
    rivals = GaussianModes(RGE, RGE_MODES[:2], 1e-3, weights=[0.6, 0.4], history=counts([1], 0, 1))
    with web_server(HeldSessions(a=held(), b=rivals)) as server:
        alone, rivalled = listed(server.port, "clear", "doubted")
        for query, expected in {"sort=state": ["b", "a"], "search=ambiguous": ["b"]}.items():
            found = document(server.port, f"/api/sessions?{query}")
            assert ([row["name"] for row in found["sessions"]], found["ambiguous"]) == (expected, 1)
    assert (alone["ambiguous"], rivalled["ambiguous"]) == (False, True)
    assert rivalled["note"] == "The heaviest of 2 answers, with 60%."


def test_a_session_that_fails_says_so_and_is_tried_again(monkeypatch, caplog):
    sessions = HeldSessions(a=held(), b=held())
    sessions["a"].estimate = lambda: 1 / 0
    with web_server(sessions) as server:
        assert "log" in listed(server.port, "failed", "clear")[0]["problem"]
        assert "ZeroDivisionError" in caplog.text
        del sessions["a"].estimate
        monkeypatch.setattr(survey, "RETRY_SECONDS", 0)
        listed(server.port, "clear", "clear")


def test_stored_sessions_are_listed_goal_first_and_stay_out_of_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "MAX_PEEKED_ROWS", 12)
    store = f"sqlite:///{tmp_path / 'sessions.db'}"
    spec = RABI | {"derived": {"period": "2*pi/omega"}, "design": {"goal": ["period"], "t_max": 9}}
    with embedded_server(store) as server, Client(server.address) as client:
        [answer, *_] = run(client.create_session("a", spec), 12).estimate().answers
        run(client.create_session("b", RABI), 13)
    with embedded_server(store) as server, Client(server.address) as client:
        first, second = listed(port_of(server), "clear", "failed")
        assert first["values"] == [
            [name, measured(answer.mean[name], answer.std[name])] for name in ("period", "omega")
        ]
        assert "open the session" in second["problem"]
        assert server.sessions.resident() == []

        monkeypatch.setattr(survey, "RETRY_SECONDS", 0)
        session = run(client.session("b"), 1)
        state = "clear" if session.estimate().trusted else "doubted"
        listed(port_of(server), "clear", state)

        client.delete_session("a")
        client.create_session("a", RABI | {"label": "new"})
        first, _ = listed(port_of(server), "empty", state)
        assert (first["label"], first["values"]) == ("new", [])
        assert same_posterior(run(session, 2), reference(16))


def test_a_replay_that_takes_too_long_is_given_up(server, client, monkeypatch):
    monkeypatch.setattr(survey, "MAX_CPU_SECONDS", -1)
    run(client.create_session("q0", RABI), 3)
    server.sessions.holder("q0").unload()
    assert "too long" in listed(port_of(server), "failed")[0]["problem"]


def test_a_download_is_of_one_session_at_one_moment(server, client, monkeypatch):
    monkeypatch.setattr(download, "ROWS_A_PART", 2)
    port, target = port_of(server), "/api/rows?name=q0"
    session = client.create_session("q0", RABI)
    header = "t,theta,shots,zeros,experiment_id,key,clock\n"
    assert document(port, target) == {"csv": header, "next": None}
    run(session, 3)
    following = f"{target}&cursor={document(port, target)['next']}"
    run(session, 3)
    last = document(port, following)
    assert (last["csv"].count("\n"), last["next"]) == (1, None)
    client.delete_session("q0")
    run(client.create_session("q0", RABI), 3)
    assert fetch(port, following).status == 404
    assert fetch(port, f"{target}&cursor=-1").status == 400
    assert fetch(port, "/api/rows?name=q1").status == 404


def test_a_spec_is_shown_as_toml_that_means_the_same():
    prior = {"f": {"normal": [5e9, 1e-7]}, "T2": 3.0, "any": "any", "labels": "any"}
    spec = Spec.parse(
        {
            "label": 'a "b" \\ é 😀',
            "candidates": [{"name": x, "model": "ramsey", "prior": prior} for x in ("a b", "c")],
            "settings": {"drive": {}, "labels": {"values": ["00", '"']}},
            "probabilities": {"00": "f", "=1": "rest"},
            "noise": {"outliers": "learn"},
            "filter": {"symmetry": False, "clusters": [1, 2]},
            "stop": {"precision": {"f": 1e-22}},
        }
    )
    shown = tomllib.loads(spec_text(spec.to_dict()))
    assert Spec.parse(shown) == spec
    assert shown["settings"]["labels"] == {"values": ["00", '"']}
    assert shown["candidates"][0]["prior"]["labels"] == "any"
