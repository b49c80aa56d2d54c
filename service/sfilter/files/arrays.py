"""Named arrays with dimensions and units, as a table: a row for each element of the outcome."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sfilter.files.columns import Columns, unit_of
from sfilter.files.frame import cell_of, rows_of
from sfilter.files.iq import part_of
from sfilter.files.layout import Layout, check_doubts, lacking
from sfilter.files.numbers import readings
from sfilter.files.row_limit import check_rows
from sfilter.files.sheet import Row, Sheet, among, as_text, shown
from sfilter.files.text import check_unpacked
from sfilter_api.errors import InvalidInputError, unknown_name

MAX_ARRAYS = 10_000

_COMPLEX = re.compile(r"re(al)?[-_/ ]?im(ag)?|i[-_/ ]?q|complex", re.IGNORECASE)
_REPEATS = re.compile(r"(n_?)?(reps?\b|repeat|repetition|shot|avg|average)", re.IGNORECASE)
_NO_UNIT = ("", "na", "n/a", "none")


@dataclass(frozen=True, eq=False)
class Array:
    """Nothing is read until `load`. A dimension with no name is "", and goes by its length.

    `fault` is why the array cannot be used. The file's other arrays still can.
    """

    name: str
    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    dims: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    unit: str = ""
    is_coordinate: bool = False
    item_size: int = 8
    fault: str = ""

    @classmethod
    def of(cls, name: str, values: NDArray[Any], dims: Iterable[str] = ()) -> "Array":
        return cls(name, values.shape, lambda: values, tuple(dims))

    @property
    def axes(self) -> list[tuple[str, int]]:
        """The names and lengths, but for lengths of 1."""
        dims = self.dims or ("",) * len(self.shape)
        return [axis for axis in zip(dims, self.shape, strict=True) if axis[1] != 1]

    def values(self) -> NDArray[Any]:
        return self.load().reshape([length for _, length in self.axes])

    def described(self, attributes: Mapping[str, Any]) -> "Array":
        """With the names and the unit that netCDF's conventions keep in attributes."""
        keys = "name", "long_name", "standard_name", "units", "unit"
        *names, units, unit = (str(cell_of(attributes.get(key))) for key in keys)
        unit = re.sub(r"[()\[\]]", "", units or unit)
        unit = "" if unit.casefold() in _NO_UNIT else unit
        return replace(self, aliases=tuple(filter(None, names)), unit=unit)

    def fields(self, dtype: np.dtype[Any]) -> list["Array"]:
        """An array of records is an array for each field."""
        if not dtype.names:
            return [replace(self, item_size=dtype.itemsize)]
        dims, found = self.dims or ("",) * len(self.shape), []
        for field in dtype.names:
            own, name = dtype[field], f"{self.name}/{field}".lstrip("/")
            load = partial(lambda field: self.load()[field], field)
            inner = Array(name, self.shape + own.shape, load, dims + ("",) * own.ndim)
            found += inner.fields(own.base)
        return [replace(each, item_size=dtype.itemsize, fault=self.fault) for each in found]


def matrix_sheet(
    arrays: Sequence[Array], columns: Columns, source: str
) -> tuple[Sheet, list[str]] | None:
    """A lone matrix is a table with no header, whose columns are picked by number."""
    if len(arrays) != 1 or len((matrix := arrays[0]).axes) != 2 or any(matrix.dims):
        return None
    if not columns.positions and columns.roles.usual == columns.roles.outcomes[:1]:
        return None
    if matrix.fault:
        raise InvalidInputError(source, matrix.fault)
    (_, height), (_, width) = matrix.axes
    is_turned = max([*columns.positions.values(), 0]) < height < width
    check_rows(width if is_turned else height, source)
    # A cell in Python takes about 32 bytes.
    check_unpacked(height * width * max(matrix.item_size, 32), source)
    values = matrix.values()
    notes = [f"read each of the matrix's {height} rows as a column"] * is_turned
    return Sheet(source, rows_of(values if is_turned else values.T)), notes


