"""Flicker: the part of a step that does not shrink with the gap between rows, as in 1/f noise.

A walk that fits the gaps between visits is far too calm within one. The variance that it lacks
there is found by recursive maximum likelihood on the innovations, as in an adaptive Kalman filter.
"""

import math
from typing import NamedTuple

# Evidence fades over so many rows.
_MEMORY = 1024
# The mean of fewer squares is too skewed to act on.
_LEAST_ROWS = 32
# In gains. A row counts for no more, so that a jump is not taken for flicker.
_LARGEST_EXCESS = 8.0


class Flicker(NamedTuple):
    """An `estimate` of the variance, and its standard `error`, from so many `rows`."""

    estimate: float = 0.0
    error: float = math.inf
    rows: int = 0

    @property
    def variance(self) -> float:
        return max(self.estimate, 0.0) if self.rows >= _LEAST_ROWS else 0.0

    def faded(self) -> "Flicker":
        """One row later."""
        return self._replace(error=self.error * (1 + 0.5 / _MEMORY))

    def after(self, predicted: float, left: float, shift: float) -> "Flicker":
        """A row has shifted the mean, and has `left` so much of the `predicted` variance."""
        if not (predicted > 0 and math.isfinite(left + shift)):
            return self
        # If the prediction was right, the excess has a mean of 0 and a variance of 2·gain².
        excess, gain = (shift * shift + left) / predicted - 1, max(1 - left / predicted, 0.0)
        earlier = math.sqrt(2) * predicted / self.error
        if not (total := math.hypot(earlier, gain)):
            return self
        usual = earlier / math.sqrt(min(self.rows + 1, _MEMORY))
        excess = min(excess, _LARGEST_EXCESS * max(gain, usual))
        change = (excess * predicted + gain**2 * (self.variance - self.estimate)) / total / total
        error = math.sqrt(2) * predicted / total
        return Flicker(self.estimate + change, error, self.rows + 1)
