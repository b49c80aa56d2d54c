"""Which column holds what: the header's names and the user's `--column` choices."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Self

from sfilter.files.sheet import Cell, Row
from sfilter_api.errors import InvalidInputError, unknown_name

ROLES = ("t", "theta", "shots", "zeros", "ones")
COUNTS = ("shots", "zeros", "ones")

_UNIT = re.compile(r"(.+?) ?(?:[(\[]([^()\[\]]*)[)\]]|/ ?(\w+))")


@dataclass(frozen=True, slots=True)
class Columns:
    """What the user said. A choice is a name, a position from 0, or None for no column.

    A role without a choice goes by its own name. `shots` stands in for a column of shots.
    `bare` holds the roles whose position came without `#`, and so could also be a name.
    """

    choices: Mapping[str, str | int | None] = field(default_factory=dict)
    shots: int | None = None
    bare: frozenset[str] = frozenset()

    @classmethod
    def parse(cls, flags: Iterable[str], shots: int | None = None) -> Self:
        """From flags such as `t=delay`, `zeros=3`, `zeros=#3` and `theta=-`."""
        choices: dict[str, str | int | None] = {}
        bare = set()
        for flag in flags:
            role, _, choice = (part.strip() for part in flag.partition("="))
            role = role.lower()
            if not choice:
                raise InvalidInputError("--column", f"{flag!r} is not like t=delay or zeros=3")
            if role not in ROLES:
                raise InvalidInputError("--column", unknown_name("role", role, ROLES))
            if role in choices:
                raise InvalidInputError("--column", f"{role} is given twice")
            if number := re.fullmatch(r"#?([1-9][0-9]{0,5})", choice):
                choices[role] = int(number[1]) - 1
                if choice == number[1]:
                    bare.add(role)
            else:
                choices[role] = None if choice == "-" else choice
        if choices.get("t", "") is None:
            raise InvalidInputError("--column", "t cannot be left out")
        if shots is not None and choices.get("shots") is not None:
            raise InvalidInputError("--shots", "cannot be given together with a column of shots")
        return cls(choices, shots, frozenset(bare))

    @property
    def positions(self) -> dict[str, int]:
        return {role: at for role, at in self.choices.items() if isinstance(at, int)}

    def find(self, header: Row) -> dict[str, list[int]]:
        """The columns that each role could mean under this header, for roles that have any."""
        found = {role: [position] for role, position in self.positions.items()}
        for role, choice in self.choices.items():
            if isinstance(choice, str):
                found[role] = _named(header, choice)
            elif choice is not None and role in self.bare:
                found[role] = sorted({choice, *_named(header, str(choice + 1))})
        # A choice in doubt takes no column, so that the error is about that doubt.
        taken = {columns[0] for columns in found.values() if len(columns) == 1}
        for role in ROLES:
            if role not in self.choices:
                found[role] = [column for column in _named(header, role) if column not in taken]
        return {role: found[role] for role in ROLES if found.get(role)}

    def missing(self, found: Iterable[str]) -> list[str]:
        """The roles that are needed or were asked for, and are not among those found."""
        have = set(found)
        needed = {"t"} | {role for role, choice in self.choices.items() if choice is not None}
        if "ones" not in have | needed:
            needed.add("zeros")
        if self.shots is None and not {"zeros", "ones"} <= have | needed:
            needed.add("shots")
        return [role for role in ROLES if role in needed - have]


def split_unit(name: Cell) -> tuple[str, str]:
    """`t (us)`, `t [us]` and `t/us` are the name `t` with the unit `us`."""
    text = " ".join(str(name).split())
    match = _UNIT.fullmatch(text)
    return (match[1], match[2] or match[3] or "") if match else (text, "")


def resembles_theta(name: Cell) -> bool:
    """Whether a column may be theta under another name; theta is optional, so none is missed."""
    text = _folded(split_unit(name)[0])
    if re.search(r"theta|^θ|^(phase|angle|phi|φ)($|[ _])", text):
        return True
    return SequenceMatcher(a=text[:20], b="theta").ratio() >= 0.8


def resembles_time(name: Cell) -> bool:
    return bool(re.search(r"time(?!.?stamp)|delay|duration|wait|tau|τ|^t_", _folded(name)))


def _named(header: Row, name: str) -> list[int]:
    wanted = _folded(name)
    exact = [i for i, cell in enumerate(header.cells) if _folded(cell) == wanted]
    if exact and (wanted not in ROLES or len(exact) > 1):
        return exact
    # `zeros/shots` is a ratio, not zeros in some unit.
    parts = [(i, *split_unit(_folded(cell))) for i, cell in enumerate(header.cells)]
    return [i for i, bare, unit in parts if bare == wanted and unit not in ROLES]


def _folded(name: Cell) -> str:
    text = f"{name:g}" if isinstance(name, float) else name
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
