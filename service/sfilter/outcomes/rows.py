"""Rows of data as arrays, as the filter reads them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sfilter_api.values import Floats


@dataclass(slots=True)
class Rows:
    """`settings` (m, k) are t, theta and the named ones. `outcomes` (m, j) are the law's columns.

    A row's likelihood is raised to its entry of `powers` (m,): a fraction while it is being
    tempered, and 0 if it is left out.
    """

    settings: Floats
    outcomes: Floats
    powers: Floats

    def __len__(self) -> int:
        return len(self.powers)

    def __getitem__(self, index: slice | NDArray[Any]) -> "Rows":
        return Rows(self.settings[index], self.outcomes[index], self.powers[index])

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(
            np.concatenate([self.settings, other.settings]),
            np.concatenate([self.outcomes, other.outcomes]),
            np.concatenate([self.powers, other.powers]),
        )

    @property
    def t(self) -> Floats:
        return self.settings[:, 0]

    @property
    def columns(self) -> Floats:
        return self.outcomes.T

    def used(self) -> "Rows":
        return self[self.powers > 0]

    def whole(self) -> "Rows":
        """With those that were left out."""
        return Rows(self.settings, self.outcomes, np.ones(len(self)))

    def raised(self, power: Floats | float) -> "Rows":
        return Rows(self.settings, self.outcomes, self.powers * power)

    def order(self) -> NDArray[np.int64]:
        """The indices by rising t, and then by all else: one order, however the rows came."""
        return np.lexsort([*self.outcomes.T[::-1], *self.settings.T[::-1]])


def grouped(keys: Floats) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The indices that sort these rows (m ≥ 1, k), and where each run of equal ones begins."""
    order = np.lexsort(keys.T[::-1])
    keys = keys[order]
    return order, np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
