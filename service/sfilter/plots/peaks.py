"""The modes under the letters and colours that they have in every view."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cmp_to_key
from string import ascii_uppercase

from sfilter.plots.chart import Color, series_color
from sfilter_api.values import Mode

MAX_LETTERS = 24
_SLIGHT = 0.02


@dataclass(frozen=True, slots=True)
class Peak:
    """`slight` means under a fiftieth of the heaviest mode. The lightest may lack a letter."""

    mode: Mode
    letter: str
    color: Color
    slight: bool


def name_peaks(modes: Sequence[Mode]) -> list[Peak]:
    """Letter the modes, given heaviest first, by position, with the slight ones last.

    Equivalent modes trade ranks at every step, so letters by weight would never hold still.
    """
    least = _SLIGHT * max((mode.weight for mode in modes), default=0)
    leading = [mode for mode in modes[:MAX_LETTERS] if mode.weight >= least]
    ordered = [*sorted(leading, key=cmp_to_key(_compare_positions)), *modes[len(leading) :]]
    return [
        Peak(
            mode,
            letter=ascii_uppercase[index] if index < MAX_LETTERS else "",
            color=series_color(index) if index < len(leading) else "muted",
            slight=mode.weight < least,
        )
        for index, mode in enumerate(ordered)
    ]


def _compare_positions(first: Mode, second: Mode) -> int:
    if first.model != second.model:
        return -1 if first.model < second.model else 1
    for name, mean in first.mean.items():
        gap = mean - second.mean[name]
        if abs(gap) > first.std[name] + second.std[name]:
            return -1 if gap < 0 else 1
    return 0
