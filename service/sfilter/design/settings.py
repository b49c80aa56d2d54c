"""What every strategy shares: its settings, and the instrument's limits on t."""

import math
from typing import Literal, NamedTuple


class DesignSettings(NamedTuple):
    """The `[design]` table with the preset's values filled in; `t_step` 0 means no grid."""

    strategy: Literal["pgh", "information"]
    t_min: float
    t_max: float
    t_step: float
    pgh_constant: float
    width_cap: float
    branch_floor: float
    trials: int
    per: Literal["shot", "second"]
    overhead: float

    def allowed(self, t: float) -> float:
        """The nearest time that the instrument can run."""
        t = min(max(t, self.t_min), self.t_max)
        if not self.t_step or t / self.t_step > 2**53:
            return t
        # The slack keeps a limit that is itself on the grid, such as 0.3 with steps of 0.1.
        first = max(1, math.ceil(self.t_min / self.t_step - 1e-9))
        last = math.floor(min(self.t_max / self.t_step + 1e-9, 2**53))
        on_grid = self.t_step * min(max(round(t / self.t_step), first), last)
        return min(max(on_grid, self.t_min), self.t_max)
