"""Axes whose tick labels stay short at any scale."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sfilter.plots.notation import in_full, number, power_of_ten
from sfilter_api.values import Floats

Ticks = tuple[tuple[float, str], ...]

# A tick step far below this would underflow.
_TINY = 1e-290
_FEWEST_IN_BULK = 5
# As fractions of an axis: the places of strays below and above it, and then its new ends.
_STRAYS = np.array([-0.07, 1.07, -0.1, 1.1])


@dataclass(frozen=True, slots=True)
class Axis:
    """Coordinates along it are values minus `origin`. With no label it is not drawn.

    Values far from the rest, as 0 is on a log axis, are drawn at the two coordinates `strays`.
    """

    label: str
    low: float
    high: float
    ticks: Ticks = ()
    log: bool = False
    origin: float = 0.0
    strays: tuple[float, float] = (-math.inf, math.inf)

    def place(self, values: Floats) -> Floats:
        """The coordinates of values."""
        return np.clip(values - self.origin, *self.strays)

    def inside(self, values: Floats, inset: float = 0.03) -> Floats:
        """The same, with those that lie beyond the axis just inside its ends."""
        return np.clip(values - self.origin, *self.at(np.array([inset, 1 - inset])))

    def fraction(self, coordinates: ArrayLike) -> Floats:
        """0 at the low end and 1 at the high end."""
        at = np.asarray(coordinates, dtype=np.float64)
        if self.log:
            at = np.maximum(at, self.low / 10)
            return (np.log(at) - math.log(self.low)) / (math.log(self.high) - math.log(self.low))
        return (at - self.low) / (self.high - self.low)

    def at(self, fractions: Floats) -> Floats:
        """The inverse of `fraction`."""
        if self.log:
            return np.exp((1 - fractions) * math.log(self.low) + fractions * math.log(self.high))
        return self.low + fractions * (self.high - self.low)


def linear_axis(name: str, low: float, high: float, ticks: int = 6) -> Axis:
    """An axis over these values; over offsets from a round one, if they share many digits."""
    size = max(abs(low), abs(high))
    if high - low < _TINY:
        margin = size / 2 if size > _TINY else 0.5
        low, high = low - margin, high + margin
    if size < 200 * (high - low):
        return _scaled(name, low, high, ticks, origin=0.0)
    origin = round((low + high) / 2, -math.floor(math.log10(high - low)))
    label = f"{name} {'−' if origin > 0 else '+'} {in_full(abs(origin))}"
    return _scaled(label, low - origin, high - origin, ticks, origin)


def offset_axis(name: str, origin: float, low: float, high: float) -> Axis:
    """An axis of offsets from a value that the panel's caption states."""
    return _scaled(f"Δ{name}", low, high, 6, origin, whole=True)


def log_axis(name: str, low: float, high: float, ticks: int = 6) -> Axis:
    """Falls back on a linear axis over less than a decade."""
    if high < 10 * low:
        return linear_axis(name, low, high, ticks)
    first, last = math.ceil(math.log10(low) - 1e-9), math.floor(math.log10(high) + 1e-9)
    stride = math.ceil((last - first + 1) / ticks)
    marks = [(10.0**n, power_of_ten(n)) for n in range(first, last + 1) if n % stride == 0]
    if last - first < 2:
        values = (m * 10.0**n for n in range(first - 1, last + 1) for m in (1, 3))
        marks = [(value, number(value, digits=1)) for value in values if low <= value <= high]
    return Axis(name, low, high, tuple(marks), log=True)


def bulk(values: Floats, share: float = 0.25, least_gap: float = 0.0) -> tuple[float, float]:
    """The ends of the values, less up to a `share` at each that a gap wider than the rest parts."""
    kept = np.unique(values)
    gaps, last = np.r_[np.inf, np.diff(kept), np.inf], len(kept) - 1
    if (most := min(max(int(share * len(kept)), 1), len(kept) - _FEWEST_IN_BULK)) > 0:
        low, high = 1 + gaps[1 : most + 1].argmax(), last - most + gaps[-1 - most : -1].argmax()
        for start, end in ((low, high), (low, last), (0, high)):
            if min(gaps[start], gaps[end + 1]) > max(1.25 * (kept[end] - kept[start]), least_gap):
                return bulk(kept[start : end + 1], share / 2, least_gap)
    return float(kept[0]), float(kept[-1])


def with_strays(axis: Axis, values: Floats) -> Axis:
    """Lengthened at either end by a place, and a tick, for the values that lie beyond it."""
    at = values - axis.origin
    beyond, places = (values[at < axis.low], values[at > axis.high]), axis.at(_STRAYS).tolist()
    ends, strays, ticks = [axis.low, axis.high], list(axis.strays), list(axis.ticks)
    for side, own in enumerate(beyond):
        if len(own):
            strays[side], ends[side] = places[side], places[side + 2]
            text = number(own.min() if side else own.max(), 2)
            ticks.append((strays[side], "≤≥"[side] * bool(np.ptp(own)) + text))
    return replace(
        axis, low=ends[0], high=ends[1], ticks=(*sorted(ticks),), strays=(strays[0], strays[1])
    )


def ticks_with_room(axis: Axis, length: float, room: float) -> Ticks:
    """Evenly fewer, so that each has this `room`. Those of strays stay, and so does zero."""
    strays = [tick for tick in axis.ticks if tick[0] in axis.strays]
    ticks = [tick for tick in axis.ticks if tick not in strays]
    at, taken = (length * axis.fraction([x for x, _ in each]) for each in (ticks, strays))
    stride = math.ceil(room / np.diff(at).min(initial=length))
    zero = next((n for n, (x, _) in enumerate(ticks) if x == 0), 0)
    is_free = np.abs(at[:, None] - taken).min(axis=1, initial=room) >= room
    return (*strays, *(x for n, x in enumerate(ticks) if is_free[n] and (n - zero) % stride == 0))


def _scaled(
    label: str, low: float, high: float, ticks: int, origin: float, whole: bool = False
) -> Axis:
    """A power of ten moves into the label: one that leaves `whole` ticks, or one of 1000."""
    least = (high - low) / ticks
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(m * decade for m in (1, 2, 5, 10, 20) if m * decade >= least)
    multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    values = [multiple * step for multiple in multiples]

    if whole:
        exponent = math.floor(math.log10(step) + 1e-9)
    else:
        exponent = math.floor(math.log10(max(map(abs, [step, *values]))) + 1e-9)
    exponent = 0 if -2 <= exponent <= 3 else exponent if whole else exponent - exponent % 3
    unit = 10.0**exponent
    decimals = max(0, -math.floor(math.log10(step / unit) + 1e-9))
    marks = tuple((value, f"{value / unit:.{decimals}f}".replace("-", "−")) for value in values)
    if exponent:
        label = f"{label}  (×{power_of_ten(exponent)})"
    return Axis(label, low, high, marks, origin=origin)
