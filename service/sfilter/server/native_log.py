"""gRPC's core writes to standard error by itself. This turns its lines into events of the log.

The reader is a process of its own. A thread would die with a crashing server, and so lose the
very line that explains the crash.
"""

import logging
import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from sfilter.server.logs import configure_logging

_STDERR = 2
_LINE = re.compile(r"(?P<severity>[DIWEF])\d{4} [\d:.]+ +\d+ (?P<source>\S+:\d+)\] +(?P<text>.*)")
_LEVELS = {"D": logging.DEBUG, "I": logging.INFO, "W": logging.WARNING}
_PREAMBLE = "WARNING: All log messages before absl::InitializeLog()"
_HANDSHAKE = re.compile(r"Handshake failed with .*OPENSSL_internal:(?P<reason>\w+)")
_OTHER_NAME = re.compile(r"No match found for server name: (?P<name>.*?)\.?")
_REJECTED = "the client does not trust this server's certificate, or expects another name in it"
# The client's side of a failed handshake. Any other reason may be a fault here, and is a warning.
_CLIENT_FAULTS = {
    "WRONG_VERSION_NUMBER": "the client does not use TLS",
    "HTTP_REQUEST": "the client sent plain HTTP",
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "the client has no certificate",
    "CERTIFICATE_VERIFY_FAILED": "the client's certificate has expired or has another authority",
    "TLSV1_ALERT_UNKNOWN_CA": "the client does not trust who signed this server's certificate",
    "SSLV3_ALERT_BAD_CERTIFICATE": _REJECTED,
    "SSLV3_ALERT_CERTIFICATE_UNKNOWN": _REJECTED,
    # In TLS 1.3, OpenSSL sends its refusal in the clear, where gRPC expects it encrypted.
    "BAD_PACKET_LENGTH": f"most likely {_REJECTED}",
}

if sys.platform == "win32":
    _OWN_GROUP = subprocess.CREATE_NEW_PROCESS_GROUP
else:
    _OWN_GROUP = 0

_log = logging.getLogger("sfilter.grpc")


@contextmanager
def native_lines_logged(level: str, *, as_json: bool) -> Iterator[None]:
    """As `configure_logging`, and within the block all else on standard error is logged too."""
    # -P: a folder named sfilter in the working directory is not this package.
    command = [sys.executable, "-P", "-m", __name__, level, "json" if as_json else "text"]
    with (
        os.fdopen(os.dup(_STDERR), "w", errors="backslashreplace") as original,
        # Out of reach of the terminal's Ctrl-C, which it cannot ignore while it is starting.
        subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stderr=original,
            start_new_session=True,
            creationflags=_OWN_GROUP,
        ) as reader,
    ):
        assert reader.stdin
        configure_logging(level, as_json=as_json, stream=original)
        os.dup2(reader.stdin.fileno(), _STDERR)
        try:
            yield
        finally:
            sys.stderr.flush()
            os.dup2(original.fileno(), _STDERR)
            configure_logging(level, as_json=as_json)


def log_line(line: str) -> None:
    if not line or line.startswith(_PREAMBLE):
        return
    if (parts := _LINE.fullmatch(line)) is None:
        _log.error("library output", extra={"text": line})
    elif asked := _OTHER_NAME.fullmatch(parts["text"]):
        # The handshake goes on, and the client decides.
        _log.info(
            "TLS client asked for a name not in the certificate",
            extra={"server_name": asked["name"]},
        )
    elif (handshake := _HANDSHAKE.match(parts["text"])) is None:
        level = _LEVELS.get(parts["severity"], logging.ERROR)
        _log.log(level, "library output", extra={"text": parts["text"], "source": parts["source"]})
    else:
        cause = _CLIENT_FAULTS.get(handshake["reason"])
        details = {"cause": cause or parts["text"], "code": handshake["reason"]}
        _log.log(logging.INFO if cause else logging.WARNING, "TLS handshake failed", extra=details)


def _read_until_the_server_ends(level: str, log_format: str) -> None:
    # A service manager signals every process, and the server has a drain still to log.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    configure_logging(level, as_json=log_format == "json")
    for line in sys.stdin.buffer:
        log_line(line.decode(errors="backslashreplace").rstrip())


if __name__ == "__main__":
    _read_until_the_server_ends(*sys.argv[1:])
