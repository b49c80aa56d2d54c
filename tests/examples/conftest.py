from tests.support.examples import run  # noqa: F401
