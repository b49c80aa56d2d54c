"""`sfilter serve`: run the server."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from sfilter.server.settings import Address, Settings
from sfilter_api.errors import InvalidInputError

_DEFAULT = Settings(store="")


class LogFormat(StrEnum):
    AUTO = "auto"
    JSON = "json"
    TEXT = "text"


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def _flag(name: str, metavar: str | None, text: str, **limits: Any) -> Any:
    variable = f"SFILTER_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", envvar=variable, metavar=metavar, help=text, **limits)


def serve(
    listen: Annotated[str, _flag("listen", "HOST:PORT", "The gRPC address.")] = str(
        _DEFAULT.listen
    ),
    http: Annotated[
        str, _flag("http", "HOST:PORT", "The address of /metrics and the live page, or 'off'.")
    ] = str(_DEFAULT.http),
    store: Annotated[
        str | None,
        _flag(
            "store",
            "URL",
            "sqlite:///FILE or postgresql://...; by default a file in your data folder.",
        ),
    ] = None,
    token: Annotated[
        list[str] | None, _flag("token", "TOKEN", "A token with full access. May be repeated.")
    ] = None,
    token_file: Annotated[
        Path | None, _flag("token-file", "FILE", "Such tokens, one a line.")
    ] = None,
    read_token: Annotated[
        list[str] | None, _flag("read-token", "TOKEN", "A token that only reads. May be repeated.")
    ] = None,
    read_token_file: Annotated[
        Path | None, _flag("read-token-file", "FILE", "Such tokens, one a line.")
    ] = None,
    tls_cert: Annotated[
        Path | None, _flag("tls-cert", "FILE", "Serve both ports over TLS with this certificate.")
    ] = None,
    tls_key: Annotated[Path | None, _flag("tls-key", "FILE", "The certificate's key.")] = None,
    tls_client_ca: Annotated[
        Path | None,
        _flag(
            "tls-client-ca", "FILE", "Admit only clients with a certificate from this authority."
        ),
    ] = None,
    insecure: Annotated[
        bool,
        _flag("insecure", None, "Allow addresses beyond loopback with no token or certificate."),
    ] = False,
    max_sessions: Annotated[
        int, _flag("max-sessions", "N", "The most sessions in the store.", min=1)
    ] = _DEFAULT.max_sessions,
    max_streams: Annotated[
        int, _flag("max-streams", "N", "The most open loops.", min=1)
    ] = _DEFAULT.max_streams,
    max_calls: Annotated[
        int, _flag("max-calls", "N", "The most other calls in progress.", min=4)
    ] = _DEFAULT.max_calls,
    workers: Annotated[
        int | None,
        _flag(
            "workers", "N", "Threads that resample a group; by default one a core, up to 8.", min=0
        ),
    ] = None,
    memory_mb: Annotated[
        int,
        _flag(
            "memory-mb", "MB", "Beyond this, the least recently used sessions leave memory.", min=0
        ),
    ] = _DEFAULT.memory_mb,
    idle_seconds: Annotated[
        float, _flag("idle-seconds", "SECONDS", "A session unused for this long leaves memory.")
    ] = _DEFAULT.idle_seconds,
    snapshot_every: Annotated[
        int, _flag("snapshot-every", "N", "Observations between a session's snapshots.", min=1)
    ] = _DEFAULT.snapshot_every,
    drain_seconds: Annotated[
        float, _flag("drain-seconds", "SECONDS", "How long calls may take to finish at shutdown.")
    ] = _DEFAULT.drain_seconds,
    log_format: Annotated[
        LogFormat, _flag("log-format", None, "'auto' is text on a terminal and JSON elsewhere.")
    ] = LogFormat.AUTO,
    log_level: Annotated[
        LogLevel, _flag("log-level", None, "The least level logged.")
    ] = LogLevel.INFO,
) -> None:
    """Run the server until Ctrl-C or SIGTERM."""
    from sfilter.storage import default_store_url

    settings = Settings(
        store=store or default_store_url(),
        listen=Address.parse("--listen", listen),
        http=None if http == "off" else Address.parse("--http", http),
        tokens=_tokens(token, "--token-file", token_file),
        read_tokens=_tokens(read_token, "--read-token-file", read_token_file),
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_client_ca=tls_client_ca,
        insecure=insecure,
        max_sessions=max_sessions,
        max_streams=max_streams,
        max_calls=max_calls,
        workers=workers,
        memory_mb=memory_mb,
        idle_seconds=idle_seconds,
        snapshot_every=snapshot_every,
        drain_seconds=drain_seconds,
    )

    from sfilter.server.logs import configure_logging
    from sfilter.server.native_log import native_lines_logged

    as_json = (
        not sys.stderr.isatty() if log_format is LogFormat.AUTO else log_format is LogFormat.JSON
    )
    configure_logging(log_level, as_json=as_json)
    # Without TLS, gRPC has nothing to say that would be worth a second process.
    with native_lines_logged(log_level, as_json=as_json) if tls_cert else nullcontext():
        from sfilter.server.process import run

        run(settings)


def _tokens(given: Sequence[str] | None, flag: str, file: Path | None) -> tuple[str, ...]:
    if file is None:
        return tuple(given or ())
    try:
        lines = file.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InvalidInputError(flag, f"cannot read {file}: {error.strerror}") from None
    # An empty file must not quietly mean that no token is needed.
    if not (listed := [line.strip() for line in lines if line.strip()]):
        raise InvalidInputError(flag, f"{file} holds no token")
    return (*(given or ()), *listed)
