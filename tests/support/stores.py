"""Fixtures that run a test against both kinds of store. A conftest imports the ones it needs."""

import sqlite3
from contextlib import ExitStack, closing
from functools import cache

import pytest

from tests.support.postgres import run_sql, running_postgres


@pytest.fixture(scope="session")
def postgres(pytestconfig):
    return _one_postgres(pytestconfig)


@cache
def _one_postgres(config):
    """Each conftest that imports the fixture would otherwise start its own."""
    stack = ExitStack()
    config.add_cleanup(stack.close)
    return stack.enter_context(running_postgres(synced=False))


@pytest.fixture(params=["sqlite", "postgresql"])
def store_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'sessions.db'}"
    return request.getfixturevalue("postgres").new_database()


def tamper(url, statement):
    """Run SQL behind the store's back and return the rows, if any."""
    if url.startswith("postgresql"):
        return run_sql(url, statement)
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as connection, connection:
        return connection.execute(statement).fetchall()
