import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from sfilter.server.web import WebServer, feed, listener
from sfilter_api.errors import SfilterError
from tests.support.certificates import Authority
from tests.support.posteriors import RGE, RGE_MODES, GaussianModes, counts
from tests.support.web import HeldSessions, document, fetch, web_server

DATA = ["/metrics", "/api/sessions", "/api/session?name=q0", "/api/rows?name=q0"]


@pytest.fixture
def sessions():
    return HeldSessions(q0=GaussianModes(RGE, RGE_MODES, 1e-9))


def connect(server):
    return socket.create_connection(("127.0.0.1", server.port), timeout=10)


def is_closed(connection):
    try:
        return connection.recv(1) == b""
    except ConnectionError:
        return True


def test_metrics_and_the_page_are_served():
    with web_server() as server:
        assert fetch(server.port, "/metrics").body == b"up 1\n"
        page = fetch(server.port, "/")
        assert b"<title>sfilter" in page.body
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]
        assert "unsafe" not in page.headers["Content-Security-Policy"]
        assert fetch(server.port, "/main.js").headers.get_content_type() == "text/javascript"
        assert fetch(server.port, "/", method="HEAD").headers["Content-Length"] == str(
            len(page.body)
        )


@pytest.mark.parametrize("target", DATA)
def test_a_token_guards_all_data_even_once_it_is_cached(sessions, target):
    with web_server(sessions, token="right") as server:
        assert fetch(server.port, target, {"Authorization": "bearer right"}).status in (200, 202)
        for header in ("Bearer wrong", "Basic right", "right", "Bearer", "Bearer é"):
            assert fetch(server.port, target, {"Authorization": header}).status == 401
        refused = fetch(server.port, target + "?&"["?" in target] + "token=right")
        assert refused.status == 401
        assert refused.headers["WWW-Authenticate"].startswith("Bearer")
        assert fetch(server.port, "/").status == 200


def test_on_loopback_only_local_names_are_answered():
    with web_server() as server:
        for host in ("localhost", f"LOCALHOST:{server.port}", "127.0.0.1:8000", "[::1]:1"):
            assert fetch(server.port, "/metrics", {"Host": host}).status == 200
        for host in ("lab.example", "127.0.0.1.lab.example", "localhost.lab.example", "[", ""):
            assert fetch(server.port, "/metrics", {"Host": host}).status == 421


def test_nothing_else_is_served_and_nothing_can_be_written(sessions):
    with web_server(sessions) as server:
        for target in ("/server.py", "/../server.py", "/static/main.js", "/api/session?name=q1"):
            assert fetch(server.port, target).status == 404
        for name in ("a%00b", "x" * 2000):
            assert fetch(server.port, f"/api/session?name={name}").status == 400
        for method in ("POST", "PUT", "DELETE"):
            assert fetch(server.port, "/api/session?name=q0", method=method).status == 405
        with connect(server) as connection:
            connection.sendall(b"<b>nonsense</b>\r\n\r\n")
            reply = connection.makefile("rb").read()
        assert reply.startswith(b"HTTP/1.0 400")
        assert b"nonsense" not in reply


def test_a_port_in_use_is_a_clear_error_and_a_stopped_server_frees_it():
    options = {"sessions": HeldSessions(), "metrics": None, "authorize": None}
    with web_server() as server:
        fetch(server.port, "/")
        with pytest.raises(SfilterError, match=f"127.0.0.1:{server.port}: the port is in use"):
            WebServer("127.0.0.1", server.port, **options)
    WebServer("127.0.0.1", server.port, **options).stop()


def test_idle_connections_give_way_to_a_scrape(monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 4)
    with web_server() as server, ExitStack() as stack:
        idle = [stack.enter_context(connect(server)) for _ in range(6)]
        assert fetch(server.port, "/metrics").status == 200
        assert all(map(is_closed, idle[:3]))


