"""Run an example as a user would, and read what it prints."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def results(output):
    """Each line `name = value +/- std`."""
    lines = re.findall(r"^(\w+) = (\S+) \+/- (\S+)", output, re.MULTILINE)
    return {name: (float(value), float(std)) for name, value, std in lines}


@pytest.fixture
def run(capsys, monkeypatch):
    def example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return results(capsys.readouterr().out)

    return example
