"""Pictures of a session. matplotlib is loaded only when one is drawn."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from sfilter_api.errors import InvalidInputError, unknown_name

if TYPE_CHECKING:
    from sfilter.plots.source import PlotSource
    from sfilter_client.qiskit import ChipResult

__all__ = ["VIEWS", "check_plot_path", "checked_views", "save_chip_plot", "save_plot"]

VIEWS = ("track", "fit", "posterior", "uncertainty", "structure")
_SUFFIXES = (".png", ".svg", ".pdf")


def check_plot_path(path: str | os.PathLike[str]) -> None:
    """Raise `InvalidInputError` if a picture could not be saved there. Writes nothing."""
    file = Path(path)
    if file.suffix.lower() not in _SUFFIXES:
        raise InvalidInputError("plot", f"{file.name!r} must end in .png, .svg or .pdf")
    try:
        if not file.parent.is_dir():
            raise InvalidInputError("plot", f"there is no folder {str(file.parent)!r}")
        if file.is_dir():
            raise InvalidInputError("plot", f"{str(file)!r} is a folder")
        if not os.access(file.parent, os.W_OK):
            raise InvalidInputError("plot", f"no permission to write in {str(file.parent)!r}")
    except OSError as error:
        raise InvalidInputError("plot", f"cannot write {str(file)!r}: {error.strerror}") from None


def checked_views(views: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names of views from a list, or from text with commas. None means all."""
    if views is None:
        return VIEWS
    listed = (
        views
        if isinstance(views, Iterable) and not isinstance(views, str)
        else str(views).split(",")
    )
    names = tuple(dict.fromkeys(str(name).strip() for name in listed))
    for name in names or [""]:
        if name not in VIEWS:
            raise InvalidInputError("views", unknown_name("view", name, VIEWS))
    return names


def save_plot(
    source: "PlotSource",
    path: str | os.PathLike[str],
    title: str = "",
    *,
    views: str | Iterable[str] | None = None,
) -> None:
    """Draw an `Estimator` or a client's `Session` to a PNG, SVG or PDF file.

    Under the goal and the verdict stand the `views`, in the order given: by default, all `VIEWS`.
    """
    check_plot_path(path)
    from sfilter.plots.figure import save_report
    from sfilter.plots.report import report_of

    save_report(report_of(source, checked_views(views)), Path(path), title)


def save_chip_plot(result: "ChipResult", path: str | os.PathLike[str], title: str = "") -> None:
    """Draw a `ChipLoop`'s result to a PNG, SVG or PDF file: each qubit's value in its place."""
    check_plot_path(path)
    from sfilter.plots.chip import chip_figure
    from sfilter.plots.figure import save_figure

    save_figure(lambda: chip_figure(result, title), Path(path))
