"""Named settings, photons, analog values and clocks through a real server."""

import re
import time
from dataclasses import replace
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest

from sfilter import Estimator
from sfilter.server.embedded import embedded_server
from sfilter_api.limits import (
    MAX_BATCH,
    MAX_HISTORY_PAGE,
    MAX_PREDICTIONS,
    MAX_REQUEST_BYTES,
    MAX_SETTINGS,
)
from sfilter_api.v1 import service_pb2 as pb
from sfilter_api.v1.values_pb2 import Experiment as ExperimentMessage
from sfilter_api.v1.values_pb2 import Observation as RowMessage
from sfilter_client import Client, ConflictError, InvalidInputError, LimitError, Observation
from tests.support.laws import SETTINGS, SPECS, bits, outcome, scan
from tests.support.service import metric, same_posterior
from tests.support.stores import postgres, store_url, tamper  # noqa: F401

each_law = pytest.mark.parametrize("law", SPECS)
GOOD = {"binomial": {"zeros": 3}, "photons": {"photons": 0}, "analog": {"value": 0.0}}


def step(law, session, steps):
    for _ in range(steps):
        experiment = session.suggest()
        session.observe(experiment, **outcome(law, experiment, experiment.id))


def refusal(call, *arguments, **keywords):
    with pytest.raises(InvalidInputError) as caught:
        call(*arguments, **keywords)
    return caught.value


@each_law
def test_a_session_gives_the_numbers_of_an_estimator(client, law):
    remote, local = client.create_session("s", SPECS[law]), Estimator(SPECS[law])
    with remote.loop(steps=6) as loop:
        for experiment in loop:
            assert bits(experiment) == bits(local.suggest())
            ran = {"settings": {"gain": 0.9}, "clock": -experiment.id / 7}
            ran |= outcome(law, experiment, experiment.id)
            assert loop.observe(**ran) == local.observe(experiment, **ran)
    assert bits(remote.history()) == bits(local.history())
    for each in (remote, local):
        step(law, each, 3)
        each.observe(each.suggest().id, settings={"drive": 3}, **GOOD[law])
        each.observe(t=1, shots=20, settings=SETTINGS, key="own", **GOOD[law])
        each.observe_many(scan(law, 12)[:4])
        each.observe_many(scan(law, 12)[4:], as_table=True)
    assert remote.history() == local.history()
    assert same_posterior(remote, local)
    assert remote.spec == local.spec.to_dict()
    assert remote.parameters() == local.parameters()
    assert remote.trace() == local.trace()
    answer = remote.estimate().answers[0]
    assert abs(answer.mean["f0"] - 0.7) < 4 * answer.std["f0"] < 1

    t = 0.5 if local.spec.uses_t else None
    grid = {"drive": np.linspace(-4, 4, MAX_PREDICTIONS + 1), "gain": 1}
    np.testing.assert_array_equal(remote.predict(t, settings=grid), local.predict(t, settings=grid))


