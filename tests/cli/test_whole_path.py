"""One session through a real `sfilter serve`, touching every library that the server needs."""

import pytest

from sfilter_client import Client
from tests.support.commands import succeeds
from tests.support.servers import ServerProcess
from tests.support.service import RABI, fetch, measure, metric
from tests.support.web import document


def test_a_loop_reaches_the_metrics_the_page_and_a_plot(tmp_path):
    with ServerProcess(f"sqlite:///{tmp_path / 'sessions.db'}") as server:
        with Client(server.address) as client:
            session = client.create_session("q0", RABI)
            with session.loop(steps=30) as loop:
                for experiment in loop:
                    loop.observe(zeros=measure(experiment))
            assert abs(session.estimate().answers[0].mean["omega"]) == pytest.approx(0.6, abs=0.01)

        assert metric(server, "sfilter_observations_total") == 30
        assert "<title>sfilter" in fetch(f"http://{server.http_address}/")
        port = int(server.http_address.rpartition(":")[2])
        assert document(port, "/api/session?name=q0")["charts"]
        succeeds("sessions", "plot", "q0", tmp_path / "q0.png", "--server", server.address)
        assert (tmp_path / "q0.png").read_bytes().startswith(b"\x89PNG")
