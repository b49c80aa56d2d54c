"""Which column holds what: the header's names and the user's `--column` choices."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from fractions import Fraction
from functools import lru_cache
from typing import Self
from urllib.parse import unquote

from sfilter.files.iq import FORMS, WITH_UNIT, find_parts, part_of
from sfilter.files.numbers import is_number
from sfilter.files.roles import ALIASES, Roles
from sfilter.files.sheet import Cell, Row, as_text
from sfilter.spec import Spec
from sfilter_api.errors import InvalidInputError, unknown_name

_UNIT = re.compile(r"(.+?) ?(?:[(\[]([^()\[\]]*)[)\]]|/ ?(\w+))")
_TIME_SUFFIX = re.compile(r"(.+)_([pnuµμm]?s)")
_SUFFIX = re.compile(r"(.+)_([pnuµμmkMG]?(?:s|Hz|V|A|T|W|K)|dBm?|rad|deg)")
_SCALED = re.compile(
    r"(.*?) *([*/]) *(-?(?=\.?0*\.?0*[1-9])\d{0,20}\.?\d{1,20}(?:[eE][-+]?\d\d?)?)", re.ASCII
)
_COUNTS = ("shots", "zeros", "ones", "photons")
# `zeros/shots` is a ratio, not zeros in some unit.
_NO_UNITS = ("theta", *_COUNTS, "value", "signal", "error")


@dataclass(frozen=True, slots=True)
class Columns:
    """What the user said. A choice is a name, a position from 0, or None for no column.

    A role without a choice goes by its own name. `shots` stands in for a column of shots.
    `bare` holds the roles whose position came without `#`, and so could also be a name.
    The choice of `clock` is kept apart, as it plays no part in finding the table; "" is no choice.
    `scales` have the choice as it was typed, and its factor. `units` are those that a flag stated.
    `selection` has the label to take along each of some dimensions of arrays.
    """

    choices: Mapping[str, str | int | None] = field(default_factory=dict)
    shots: int | None = None
    bare: frozenset[str] = frozenset()
    roles: Roles = field(default_factory=Roles)
    clock: str | int | None = ""
    scales: Mapping[str, tuple[str, Fraction]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    selection: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def parse(
        cls,
        flags: Iterable[str],
        shots: int | None = None,
        spec: Spec | None = None,
        select: Iterable[str] = (),
    ) -> Self:
        """From flags like `t=delay`, `zeros=3`, `zeros=#3`, `theta=-`, `t=delay*1e6`, `t=*1e6`.

        The spec gives the roles; without one, they are t, theta, shots, zeros and ones.
        """
        roles = Roles() if spec is None else Roles.of(spec)
        choices: dict[str, str | int | None] = {}
        bare, scales, units = set(), {}, {}
        for flag in flags:
            name, choice = _split_flag(flag, "--column", "t=delay or zeros=3")
            role, unit = _role(name, roles)
            if role in choices or role in scales:
                raise InvalidInputError("--column", f"{role} is given twice")
            if unit:
                units[role] = unit
            if role not in ("clock", *roles.labels) and (scaled := _SCALED.fullmatch(choice)):
                scales[role] = choice, Fraction(scaled[3]) ** (1 if scaled[2] == "*" else -1)
                if not (choice := scaled[1]):
                    continue
            if number := re.fullmatch(r"#?([1-9][0-9]{0,5})", choice):
                choices[role] = int(number[1]) - 1
                if choice == number[1]:
                    bare.add(role)
            else:
                choices[role] = None if choice == "-" else choice
            is_needed = role in roles.needed or (role == "clock" and roles.needs_clock)
            if choices[role] is None and is_needed:
                reason = f"{role} cannot be left out, since the spec uses it"
                raise InvalidInputError("--column", reason)
        if shots is not None and choices.get("shots") is not None:
            raise InvalidInputError("--shots", "cannot be given together with a column of shots")
        clock = choices.pop("clock", "")
        selection = dict(_split_flag(flag, "--select", "qubit=q1") for flag in select)
        columns = cls(choices, shots, frozenset(bare), roles, clock, scales, units, selection)
        if sum(not columns._picked.isdisjoint(form) for form in roles.forms) > 1:
            reason = "give one of value, i and q, or magnitude and phase"
            raise InvalidInputError("--column", reason)
        return columns

    @property
    def positions(self) -> dict[str, int]:
        return {role: at for role, at in self.choices.items() if isinstance(at, int)}

    @property
    def unchosen(self) -> "Columns":
        """Every role by its own name."""
        return Columns(roles=self.roles)

    @property
    def _picked(self) -> set[str]:
        return {role for role, choice in self.choices.items() if choice is not None}

    def holds(self, role: str, cell: Cell) -> bool:
        """Whether the cell is of the kind that the role takes."""
        labelled = role in self.roles.labels
        return self.roles.label(role, cell) is not None if labelled else is_number(cell)

    def factor(self, role: str, name: Cell) -> Fraction | None:
        """The scale of a column, unless what looked like one is part of its name."""
        typed, factor = self.scales.get(role, ("", None))
        return None if _named(Row(0, [name]), typed) else factor

    def find(self, header: Row) -> dict[str, list[int]]:
        """The columns that each role could mean under this header, for roles that have any."""
        roles = self.roles.names
        found = {role: [position] for role, position in self.positions.items()}
        for role, choice in self.choices.items():
            if isinstance(choice, str):
                whole = _named(header, self.scales[role][0]) if role in self.scales else []
                found[role] = whole or _named(
                    header, choice, exact_first=_folded(choice) not in roles
                )
            elif choice is not None and role in self.bare:
                found[role] = sorted({choice, *_named(header, str(choice + 1))})
        # A choice in doubt takes no column, so that the error is about that doubt.
        taken = {columns[0] for columns in found.values() if len(columns) == 1}
        for role in roles:
            if role not in (
                *self.choices,
                *self.roles.parts.values(),
                *self.roles.counted.values(),
            ):
                found[role] = sorted({*self._own(header, role)} - taken)
        taken |= {at for role in found if role not in self.roles.outcomes for at in found[role]}
        free = {at: cell for at, cell in enumerate(header.cells) if at not in taken}
        for label, role in self.roles.counted.items():
            if role not in self.choices:
                found[role] = _labelled(free, label, role, self.roles.counted)
        if self.roles.parts:
            found = self._with_parts(found, free, header)
        return {role: found[role] for role in roles if found.get(role)}

    def _own(self, header: Row, role: str) -> list[int]:
        if role in self.roles.unused:
            # Only as a history file spells it: `T` or `theta (deg)` is something logged.
            return [at for at, cell in enumerate(header.cells) if cell == role]
        names = [role, *(x for x in ALIASES if ALIASES[x] == role and x not in self.roles.names)]
        own = [at for name in names for at in _named(header, name, exact_first=False)]
        return own or [at for name in names for at in _suffixed(header, name, self.roles.names)]

    def _with_parts(
        self, found: dict[str, list[int]], free: Mapping[int, Cell], header: Row
    ) -> dict[str, list[int]]:
        """One form of a complex value. A choice such as `value=S21` may name both its columns."""
        parts, value = self.roles.parts, found.pop("value", [])
        wanted = self.choices.get("value")
        for form in FORMS:
            if picked := [found[parts[part]] for part in form if parts[part] in self._picked]:
                names = {at: header.cell(at) for at in picked[0][:1]}
                trace = "".join(part_of(name)[1] for name in names.values())
                pair = find_parts({**free, **names}, form, trace) or {
                    part: [at for at in free if part_of(free[at])[0] == part] for part in form
                }
                return {
                    parts[part]: [at for at in pair[part] if at in free] for part in form
                } | found
        if wanted is None or (isinstance(wanted, str) and len(value) != 1):
            for form in FORMS:
                pair = find_parts(free, form, part_of(wanted or "")[1])
                is_refused = any(parts[part] in self.choices for part in form)
                if pair and not is_refused and (not wanted or part_of(wanted)[1]):
                    return found | {parts[part]: pair[part] for part in form}
        return found | {"value": value}

    def find_clocks(self, header: Row, taken: Iterable[int]) -> list[int]:
        """The columns that could be the clock."""
        if not isinstance(self.clock, str):
            return [] if self.clock is None else [self.clock]
        if self.clock:
            return _named(header, self.clock)
        return sorted({*(_named(header, "clock") or _suffixed(header, "clock", ()))} - {*taken})

    def missing(self, found: Iterable[str]) -> list[str]:
        """The roles that are needed or were asked for, and are not among those found."""
        have, roles = set(found), self.roles
        needed = {*self._picked, *self.scales, *roles.needed}
        has_shots = self.shots or "shots" in have | needed
        if roles.parts:
            given = (form for form in roles.forms if not (have | self._picked).isdisjoint(form))
            needed = needed - {"value"} | {*next(given, ["value"])}
        elif roles.counted:
            # The shots prove that a label with no column never came. Else its name may be mistyped.
            if not (has_shots and have & {*roles.tallies}):
                kept = [x for x in roles.tallies if self.choices.get(x, x) is not None]
                needed.update(kept or roles.tallies)
        elif "ones" not in have | needed:
            needed.add(roles.outcomes[0])
        if not (
            has_shots
            or roles.law.default_shots
            or {*roles.tallies} <= have | needed
            or roles.counted
        ):
            needed.add("shots")
        return [role for role in roles.names if role in needed - have]


def split_unit(name: Cell) -> tuple[str, str]:
    """`t (us)`, `t [us]` and `t/us` are the name `t` with the unit `us`."""
    text = " ".join(str(name).split())
    match = _UNIT.fullmatch(text)
    return (match[1], match[2] or match[3] or "") if match else (text, "")


def unit_of(name: Cell, role: str, roles: Roles) -> str:
    """As `split_unit`, or after an underscore. The role's own name holds none."""
    if _folded(name) == _folded(role):
        return ""
    suffixed = _SUFFIX.fullmatch(str(name)) if role not in roles.whole else None
    return suffixed[2] if suffixed else split_unit(name)[1]