def test_the_manual_counts_photons(server):
    page = (Path(__file__).resolve().parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    code = re.search(r"### Other instruments.*?```python\n(.*?)```", page, re.DOTALL)[1]

    def count(drive, shots):
        # The example has no seed, so any drive may be asked for, and must agree with its own row.
        return round(shots * 0.031 * (1 - 0.2 / (1 + ((drive - 2870) / 5) ** 2)))

    names = {"Client": lambda _: Client(server.address), "count": count}
    exec(code, names)
    assert names["curve"][70] == pytest.approx(0.0248, rel=0.05)


def test_junk_rows_arrive(client):
    session, rows = client.create_session("s", SPECS["analog"]), scan("analog", 20)
    rows[7] = replace(rows[7], value=5.0)
    session.observe_many(rows, as_table=True)
    assert session.estimate().junk_rows == (7,)


@each_law
def test_restarts_and_imports_keep_every_bit(store_url, law):  # noqa: F811
    with embedded_server(store_url) as server, Client(server.address) as client:
        session = client.create_session("s", SPECS[law])
        session.observe_many(scan(law, 6), as_table=True)
        step(law, session, 3)
        waiting = [session.suggest(), session.suggest(7)]
        archive, history = session.export(), session.history()
    local = Estimator.restore(archive.spec, history, outstanding=waiting, suggested=5)
    assert all(row.clock is not None for row in history)
    upcoming = local.suggest()

    def check(session):
        assert bits(session.history()) == bits(history)
        assert bits(session.outstanding()) == bits(waiting)
        assert same_posterior(session, local)

    assert tamper(store_url, "SELECT observations FROM sfilter_snapshots") == [(9,)]
    for _ in ("from the snapshot", "by replay"):
        with embedded_server(store_url) as server, Client(server.address) as client:
            check(client.session("s"))
            assert not metric(server, "sfilter_snapshot_rebuilds_total")
        tamper(store_url, "UPDATE sfilter_snapshots SET snapshot = NULL")
    with embedded_server(store_url) as server, Client(server.address) as client:
        check(copy := client.import_session(archive, "copy"))
        assert bits(copy.suggest()) == bits(upcoming)
        timeless = replace(archive, history=[replace(row, clock=None) for row in history])
        assert {row.clock for row in client.import_session(timeless, "old").history()} == {None}


@each_law
def test_a_repeat_counts_once_and_keeps_the_first_clock(client, law):
    session, start = client.create_session("s", SPECS[law]), time.time()
    experiment, own = session.suggest(), {"t": 0, "shots": 9, "key": "k", **GOOD[law]}

    def send(**clock):
        return [
            session.observe(experiment, **GOOD[law], **clock).duplicates,
            session.observe(settings=SETTINGS, **own, **clock).duplicates,
            session.observe_many(scan(law, 2)).duplicates,
        ]

    assert send() == [0, 0, 0]
    first = session.history()
    assert all(start <= row.clock <= time.time() for row in first[:3])
    assert send() == send(clock=5.0) == [1, 1, 2]
    with pytest.raises(ConflictError, match="drive"):
        session.observe(settings={**SETTINGS, "drive": 2}, **own)
    assert bits(session.history()) == bits(first)


FAULTS = [
    ("settings.gain", {"settings": {"drive": 1}}),
    ("settings.drive", {"settings": None}),
    ("settings.driev", {"settings": {**SETTINGS, "driev": 1}}),
    ("settings.drive", {"settings": {**SETTINGS, "drive": nan}}),
    ("settings.drive", {"settings": {**SETTINGS, "drive": "1"}}),
    ("settings.t", {"settings": {**SETTINGS, "t": 1}}),
    ("settings", {"settings": [1, 2]}),
    ("settings", {"settings": {1: 2}}),
    ("clock", {"clock": inf}),
    ("clock", {"clock": nan}),
    ("clock", {"clock": "noon"}),
]
FAULTS_OF = {
    "binomial": [("photons", 0), ("value", 0.5), ("error", 0.1), ("zeros", None), ("t", None)],
    "photons": [("zeros", 0), ("value", 0), ("photons", None), ("photons", -1), ("photons", 0.5)],
    "analog": [
        *[("zeros", 0), ("photons", 1), ("value", None), ("value", nan), ("value", -inf)],
        *[("error", 0), ("error", -1), ("error", inf)],
    ],
}


@each_law
def test_a_bad_row_is_refused_as_in_process_and_changes_nothing(client, law):
    remote, local = client.create_session("s", SPECS[law]), Estimator(SPECS[law])
    good = {"t": 1.0, "theta": 0.0, "shots": 10, "settings": SETTINGS, **GOOD[law]}
    empty = remote.export()
    for field, fault in [*FAULTS, *((name, {name: bad}) for name, bad in FAULTS_OF[law])]:
        error = refusal(remote.observe, **good | fault)
        assert (error.field, str(error)) == (field, str(refusal(local.observe, **good | fault)))
        rows = [Observation(**good), Observation(**good | fault)]
        assert refusal(remote.observe_many, rows).field == f"observations[1].{field}"
        archive = replace(empty, name="copy", history=rows)
        assert refusal(client.import_session, archive).field == f"history[1].{field}"
    assert refusal(remote.observe, **good, key=None).field == "key"
    assert remote.export() == empty
    assert [info.name for info in client.list_sessions()] == ["s"]
    with remote.loop(steps=1) as loop:
        experiment = next(loop)
        assert refusal(loop.observe, **GOOD[law], clock=nan).field == "clock"
        loop.observe(**GOOD[law])
    local.observe(local.suggest(), **GOOD[law])
    assert remote.history()[0].settings == experiment.settings
    assert same_posterior(remote, local)


def test_a_bad_prediction_is_refused_as_in_process(client):
    remote, local = client.create_session("s", SPECS["binomial"]), Estimator(SPECS["binomial"])
    for field, t, settings in [
        ("t", None, SETTINGS),
        ("settings.drive", 1, None),
        ("settings.drive", [], None),
        ("settings.gian", 1, {**SETTINGS, "gian": 1}),
        ("settings.gain", 1, {**SETTINGS, "gain": [1, nan]}),
        ("settings.gain", [1, 2, 3], {**SETTINGS, "gain": [1, 2]}),
    ]:
        error = refusal(remote.predict, t, settings=settings)
        assert error.field == field
        assert str(error) == str(refusal(local.predict, t, settings=settings))
    assert remote.predict([], settings=SETTINGS).shape == (0,)


def test_a_setting_without_a_range_takes_rows_but_cannot_be_suggested(client):
    spec = {**SPECS["photons"], "settings": {"drive": {}, "gain": {}}}
    session = client.create_session("s", spec)
    session.observe(settings=SETTINGS, photons=1)
    assert refusal(session.suggest).field.startswith("settings.drive")
    assert (session.history()[0].shots, session.outstanding()) == (1, [])


def test_an_import_invents_no_theta_where_that_is_a_setting(client):
    spec = {**SPECS["photons"], "signal": "1 + cos(theta - f0)", "settings": {"theta": {}}}
    archive = client.create_session("s", spec).export()
    archive = replace(archive, history=[Observation(0.0, None, 1, photons=1)])
    assert refusal(client.import_session, archive, "copy").field == "history[0].theta"


def test_the_largest_pages_fit_a_request():
    """Each character of these names and keys takes four bytes."""
    settings = {"𠀀" * 63 + chr(0x20001 + number): 0.1 for number in range(8)}
    numbers = {"t": 1, "theta": 1, "shots": 10**9, "settings": settings}
    row = RowMessage(**numbers, experiment_id=2**62, key="𠀀" * 128, value=1, error=1, clock=1)
    header = {"outstanding": [ExperimentMessage(**numbers, id=2**62)] * 10_000}
    columns = {name: {"values": [0.1] * MAX_PREDICTIONS} for name in settings}
    for request in (
        pb.ImportSessionRequest(observations=[row] * MAX_HISTORY_PAGE),
        pb.ImportSessionRequest(header=header),
        pb.PredictRequest(settings=columns),
    ):
        assert request.ByteSize() < MAX_REQUEST_BYTES - 2**21


def test_a_full_batch_with_every_setting_reaches_the_session(client):
    """Its last row is wrong, which shows that all of it arrived and spares the fit."""
    settings = {f"{'x' * 15}{number}": 0.5 for number in range(MAX_SETTINGS)}
    spec = {**SPECS["analog"], "signal": f"f0 + {'+'.join(settings)}"}
    session = client.create_session("s", {**spec, "settings": {x: {} for x in settings}})
    row = Observation(1, 1, 10**9, value=1, error=1, settings=settings, clock=1)
    rows = [row] * (MAX_BATCH - 1) + [replace(row, error=0)]
    error = refusal(session.observe_many, rows, as_table=True)
    assert error.field == f"observations[{MAX_BATCH - 1}].error"


def test_a_batch_of_too_many_bytes_is_refused(client):
    settings = {f"{'𠀀' * 63}{number}": 0.5 for number in range(8)}
    spec = {**SPECS["photons"], "signal": f"f0**2 + {'+'.join(settings)}"}
    session = client.create_session("s", {**spec, "settings": {x: {} for x in settings}})
    row = Observation(0, 0, 1, photons=1, settings=settings)
    with pytest.raises(LimitError, match=r"at most 32 MiB.*import_session"):
        session.observe_many([row] * (MAX_BATCH // 6))
    assert session.observe_many([row]).observations == 1
    assert session.history()[0].settings == settings
