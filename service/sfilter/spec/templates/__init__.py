"""Commented specs for a lab's everyday calibrations, one TOML file each."""

from importlib import resources

from sfilter_api.errors import InvalidInputError, unknown_name

TEMPLATES = ("t1", "ramsey", "echo", "rabi", "amplification", "rb", "spectroscopy", "chevron")


def template(name: str) -> str:
    """The text of one. Its first line says what it measures."""
    if name.lower() not in TEMPLATES:
        raise InvalidInputError("name", unknown_name("template", name.lower(), TEMPLATES))
    return resources.files(__name__).joinpath(f"{name.lower()}.toml").read_text(encoding="utf-8")
