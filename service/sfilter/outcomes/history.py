"""The rows so far, for evaluating the exact posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.outcomes.rows import Rows


class History(NamedTuple):
    """The `rows` from `start` up to `length`. Only a tracking filter has a `start` above 0.

    They are the first of a `buffer`, which later histories share. `filled` holds how much of that
    is in use, so that a history which grows a second time, after an undo, overwrites no other.
    """

    rows: Rows
    length: int
    start: int
    buffer: Rows
    filled: list[int]

    @classmethod
    def of(cls, rows: Rows, start: int = 0) -> "History":
        return cls(rows, start + len(rows), start, rows, [len(rows)])

    def latest(self, count: int) -> "History":
        rows = self.rows[-count:]
        return History.of(rows, self.length - len(rows))

    def appended(self, settings: Sequence[float], outcomes: Sequence[float]) -> "History":
        rows, length, start, buffer, filled = self
        held = length - start
        if not filled[0] == held < len(buffer.powers):
            room = max(64, held // 2)
            blank = np.empty((room, len(settings))), np.empty((room, len(outcomes))), np.ones(room)
            buffer, filled = rows + Rows(*blank), [held]
        buffer.settings[held], buffer.outcomes[held], filled[0] = settings, outcomes, held + 1
        return History(buffer[: held + 1], length + 1, start, buffer, filled)
