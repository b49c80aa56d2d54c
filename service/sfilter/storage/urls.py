"""From a URL to an open store."""

from importlib.util import find_spec
from pathlib import Path

from platformdirs import user_data_path

from sfilter.storage.base import StoreError
from sfilter.storage.sqlite import SqliteDatabase
from sfilter.storage.store import Store
from sfilter_api.errors import InvalidInputError

_SQLITE = "sqlite:///"
_POSTGRESQL = ("postgresql://", "postgres://")


def default_store_url() -> str:
    """A SQLite file in the user's data folder."""
    return f"{_SQLITE}{user_data_path('sfilter', appauthor=False) / 'sessions.db'}"


def open_store(url: str) -> Store:
    """Open or create `sqlite:///FILE` or `postgresql://…`. Raises `StoreError`.

    FILE is taken as written, so an absolute Unix path makes four slashes.
    """
    if url.startswith(_SQLITE):
        file = url.removeprefix(_SQLITE)
        if file in ("", ":memory:"):
            raise InvalidInputError("store", "name a file, as in sqlite:///sessions.db")
        return Store(SqliteDatabase(Path(file).expanduser()))
    if url.startswith(_POSTGRESQL):
        if find_spec("psycopg") is None:
            raise StoreError("a PostgreSQL store needs psycopg: install sfilter's 'postgres' extra")
        from sfilter.storage.postgres import PostgresDatabase

        return Store(PostgresDatabase(url))
    # The URL is not repeated: a mistyped one may still hold a password.
    raise InvalidInputError("store", "must start with sqlite:/// or postgresql://")
