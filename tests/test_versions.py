"""The declared bounds are versions that CI runs. `make test-lowest` runs those of the core."""

import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


@pytest.mark.parametrize("extra", sorted(EXTRAS.keys() - {"dev"}))
def test_an_extra_asks_for_the_versions_that_ci_runs(extra):
    pinned = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    lowest = {re.sub(r"(\[.*\])?>=", "==", requirement) for requirement in EXTRAS[extra]}
    assert lowest - set(pinned) == set()


def test_the_documented_versions_are_the_declared_ones():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    section = page.partition("## Supported versions")[2].partition("\n## ")[0]
    documented = {"{}>={}".format(*pair) for pair in re.findall(r"`([\w-]+)` ([\d.]*\d)", section)}
    assert documented
    assert documented - set(PROJECT["dependencies"]) == set()
