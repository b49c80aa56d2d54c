"""Where the rows lie and how far they spread: the unit of every prior that a spec leaves open.

It moves, turns and grows with the rows, so no answer depends on their units or their origin.
"""

import math
from typing import NamedTuple

import numpy as np

from sfilter.outcomes.law import Law
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# Priors have heavy tails, so a scale serves until it is off by this factor.
_SLACK = 3.0
# The same for the ranges of the settings, which set only the decade of a factor.
_REACH = 30.0
# In median distances from the centre. With `outliers`, rows beyond have no say.
_JUNK = 100.0


class Scale(NamedTuple):
    """`spread` is the root mean square distance from the `centre`, which has each component.

    `shots` are the most of any row that has no error of its own. `first` and `last` are the ends
    of each setting.
    """

    centre: tuple[float, ...]
    spread: float
    shots: float
    first: tuple[float, ...]
    last: tuple[float, ...]

    @classmethod
    def of(cls, law: Law, rows: Rows, has_junk: bool) -> "Scale":
        """Of one or more rows, whatever their order."""
        rows = rows[rows.order()]
        values, (shots, errors, _) = law.measured(rows.columns), rows.columns[-3:]
        if has_junk:
            distances = _distances(values, np.median(values, axis=1, keepdims=True))
            values = values[:, distances <= (_JUNK * np.median(distances) or math.inf)]
        # From one of them, so that equal values have no spread at all.
        centre = values[:, :1] + (values - values[:, :1]).mean(axis=1, keepdims=True)
        spread = math.sqrt(np.mean(_distances(values, centre) ** 2))
        return cls(
            tuple(centre[:, 0].tolist()),
            math.hypot(spread, errors.min()),
            float(shots[errors == 0].max(initial=0)),
            *(tuple(each(rows.settings, axis=0).tolist()) for each in (np.min, np.max)),
        )

    @property
    def unit(self) -> float:
        """The spread, or a guess while all the rows are equal."""
        return float(np.clip(self.spread or math.hypot(*self.centre) or 1.0, 1e-90, 1e100))

    def covers(self, law: Law, row: Rows) -> bool:
        """A quick test that one more row leaves it good."""
        *_, shots, error, _ = columns = row.columns
        distance = math.dist(law.measured(columns)[:, 0], self.centre)
        return distance <= 2 * _SLACK * self.spread and (error[0] or shots[0] <= self.shots)

    def is_near(self, other: "Scale") -> bool:
        return (
            self.spread / _SLACK <= other.spread <= self.spread * _SLACK
            and math.dist(self.centre, other.centre) <= _SLACK * self.spread
            and other.shots <= _SLACK**2 * self.shots
            and all(
                np.subtract(other.last, other.first) <= _REACH * np.subtract(self.last, self.first)
            )
        )


def _distances(values: Floats, centre: Floats) -> Floats:
    return np.asarray(np.linalg.norm(values - centre, axis=0))