def bare_names(header: Row) -> list[str]:
    """The names in lower case, without their units."""
    return [split_unit(_folded(cell))[0] for cell in header.cells]


def resembles_theta(name: Cell) -> bool:
    """Whether a column may be theta under another name; theta is optional, so none is missed."""
    text = _folded(split_unit(name)[0])
    if re.search(r"theta|^θ|^(phase|angle|phi|φ)($|[ _])", text):
        return True
    return SequenceMatcher(a=text[:20], b="theta").ratio() >= 0.8


def resembles_time(name: Cell) -> bool:
    return bool(re.search(r"time(?!.?stamp)|delay|duration|wait|tau|τ|^t_", _folded(name)))


def _split_flag(flag: str, option: str, example: str) -> tuple[str, str]:
    name, _, choice = (part.strip() for part in flag.partition("="))
    if not choice:
        raise InvalidInputError(option, f"{flag!r} is not like {example}")
    return name, choice


def _role(name: str, roles: Roles) -> tuple[str, str]:
    """The role that a flag names, and the unit that it may state with that."""
    valid = {_folded(role): role for role in (*roles.names, "clock")}
    folded = _folded(name)
    if name in roles.names:
        return name, ""
    if role := valid.get(folded) or roles.counted.get(name) or valid.get(ALIASES.get(folded, "")):
        return role, ""
    if roles.parts and folded in WITH_UNIT:
        part, unit = WITH_UNIT[folded]
        return roles.parts[part], unit
    unknown = f"{unknown_name('role', name, valid.values())}; [settings] in the spec adds others"
    raise InvalidInputError("--column", roles.other_outcome([folded]) or unknown)


