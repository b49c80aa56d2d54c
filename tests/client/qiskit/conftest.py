import pytest

from sfilter.server.embedded import embedded_server
from sfilter_client import Client
from tests.support.ibm import ibm, no_ibm_account  # noqa: F401


@pytest.fixture(scope="module")
def connection():
    with embedded_server() as server, Client(server.address) as client:
        yield client


@pytest.fixture
def client(connection):
    """Of a server that has no sessions."""
    yield connection
    for session in connection.list_sessions():
        connection.delete_session(session.name)
