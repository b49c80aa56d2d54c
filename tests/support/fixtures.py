"""A server and a client of its own for each test."""

import pytest

from sfilter.server.embedded import embedded_server
from sfilter_client import Client
from tests.support.service import RABI


@pytest.fixture
def server():
    with embedded_server() as server:
        yield server


@pytest.fixture
def client(server):
    with Client(server.address, timeout=200) as client:
        yield client


@pytest.fixture
def session(client):
    return client.create_session("q0", RABI)
