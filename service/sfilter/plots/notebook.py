"""The picture that a notebook shows. pyproject.toml declares it to `sfilter_api.display`."""

from sfilter.plots.figure import WIDTH, report_image
from sfilter.plots.report import report_of
from sfilter.plots.source import PlotSource


def picture(source: PlotSource, title: str) -> tuple[bytes, int]:
    """A PNG, and the width in pixels at which to show it."""
    return report_image(report_of(source), "png", title), int(WIDTH)