def test_a_request_that_trickles_in_is_cut_off(monkeypatch):
    monkeypatch.setattr(listener, "REQUEST_SECONDS", 0.3)
    with web_server() as server, connect(server) as connection, pytest.raises(ConnectionError):
        for _ in range(200):
            connection.sendall(b"G")
            time.sleep(0.05)


def test_tls_is_served_past_a_stalled_handshake_and_a_plain_request(tmp_path):
    authority = Authority(tmp_path, "lab")
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(*authority.issue("server"))
    trusting = ssl.create_default_context(cafile=authority.file)
    with web_server(ssl_context=serving) as server, connect(server) as stalled:
        with pytest.raises(ConnectionError):
            fetch(server.port, "/metrics")
        assert fetch(server.port, "/metrics", context=trusting).body == b"up 1\n"
        server.stop()
        assert is_closed(stalled)


def test_connections_past_the_rate_wait_their_turn(monkeypatch):
    monkeypatch.setattr(listener, "CONNECTION_BURST", 2)
    with web_server() as server:
        started = time.monotonic()
        assert [fetch(server.port, "/").status for _ in range(14)] == [200] * 14
        assert time.monotonic() - started > 10 / listener.CONNECTIONS_PER_SECOND


def test_a_failure_is_logged_and_not_shown(sessions, caplog):
    def fail(*_):
        raise RuntimeError("private detail")

    sessions.view = fail
    with web_server(sessions, metrics=fail) as server:
        for target in ("/metrics", "/api/session?name=q0"):
            response = fetch(server.port, target)
            assert response.status == 500
            assert b"private" not in response.body
        assert document(server.port, "/api/sessions")["sessions"]
    assert caplog.text.count("RuntimeError: private detail") == 2


def test_a_version_is_drawn_once_for_all_watchers(sessions, monkeypatch):
    monkeypatch.setattr(feed, "FRESH_SECONDS", 0)
    source, drawn = sessions["q0"], []
    source.rows = []
    tree = source.tree
    source.tree = lambda: drawn.append(len(source.rows)) or tree()
    target = "/api/session?name=q0"
    with web_server(sessions) as server, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: document(server.port, target), range(12)))
        held = {"If-None-Match": fetch(server.port, target).headers["ETag"]}
        unchanged = fetch(server.port, target, held)
        assert (unchanged.status, unchanged.body) == (304, b"")
        source.rows += counts([1.0], 0, 1)
        document(server.port, target, lambda found: ["Observations", "1"] in found["facts"])
        assert fetch(server.port, target, held).status == 200
    assert drawn == [0, 1]


def test_once_the_share_of_cpu_is_spent_watchers_get_what_is_cached(sessions, monkeypatch):
    monkeypatch.setattr(feed, "FRESH_SECONDS", 0)
    monkeypatch.setattr(feed, "CPU_SHARE", 1e-6)
    monkeypatch.setattr(feed, "CPU_BURST_SECONDS", 0)
    monkeypatch.setattr(feed, "_FIRST_WAIT_SECONDS", 0.05)
    with web_server(sessions) as server:
        first = document(server.port, "/api/session?name=q0")
        sessions["q0"].rows += counts([1.0], 0, 1)
        assert document(server.port, "/api/session?name=q0") == first
        assert fetch(server.port, "/api/session?name=other").status == 202
        assert fetch(server.port, "/metrics").status == 200
    assert sessions.views == 1


def test_a_stuck_session_does_not_hold_up_a_scrape(sessions, monkeypatch):
    monkeypatch.setattr(feed, "_FIRST_WAIT_SECONDS", 0.05)
    release, view = threading.Event(), sessions.view
    sessions.view = lambda name: release.wait(30) and view(name)
    with web_server(sessions) as server:
        assert fetch(server.port, "/api/session?name=q0").status == 202
        assert fetch(server.port, "/metrics").status == 200
        release.set()
        assert document(server.port, "/api/session?name=q0")["name"] == "q0"
