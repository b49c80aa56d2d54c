"""The table of calibrations, through a real server."""

import math
import re
import threading
import time
import tomllib
from contextlib import contextmanager

import pytest

from sfilter.server.embedded import embedded_server
from sfilter.sessions import calibrations, results
from sfilter.spec import Spec
from sfilter.spec.templates import TEMPLATES, template
from sfilter_client import Client, InvalidInputError, WarningCode
from tests.support.service import RABI, Stall, eventually, metric
from tests.support.stores import tamper
from tests.support.subjects import calibrated, lock_on, rabi_spec, spoil, sweep, tracking_spec

DUE = "sfilter_session_due_timestamp_seconds"


@contextmanager
def served(url, **settings):
    with embedded_server(url, **settings) as server, Client(server.address) as client:
        client.server = server
        yield client


@pytest.fixture(autouse=True)
def only_when_asked(request, monkeypatch):
    if "unasked" not in request.fixturenames:
        monkeypatch.setattr(calibrations.Calibrations, "_round", lambda _: True)


@pytest.fixture
def unasked(monkeypatch):
    for name in ("ROUND_SECONDS", "_PAUSE_SECONDS", "_BUSY_SECONDS"):
        monkeypatch.setattr(calibrations, name, 0.02)


def brief(client, **options):
    return [(x.subject, x.session, x.status) for x in client.calibrations(**options)]


def test_each_subject_has_the_estimate_of_its_latest_session(client):
    calibrated(client, "z-monday", omega=0.5)
    latest = calibrated(client, "a-tuesday")
    calibrated(client, "other", "q10")
    client.create_session("no-rows", rabi_spec())
    client.create_session("no-subject", RABI).observe_many(sweep())
    assert brief(client) == [("q7", "a-tuesday", "good"), ("q10", "other", "good")]
    (line,), best = client.calibrations("q7"), latest.estimate().answers[0]
    assert (line.name, line.value, line.std) == ("omega", best.mean["omega"], best.std["omega"])
    assert (line.unit, line.trusted, line.due, line.last_trusted) == ("rad/us", True, None, None)
    assert line.clock == latest.history()[-1].clock
    assert line.measured.timestamp() == pytest.approx(line.clock, abs=1e-5)
    assert client.calibrations("q") == client.calibrations("") == []
    for options in ({"subject": 7}, {"wait": -1}, {"wait": math.nan}):
        with pytest.raises(InvalidInputError, match=next(iter(options))):
            client.calibrations(**options)


def test_a_bad_day_is_shown_as_one_beside_the_last_good_value(client):
    calibrated(client, "monday", omega=0.5)
    (monday,) = client.calibrations()
    spoil(calibrated(client, "tuesday"))
    client.calibrations()
    today = calibrated(client, "wednesday", stop={"observations": 100})

    (line,) = client.calibrations(wait=0)
    assert (line.session, line.status, line.trusted) == ("wednesday", "pending", False)
    assert math.isnan(line.value)
    assert line.last_trusted == monday

    (partial,) = client.calibrations()
    assert (partial.status, partial.trusted, partial.last_trusted) == ("unfinished", True, monday)

    spoil(today)
    (line,) = client.calibrations(wait=0)
    assert (line.status, line.trusted) == ("pending", False)
    assert (line.last_trusted.value, line.last_trusted.clock) == (partial.value, partial.clock)

    (line,) = client.calibrations()
    assert (line.status, line.trusted, line.last_trusted) == ("untrusted", False, monday)
    assert WarningCode.IMPOSSIBLE_OUTCOME in line.warnings


def test_another_experiment_or_unit_is_no_fallback(client):
    calibrated(client, "formula", model="formula", p0="cos(omega*t/2)**2")
    calibrated(client, "unit", units={"omega": "rad/ns"})
    assert brief(client) == [("q7", "unit", "good")]
    spoil(calibrated(client, "today"))
    assert client.calibrations()[0].last_trusted is None
    client.delete_session("today"), client.delete_session("unit")
    assert brief(client) == [("q7", "formula", "good")]


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ({}, ["omega", "root"]),
        ({"stop": {"precision": {"omega": 0.1}}}, ["omega"]),
        ({"design": {"goal": ["root"], "t_max": 20}}, ["root"]),
    ],
)
def test_which_quantities_are_listed(client, keys, names):
    calibrated(client, "s", derived={"root": "sqrt(0.3 - omega)"}, **keys)
    lines = client.calibrations()
    assert [line.name for line in lines] == names
    assert [line.trusted for line in lines] == [name == "omega" for name in names]


def test_a_goal_with_a_second_name_leaves_the_line_of_the_first_alone(client):
    calibrated(client, "qubit", omega=0.5)
    calibrated(client, "mirror", derived={"omega_mirror": " omega"})
    found = [(x.name, round(x.value, 1), x.unit, x.session) for x in client.calibrations()]
    assert found == [("omega", 0.5, "rad/us", "qubit"), ("omega_mirror", 0.6, "rad/us", "mirror")]


def test_templates_share_a_line_only_for_one_quantity():
    users = {}
    for name in TEMPLATES:
        text = template(name)
        # With the other goals that its comment offers.
        goals = re.findall(r'"(\w+)"', re.search(r"(?m)^goal = .*", text)[0])
        spec = Spec.parse(tomllib.loads(text) | {"design": {"goal": goals}})
        for listed in results.goals_of(spec.to_dict()):
            users.setdefault(listed, []).append(name)
    assert {x: y for x, y in users.items() if y[1:]} == {"f0": ["spectroscopy", "chevron"]}


