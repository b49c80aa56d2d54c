"""Every row of data so far, for evaluating the exact posterior."""

from typing import NamedTuple

import numpy as np

from sfilter_api.values import Floats


class History(NamedTuple):
    """The first `length` rows (t, theta, zeros, ones) of a buffer that later histories share."""

    buffer: Floats
    length: int

    @classmethod
    def of(cls, rows: Floats) -> "History":
        return cls(rows, len(rows))

    @property
    def rows(self) -> Floats:
        return self.buffer[: self.length]

    def appended(self, t: float, theta: float, zeros: float, ones: float) -> "History":
        buffer = self.buffer
        if self.length == len(buffer):
            buffer = np.concatenate([buffer, np.empty((max(64, self.length // 2), 4))])
        buffer[self.length] = t, theta, zeros, ones
        return History(buffer, self.length + 1)


def merged(rows: Floats) -> Floats:
    """The same data in order of rising t, with one row for each setting."""
    if not len(rows):
        return rows
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    differs = (rows[1:, :2] != rows[:-1, :2]).any(axis=1)
    starts = np.flatnonzero(np.append(True, differs))
    return np.hstack([rows[starts, :2], np.add.reduceat(rows[:, 2:], starts)])
