import pytest

from sfilter.storage import open_store
from tests.support.stores import postgres, store_url

__all__ = ["postgres", "store_url"]


@pytest.fixture
def store(store_url):
    with open_store(store_url) as opened:
        yield opened