def test_imports_and_deletions_show_at_once(store_url):
    with served(store_url) as client:
        old = calibrated(client, "old", omega=0.5, clock=time.time() - 86400).export()
        client.delete_session("old")
        calibrated(client, "mistyped-clock", clock=1000 * time.time())
        calibrated(client, "new")
        client.import_session(old)
        assert brief(client) == [("q7", "new", "good")]
        client.delete_session("mistyped-clock")
        client.delete_session("new")
        assert brief(client) == [("q7", "old", "good")]
        calibrated(client, "new", omega=0.7)
        assert client.calibrations()[0].value == pytest.approx(0.7, abs=0.01)
        assert tamper(store_url, "SELECT count(*) FROM sfilter_results") == [(2,)]


def test_a_restart_needs_no_session_and_never_trusts_a_stale_cache(store_url, monkeypatch):
    with served(store_url) as client:
        calibrated(client, "kept")
        changed = calibrated(client, "changed", "q8")
        before = client.calibrations()
        spoil(changed)
    with served(store_url) as client:
        kept, behind = client.calibrations(wait=0)
        assert (kept, behind.status, behind.last_trusted) == (before[0], "pending", before[1])
        after = client.calibrations()
        assert after[1].status == "untrusted"
        assert client.server.sessions.resident() == []
    for damage in (
        lambda: tamper(store_url, "UPDATE sfilter_results SET result = '[1, 2'"),
        lambda: tamper(store_url, "DROP TABLE sfilter_results"),
        lambda: monkeypatch.setattr(results, "_VERSION", 99),
    ):
        damage()
        with served(store_url) as client:
            assert {line.status for line in client.calibrations(wait=0)} == {"pending"}
            assert client.calibrations() == after


def test_a_damaged_session_leaves_the_rest_of_the_table(tmp_path):
    with served(url := f"sqlite:///{tmp_path / 'sessions.db'}") as client:
        calibrated(client, "sound")
        number = int(calibrated(client, "damaged").uid, 16)
    tamper(url, f"DELETE FROM sfilter_observations WHERE session = {number} AND number = 2")
    with served(url) as client:
        (line,) = client.calibrations()
    assert (line.status, line.trusted, line.last_trusted.session) == ("unreadable", False, "sound")


@pytest.mark.usefixtures("unasked")
def test_a_session_too_large_to_read_holds_up_no_other(tmp_path, monkeypatch):
    peek = calibrations.Sessions.peek

    def peek_if_small(sessions, name, **options):
        if name == "large":
            raise MemoryError
        return peek(sessions, name, **options)

    monkeypatch.setattr(calibrations.Sessions, "peek", peek_if_small)
    with served(f"sqlite:///{tmp_path / 'sessions.db'}") as client:
        client.create_session("large", rabi_spec(subject="q1")).observe(t=1, shots=5, zeros=2)
        lock_on(client.create_session("small", tracking_spec()), time.time(), 8)
        eventually(lambda: metric(client.server, DUE, session="small"))
        assert brief(client) == [("q1", "large", "pending")]


def test_two_servers_give_one_table(postgres):
    url = postgres.new_database()
    with served(url) as one, served(url) as two:
        calibrated(one, "s")
        assert brief(one) == [("q7", "s", "good")]
        assert two.calibrations() == one.calibrations()
        spoil(two.session("s"))
        assert brief(one) == brief(two) == [("q7", "s", "untrusted")]
        two.delete_session("s")
        assert one.calibrations() == []


def test_the_table_and_a_step_never_wait_for_each_other(client, monkeypatch):
    session = calibrated(client, "s", label="slow")
    with Stall(monkeypatch) as stall:
        (step := threading.Thread(target=spoil, args=[session])).start()
        assert stall.entered.wait(30)
        assert brief(client) == [("q7", "s", "good")]
    step.join()

    entered, release, read = threading.Event(), threading.Event(), results.Result.of

    def stalled(*arguments):
        entered.set()
        assert release.wait(30)
        return read(*arguments)

    monkeypatch.setattr(results.Result, "of", stalled)
    (reader := threading.Thread(target=client.calibrations)).start()
    assert entered.wait(30)
    assert session.observe(t=1.0, shots=1, zeros=1).observations == 10
    assert brief(client, wait=0.1) == [("q7", "s", "pending")]
    release.set()
    reader.join()


@pytest.mark.usefixtures("unasked")
def test_the_due_time_outlasts_a_restart_until_a_later_session_takes_over(tmp_path):
    yesterday = time.time() - 86400
    with served(url := f"sqlite:///{tmp_path / 'sessions.db'}") as client:
        due = lock_on(
            client.create_session("old", tracking_spec(subject="q7")), yesterday, 28
        ).due()
        left = lock_on(client.create_session("own-clock", tracking_spec()), 50.0, 8).due() - 50
        own_due = client.session("own-clock").info().updated.timestamp() + left
        eventually(lambda: metric(client.server, DUE, session="own-clock") == own_due)
        eventually(lambda: brief(client, wait=0) == [("q7", "old", "overdue")])
    with served(url) as client:
        (line,) = client.calibrations(wait=0)
        assert (line.due, line.trusted) == (due, True)
        assert eventually(lambda: metric(client.server, DUE, session="old")) == pytest.approx(
            due, abs=1e-3
        )
        assert client.server.sessions.resident() == []
        lock_on(client.create_session("new", tracking_spec(subject="q7")), time.time(), 28)
        client.delete_session("own-clock")
        eventually(lambda: metric(client.server, DUE) == metric(client.server, DUE, session="new"))
        assert brief(client) == [("q7", "new", "good")]
