"""A last row that is the sum of the others, as a spreadsheet's totals are."""

import cmath
import math
from collections.abc import Sequence

from sfilter.files.roles import Roles
from sfilter.files.sheet import Row, Sheet
from sfilter_api.values import Observation

_SMALL_COUNT = 10


def measured(row: Observation) -> list[complex]:
    return [*row.counts.values()] if row.counts else [row.zeros or row.photons or row.value or 0]


def check_totals(
    sheet: Sheet, row: Row, observations: Sequence[Observation], roles: Roles
) -> list[str]:
    """Refuse the last `row` if it is plainly a total. One that may be so by chance gets a note."""
    *rows, last = observations
    *outcomes, total = (measured(each)[0] for each in observations)
    numeric = [name for name in roles.named if name not in roles.labels]
    *settings, sums = ((each.t, *map(each.settings.__getitem__, numeric)) for each in observations)
    # Where the shots are not summed, a few small outcomes could add up by chance.
    has_summed_shots = len(rows) >= 3 and last.shots == sum(each.shots for each in rows)
    is_telling = roles.law.default_shots and sum(map(bool, outcomes)) >= 5
    adds_up = (
        (has_summed_shots or is_telling)
        and cmath.isclose(total, sum(outcomes), rel_tol=0 if isinstance(total, int) else 1e-5)
        and all(
            math.isclose(summed, math.fsum(column), rel_tol=1e-2, abs_tol=1e-9 * abs(max(column)))
            for summed, column in zip(sums, zip(*settings, strict=True), strict=True)
        )
    )
    if not adds_up:
        return []
    usual = max(2 * max(map(abs, outcomes)), _SMALL_COUNT * (total == round(total.real)))
    if has_summed_shots or any(sums) or abs(total) > usual:
        reason = "this is the sum of the rows above; delete it, or if it is a measurement, move it"
        raise sheet.error(f"{reason} up, since the order of the rows does not matter", row)
    return [f"read {sheet.place(row)} as a measurement; delete it if it is the sum of those above"]
