from tests.support.stores import postgres  # noqa: F401
