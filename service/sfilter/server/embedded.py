"""A real server inside this process, for demos and tests."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sfilter.server.server import Server
from sfilter.server.settings import Address, Settings

_FREE_PORT = Address("127.0.0.1", 0)


@contextmanager
def embedded_server(store_url: str | None = None, **settings: Any) -> Iterator[Server]:
    """Serve on free loopback ports, by default from a temporary SQLite file.

    `settings` are fields of `Settings`. Kernels are compiled when first used.
    """
    with ExitStack() as stack:
        if store_url is None:
            folder = stack.enter_context(TemporaryDirectory(prefix="sfilter-"))
            store_url = f"sqlite:///{Path(folder) / 'sessions.db'}"
        fields: dict[str, Any] = {"listen": _FREE_PORT, "http": _FREE_PORT, **settings}
        server = stack.enter_context(Server(Settings(store=store_url, **fields)))
        server.open()
        yield server
