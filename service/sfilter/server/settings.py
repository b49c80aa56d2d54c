"""How a server is set up, and the checks that need no socket."""

import ipaddress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from sfilter_api.errors import InvalidInputError


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, flag: str, text: str) -> Self:
        host, _, port = text.rpartition(":")
        bracketed = host.startswith("[") and host.endswith("]")
        is_port = port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16
        if not is_port or not host.strip("[]") or "/" in host or (":" in host and not bracketed):
            raise InvalidInputError(flag, f"must be HOST:PORT or [IPV6]:PORT, not {text!r:.80}")
        return cls(host.strip("[]"), int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


_GRPC = Address("127.0.0.1", 50051)
_HTTP = Address("127.0.0.1", 9464)


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """The flags of `sfilter serve`, with their defaults. Port 0 picks a free one."""

    store: str = field(repr=False)
    listen: Address = _GRPC
    http: Address | None = _HTTP
    tokens: tuple[str, ...] = field(default=(), repr=False)
    read_tokens: tuple[str, ...] = field(default=(), repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    insecure: bool = False
    max_sessions: int = 100_000
    max_streams: int = 256
    max_calls: int = 256
    workers: int | None = None
    memory_mb: int = 512
    idle_seconds: float = 1800
    snapshot_every: int = 100
    drain_seconds: float = 20

    def __post_init__(self) -> None:
        self._check_tokens()
        if (self.tls_cert is None) != (self.tls_key is None):
            raise InvalidInputError("--tls-cert", "and --tls-key go together")
        if self.tls_client_ca and not self.tls_cert:
            raise InvalidInputError("--tls-client-ca", "needs --tls-cert and --tls-key")
        if not (self.tokens or self.tls_client_ca or self.insecure):
            for flag, address in self.exposed().items():
                raise InvalidInputError(
                    flag,
                    f"other machines can reach {address}; guard it with --token or"
                    " --tls-client-ca, or pass --insecure to let anyone in",
                )
        for flag, seconds in (("idle", self.idle_seconds), ("drain", self.drain_seconds)):
            if not 0 <= seconds <= 1e9:
                raise InvalidInputError(f"--{flag}-seconds", f"must be 0 to 1e9, not {seconds}")

    def exposed(self) -> dict[str, Address]:
        """The addresses beyond loopback, by flag."""
        addresses = {"--listen": self.listen, "--http": self.http}
        return {flag: at for flag, at in addresses.items() if at and not at.is_loopback}

    def _check_tokens(self) -> None:
        for flag, tokens in (("--token", self.tokens), ("--read-token", self.read_tokens)):
            if not all(token and all("!" <= c <= "~" for c in token) for token in tokens):
                raise InvalidInputError(flag, "must be printable ASCII without spaces")
        if self.read_tokens and not self.tokens:
            raise InvalidInputError("--read-token", "needs a --token too, or nobody could write")
        if set(self.tokens) & set(self.read_tokens):
            raise InvalidInputError("--read-token", "must differ from every --token")
