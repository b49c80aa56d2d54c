from tests.support.fixtures import client, server, session  # noqa: F401