def _labelled(names: Mapping[int, Cell], label: str, role: str, labels: Iterable[str]) -> list[int]:
    """A history file percent-encodes a label. Letter case counts where it tells two apart."""
    texts = {at: as_text(name) for at, name in names.items()}
    encoded = [at for at, text in texts.items() if text != label == unquote(text)]
    exact = [at for at, text in texts.items() if text in (label, role)]
    if encoded or exact or sum(_folded(other) == _folded(label) for other in labels) > 1:
        return encoded or exact
    bare = {at: split_unit(_folded(text))[0] for at, text in texts.items() if text not in labels}
    return [at for at in bare if _folded(label) in (bare[at], _folded(texts[at]))]


def _named(header: Row, name: str, *, exact_first: bool = True) -> list[int]:
    wanted, cells = _folded(name), _folded_row(*map(as_text, header.cells))
    if not any(cell.startswith(wanted) for cell in cells):
        return []
    exact = [i for i, cell in enumerate(cells) if cell == wanted]
    if exact and (exact_first or len(exact) > 1):
        return exact
    parts = [(i, *split_unit(cell)) for i, cell in enumerate(cells)]
    # Beside a value or a named setting, `T` is the tesla.
    no_units = (*_NO_UNITS, "t") if wanted in ("theta", *_COUNTS) else _NO_UNITS
    return [i for i, bare, unit in parts if bare == wanted and unit not in no_units]


def _suffixed(header: Row, name: str, roles: Iterable[str]) -> list[int]:
    """The column such as `t_us`, unless another starts alike, as `value_B` beside `value_A`."""
    start, cells = f"{_folded(name)}_", _folded_row(*map(as_text, header.cells))
    alike = [i for i, cell in enumerate(cells) if cell.startswith(start)]
    if len(alike) != 1 or name in _COUNTS:
        return []
    text = str(header.cell(alike[0]))
    match = (_TIME_SUFFIX if name in ("t", "clock") else _SUFFIX).fullmatch(text)
    is_own = match and _folded(match[1]) == _folded(name)
    return alike if is_own and _folded(text) not in map(_folded, roles) else []


def _folded(name: Cell) -> str:
    text = as_text(name)
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@lru_cache(maxsize=1)
def _folded_row(*cells: str) -> tuple[str, ...]:
    """The search for a header asks each row for every role in turn."""
    return tuple(map(_folded, cells))
