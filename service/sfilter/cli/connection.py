"""The options that say which server a command talks to, and how."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sfilter_client import Client

DEFAULT_SERVER = "127.0.0.1:50051"
_TLS_PREFIX = "tls://"

ServerOption = Annotated[
    str | None,
    typer.Option(
        "--server",
        envvar="SFILTER_SERVER",
        metavar="HOST:PORT",
        help="The server's address. Put tls:// before it to trust the usual authorities.",
    ),
]
TokenOption = Annotated[
    str | None,
    typer.Option("--token", envvar="SFILTER_TOKEN", metavar="TOKEN", help="The server's token."),
]
TlsCaOption = Annotated[
    Path | None,
    typer.Option(
        "--tls-ca",
        envvar="SFILTER_TLS_CA",
        metavar="FILE",
        help="Use TLS, trusting the authority in this PEM file.",
    ),
]
# Not SFILTER_TLS_CERT and SFILTER_TLS_KEY: those are the server's own.
TlsCertOption = Annotated[
    Path | None,
    typer.Option(
        "--tls-cert",
        envvar="SFILTER_CLIENT_CERT",
        metavar="FILE",
        help="This client's certificate, for mutual TLS.",
    ),
]
TlsKeyOption = Annotated[
    Path | None,
    typer.Option(
        "--tls-key",
        envvar="SFILTER_CLIENT_KEY",
        metavar="FILE",
        help="The key of that certificate.",
    ),
]


def connect(
    server: str | None = None,
    token: str | None = None,
    tls_ca: Path | None = None,
    tls_cert: Path | None = None,
    tls_key: Path | None = None,
) -> "Client":
    from sfilter_client import Client

    address = server or DEFAULT_SERVER
    return Client(
        address.removeprefix(_TLS_PREFIX),
        token=token,
        tls=address.startswith(_TLS_PREFIX),
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        connect_timeout=2.0,
    )
