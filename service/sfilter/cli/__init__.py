"""The `sfilter` command. Each command imports its heavy libraries only once it runs."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from sfilter.cli import calibrations, demo, fit, run, serve, sessions, template
from sfilter.cli.report import printable
from sfilter_api.errors import SfilterError

_EXIT_MISTAKE = 2
_EXIT_INTERRUPTED = 130
# Older typers raise click's class and newer ones their own. Neither exports it by name.
_UsageError: Any = typer.BadParameter.__base__

# Help is plain text, since markup would swallow names such as [prior].
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(serve.serve)
app.command()(demo.demo)
app.command()(run.run)
app.command()(fit.fit)
app.command()(template.template)
app.command()(calibrations.calibrations)
app.add_typer(sessions.app, name="sessions")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Estimate the parameters of quantum experiments, keeping every answer the data allow."""
    if version:
        from importlib import metadata

        typer.echo(f"sfilter {metadata.version('sfilter')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake is one line and status 2."""
    for stream in (sys.stdout, sys.stderr):
        # Redirected output on Windows is in a code page that lacks most of Unicode.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = typer.main.get_command(app).main(arguments, "sfilter", standalone_mode=False)
    except _UsageError as error:
        return _refuse(_usage_mistake(error))
    except SfilterError as error:
        return _refuse(str(error))
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except typer.Abort:
        return _EXIT_INTERRUPTED
    return status if isinstance(status, int) else 0


def _usage_mistake(error: Any) -> str:
    command = error.ctx.command_path if error.ctx else "sfilter"
    return f"{' '.join(error.format_message().split()).rstrip('.')} (see '{command} --help')"


def _refuse(cause: str) -> int:
    print(f"error: {printable(' '.join(cause.splitlines()))}", file=sys.stderr)
    return _EXIT_MISTAKE
