"""The frame around every command: help, mistakes and what gets imported."""

import os
import subprocess
import sys
from importlib import metadata

import pytest

from tests.support.commands import refuses, succeeds

HEAVY = {"numba", "scipy", "matplotlib", "qiskit"}


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=120,
    )


def packages_loaded(*arguments):
    result = python("-X", "importtime", *arguments)
    assert result.returncode == 0, result.stderr
    return {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}


def test_help_loads_nothing_heavy():
    loaded = packages_loaded("-m", "sfilter", "--help")
    assert "typer" in loaded
    assert not loaded & {*HEAVY, "grpc"}


def test_the_client_loads_nothing_heavy():
    loaded = packages_loaded("-c", "import sfilter_client")
    assert "grpc" in loaded
    assert not loaded & HEAVY


@pytest.mark.parametrize(
    ("arguments", "commands"),
    [
        ([], ["serve", "demo", "run", "fit", "template", "calibrations", "sessions"]),
        (["sessions"], ["list", "show", "plot", "export", "import", "delete"]),
    ],
)
def test_no_command_lists_the_commands(arguments, commands):
    listing = succeeds(*arguments).stdout.partition("Commands:")[2]
    assert {line.split()[0] for line in listing.strip().splitlines()} == set(commands)


def test_version():
    assert succeeds("--version").stdout == f"sfilter {metadata.version('sfilter')}\n"


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["fti"], "'fit'"),
        (["fit"], "SPEC' (see 'sfilter fit --help')"),
        (["fit", "a", "b", "c"], "extra argument"),
        (["fit", "a", "b", "--sed", "1"], "--seed"),
        (["fit", "a", "b", "--seed"], "requires an argument"),
        (["fit", "a", "b", "--seed", "x"], "--seed"),
        (["fit", "a", "b", "--seed", "-1"], "--seed"),
        (["fit", "a", "b", "--decimal", "dot"], "'point'"),
        (["sessions", "show"], "sfilter sessions show --help"),
    ],
)
def test_a_usage_mistake_is_one_line(arguments, phrase):
    assert phrase in refuses(*arguments)


def test_control_characters_in_a_mistake_are_spelled_out():
    assert "\\x1b[2J" in refuses("fit", "\x1b[2J.toml", "data.csv")


def test_the_process_exits_2_even_where_output_cannot_encode_the_cause(tmp_path):
    result = python("-m", "sfilter", "fit", tmp_path / "Ω.toml", "b", PYTHONIOENCODING="ascii")
    assert (result.returncode, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    assert line.endswith("\\u03a9.toml: no such file or directory")