def tabulate(
    arrays: Sequence[Array], columns: Columns, source: str
) -> tuple[Sheet, Layout, list[str]]:
    """The table, and notes. Only the arrays in use are loaded, once their sizes have passed."""
    if not 0 < len(arrays) <= MAX_ARRAYS:
        reason = f"holds {len(arrays):,} arrays; 1 to {MAX_ARRAYS:,} are read"
        raise InvalidInputError(source, reason)
    roles = columns.roles
    used, headings, notes = _Choice(arrays, columns, source).made()
    outcome = max((used[x] for x in roles.outcomes if x in used), key=lambda x: len(x.axes))
    cells, remarks = _Grid(outcome, arrays, source).flattened(used, columns)
    notes += remarks
    at_role = {role: at for at, role in enumerate(used)}
    measured = [at_role[role] for role in used if role in roles.outcomes]
    every = rows_of(cells)
    # A grid has no other way to leave a point out, as where a sweep was stopped early.
    rows = [row for row in every if any(row.cells[at] != "" for at in measured)] or every
    if len(rows) < len(every):
        notes.append(f"left out {len(every) - len(rows):,} points that were never measured (NaN)")
    header = Row(0, [headings[role] for role in used])
    units = {role: used[role].unit or unit_of(headings[role], role, roles) for role in used}
    for role in roles.needed:
        # A program's own arrays tend to be in SI units, and not to say so.
        is_known = units[role] or role in (_leaf(used[role]), *columns.scales, *roles.ranges)
        if not is_known and role not in roles.labels:
            ends = " to ".join(shown(row.cells[at_role[role]]) for row in (rows[0], rows[-1]))
            way = f"scale it as with --column {role}=NAME*1e6"
            notes.append(f"{role} runs from {ends}; if that is not the spec's unit, {way}")
    clocks = [at_role.pop("clock")] if "clock" in used else []
    return Sheet(source, rows), Layout(columns, header, at_role, units, rows, (), clocks), notes


class _Choice:
    """Which array plays each role. An array goes by all of its names, as if by several columns."""

    def __init__(self, arrays: Sequence[Array], columns: Columns, source: str) -> None:
        self._arrays, self._columns, self._source = arrays, columns, source
        names = [(x, x.name) for x in arrays]
        names += [(x, name) for x in arrays for name in (_leaf(x), *x.aliases) if name != x.name]
        self._owners = [array for array, _ in names]
        self._header = Row(0, [_heading(name, array.unit) for array, name in names])

    def made(self) -> tuple[dict[str, Array], dict[str, str], list[str]]:
        """By role, the array and the name that it was found by; then notes."""
        columns, roles = self._columns, self._columns.roles
        found = columns.find(self._header) | {"clock": columns.find_clocks(self._header, ())}
        if any(at >= len(self._arrays) for at in columns.positions.values()):
            raise self._error(f"has only {len(self._arrays)} arrays, which --column counts from 1")
        # One name that the user picks takes the array away from the roles of its other names.
        picked = {self._owners[at] for role in columns.choices for at in found.get(role, ())}
        for role in found.keys() - {*columns.choices, "clock"}:
            found[role] = [at for at in found[role] if self._owners[at] not in picked]
        if not any(map(found.get, roles.outcomes)):
            found[roles.outcomes[0]] = self._unnamed_outcome(found)
        first = min(
            (r for r in roles.outcomes if found.get(r)), key=lambda r: r not in columns.choices
        )
        outcome = self._owners[self._one(first, found[first])]
        grid = _Grid(outcome, self._arrays, self._source)
        near = [x for x in self._beside(outcome) if all(grid.matches(x))]
        chosen = {}
        for role, places in found.items():
            is_picked = role in columns.choices or (role == "clock" and columns.clock)
            own = [at for at in places if self._owners[at] in near]
            # An array of the very name that does not fit is an error, not one to pass over.
            if own := own or [at for at in places if is_picked or self._owners[at].name == role]:
                chosen[role] = self._one(role, own)
        spare = [
            x for x in near if x.axes and x not in map(self._owners.__getitem__, chosen.values())
        ]
        spare = [x for x in spare if x.name not in columns.selection]
        coordinates = [x for x in spare if grid.could_be_swept(x)]
        lacks = [role for role in columns.missing(chosen) if role in roles.needed]
        if len(lacks) == len(coordinates) == 1 and lacks[0] not in columns.choices:
            chosen[lacks[0]] = self._one(lacks[0], [self._arrays.index(coordinates[0])])
            spare.remove(coordinates[0])
        used = {r: self._owners[chosen[r]] for r in (*roles.names, "clock") if r in chosen}
        names = Row(0, [x.name if x in near else "" for x in self._arrays])
        if columns.missing(used):
            raise self._error(lacking(names, columns, used))
        if columns.clock and "clock" not in used:
            raise self._error(f"no column {columns.clock!r} (from --column clock=)")
        numbers = {role: self._arrays.index(array) for role, array in used.items()}
        check_doubts(Sheet(self._source, []), names, columns, numbers)
        taken = [
            f"{x.name!r} as {r}"
            for r, x in used.items()
            if r not in (x.name.lower(), *columns.choices)
        ]
        notes = [f"took {', '.join(taken)}"] * bool(taken)
        notes += [f"ignored {among(x.name for x in spare)}"] * bool(spare)
        return used, {role: str(self._header.cells[chosen[role]]) for role in used}, notes

    def _unnamed_outcome(self, found: Mapping[str, list[int]]) -> list[int]:
        columns = self._columns
        taken = {self._owners[at] for places in found.values() for at in places}
        free = [x for x in self._arrays if x.axes and not x.is_coordinate and x not in taken]
        # Nothing but a name tells the zeros from the ones.
        if not free or columns.roles.tallies or columns.choices.keys() & {*columns.roles.outcomes}:
            names = Row(0, [x.name for x in self._arrays])
            reason = lacking(names, columns, [*filter(found.get, found), *columns.roles.needed])
            hint = '; for voltages, set outcome = "iq" or "analog" in the spec'
            raise self._error(reason + hint * bool(columns.roles.tallies))
        return [self._arrays.index(array) for array in free]

    def _one(self, role: str, places: Sequence[int]) -> int:
        wanted = self._columns.choices.get(role, role)
        places = [at for at in places if self._owners[at].name == wanted] or places
        rivals = list(dict.fromkeys(self._owners[at] for at in places))
        if len(rivals) == 1:
            if rivals[0].fault:
                raise self._error(f"{rivals[0].name!r} {rivals[0].fault}")
            return places[0]
        names = [
            f"#{self._arrays.index(x) + 1}" if x.name.isdigit() else x.name for x in rivals[:2]
        ]
        flags = " or ".join(f"--column {role}={name}" for name in names)
        if role == "value" and self._columns.roles.parts:
            flags += ", or two of them with --column i=NAME --column q=NAME"
        listing = among(x.name for x in rivals)
        raise self._error(f"any of {listing} could be {role}; choose one, as with {flags}")

    def _beside(self, outcome: Array) -> list[Array]:
        """All but the arrays of other groups that have their own of the outcome's name."""
        rivals = [x for x in self._arrays if _leaf(x) == _leaf(outcome) and x is not outcome]
        foreign = {_group(x) for x in rivals} - {""}
        return [x for x in self._arrays if _group(x) not in foreign]

    def _error(self, reason: str) -> InvalidInputError:
        return InvalidInputError(self._source, reason)


