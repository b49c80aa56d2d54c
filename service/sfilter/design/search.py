"""The one search over settings: try some from all over, then refine the best few."""

from typing import Protocol

import numpy as np

from sfilter.design.space import FRESH, Space
from sfilter_api.values import Floats

# The ranks of the settings that are refined: four tries near each of the best four.
_REFINED = np.arange(4).repeat(4)


class Utility(Protocol):
    """What a strategy wants of a row."""

    def gains(self, settings: Floats) -> Floats:
        """What a row at each of the settings (m, k) would teach: (m, j)."""

    def merits(self, settings: Floats, gains: Floats) -> Floats:
        """How good each is (m,) beside the others. The highest wins."""


def search(space: Space, utility: Utility, count: int = FRESH) -> list[float]:
    settings = space.candidates(count)
    gains = utility.gains(settings)
    for _ in range(space.rounds):
        ranked = (-utility.merits(settings, gains)).argsort(kind="stable")
        nearby = space.near(settings.take(ranked.take(_REFINED, mode="wrap"), axis=0))
        settings = np.concatenate([settings, nearby])
        gains = np.concatenate([gains, utility.gains(nearby)])
    best: list[float] = settings[utility.merits(settings, gains).argmax()].tolist()
    return best
