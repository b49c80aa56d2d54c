"""Two servers behind a real HAProxy, configured by deploy/haproxy.cfg as it is."""

import subprocess
from contextlib import contextmanager

import pytest

from sfilter.estimator import Estimator
from sfilter_api.errors import AccessError
from sfilter_client import Client
from tests.support.forked import ForkedServer
from tests.support.instruments import Instruments, answer, spec, take_steps
from tests.support.probes import free_address, is_listening
from tests.support.service import eventually, metric, same_posterior


@pytest.fixture
def cluster(postgres, program, deploy):
    @contextmanager
    def start(*flags, **variables):
        url, address = postgres.new_database(), free_address()
        with ForkedServer(url, *flags) as one, ForkedServer(url, *flags) as two:
            env = {
                "PROXY_LISTEN": address,
                "PROXY_SERVER_1": one.address,
                "PROXY_SERVER_2": two.address,
            }
            command = program("haproxy"), "-f", deploy / "haproxy.cfg"
            with subprocess.Popen(command, env=env | variables) as proxy:
                try:
                    eventually(lambda: is_listening(address))
                    yield address, (one, two)
                finally:
                    proxy.kill()

    return start


def observations(server):
    return metric(server, "sfilter_observations_total")


def test_each_session_stays_on_one_server(cluster):
    with cluster() as (address, servers), Client(address) as client:
        for number in range(12):
            take_steps(client.create_session(f"q{number}", spec(number)), 4)
        assert sum(map(observations, servers)) == 48
        for server in servers:
            assert observations(server) > 0
            assert metric(server, "sfilter_load_duration_seconds_count") == 0


def test_a_loop_finishes_when_its_server_is_killed(cluster):
    reference = Estimator(spec(1))
    take_steps(reference, 30)
    with cluster() as (address, servers), Client(address) as client:
        session = client.create_session("q0", spec(1))
        with session.loop(30) as loop:
            for experiment in loop:
                if experiment.id == 15:
                    survivor, victim = sorted(servers, key=observations)
                    assert (observations(survivor), observations(victim)) == (0, 14)
                    victim.kill()
                loop.observe(zeros=answer(experiment).zeros)
        assert observations(survivor) == 16
        assert session.history() == reference.history()
        assert same_posterior(session, reference)


def test_either_server_may_be_killed_under_load(cluster):
    with cluster() as (address, servers):
        with Instruments(address) as instruments:
            for server in servers:
                instruments.wait_until_all_are_answered()
                server.kill()
                instruments.wait_until_all_are_answered()
                server.start()
        audit = instruments.audit(address)
    assert audit.is_clean, audit


def test_the_proxy_offers_tls_and_passes_tokens_on(cluster, program, tmp_path):
    both, certificate = tmp_path / "proxy.pem", tmp_path / "certificate.pem"
    request = (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=proxy -addext subjectAltName=IP:127.0.0.1"
    )
    command = program("openssl"), *request.split(), "-keyout", both, "-out", certificate
    subprocess.run(command, check=True, capture_output=True)
    both.write_text(certificate.read_text() + both.read_text())
    with cluster("--token", "full-access", PROXY_CERTIFICATE=str(both)) as (address, _):
        with Client(address, tls_ca=certificate, token="full-access") as client:
            assert client.create_session("q0", spec(1)).suggest().id == 1
        with Client(address, tls_ca=certificate) as stranger, pytest.raises(AccessError):
            stranger.list_sessions()
