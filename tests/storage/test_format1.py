"""Every release must open the stores in format1/, so those files are never made again.

They hold a `rabi` session simulated with omega = 0.7, and a session that was never used.
"""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest

from sfilter.server.embedded import embedded_server
from sfilter.storage import open_store
from sfilter_client import Client
from tests.support.postgres import run_sql

FIXTURE = Path(__file__).with_name("format1")
EXPECTED = json.loads((FIXTURE / "expected.json").read_text())
OMEGA = 0.7


@pytest.fixture
def old_store(store_url):
    if store_url.startswith("sqlite"):
        shutil.copy(FIXTURE / "sessions.db", store_url.removeprefix("sqlite:///"))
    else:
        run_sql(store_url, (FIXTURE / "postgresql.sql").read_text(encoding="utf-8"))
    return store_url


def test_everything_recorded_is_still_there(old_store):
    with open_store(old_store) as store:
        assert [record.name for record in store.page(limit=10)] == list(EXPECTED)
        for name, expected in EXPECTED.items():
            stored = store.load(name)
            assert expected == {
                "spec": stored.record.spec,
                "suggested": stored.record.suggested,
                "outstanding": [asdict(each) for each in stored.outstanding],
                "history": [asdict(each) for each in stored.history],
            }
        stored = store.load("rabi")
        assert stored.requests["request-9"] == stored.outstanding[0]
        assert 0 < stored.snapshot_at < len(stored.history)


def test_its_sessions_carry_on(old_store):
    with embedded_server(old_store) as server, Client(server.address) as client:
        session = client.session("rabi")
        mode = session.estimate().modes[0]
        assert mode.weight > 0.99
        assert abs(mode.mean["omega"] - OMEGA) < 4 * mode.std["omega"] < 0.01
        progress = session.observe(session.outstanding()[0], zeros=10)
        assert progress.observations == len(EXPECTED["rabi"]["history"]) + 1
        assert session.suggest().id == EXPECTED["rabi"]["suggested"] + 1
        assert client.session("unused").parameters() == ("lambda2", "lambda1")
