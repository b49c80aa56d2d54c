"""`sfilter sessions`: look at, move and delete the sessions on a server."""

import sys
from pathlib import Path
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
from sfilter.plots import save_plot
from sfilter.plots.notation import counted
from sfilter_api.errors import ConflictError, InvalidInputError
from sfilter_api.sessions import SessionInfo

app = typer.Typer(rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME", help="The session's name.")]


@app.callback(invoke_without_command=True)
def _sessions(context: typer.Context) -> None:
    """List, show, plot, export, import or delete sessions on a server."""
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


@app.command("list")
def list_sessions(
    as_json: report.JsonOption = False,
    server: ServerOption = None,
    token: TokenOption = None,
    tls_ca: TlsCaOption = None,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
) -> None:
    """List every session."""
    with connect(server, token, tls_ca, tls_cert, tls_key) as client:
        sessions = client.list_sessions()
    if as_json:
        report.print_json({"sessions": [_info_json(info) for info in sessions]})
    elif sessions:
        header = "name", "model", "observations", "updated", "label"
        report.print_table(header, [_info_cells(info) for info in sessions])
    else:
        report.stdout.print(f"No sessions on {client.address}.")


@app.command()
def show(
    name: Name,
    as_json: report.JsonOption = False,
    server: ServerOption = None,
    token: TokenOption = None,
    tls_ca: TlsCaOption = None,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
) -> None:
    """Show a session's modes, tree and warnings."""
    from dataclasses import asdict

    with connect(server, token, tls_ca, tls_cert, tls_key) as client:
        session = client.session(name)
        info, outstanding = session.info(), session.outstanding()
        estimate, tree = session.estimate(), session.tree()
        track = session.track() if session.spec.get("drift") else None
    if as_json:
        more = {"spec": session.spec, "outstanding": list(map(asdict, outstanding))}
        more["tree"] = asdict(tree)
        report.print_json(_info_json(info) | report.estimate_json(estimate, track) | more)
        return
    title = f"{name}: {info.label}" if info.label else name
    report.stdout.print(report.printable(title), style="bold")
    report.stdout.print(
        f"{report.printable(', '.join(info.models))}, seed {session.spec['seed']},"
        f" updated {_local_time(info)}, {counted(len(outstanding), 'suggestion')} unanswered"
    )
    report.print_estimate(estimate, tree, track=track)


@app.command()
def plot(
    name: Name,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .png, .svg or .pdf.")],
    views: report.ViewsOption = None,
    server: ServerOption = None,
    token: TokenOption = None,
    tls_ca: TlsCaOption = None,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
) -> None:
    """Draw a session's data and fit, posterior, uncertainty and tree, and any track."""
    report.check_picture(file, views)
    with connect(server, token, tls_ca, tls_cert, tls_key) as client:
        save_plot(client.session(name), file, name, views=views)
    report.stderr.print(f"Wrote {report.printable(str(file))}")


@app.command()
def export(
    name: Name,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="Ends in .json for the whole session, or .csv for its history."
        ),
    ],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    as_json: report.JsonOption = False,
    server: ServerOption = None,
    token: TokenOption = None,
    tls_ca: TlsCaOption = None,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
) -> None:
    """Save a whole session, or its history as CSV."""
    from sfilter.files.archive import archive_lines
    from sfilter.files.atomic import check_target, write_lines
    from sfilter.files.history import history_lines

    suffix = file.suffix.lower()
    if suffix not in (".json", ".csv"):
        reason = "must end in .json (the whole session) or .csv (its history)"
        raise InvalidInputError(str(file), reason)
    check_target(file, overwrite=force)
    with connect(server, token, tls_ca, tls_cert, tls_key) as client:
        archive = client.session(name).export()
    is_whole = suffix == ".json"
    lines = archive_lines(archive) if is_whole else history_lines(archive.history, archive.spec)
    write_lines(file, lines, overwrite=force)
    _confirm(f"Exported {name} to {file}", name, len(archive.history), as_json=as_json)


@app.command("import")
def import_session(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .json file from export.")],
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Instead of the name in the file.")
    ] = None,
    as_json: report.JsonOption = False,
    server: ServerOption = None,
    token: TokenOption = None,
    tls_ca: TlsCaOption = None,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
) -> None:
    """Create a session from an exported file, whole or not at all."""
    from sfilter.files.archive import locating_errors, read_archive
    from sfilter_api.sessions import check_session_name

    if name is not None:
        check_session_name(name)
    archive = read_archive(file, to_import=True)
    with connect(server, token, tls_ca, tls_cert, tls_key) as client:
        try:
            with locating_errors(file), report.waiting(f"Importing {file.name}"):
                name = client.import_session(archive, name).name
        except ConflictError as error:
            raise ConflictError(f"{error}; nothing was imported (--name gives another)") from None
    _confirm(f"Imported {file} as {name}", name, len(archive.history), as_json=as_json)


@app.command()
def delete(
    name: Name,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask in a terminal.")] = False,
    as_json: report.JsonOption = False,
    server: ServerOption = None,
    token: TokenOption = None,
    tls_ca: TlsCaOption = None,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
) -> None:
    """Delete a session and its history for good."""
    with connect(server, token, tls_ca, tls_cert, tls_key) as client:
        observations = client.session(name).info().observations
        if observations and not yes and sys.stdin is not None and sys.stdin.isatty():
            question = f"Delete {name} and its {counted(observations, 'observation')}?"
            if not typer.confirm(question, err=True):
                raise typer.Exit(1)
        client.delete_session(name)
    _confirm(f"Deleted {name}", name, observations, as_json=as_json)


def _confirm(sentence: str, name: str, observations: int, *, as_json: bool) -> None:
    if as_json:
        report.print_json({"name": name, "observations": observations})
    else:
        count = counted(observations, "observation")
        report.stdout.print(f"{report.printable(sentence)} ({count}).")


def _info_json(info: SessionInfo) -> dict[str, Any]:
    return {
        "name": info.name,
        "label": info.label,
        "models": list(info.models),
        "observations": info.observations,
        "created": info.created.isoformat(),
        "updated": info.updated.isoformat(),
    }


def _info_cells(info: SessionInfo) -> list[str]:
    models = ", ".join(info.models)
    return [info.name, models, str(info.observations), _local_time(info), info.label]


def _local_time(info: SessionInfo) -> str:
    return f"{info.updated.astimezone():%Y-%m-%d %H:%M}"
