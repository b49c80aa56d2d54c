"""`sfilter calibrations`: the latest value of each subject's goals."""

import csv
import io
import math
import re
import sys
from collections.abc import Sequence
from dataclasses import fields
from typing import Annotated, Any

import typer

from sfilter.cli import report
from sfilter.cli.connection import (
    ServerOption,
    TlsCaOption,
    TlsCertOption,
    TlsKeyOption,
    TokenOption,
    connect,
)
from sfilter.plots.calibrations import Wording
from sfilter_api.calibrations import Calibration
from sfilter_api.errors import InvalidInputError

_COLUMNS = [field.name for field in fields(Calibration) if field.name != "last_trusted"]
_OF_LAST_TRUSTED = "value", "std", "unit", "clock", "session"
# A spreadsheet in a locale with decimal commas also starts a cell after a semicolon.
_FORMULA = re.compile(r"""(^|;)(?=[\s"]*[-=+@＝＋－＠])""")


def calibrations(
    subject: Annotated[
        str | None, typer.Option("--subject", metavar="NAME", help="Only this subject's.")
    ] = None,
    as_json: report.JsonOption = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the table as CSV.")] = False,
    server: ServerOption = None,
    token: TokenOption = None,
    tls_ca: TlsCaOption = None,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
) -> None:
    """List the latest value of each subject's goals, and whether to trust it."""
    if as_json and as_csv:
        raise InvalidInputError("--csv", "cannot be combined with --json")
    with (
        connect(server, token, tls_ca, tls_cert, tls_key) as client,
        report.waiting("Reading the estimates"),
    ):
        lines = client.calibrations(subject)
    if as_json:
        report.print_json({"calibrations": list(map(_json, lines))})
    elif as_csv:
        _print_csv(lines)
    elif lines:
        _print_text(lines)
    else:
        wanted = "a subject" if subject is None else f"the subject {subject!r}"
        message = f"No session on {client.address} has rows and {wanted} in its spec."
        report.stdout.print(report.printable(message))


def _print_text(lines: Sequence[Calibration]) -> None:
    rows = []
    for line in lines:
        said = Wording.of(line)
        rows.append([line.subject, line.name, said.value, said.status, *said.times, line.session])
        if earlier := line.last_trusted:
            said = Wording.of(earlier)
            rows.append(["", "", said.value, said.as_earlier, *said.times, earlier.session])
    report.print_table(("subject", "name", "value", "status", "measured", "due", "session"), rows)


def _json(line: Calibration) -> dict[str, Any]:
    return {name: getattr(line, name) for name in _COLUMNS} | {
        "measured": line.measured.isoformat(),
        "last_trusted": line.last_trusted and _json(line.last_trusted),
    }


def _print_csv(lines: Sequence[Calibration]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*_COLUMNS, *(f"last_trusted_{name}" for name in _OF_LAST_TRUSTED)])
    for line in lines:
        own = _json(line)
        own["warnings"] = " ".join(line.warnings)
        earlier = own.pop("last_trusted") or {}
        writer.writerow(map(_cell, [*own.values(), *map(earlier.get, _OF_LAST_TRUSTED)]))


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from taking text for a formula."""
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    if isinstance(value, bool):
        return str(value).lower()
    return None if isinstance(value, float) and not math.isfinite(value) else value
