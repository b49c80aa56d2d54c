import logging
import multiprocessing
import ssl
from urllib.error import HTTPError

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from sfilter.server.embedded import embedded_server
from sfilter.server.interceptor import SERVICE
from sfilter.server.settings import Address, Settings
from sfilter.spec import Spec
from sfilter.storage import open_store
from sfilter_client import AccessError, Client, InvalidInputError, UnavailableError
from tests.support.certificates import Authority
from tests.support.service import RABI, fetch, raw_stub, run

WRITERS = {
    "StepGroup",
    *("CreateSession", "DeleteSession", "ImportSession"),
    *("Suggest", "Observe", "ObserveBatch", "Loop", "Withdraw"),
}


@pytest.fixture
def guarded():
    with embedded_server(tokens=("full-one", "full-two"), read_tokens=("reader",)) as server:
        yield server


def refused_methods(server, token, code):
    metadata = [("authorization", f"Bearer {token}")] if token else []
    refused = set()
    with raw_stub(server.address) as stub:
        for name in SERVICE.methods_by_name:
            method = stub.channel.stream_stream(f"/{SERVICE.full_name}/{name}")
            if method(iter([]), metadata=metadata).code() is code:
                refused.add(name)
    return refused


@pytest.mark.parametrize("token", [None, "wrong", "full-on", "full-one2"])
def test_every_rpc_needs_a_token(guarded, token):
    refused = refused_methods(guarded, token, grpc.StatusCode.UNAUTHENTICATED)
    assert refused == set(SERVICE.methods_by_name)


def test_a_read_only_token_cannot_write(guarded):
    assert refused_methods(guarded, "reader", grpc.StatusCode.PERMISSION_DENIED) == WRITERS


def test_opening_a_group_to_read_takes_no_memory_and_no_process(tmp_path):
    store = f"sqlite:///{tmp_path / 'sessions.db'}"
    with open_store(store) as opened:
        opened.create("q0", Spec.parse(RABI).to_dict())
    before = set(multiprocessing.active_children())
    with (
        embedded_server(store, tokens=("full",), read_tokens=("reader",)) as server,
        Client(server.address, token="reader") as reader,
    ):
        assert list(reader.group(["q0"]).sessions) == ["q0"]
        assert server.sessions.resident() == []
        assert set(multiprocessing.active_children()) <= before


def test_tokens_work_and_are_never_logged(guarded, caplog):
    caplog.set_level(logging.DEBUG, "sfilter")
    with Client(guarded.address, token="full-two") as writer:
        run(writer.create_session("q0", RABI), 1)
    with Client(guarded.address, token="reader") as reader:
        assert reader.session("q0").estimate().observations == 1
        with pytest.raises(AccessError, match="read-only"):
            next(reader.session("q0").loop())
    with Client(guarded.address, token="mistyped") as stranger, pytest.raises(AccessError):
        stranger.list_sessions()
    logged = str([vars(record) for record in caplog.records])
    assert "call refused" in logged
    assert not any(token in logged for token in ("full-two", "reader", "mistyped"))


def test_health_is_open_and_reflection_is_not(guarded):
    with raw_stub(guarded.address) as stub:
        health = HealthStub(stub.channel)
        assert health.Check(HealthCheckRequest()).status == HealthCheckResponse.SERVING
        assert next(health.Watch(HealthCheckRequest())).status == HealthCheckResponse.SERVING
        with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
            ProtoReflectionDescriptorDatabase(stub.channel).get_services()


@pytest.mark.parametrize("path", ["/metrics", "/api/sessions", "/api/calibrations"])
def test_the_http_port_needs_a_token(guarded, path):
    url = f"http://{guarded.http_address}{path}"
    assert fetch(url, "reader")
    with pytest.raises(HTTPError, match="401"):
        fetch(url)


@pytest.mark.parametrize("flag", ["listen", "http"])
@pytest.mark.parametrize("address", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "lab.example:1"])
def test_an_address_beyond_loopback_needs_a_guard(flag, address):
    fields = {"store": "", flag: Address.parse(flag, address)}
    with pytest.raises(InvalidInputError, match=f"--{flag}: .*--insecure"):
        Settings(**fields)
    with pytest.raises(InvalidInputError, match=f"--{flag}"):
        Settings(**fields, tls_cert="cert", tls_key="key")
    for guard in (
        {"tokens": ("secret",)},
        {"insecure": True},
        {"tls_cert": "cert", "tls_key": "key", "tls_client_ca": "ca"},
    ):
        assert "secret" not in repr(Settings(**fields, **guard))


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path, "lab")


def assert_turned_away(server, **options):
    with (
        Client(server.address, connect_timeout=0.1, **options) as client,
        pytest.raises(UnavailableError, match="TLS"),
    ):
        client.list_sessions()


def test_tls_on_both_ports(authority, tmp_path):
    cert, key = authority.issue("server")
    with embedded_server(tls_cert=cert, tls_key=key) as server:
        with Client(server.address, tls_ca=authority.file) as client:
            assert client.list_sessions() == []
        context = ssl.create_default_context(cafile=authority.file)
        assert "sfilter_ready 1" in fetch(f"https://{server.http_address}/metrics", context=context)
        assert_turned_away(server)
        assert_turned_away(server, tls_ca=Authority(tmp_path, "other").file)


def test_mutual_tls_on_both_ports(authority, tmp_path):
    cert, key = authority.issue("server")
    ours, foreign = authority.issue("client"), Authority(tmp_path, "other").issue("stranger")
    with embedded_server(tls_cert=cert, tls_key=key, tls_client_ca=authority.file) as server:
        with Client(
            server.address, tls_ca=authority.file, tls_cert=ours[0], tls_key=ours[1]
        ) as client:
            assert client.list_sessions() == []
        assert_turned_away(server, tls_ca=authority.file)
        assert_turned_away(server, tls_ca=authority.file, tls_cert=foreign[0], tls_key=foreign[1])
        url = f"https://{server.http_address}/metrics"
        context = ssl.create_default_context(cafile=authority.file)
        with pytest.raises(OSError):
            fetch(url, context=context)
        context.load_cert_chain(*ours)
        assert "sfilter_ready" in fetch(url, context=context)


def test_a_key_of_another_certificate_is_named(authority):
    (cert, _), (_, key) = authority.issue("one"), authority.issue("two")
    with (
        pytest.raises(InvalidInputError, match="--tls-key"),
        embedded_server(tls_cert=cert, tls_key=key),
    ):
        pass
    with pytest.raises(InvalidInputError, match="tls_key"):
        Client(tls_cert=cert, tls_key=key)
