"""A complex value as instruments write it: I and Q, or a magnitude and a phase."""

import cmath
import math
import re
from collections.abc import Mapping

from sfilter.files.sheet import Cell

FORMS = (("i", "q"), ("magnitude", "phase"))
PARTS = tuple(part for form in FORMS for part in form)
# Roles for --column that also state a unit.
WITH_UNIT = {"db": ("magnitude", "dB"), "degrees": ("phase", "deg"), "radians": ("phase", "rad")}

_DECIBELS = {"db", "dbm", "dbv", "dbc", "logmag", "mlog"}
_DEGREES = {"deg", "degree", "degrees", "°"}
_RADIANS = {"rad", "radian", "radians"}
_PART_BY_WORD = {
    **dict.fromkeys(("i", "re", "real", "inphase"), "i"),
    **dict.fromkeys(("q", "im", "imag", "imaginary", "quadrature"), "q"),
    **dict.fromkeys(
        ("mag", "magn", "magnitude", "abs", "amp", "amplitude", *_DECIBELS), "magnitude"
    ),
    **dict.fromkeys(("phase", "ang", "angle", "arg", *_DEGREES, *_RADIANS), "phase"),
}
_FILLER = re.compile(r"[muμn]?v|au|arb|adc|units?|lin|linear|part|value")


def part_of(name: Cell) -> tuple[str | None, str]:
    """The part that a name suggests, and the trace: `S21 (dB)` is the magnitude of `s21`."""
    words = _words(name)
    part = next((_PART_BY_WORD[word] for word in words if word in _PART_BY_WORD), None)
    return part, " ".join(x for x in words if x not in _PART_BY_WORD and not _FILLER.fullmatch(x))


def find_parts(
    names: Mapping[int, Cell], form: tuple[str, ...], trace: str
) -> dict[str, list[int]]:
    """The columns of a trace that has both parts: that named, or else S21, or else every one."""
    traces: dict[str, dict[str, list[int]]] = {}
    for column, name in names.items():
        part, own = part_of(name)
        if part is not None and part in form:
            traces.setdefault(own, {}).setdefault(part, []).append(column)
    whole = {own: parts for own, parts in traces.items() if len(parts) == len(form)}
    if trace or "" in whole or "s21" in whole:
        return whole.get(trace) or ({} if trace else whole["s21"])
    return {part: [at for parts in whole.values() for at in parts[part]] for part in form if whole}


def polar_unit(part: str, text: str) -> str | None:
    """`dB` or `linear` for a magnitude, `deg` or `rad` for a phase; None if it cannot be told."""
    words = set(_words(text))
    if part == "magnitude":
        return "dB" if words & _DECIBELS else "linear"
    units = [unit for unit, own in (("deg", _DEGREES), ("rad", _RADIANS)) if words & own]
    return units[0] if len(units) == 1 and words.isdisjoint(("pi", "π", "2pi", "2π")) else None


def point(parts: Mapping[str, float], units: Mapping[str, str]) -> complex:
    if "i" in parts:
        return complex(parts["i"], parts["q"])
    size, phase = parts["magnitude"], parts["phase"]
    # What would overflow is left for the law to refuse as too large.
    size = 10 ** min(size / 20, 300) if units["magnitude"] == "dB" else size
    return cmath.rect(size, math.radians(phase) if units["phase"] == "deg" else phase)


def _words(name: Cell) -> list[str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(name)).casefold()
    text = re.sub(r"\b(in|log|a)[-. _]+(phase|mag|u\b)\w*", r"\1\2", text)
    return re.findall(r"[^\W_]+|°", text)
