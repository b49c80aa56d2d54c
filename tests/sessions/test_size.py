"""A server refuses a filter that it could not hold, save and stop, unless it has it already."""

import logging
import re
import tracemalloc
from dataclasses import replace

import pytest

from sfilter import Estimator
from sfilter.server.embedded import embedded_server
from sfilter.sessions import size
from sfilter.spec import Spec
from sfilter.storage import open_store
from sfilter_api.archive import SessionArchive
from sfilter_client import Client, InvalidInputError, Observation, joined
from tests.support.service import RABI, run, same_posterior

ROWS = [Observation(1.0, 0.0, 9, 5), Observation(2.0, 0.0, 9, 3)]


def wide(parameters, models=1, **settings):
    names = [f"x{number}" for number in range(parameters)]
    model = {
        "model": "formula",
        "p0": f"cos(t * ({' + '.join(names)}))**2",
        "prior": {name: {"uniform": [0, 1]} for name in names},
    }
    candidates = {"candidates": [model | {"name": f"m{number}"} for number in range(models)]}
    return (model if models == 1 else candidates) | {"filter": settings | {"symmetry": False}}


@pytest.mark.parametrize(
    "spec",
    [wide(32, 4, particles=10**6), wide(32, particles=200_000), wide(16, 16, particles=100_000)],
    ids=["the largest", "one large move", "one large snapshot"],
)
def test_a_refusal_draws_no_particles_and_names_the_most_that_fit(spec):
    with embedded_server() as server, Client(server.address) as client:
        tracemalloc.start()
        try:
            with pytest.raises(InvalidInputError, match=r"filter\.particles: .*Estimator") as error:
                client.create_session("q0", spec)
            assert tracemalloc.get_traced_memory()[1] < 30e6
        finally:
            tracemalloc.stop()
        assert client.list_sessions() == []
    most = int(re.search(r"set it to ([\d,]+)", str(error.value))[1].replace(",", ""))
    size.check_size(Spec.parse(spec | {"filter": spec["filter"] | {"particles": most}}))
    with pytest.raises(InvalidInputError):
        size.check_size(Spec.parse(spec | {"filter": spec["filter"] | {"particles": most + 1}}))


def test_leaves_that_are_filled_up_count_too():
    with pytest.raises(InvalidInputError, match=r"filter\.min_particles: in up to 256 leaves"):
        size.check_size(Spec.parse(wide(32, preset="paper", min_particles=15_000)))


@pytest.mark.parametrize("preset", ["default", "paper", "liu-west"])
def test_each_preset_fits_at_any_width_and_a_million_particles_at_three(preset):
    for spec in wide(32, 4, preset=preset), wide(3, preset=preset, particles=10**6):
        assert size.check_size(Spec.parse(spec)) is None


@pytest.mark.parametrize("preset", ["default", "paper", "liu-west"])
def test_a_snapshot_stays_within_what_was_allowed_for_it(monkeypatch, preset):
    spec = RABI | {"filter": {"preset": preset, "particles": 2000, "min_particles": 10}}
    monkeypatch.setattr(size, "MAX_SNAPSHOT_BYTES", len(run(Estimator(spec), 15).snapshot()) * 0.9)
    with pytest.raises(InvalidInputError, match="more than a server can hold"):
        size.check_size(Spec.parse(spec))


def test_what_an_earlier_release_took_on_still_opens_and_moves(store_url, monkeypatch):
    monkeypatch.setattr(size, "MAX_LEAF_BYTES", 1000)
    with open_store(store_url) as store:
        store.create("q0", Spec.parse(RABI).to_dict(), history=ROWS)
    with embedded_server(store_url) as server, Client(server.address) as client:
        session = run(client.create_session("q0", RABI, exist_ok=True), 1)
        copy = client.import_session(session.export(), "copy")
        assert same_posterior(copy, run(Estimator.restore(RABI, ROWS), 1))
        with pytest.raises(InvalidInputError, match=r"filter\.particles"):
            client.import_session(SessionArchive("table", RABI, joined(ROWS)))


@pytest.mark.parametrize(
    ("spec", "rows"),
    [
        (RABI | {"noise": {"outliers": 0.1}}, []),
        (RABI, [replace(ROWS[0], clock=0.0)]),
        (RABI | {"settings": {"drive": {}}}, [replace(ROWS[0], settings={"drive": 1})]),
    ],
    ids=["noise", "a clock", "a named setting"],
)
def test_an_import_is_no_way_round_the_limit(monkeypatch, spec, rows):
    monkeypatch.setattr(size, "MAX_LEAF_BYTES", 1000)
    with embedded_server() as server, Client(server.address) as client:
        with pytest.raises(InvalidInputError, match=r"filter\.particles"):
            client.import_session(SessionArchive("q0", spec, rows))
        assert client.list_sessions() == []


@pytest.mark.parametrize("rows", [ROWS, []], ids=["rows", "no rows"])
def test_an_import_beyond_the_limit_is_warned_of(monkeypatch, caplog, rows):
    with embedded_server() as server, Client(server.address) as client:
        client.import_session(SessionArchive("small", RABI, ROWS))
        monkeypatch.setattr(size, "MAX_LEAF_BYTES", 1000)
        assert client.import_session(SessionArchive("large", RABI, rows)).history() == rows
    (warning,) = (each for each in caplog.records if each.levelno >= logging.WARNING)
    assert (warning.message, warning.session) == ("import exceeds the size limit", "large")
    assert "filter.particles" in warning.cause
