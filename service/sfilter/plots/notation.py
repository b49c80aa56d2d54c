"""Names and numbers as a physicist writes them, in plain Unicode."""

import re
from collections import Counter
from collections.abc import Mapping
from statistics import median
from typing import TYPE_CHECKING

import numpy as np

from sfilter_api.rounding import with_error

if TYPE_CHECKING:
    from sfilter_client.qiskit import ChipResult

_GREEK = {
    "alpha": "α",
    "beta": "β",
    "gamma": "γ",
    "delta": "δ",
    "epsilon": "ε",
    "theta": "θ",
    "kappa": "κ",
    "lambda": "λ",
    "mu": "μ",
    "nu": "ν",
    "sigma": "σ",
    "tau": "τ",
    "phi": "φ",
    "chi": "χ",
    "omega": "ω",
    "Omega": "Ω",
}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def symbol(name: str) -> str:
    """`λ₁` for `lambda1`. Other words stay, but for the middle of a long one."""
    stem = name.rstrip("0123456789")
    if stem in _GREEK or len(stem) == 1:
        return _GREEK.get(stem, stem) + name[len(stem) :].translate(_SUBSCRIPTS)
    return name if len(name) <= 16 else f"{name[:9]}…{name[-6:]}"


def with_unit(text: str, name: str, units: Mapping[str, str]) -> str:
    return f"{text} {units.get(name, '')}".rstrip()


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def power_of_ten(exponent: int) -> str:
    return {0: "1", 1: "10"}.get(exponent, "10" + str(exponent).translate(_SUPERSCRIPTS))


def number(value: float, digits: int = 3) -> str:
    plain = f"{value:.{digits}g}"
    return _typeset(f"{float(plain):.0f}" if re.search(r"e\+0[123]$", plain) else plain)


def in_full(value: float) -> str:
    """Every digit, in the shorter of the plain and the scientific form."""
    forms = (
        np.format_float_positional(value, trim="-"),
        np.format_float_scientific(value, trim="-"),
    )
    return min(map(_typeset, forms), key=len)


def measured(value: float, std: float) -> str:
    """Such as `2.263(31)×10⁻⁴`."""
    return _typeset(with_error(value, std))


def as_printed(value: float, std: float) -> float:
    """The number that `measured` shows."""
    return float(re.sub(r"\(.*\)", "", with_error(value, std)))


def percent(fraction: float) -> str:
    if 0 < fraction < 0.001:
        return "<0.1%"
    if 0.999 < fraction < 1 - 1e-12:
        return ">99.9%"
    near_an_end = 0.001 <= min(fraction, 1 - fraction) < 0.02
    return f"{fraction:.{1 if near_an_end else 0}%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _typeset(text: str) -> str:
    mantissa, _, exponent = text.replace("-", "−", text.startswith("-")).partition("e")
    if not exponent[-1:].isdigit():
        return text.replace("-", "−")
    power = power_of_ten(int(exponent))
    return power if mantissa == "1" else f"{mantissa}×{power}"


def chip_summary(result: "ChipResult") -> str:
    """How many qubits gave a number, its median, and what became of the others."""
    qubits = result.qubits.values()
    times = [each[result.time].value for each in qubits if each.quantities]
    parts = [f"{len(times):,} of {counted(len(qubits), 'qubit')} measured"]
    if times:
        parts.append(f"median {result.time} {median(times):,.1f} us")
    if warned := sum(bool(each.warnings) for each in qubits if each.quantities):
        parts[0] += f" ({warned:,} with warnings)"
    others = Counter(each.status for each in qubits if not each.quantities)
    parts += [f"{count:,} {status.replace('_', ' ')}" for status, count in others.items()]
    return ", ".join([*parts, counted(result.usage.shots, "shot")])


def chip_verdict(result: "ChipResult") -> str:
    doubted = [f"q{each.qubit}" for each in result.qubits.values() if not each.trusted]
    return f"Not trusted: {', '.join(doubted)}." if doubted else "Trusted: every qubit."
