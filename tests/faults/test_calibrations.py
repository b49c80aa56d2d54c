"""The table of calibrations across a kill."""

from sfilter_client import Client
from tests.support.forked import ForkedServer
from tests.support.service import eventually
from tests.support.stores import tamper
from tests.support.subjects import calibrated, spoil


def test_a_result_saved_before_the_last_rows_does_not_pass_for_the_latest(tmp_path):
    url = f"sqlite:///{tmp_path / 'sessions.db'}"
    with ForkedServer(url) as server, Client(server.address) as client:
        calibrated(client, "kept")
        changed = calibrated(client, "changed", "q8")
        kept, _ = client.calibrations()
        eventually(lambda: tamper(url, "SELECT count(result) FROM sfilter_results") == [(2,)])
        spoil(changed)
        server.kill()
        server.start()
        assert client.calibrations("q7", wait=0) == [kept]
        assert [line.status for line in client.calibrations()] == ["good", "untrusted"]
