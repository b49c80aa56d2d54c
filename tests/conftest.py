import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Imports, compilers and circuits make millions of objects, and frequent collections find little.
gc.set_threshold(100_000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare later collections the walk through all that is imported."""
    gc.freeze()


@pytest.fixture(scope="session")
def measured_data():
    """The folder of published counts that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured counts (../shared/data) are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def program():
    """Find a system program. Without it the test is skipped, except in CI, which installs it."""

    def find(name):
        path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
        if path is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return find


@pytest.fixture
def brief_searches(monkeypatch):
    """Less work in looking for a missed peak or beyond the prior, where none need be found."""
    monkeypatch.setattr("sfilter.inference.smc.multistart._MOST_WORK", 2e7)
    monkeypatch.setattr("sfilter.inference.checks.elsewhere._PARTICLES", 200)
    monkeypatch.setattr("sfilter.inference.checks.elsewhere._BUDGET", 10.0)
