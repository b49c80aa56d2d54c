"""Commented specs for a lab's everyday calibrations, one TOML file each."""

import re
import tomllib
from importlib import resources

from sfilter_api.errors import InvalidInputError, unknown_name

TEMPLATES = (
    *("resonator", "spectroscopy", "flux_arc", "rabi", "chevron", "ramsey", "t1", "echo", "drag"),
    *("amplification", "rb", "interleaved_rb", "leakage_rb", "zz", "cross_resonance"),
)

# What each readout records, and what it adds to `[prior]`.
_READOUTS = {
    "iq": ("an averaged complex point, in any unit", ""),
    "analog": ("an averaged real number, in any unit", ""),
    "photons": (
        "the photons of all its shots\n"
        'noise = { scatter = "learn" }           # for the qubit\'s own noise, if a shot is bright',
        "level0 = { log_uniform = [1e-3, 1e3] }  # the photons of one shot in state 0\n"
        "level1 = { log_uniform = [1e-3, 1e3] }  # and in state 1\n",
    ),
}
# The errors of preparation and readout, which unknown levels take up, and their ideal values.
_IDEAL = {"amplitude": 0.5, "offset": 0.5, "contrast": 1, "floor": 0, "top": 1, "e0": 0, "e1": 0}
_IDEAL_DEPTH = {"spectroscopy": 0.5, "flux_arc": 0.5, "chevron": 1}


def template(name: str, outcome: str | None = None) -> str:
    """The text of one, for its usual readout or this one. Its first line says what it measures."""
    if (name := name.lower()) not in TEMPLATES:
        raise InvalidInputError("name", unknown_name("template", name, TEMPLATES))
    text = resources.files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")
    usual = tomllib.loads(text).get("outcome", "binomial")
    if outcome in (None, usual):
        return text
    if usual != "binomial":
        raise InvalidInputError("outcome", f"{name} is only for {usual}, not {outcome!r:.40}")
    if outcome not in _READOUTS:
        raise InvalidInputError("outcome", unknown_name("outcome", outcome, [usual, *_READOUTS]))
    recorded, levels = _READOUTS[outcome]
    for key, value in (_IDEAL | {"depth": _IDEAL_DEPTH.get(name, 1)}).items():
        line = f"{f'{key} = {value}':40}# the levels take it up; give it a range if they are known"
        text = re.sub(rf"(?m)^{key} = .*", line, text)
    line = f'outcome = "{outcome}"'
    text = text.replace("\nrobust = ", f"\n{line:40}# each row is {recorded}\nrobust = ")
    return re.sub(r"(?ms)^\[prior\].*?\n(?=\n)", lambda table: table[0] + levels, text, count=1)
