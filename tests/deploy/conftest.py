from pathlib import Path

import pytest

from tests.support.stores import postgres

__all__ = ["postgres"]


@pytest.fixture(scope="session")
def deploy():
    return Path(__file__).parents[2] / "deploy"
