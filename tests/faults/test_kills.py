"""The short form of `python -m benchmarks.faults`."""

from tests.support.forked import ForkedServer
from tests.support.instruments import STEPS, Instruments, batches
from tests.support.kills import survive_kills
from tests.support.stores import tamper


def test_kills_under_load_lose_nothing_and_change_nothing(store_url):
    audit = survive_kills(store_url, kills=6)
    assert audit.is_clean, audit
    assert audit.acknowledged == audit.sessions * STEPS


def test_the_audit_notices_an_observation_that_was_replaced(tmp_path):
    url = f"sqlite:///{tmp_path / 'sessions.db'}"
    with ForkedServer(url) as server:
        with Instruments(server.address, [batches]) as instruments:
            instruments.wait_until_all_are_answered()
        tamper(url, "UPDATE sfilter_observations SET t = 99.0 WHERE number = 5")
        audit = instruments.audit(server.address)
    assert not audit.is_clean
    assert audit.lost == audit.counted_twice == audit.sessions_that_differ == audit.sessions
