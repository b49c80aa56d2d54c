from tests.support.fixtures import client, server, session
from tests.support.stores import postgres

__all__ = ["client", "postgres", "server", "session"]
