"""Every change takes effect once, although its first answer is lost."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import pytest

from sfilter.server.embedded import embedded_server
from sfilter.server.server import Server
from sfilter.server.settings import Address, Settings
from sfilter.sessions import Sessions
from sfilter.storage import StoreUnavailableError
from sfilter_client import (
    Client,
    ConflictError,
    InvalidInputError,
    Observation,
    SfilterError,
    UnavailableError,
)
from tests.support.service import RABI, Stall, eventually, measure, reference, run, same_posterior


@pytest.fixture
def lossy(monkeypatch):
    """Every other change is made and then reported as a failure."""
    loses = cycle([True, False])

    def losing(method):
        def call(*arguments, **keywords):
            is_lost = next(loses)
            result = method(*arguments, **keywords)
            if is_lost:
                raise UnavailableError("the answer was lost")
            return result

        return call

    for name in ("create", "restore", "step", "delete"):
        monkeypatch.setattr(Sessions, name, losing(getattr(Sessions, name)))


def test_unary_calls_and_the_loop(client, lossy):
    session = run(client.create_session("q0", RABI), 4)
    with session.loop(4) as loop:
        for experiment in loop:
            loop.observe(zeros=measure(experiment))
    assert same_posterior(session, reference(8))
    session.withdraw(session.suggest().id)
    assert (session.outstanding(), session.export().suggested) == ([], 9)


def test_counts_without_an_identity(client, lossy):
    session = client.create_session("q0", RABI)
    session.observe(t=1, shots=5, zeros=3)
    assert session.observe_many([Observation(1, 0, 5, 3)] * 2).observations == 3


def test_import_and_delete(client, lossy):
    client.import_session(client.create_session("q0", RABI).export(), "copy")
    client.delete_session("q0")
    assert [info.name for info in client.list_sessions()] == ["copy"]
    with pytest.raises(ConflictError):
        client.create_session("copy", RABI)


def test_a_call_waits_for_a_restart(tmp_path):
    store = f"sqlite:///{tmp_path / 'sessions.db'}"
    with embedded_server(store) as server:
        client = Client(server.address)
        session = client.create_session("q0", RABI)
        loop = session.loop(6)
        experiment = next(loop)
    with client, loop, ThreadPoolExecutor(1) as pool:
        pending = pool.submit(loop.observe, zeros=measure(experiment))
        with embedded_server(store, listen=Address.parse("", server.address)):
            assert pending.result().observations == 1
            for experiment in loop:
                loop.observe(zeros=measure(experiment))
            assert same_posterior(session, reference(6))


def test_a_server_that_never_answered_is_given_up_on_early():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with (
            Client(address, timeout=1000, connect_timeout=0.2) as client,
            pytest.raises(UnavailableError, match=f"cannot reach a server at {address}"),
        ):
            client.list_sessions()


def test_a_slow_first_call_is_not_blamed_on_the_address(server, monkeypatch):
    with (
        Client(server.address, timeout=0.5) as client,
        Stall(monkeypatch, "history"),
        pytest.raises(UnavailableError, match="no answer from"),
    ):
        client.create_session("q0", {**RABI, "label": "slow"})


@pytest.mark.parametrize("streamed", [False, True])
def test_a_last_try_that_times_out_does_not_hide_the_cause(server, session, monkeypatch, streamed):
    failures, given_up = [StoreUnavailableError("the disk is full")], threading.Event()

    def refuse_and_then_stall(*_):
        if not failures:
            given_up.wait(30)
        raise failures.pop() if failures else UnavailableError("too late")

    monkeypatch.setattr(Sessions, "step", refuse_and_then_stall)
    with Client(server.address, timeout=0.4) as client:
        session = client.session("q0")
        with pytest.raises(UnavailableError, match=r"the disk is full.*no answer"):
            next(session.loop()) if streamed else session.suggest()
    given_up.set()


def test_a_client_says_that_the_server_is_compiling_and_waits(tmp_path, monkeypatch, caplog):
    def compile_for_longer_than_the_timeout():
        eventually(lambda: "to compile its kernels" in caplog.text, 5)
        time.sleep(0.1)

    monkeypatch.setattr("sfilter_client._transport._COMPILING_NOTICE_SECONDS", 0.5)
    monkeypatch.setattr("sfilter.server.server.warm_up", compile_for_longer_than_the_timeout)
    settings = Settings(
        store=f"sqlite:///{tmp_path / 's.db'}", listen=Address("127.0.0.1", 0), http=None
    )
    with (
        Server(settings) as server,
        Client(server.address, timeout=0.5) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        listed = thread.submit(client.list_sessions)
        server.warm_up()
        server.open()
        assert listed.result() == []
    assert caplog.text.count("to compile its kernels") == 1


def test_a_short_wait_is_not_rounded_to_nothing():
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        Client(f"127.0.0.1:{silent.getsockname()[1]}", timeout=0.03) as client,
        pytest.raises(UnavailableError, match=r"no answer from \S+ in [\d.]*[1-9][\d.]* s"),
    ):
        client.list_sessions()


def test_a_closed_client_says_so(client, session):
    client.close()
    with pytest.raises(SfilterError, match="closed"):
        session.suggest()


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"address": "http://127.0.0.1:50051"}, "address"),
        ({"token": "two words"}, "token"),
        ({"token": 1234}, "token"),
        ({"timeout": 0}, "timeout"),
        ({"tls_ca": "missing.pem"}, "tls_ca"),
        ({"tls_cert": "alone.pem"}, "tls_cert"),
    ],
)
def test_bad_options_name_themselves(options, field):
    with pytest.raises(InvalidInputError) as caught:
        Client(**options)
    assert caught.value.field == field


def test_a_web_proxy_that_captures_the_connection_is_named(monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name in ("grpc_proxy", "no_grpc_proxy", "no_proxy"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with (
            Client("lab.invalid:50051", connect_timeout=0.3) as client,
            pytest.raises(UnavailableError, match=r"https_proxy is set.*lab\.invalid to no_proxy"),
        ):
            client.list_sessions()
