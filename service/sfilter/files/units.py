"""The units in a table's header. Only the user converts them, so misleading ones are refused."""

import re
from collections.abc import Sequence

from sfilter.files.columns import unit_of
from sfilter.files.iq import part_of, polar_unit
from sfilter.files.layout import Layout
from sfilter.files.sheet import Sheet, shown
from sfilter_api.values import Observation

_DEGREES = re.compile(r"°|(?<![a-z])(deg|grad(?!ient))", re.IGNORECASE)
_TURNS = re.compile(r"(units of |[x×*] ?|2 ?)?(pi|π)( rad)?|turns?|cycles?", re.IGNORECASE)
_RATE = re.compile(r"cps|hz|(^|/ ?|per )([mµμun]?s|sec|second|shot)\b|s ?(\^?-1|⁻¹)", re.IGNORECASE)
_MULTIPLE = re.compile(
    r"(?<!\w)[x×*] ?\d\d|10(\^|\*\*|[²³⁴⁵⁶])|\de\+?\d|000s|'000|thousand|million|kilo|mega"
    r"|^[km] ?(counts?|cts|photons|shots)",
    re.IGNORECASE,
)
_COUNT = re.compile(r"counts?|cts|photons|shots|number|total|n|#|1", re.IGNORECASE)
_STANDARD_ERROR = re.compile(
    r"(1[ -]?)?(σ|sigma)|s\.?e\.?(m\.?)?|st(an)?d(ard)?\.?( ?err(or)?\.?)?|abs(olute|\.)?|±|\+/?-",
    re.IGNORECASE,
)
_RELATIVE = re.compile(r"%|rel|percent|pp[mb]|frac", re.IGNORECASE)


def check_units(sheet: Sheet, layout: Layout) -> None:
    """A column that the user scales is taken to be in the right unit by then."""
    header, roles, factors = layout.header or layout.rows[0], layout.roles, layout.factors
    if "theta" in layout.units and "theta" not in factors:
        unit, at = layout.units["theta"], layout.columns["theta"]
        remarks = () if unit.lower().startswith("rad") else layout.captions
        texts = [unit, *(str(row.cell(at)) for row in (header, *remarks))]
        degrees = any(map(_DEGREES.search, texts))
        if degrees or _TURNS.fullmatch(unit):
            given = "degrees" if degrees else f"units of {shown(unit)}"
            way = ", as with --column theta=NAME/57.29577951" * degrees
            raise sheet.error(f"theta is in {given}; convert it to radians{way}", header, at)
    for role in roles.whole:
        for unit in _declared(layout, role):
            if fault := _fault_of_count(role, unit):
                raise sheet.error(f"{role} must be {fault}", header, layout.columns[role])
    i, q, magnitude, phase = map(roles.parts.get, ("i", "q", "magnitude", "phase"))
    if i and q and len({*_declared(layout, i)[:1], *_declared(layout, q)[:1]}) > 1:
        reason = f"{i} and {q} differ in their units; scale one, as with --column {q}=NAME/1000"
        raise sheet.error(reason, header, layout.columns[q])
    if phase in layout.columns and "phase" not in polar_units(layout):
        reason = "nothing says whether the phase is in degrees or in radians; choose it with"
        raise sheet.error(f"{reason} --column degrees=NAME or --column radians=NAME", header)
    if (column := layout.columns.get("error")) is None or "error" in factors:
        return
    value = next(role for role in roles.outcomes if role in layout.columns)
    is_in_db = value == magnitude and polar_units(layout)["magnitude"] == "dB"
    if is_in_db or any(abs(factors.get(role, 1)) != 1 for role in (value, "value")):
        fault = f"{value} is {'in dB' if is_in_db else 'scaled'}, so the unit of error is in doubt"
        ways = "give its factor, as with --column error=NAME*1, or ignore it with --column error=-"
        raise sheet.error(f"{fault}; {ways}", header, column)
    for own in _declared(layout, "error"):
        if own not in _declared(layout, value) and not _STANDARD_ERROR.fullmatch(own):
            reason = f"error is in {shown(own)}, but {value} is not; give the standard error and"
            reason += " the value in one unit, and write that in both names or in neither"
            raise sheet.error(reason, header, column)


def polar_units(layout: Layout) -> dict[str, str]:
    """Of the magnitude and the phase, as far as a flag or the header tells them."""
    roles = {x: layout.roles.parts.get(x, "") for x in ("magnitude", "phase")}
    units = {
        part: layout.asked.units.get(role)
        or polar_unit(part, f"{layout.name(role)} {layout.units.get(role, '')}")
        for part, role in roles.items()
        if role in layout.columns
    }
    return {part: unit for part, unit in units.items() if unit}


def notes_on_units(layout: Layout, rows: Sequence[Observation]) -> list[str]:
    notes, roles = [], layout.roles
    for role, unit in layout.units.items():
        if role in layout.factors or role in (*roles.parts.values(), *roles.labels):
            continue
        if role in roles.whole:
            if unit and not _COUNT.fullmatch(unit):
                notes.append(f"{role} is read as a plain count, although it says {shown(unit)}")
        elif role == "error":
            if _RELATIVE.search(unit):
                notes.append(f"error is read in the value's {shown(unit)}, not as a share of it")
        elif role != "clock" and unit and not unit.lower().startswith("rad"):
            notes.append(
                f"{role} is read as written, in {shown(unit)}; the spec must use the same unit"
            )
    for role, (low, high) in roles.ranges.items():
        values = [row.settings.get(role, row.theta) for row in rows]
        if max(values) < low or min(values) > high:
            notes.append(
                f"{role} runs from {min(values):g} to {max(values):g}, outside the spec's range;"
                f" if their units differ, scale it as with --column {role}=NAME/1e6"
            )
    if polar := polar_units(layout):
        notes.append(
            f"read the magnitude as {polar['magnitude']}, and the phase as {polar['phase']}"
        )
    return notes


def _declared(layout: Layout, role: str) -> list[str]:
    """A caption must not hide the unit in a column's name. That of `S21 (re)` is no unit."""
    if role not in layout.units or role in layout.factors:
        return []
    units = layout.units[role], unit_of(layout.name(role), role, layout.roles)
    return [unit for unit in units if unit and part_of(unit)[0] not in ("i", "q")]


def _fault_of_count(role: str, unit: str) -> str | None:
    if "%" in unit:
        return "a count, not a percentage"
    if role == "photons" and _RATE.search(unit):
        return "the number counted in all, not a rate"
    # Beside shots, a lone letter may be a symbol, as in k of n.
    if _MULTIPLE.search(unit) or (role == "photons" and unit in ("k", "K", "M")):
        return f"a plain count, not in {shown(unit)}; multiply it out, and drop that from its name"
    return None
