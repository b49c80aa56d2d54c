"""What gRPC's core writes to standard error reaches the log as events."""

import json
import logging
import socket
import ssl
import subprocess
import sys

import pytest

from sfilter.server.native_log import log_line
from tests.support.certificates import Authority
from tests.support.servers import ServerProcess
from tests.support.service import eventually

_HANDSHAKE = "Handshake failed with {}error SSL_ERROR_SSL: error:1f:SSL routines:OPENSSL_internal:"
OLD = f"E0102 03:04:05.678901234    7351 ssl.cc:1519]       {_HANDSHAKE.format('fatal ')}"
NEW = f"I0102 03:04:05.678901    7351 ssl.cc:2696] {_HANDSHAKE.format('')}"


def test_a_failed_handshake_is_an_event_with_its_cause(tmp_path):
    certificate, key = Authority(tmp_path, "lab").issue("server")
    flags = "--tls-cert", certificate, "--tls-key", key
    server = ServerProcess(f"sqlite:///{tmp_path / 'sessions.db'}", *flags).start("warming up")
    try:
        host, port = server.address.split(":")
        with socket.create_connection((host, int(port))) as connection:
            connection.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            assert server.wait_for("TLS handshake failed")["cause"] == "the client does not use TLS"
    finally:
        server.kill()
    assert [event for event in server.logs if "level" not in event] == []


def test_a_client_that_rejects_the_certificate_is_no_fault_of_the_server(tmp_path):
    authority = Authority(tmp_path, "lab")
    certificate, key = authority.issue("server")
    flags = "--tls-cert", certificate, "--tls-key", key
    server = ServerProcess(f"sqlite:///{tmp_path / 'sessions.db'}", *flags).start("warming up")

    def events():
        return [each for each in server.logs if each["message"] not in ("warming up", "serving")]

    try:
        host, port = server.address.split(":")
        for version in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3):
            for trusted, name in (Authority(tmp_path, "other"), host), (authority, "localhost"):
                context = ssl.create_default_context(cafile=trusted.file)
                context.maximum_version = version
                with (
                    socket.create_connection((host, int(port)), 30) as connection,
                    pytest.raises(ssl.SSLCertVerificationError),
                ):
                    context.wrap_socket(connection, server_hostname=name)
        eventually(lambda: sum("code" in each for each in events()) == 4)
    finally:
        server.kill()
    assert {each["level"] for each in events()} == {"info"}, events()
    assert all("certificate" in each["cause"] for each in events() if "code" in each)
    assert {each["server_name"] for each in events() if "code" not in each} == {"localhost"}


@pytest.mark.parametrize(
    ("line", "level", "message"),
    [
        (f"{OLD}WRONG_VERSION_NUMBER.", logging.INFO, "TLS handshake failed"),
        (f"{NEW}NO_SHARED_CIPHER", logging.WARNING, "TLS handshake failed"),
        ("E0102 03:04:05.678901 7351 tcp.cc:1] Failed accept4", logging.ERROR, "library output"),
        ("free(): invalid pointer %s", logging.ERROR, "library output"),
    ],
    ids=["an older gRPC", "another reason", "another fault", "another library"],
)
def test_only_a_client_s_mistake_is_played_down(caplog, line, level, message):
    with caplog.at_level(logging.INFO, "sfilter"):
        log_line(line)
    assert [(each.levelno, each.message) for each in caplog.records] == [(level, message)]


def test_the_last_words_of_a_dying_server_are_kept():
    script = (
        "import os\n"
        "from sfilter.server.native_log import native_lines_logged\n"
        "with native_lines_logged('error', as_json=True):\n"
        "    os.write(2, b'F0102 03:04:05.678901 1 call.cc:1] Check failed')\n"
        "    os._exit(3)\n"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (result.returncode, json.loads(result.stderr)["text"]) == (3, "Check failed")


@pytest.mark.skipif(sys.platform == "win32", reason="sends Ctrl-C as a Unix terminal does")
def test_ctrl_c_does_not_reach_a_reader_that_is_still_starting():
    script = (
        "import os, signal\n"
        "from sfilter.server.native_log import native_lines_logged\n"
        "signal.signal(signal.SIGINT, lambda *_: None)\n"
        "with native_lines_logged('error', as_json=True):\n"
        "    os.killpg(os.getpid(), signal.SIGINT)\n"
        "    os.write(2, b'still heard')\n"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, timeout=60, start_new_session=True
    )
    assert (result.returncode, json.loads(result.stderr)["text"]) == (0, "still heard")
