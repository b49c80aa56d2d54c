"""`sfilter fit`: estimate from counts recorded earlier."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sfilter.cli import report
from sfilter.cli.connection import TlsCaOption, TlsCertOption, TlsKeyOption, TokenOption, connect
from sfilter.plots import save_plot
from sfilter_api.errors import ConflictError, InvalidInputError
from sfilter_api.sessions import check_session_name
from sfilter_api.values import Observation, joined

if TYPE_CHECKING:
    from sfilter.files.table import Table
    from sfilter.plots.source import PlotSource
    from sfilter.spec import Spec
    from sfilter_client import Client, Session


def fit(
    spec_path: Annotated[
        Path, typer.Argument(metavar="SPEC", help="The model and its prior, as TOML.")
    ],
    table_path: Annotated[
        Path,
        typer.Argument(
            metavar="DATA",
            help="CSV or other text, .xlsx, .npz, .npy, .mat, netCDF, HDF5, Touchstone or Qiskit's"
            " JSON, with a column for each setting and those of the spec's outcome.",
        ),
    ],
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the result as .png, .svg or .pdf.")
    ] = None,
    views: report.ViewsOption = None,
    as_json: report.JsonOption = False,
    strict: report.StrictOption = False,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**63 - 1, metavar="N", help="Replaces the spec's.")
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=NAME",
            help="The column or array of a setting, shots, zeros, ones, photons, value, i, q,"
            " magnitude (or db), phase (or degrees, radians), an outcome's label, error or clock:"
            " a name (t=delay), a number from 1 (t=2) or none (theta=-). To change its unit, add a"
            " factor (t=delay*1e6, frequency=/1e6). Repeat it for each.",
        ),
    ] = None,
    select: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DIM=LABEL",
            help="One slice of an array: by label (qubit=q1) or number from 1 (qubit=#2)."
            " With DIM=all, its slices are repeats.",
        ),
    ] = None,
    shots: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For a table with no column of shots.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        typer.Option(help="The decimal mark, where the table leaves 1,234 in doubt."),
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet of an .xlsx workbook.")
    ] = None,
    encoding: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The code page of files that are not Unicode."),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only check both files, and print the rows as read.")
    ] = False,
    # Not the shared option: SFILTER_SERVER must not send a fit to a server unasked.
    server: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Fit on this server and keep the session there."),
    ] = None,
    session: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="That session's name; by default made from the files."),
    ] = None,
    token: TokenOption = None,
    tls_ca: TlsCaOption = None,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
) -> None:
    """Estimate parameters from counts recorded earlier."""
    from sfilter.files.columns import Columns
    from sfilter.files.spec_file import read_spec
    from sfilter.files.table import read_table

    report.check_picture(plot, views)
    if strict and check:
        raise InvalidInputError("--strict", "judges a fit, and --check makes none")
    if session is not None:
        check_session_name(session)
        if server is None:
            raise InvalidInputError("--session", "names a session on a server; add --server")
    spec_file = read_spec(spec_path, encoding=encoding)
    spec = spec_file.spec if seed is None else spec_file.spec.model_copy(update={"seed": seed})
    columns = Columns.parse(column or (), shots, spec, select or ())
    table = read_table(table_path, columns, decimal=decimal, sheet=sheet, encoding=encoding)
    rows = table.observations
    notes = [f"{table_path.name}: {note}" for note in table.notes]
    finish = partial(
        _report,
        table=table,
        plot=plot,
        views=views,
        table_path=table_path,
        as_json=as_json,
        strict=strict,
    )

    if server is None or check:
        from sfilter.estimator import Estimator

        with spec_file.locating_errors():
            Estimator(spec)
        _print_notes(notes)
        if check:
            _print_rows(rows, as_json=as_json)
        else:
            with report.progress_bar("Fitting", len(rows)) as show:
                estimator = Estimator.of_table(
                    spec, rows, on_progress=lambda share: show(round(share * len(rows)))
                )
            finish(estimator, {"seed": estimator.spec.seed})
        return
    with connect(server, token, tls_ca, tls_cert, tls_key) as client:
        name = session or _name_for(table_path, spec, rows)
        with spec_file.locating_errors(), report.waiting(f"Fitting on {server}"):
            remote, remarks = _session_holding(client, name, spec, rows)
        _print_notes(notes + remarks)
        finish(remote, {"seed": remote.spec["seed"], "session": name})


def _name_for(table_path: Path, spec: "Spec", rows: list[Observation]) -> str:
    """The same for the same input, so that a rerun finds the session it made before."""
    import hashlib
    import re

    stem = re.sub(r"[^A-Za-z0-9_]+", "-", table_path.stem).strip("-_")[:64] or "fit"
    content = spec.to_dict(), _measured(rows, spec)
    return f"{stem}-{hashlib.sha256(repr(content).encode()).hexdigest()[:10]}"


def _measured(rows: list[Observation], spec: "Spec") -> list[tuple[object, ...]]:
    """What decides the numbers. Keys do not, nor clocks without `[drift]`: a session adds those."""
    from sfilter.files.history import row_fields

    kept = rows if spec.drift else (replace(row, clock=None) for row in rows)
    return [tuple(row_fields(row).values()) for row in kept]


def _session_holding(
    client: "Client", name: str, spec: "Spec", rows: list[Observation]
) -> tuple["Session", list[str]]:
    """The session, and notes on how one that existed differs from a new one.

    An import makes the session with all of its rows or not at all, so none counts twice.
    """
    from sfilter.spec import Spec
    from sfilter_api.archive import SessionArchive

    try:
        archive = SessionArchive(name, spec.seeded().to_dict(), joined(rows))
        return client.import_session(archive), []
    except ConflictError:
        session = client.session(name)
    held = Spec.parse(session.spec)
    if spec.seed is None:
        held = held.model_copy(update={"seed": None})
    history = session.history()
    if held != spec or _measured(history, spec) != _measured(rows, spec):
        other_rows = "other counts or clocks" if spec.drift else "other counts"
        difference = "another spec" if held != spec else other_rows
        raise ConflictError(
            f"the session {name!r} exists with {difference};"
            " choose another name with --session, or delete it"
        )
    notes = []
    # A table is fitted with all the rows before it, so it is enough that the last rows form one.
    if len(history) > 1 and not history[-2].with_next:
        notes.append(
            f"The session {name!r} took these rows one by one, and is reported as it stands."
            " Fitting them as one table is sounder, and may give other numbers:"
            " for that, choose another name with --session, or delete it."
        )
    if any(row.clock not in (None, kept.clock) for row, kept in zip(rows, history, strict=True)):
        notes.append(
            f"The session {name!r} has these rows without the table's clock, and stays so."
            " To check them for drift by that clock, choose another name with --session."
        )
    return session, notes


def _print_notes(notes: list[str]) -> None:
    for note in notes:
        report.stderr.print(report.printable(note))


def _print_rows(rows: list[Observation], *, as_json: bool) -> None:
    from sfilter.files.history import counts_lines, row_fields

    if as_json:
        report.print_json({"rows": list(map(row_fields, rows))})
    else:
        print("\n".join(counts_lines(rows)))


def _report(
    source: "PlotSource",
    origin: dict[str, object],
    table: "Table",
    plot: Path | None,
    views: str | None,
    table_path: Path,
    *,
    as_json: bool,
    strict: bool,
) -> None:
    from sfilter.spec import Spec

    estimate = source.estimate()
    track = source.track() if Spec.parse(source.spec).drift else None
    if as_json:
        junk = {"junk_lines": table.lines_of(estimate.junk_rows)}
        report.print_json(origin | report.estimate_json(estimate, track) | junk)
    else:
        report.stdout.print(", ".join(f"{key} {value}" for key, value in origin.items()))
        report.print_estimate(estimate, source.tree(), table, track)
    # The numbers come first, so that a picture that cannot be saved does not cost them.
    if plot is not None:
        save_plot(source, plot, table_path.name, views=views)
        report.stderr.print(f"Wrote {report.printable(str(plot))}")
    if strict:
        report.exit_unless(estimate.trusted)
