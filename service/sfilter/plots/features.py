"""Find the narrow features of a curve, such as a resonance in a wide sweep."""

from collections.abc import Callable, Iterable

import numpy as np

from sfilter_api.values import Floats

_MAX_FEATURES = 3
# A feature reaches as far as the curve is this share of its greatest height off the baseline.
_FOOT = 0.1
# Together, with their margins, features cover at most this share of the sweep.
_NARROW = 0.25
_ROUNDS = 3
_PROBES = 60


def narrow_features(
    curve: Callable[[Floats], Floats], at: Floats, heights: Floats, sweep: float
) -> list[tuple[float, float]]:
    """The stretch around each; none unless the rest of the curve is flat.

    `heights` (c, n) are those known so far, above the baseline. With the measured settings among
    `at`, a line is found even if it falls between the points of any even grid.
    """
    windows: list[tuple[float, float]] = []
    for _ in range(_ROUNDS):
        if windows:
            probes = np.concatenate([np.linspace(*window, _PROBES) for window in windows])
            at, heights = np.r_[at, probes], np.hstack([heights, curve(probes)])
        at, kept = np.unique(at, return_index=True)
        heights = heights[:, kept]
        windows = _windows(at, np.nan_to_num(np.linalg.norm(heights, axis=0)))
        covered = sum(high - low for low, high in windows)
        if not 0 < len(windows) <= _MAX_FEATURES or covered > _NARROW * sweep:
            return []
    return windows


def merged(windows: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """In rising order, with those that overlap as one."""
    apart: list[tuple[float, float]] = []
    for low, high in sorted(windows):
        if apart and low <= apart[-1][1]:
            apart[-1] = apart[-1][0], max(high, apart[-1][1])
        else:
            apart.append((low, high))
    return apart


def _windows(at: Floats, heights: Floats) -> list[tuple[float, float]]:
    is_raised = heights > _FOOT * heights.max()
    changes = np.flatnonzero(np.diff(is_raised, prepend=False, append=False))
    lows, highs = at[np.maximum(changes[::2] - 1, 0)], at[np.minimum(changes[1::2], len(at) - 1)]
    margins = (highs - lows) / 2
    lows, highs = np.maximum(lows - margins, at[0]), np.minimum(highs + margins, at[-1])
    return merged(zip(lows.tolist(), highs.tolist(), strict=True))
