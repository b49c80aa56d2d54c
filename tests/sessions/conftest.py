from tests.support.fixtures import client, server
from tests.support.stores import postgres, store_url

__all__ = ["client", "postgres", "server", "store_url"]