class _Grid:
    """The axes of the outcome, along which the other arrays are repeated."""

    def __init__(self, outcome: Array, arrays: Sequence[Array], source: str) -> None:
        self._outcome, self._arrays, self._source = outcome, arrays, source
        self._axes = outcome.axes
        self._names = [dim or f"axis{at}" for at, (dim, _) in enumerate(self._axes, 1)]
        self.shape = [length for _, length in self._axes]

    def flattened(
        self, used: Mapping[str, Array], columns: Columns
    ) -> tuple[list[NDArray[Any]], list[str]]:
        """A column for each role, and notes."""
        roles = columns.roles
        places = {role: self.place(array) for role, array in used.items()}
        index = {self.axis(dim): self.index(dim, x) for dim, x in columns.selection.items()}
        settings = (*roles.settings, *["clock"] * roles.needs_clock)
        swept = {at for role in settings for at in places.get(role, ())}
        loose = [at for at in range(len(self.shape)) if at not in swept and at not in index]
        pair = self.pair(loose) if roles.parts and "value" in used else None
        is_plain_list = [dim for dim, _ in self._axes] == [""]
        notes = self.check_repeats([at for at in loose if at != pair and not is_plain_list])
        if pair is not None and not self._axes[pair][0]:
            notes.append("took the axis of length 2 as I and Q")
        sliced = {at: chosen for at, chosen in index.items() if chosen is not None}
        shape = [1 if at == pair or at in sliced else n for at, n in enumerate(self.shape)]
        if not (count := math.prod(shape)):
            raise InvalidInputError(self._source, f"has no rows: {self._outcome.name!r} is empty")
        check_rows(count, self._source)
        sizes = (max(math.prod(x.shape), count) * max(x.item_size, 8) for x in used.values())
        check_unpacked(sum(sizes), self._source)

        flat = []
        for role, array in used.items():
            own = places[role]
            values = array.values()[(..., *[None] * (len(shape) - len(own)))]
            values = np.moveaxis(values, range(len(own)), own)
            for at in sliced.keys() & own:
                values = values.take([sliced[at]], at)
            if pair is not None and pair in own:
                values = self.as_complex(values, pair, role)
            flat.append(np.broadcast_to(values, shape).ravel())
        return flat, notes

    def matches(self, array: Array) -> list[list[int]]:
        """For each axis of an array, those of the outcome that it could be."""
        found = [
            [
                at
                for at, (dim, n) in enumerate(self._axes)
                if n == length and (own == dim or not (own and dim))
            ]
            for own, length in array.axes
        ]
        is_alike = len(found) == len(self.shape) and all(at in x for at, x in enumerate(found))
        return [[at] for at in range(len(found))] if is_alike else found

    def place(self, array: Array) -> list[int]:
        matches = self.matches(array)
        places = [options[0] for options in matches if len(options) == 1]
        if len(set(places)) == len(matches):
            return places
        fault = "could run along several axes of" if all(matches) else "does not fit"
        reason = f"{_sized(array)} {fault} {_sized(self._outcome)}"
        raise InvalidInputError(self._source, f"{reason}; save both in one shape, as meshgrid does")

    def could_be_swept(self, array: Array) -> bool:
        """A coordinate of numbers that counts no repeats; or any array, where none is marked."""
        labels = self._labels(self.axis(array.name)) if array.name in self._names else []
        is_other = _REPEATS.match(array.name) or not all(map(readings, labels))
        return (array.is_coordinate or not any(self._outcome.dims)) and not is_other

    def axis(self, dim: str) -> int:
        if dim not in self._names:
            raise InvalidInputError("--select", unknown_name("dimension", dim, self._names))
        return self._names.index(dim)

    def index(self, dim: str, label: str) -> int | None:
        """None stands for all."""
        labels = self._labels(at := self.axis(dim))
        if labels.count(label) == 1:
            return labels.index(label)
        if re.fullmatch(r"#[1-9]\d{0,8}", label) and int(label[1:]) <= self.shape[at]:
            return int(label[1:]) - 1
        if label != "all":
            known = f"{among(labels)}, " * bool(labels)
            raise InvalidInputError(
                "--select", f"{dim} takes {known}#1 to #{self.shape[at]}, or all"
            )
        return None

    def pair(self, loose: Sequence[int]) -> int | None:
        """The axis that holds the real and the imaginary part."""
        pairs = [at for at in loose if self.shape[at] == 2]
        named = [
            x
            for x in pairs
            if _COMPLEX.fullmatch(self._names[x]) or {*self._parts(x)} == {"i", "q"}
        ]
        found = named or [at for at in pairs if not self._axes[at][0]]
        return found[0] if len(found) == 1 else None

    def as_complex(self, values: NDArray[Any], at: int, role: str) -> NDArray[Any]:
        if role != "value" or values.dtype.kind not in "fiu":
            reason = f"{role} cannot run along {self._names[at]}, which is taken for I and Q"
            raise InvalidInputError(self._source, f"{reason}; pass --select {self._names[at]}=all")
        i, q = np.split(values.astype(float), 2, at)[:: -1 if self._parts(at) == ["q", "i"] else 1]
        return np.asarray(i + 1j * q)

    def check_repeats(self, loose: Sequence[int]) -> list[str]:
        """Rows that no setting tells apart are pooled, which is wrong for, say, several qubits."""
        for at in loose:
            if _REPEATS.match(dim := self._names[at]):
                continue
            one = f"one slice with --select {dim}={next(iter(self._labels(at)), '#1')}"
            ways = f"take {one}, or if they are repeats, --select {dim}=all"
            if _COMPLEX.fullmatch(dim):
                ways = f'choose it as value under outcome = "iq", or take {one}'
            reason = f"no setting varies along {dim} of {_sized(self._outcome)}; {ways}"
            raise InvalidInputError(self._source, reason)
        return [
            f"read the {self.shape[at]} entries of {self._names[at]} as repeats" for at in loose
        ]

    def _labels(self, at: int) -> list[str]:
        dim, length = self._axes[at]
        for array in self._arrays:
            if array.name == dim and array.axes == [(dim, length)] and length <= MAX_ARRAYS:
                check_unpacked(length * array.item_size, self._source)
                return [as_text(row.cells[0]) for row in rows_of([array.values()])]
        return []

    def _parts(self, at: int) -> list[str | None]:
        return [part_of(label)[0] for label in self._labels(at)]


def _leaf(array: Array) -> str:
    return array.name.rpartition("/")[2]


def _group(array: Array) -> str:
    return array.name.rpartition("/")[0]


def _heading(name: str, unit: str) -> str:
    """Without brackets, what follows a slash would pass for the unit."""
    return f"{name} ({unit})" if unit or "/" in name else name


def _sized(array: Array) -> str:
    sizes = ", ".join(f"{dim} {length}".strip() for dim, length in array.axes)
    return f"{array.name!r} ({sizes})"
