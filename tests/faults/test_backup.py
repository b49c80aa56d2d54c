"""The commands of docs/operations.md, run against a server under load."""

import subprocess

import pytest

from sfilter_client import Client
from tests.support.forked import ForkedServer
from tests.support.instruments import Instruments, replayed, take_steps
from tests.support.service import same_posterior


@pytest.fixture
def back_up_and_restore(request, store_url, program, tmp_path):
    """A function that copies the running store and gives the URL of the restored copy."""

    def sqlite():
        file, copy = store_url.removeprefix("sqlite:///"), tmp_path / "backup.db"
        subprocess.run([program("sqlite3"), "-readonly", file, f"VACUUM INTO '{copy}'"], check=True)
        return f"sqlite:///{copy}"

    def postgresql():
        postgres = request.getfixturevalue("postgres")
        dump, restored = tmp_path / "backup.dump", postgres.new_database()
        postgres.run("pg_dump", "--format=custom", "--table=sfilter_*", "--file", dump, store_url)
        postgres.run("pg_restore", "--single-transaction", "--no-owner", "--dbname", restored, dump)
        return restored

    return sqlite if store_url.startswith("sqlite") else postgresql


def test_a_backup_taken_under_load_restores_working_sessions(store_url, back_up_and_restore):
    with ForkedServer(store_url, "--snapshot-every", 3) as server, Client(server.address) as live:
        with Instruments(server.address) as instruments:
            for _ in range(5):
                instruments.wait_until_all_are_answered()
            at_least = {info.name: info.observations for info in live.list_sessions()}
            restored_url = back_up_and_restore()
        with ForkedServer(restored_url) as second, Client(second.address) as restored:
            assert len(at_least) >= 3
            for name, observations in at_least.items():
                session = restored.session(name)
                history = session.history()
                assert len(history) >= observations
                assert history == live.session(name).history(0, len(history))
                take_steps(session, 2)
                assert same_posterior(session, replayed(session))
