"""Run `sfilter` commands in this process, through the same `main` as the installed script."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

from sfilter.cli import main


@dataclass(frozen=True)
class Result:
    status: int
    stdout: str
    stderr: str


def sfilter(*arguments):
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        status = main([str(argument) for argument in arguments])
    return Result(status, stdout.getvalue(), stderr.getvalue())


def succeeds(*arguments):
    result = sfilter(*arguments)
    assert result.status == 0, result.stderr
    return result


def reports(*arguments):
    """The one JSON object that the command prints."""
    return json.loads(succeeds(*arguments, "--json").stdout)


def refuses(*arguments):
    """The one line of a refusal, which exits 2 and prints nothing else."""
    result = sfilter(*arguments)
    assert (result.status, result.stdout) == (2, ""), result
    (line,) = result.stderr.splitlines()
    assert line.startswith("error: ")
    return line
