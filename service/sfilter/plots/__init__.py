"""Pictures of a session. matplotlib is loaded only when one is drawn."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from sfilter_api.errors import InvalidInputError

if TYPE_CHECKING:
    from sfilter.plots.source import PlotSource
    from sfilter_client.qiskit import ChipResult

__all__ = ["check_plot_path", "save_chip_plot", "save_plot"]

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


def save_plot(source: "PlotSource", path: str | os.PathLike[str], title: str = "") -> None:
    """Draw an `Estimator` or a client's `Session` to a PNG, SVG or PDF file.

    The picture has the posterior, the structure tree, the uncertainty and the data and fit,
    below the track of any parameter that drifts.
    """
    check_plot_path(path)
    from sfilter.plots.figure import save_report
    from sfilter.plots.report import report_of

    save_report(report_of(source), Path(path), title)


def save_chip_plot(result: "ChipResult", path: str | os.PathLike[str], title: str = "") -> None:
    """Draw a `ChipLoop`'s result to a PNG, SVG or PDF file: each qubit's value in its place."""
    check_plot_path(path)
    from sfilter.plots.chip import chip_figure
    from sfilter.plots.figure import save_figure

    save_figure(lambda: chip_figure(result, title), Path(path))
