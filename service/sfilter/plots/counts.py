"""The data against the fit: choose the view that suits the settings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfilter.plots.chart import Chart
from sfilter.plots.clock import clock_text
from sfilter.plots.fit import Fit
from sfilter.plots.notation import counted, number, shorten
from sfilter.plots.points import TITLES
from sfilter.plots.scan import MAX_SWEEPS, scan_chart
from sfilter.plots.scattered import scattered_chart
from sfilter.plots.surface import map_chart
from sfilter.plots.tally import Tally, distinct
from sfilter_api.display import found_departures
from sfilter_api.values import Estimate, Observation

# In letters: what a legend has room for beside its other keys.
_LONGEST_KEY = 64


def counts_chart(latest: Sequence[Observation], estimate: Estimate, fit: Fit) -> Chart:
    """`latest` are the last of the estimate's observations."""
    title, total = TITLES[fit.law.name].title, estimate.observations
    if not latest:
        return Chart(title, "Nothing has been measured yet.")
    tally = Tally.of(latest, total - len(latest), estimate.junk_rows, fit)
    chart = _view(tally, fit) if len(tally.genuine) else Chart(title, "There is nothing to draw.")
    chart = _with_departures(chart, estimate)
    note = chart.note
    if fit.noise.scatter:
        note += f" Errors include a scatter of {number(fit.noise.scatter, 2)}."
    if len(estimate.models) > 1:
        note += f" The fit is that of “{shorten(fit.model, 32)}”."
    if estimate.reduced_chi2 is not None:
        basis = "of the recent rows' predictions" if fit.spec.drift else "at the best fit"
        note += f" Reduced χ² {basis}: {number(estimate.reduced_chi2)}."
    if len(latest) < total:
        note += f" The latest {len(latest):,} of {total:,} observations."
    if tally.shots.sum() < sum(row.shots for row in latest):
        note += " Rows at which the model has no value are left out."
    if junk := len(tally.junk):
        note += f" {counted(junk, 'row')}{' of these' * (len(latest) < total)} judged junk."
    return replace(chart, note=note)


def present_counts_chart(
    latest: Sequence[Observation], since: float, estimate: Estimate, fit: Fit
) -> Chart:
    """With `[drift]`, the fit is that of the present, so rows before the clock `since` stay out."""
    total = estimate.observations
    kept = {
        place: row
        for place, row in enumerate(latest, total - len(latest))
        if row.clock is not None and row.clock >= since
    }
    if not kept:
        return Chart(TITLES[fit.law.name].title, "The rows that came last have older clocks.")
    junk = tuple(
        n for n, place in enumerate(kept, total - len(kept)) if place in estimate.junk_rows
    )
    chart = counts_chart(list(kept.values()), replace(estimate, junk_rows=junk), fit)
    note = f" The fit has the present values, so rows before {clock_text(since)} are left out."
    return replace(chart, note=chart.note + note * (len(kept) < total))


def _with_departures(chart: Chart, estimate: Estimate) -> Chart:
    """Say what the fit has beyond the model: in its key, or else in the note."""
    found = "; ".join(each.description for each in found_departures(estimate))
    if not (found and chart.panels):
        return chart
    if len(found) > _LONGEST_KEY or all(key.text != "fit" for key in chart.legend):
        return replace(chart, note=f"{chart.note} In the fit, {found}.")
    keys = (replace(x, text=f"fit: {found}") if x.text == "fit" else x for x in chart.legend)
    return replace(chart, legend=tuple(keys))


def _view(tally: Tally, fit: Fit) -> Chart:
    counts = tally.distinct_values()
    varying = np.flatnonzero(counts > 1).tolist()
    swept = int(counts.argmax())
    _, levels = distinct(np.delete(tally.settings, swept, axis=1))
    is_scan = len(levels) <= np.clip(len(tally) // 2, 2, MAX_SWEEPS)
    chart = scan_chart(tally, fit, swept) if is_scan else map_chart(tally, fit)
    columns = [0] if fit.follows_fringes(varying) else varying or [swept]
    return chart or scattered_chart(tally, fit, columns)
