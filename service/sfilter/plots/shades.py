"""Colour scales for maps. Both stay readable under the common forms of colour blindness."""

from dataclasses import dataclass

import numpy as np

from sfilter.plots.axis import Axis
from sfilter.plots.chart import Cells, Panel
from sfilter_api.values import Floats

# Odd, so that zero has a shade of its own.
_SHADES = 41


def _palette(*stops: str) -> tuple[str, ...]:
    channels = np.array([list(bytes.fromhex(stop)) for stop in stops]).T
    at = np.linspace(0, len(stops) - 1, _SHADES)
    mixed = np.array([np.interp(at, np.arange(len(stops)), each) for each in channels]).T
    return tuple(f"#{bytes(color).hex()}" for color in mixed.round().astype(int).tolist())


# No end is as dark as the dark theme's paper, or as light as the light one's.
RISING = _palette("43339b", "2a68ad", "1b8f96", "7fc47a", "f7ec8a")
SIGNED = _palette("08457e", "5ba3d0", "ecebe8", "ec9558", "9c3400")


@dataclass(frozen=True, slots=True)
class Scale:
    """The palette runs along the axis. Values beyond it take the colour of its end."""

    axis: Axis
    palette: tuple[str, ...]

    def cells(self, x: Floats, y: Floats, values: Floats) -> Cells:
        """`values` are (rows, columns) between these edges, with NaN for an empty cell."""
        shades = np.floor(self.axis.fraction(values - self.axis.origin) * _SHADES)
        shades = np.nan_to_num(np.clip(shades, 0, _SHADES - 1), nan=-1)
        return Cells(x, y, shades.astype(np.intp), self.palette)

    def bar(self) -> Panel:
        edges = self.axis.at(np.linspace(0, 1, _SHADES + 1))
        cells = Cells(edges, np.array([0.0, 1]), np.arange(_SHADES)[None], self.palette)
        return Panel(self.axis, Axis("", 0, 1), (cells,))
