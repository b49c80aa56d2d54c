"""`sfilter template`: a spec to start from."""

from typing import Annotated

import typer


def template(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list them.")] = None,
    outcome: Annotated[
        str | None, typer.Option(help="For another readout: iq, analog or photons.")
    ] = None,
) -> None:
    """Print a commented spec for an everyday calibration, with its goal."""
    from sfilter.spec import templates

    if name is not None:
        typer.echo(templates.template(name, outcome), nl=False)
        return
    for each in templates.TEMPLATES:
        subject, _, _ = templates.template(each).removeprefix("# ").partition(":")
        typer.echo(f"{each:17}{subject}")
