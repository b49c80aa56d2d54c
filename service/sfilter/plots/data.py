"""The data against the fit: choose the view that suits the settings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfilter.plots.chart import Chart
from sfilter.plots.clock import clock_text
from sfilter.plots.fit import Fit
from sfilter.plots.notation import counted, number, shorten
from sfilter.plots.points import stray_keys, titles
from sfilter.plots.scan import MAX_SWEEPS, scan_chart
from sfilter.plots.scattered import scattered_chart
from sfilter.plots.surface import map_chart
from sfilter.plots.tally import Tally, distinct
from sfilter_api.display import found_departures
from sfilter_api.values import Estimate, Observation

# In letters: what a legend has room for beside its other keys.
_LONGEST_KEY = 64
_MAX_PANELS = 64
# Where there is no curve, each takes a row of panels.
_MAX_COMPONENTS = 4


def data_chart(
    latest: Sequence[Observation], estimate: Estimate, fit: Fit, since: float | None = None
) -> Chart:
    """`latest` are the last of the estimate's observations.

    With `[drift]`, the fit is that of the present, so rows before the clock `since` stay out.
    """
    total = estimate.observations
    kept = {
        place: row
        for place, row in enumerate(latest, total - len(latest))
        if since is None or (row.clock is not None and row.clock >= since)
    }
    if not kept:
        older = "The rows that came last have older clocks."
        return Chart("Data and fit", older if total else "Nothing has been measured yet.")
    rows, is_junk = list(kept.values()), np.isin(list(kept), estimate.junk_rows)
    tally = Tally.of(rows, total - len(rows), is_junk, fit)
    chart = _view(tally) if len(tally.genuine) else Chart("", "There is nothing to draw.")
    chart = _with_departures(chart, estimate)
    note = chart.note
    if fit.noise.scatter:
        note += f" Errors include a scatter of {number(fit.noise.scatter, 2)}."
    if len(estimate.models) > 1:
        note += f" The fit is that of “{shorten(fit.model, 32)}”."
    if estimate.reduced_chi2 is not None:
        basis = "of the recent rows' predictions" if fit.spec.drift else "at the best fit"
        note += f" Reduced χ² {basis}: {number(estimate.reduced_chi2)}."
    if len(rows) < total:
        note += f" The latest {len(rows):,} of {total:,} observations."
    if tally.shots.sum() < sum(row.shots for row in rows):
        note += " Rows at which the model has no value are left out."
    if junk := len(tally.junk):
        note += f" {counted(junk, 'row')}{' of these' * (len(rows) < total)} judged junk."
    if since is not None and len(rows) < total:
        note += f" The fit has the present values, so rows before {clock_text(since)} are left out."
    legend = (*chart.legend, *stray_keys(chart.panels))
    return replace(chart, title=titles(tally).chart, note=note, legend=legend)


def _with_departures(chart: Chart, estimate: Estimate) -> Chart:
    """Say what the fit has beyond the model: in its key, or else in the note."""
    found = "; ".join(each.description for each in found_departures(estimate))
    if not (found and chart.panels):
        return chart
    if len(found) > _LONGEST_KEY or all(key.text != "fit" for key in chart.legend):
        return replace(chart, note=f"{chart.note} In the fit, {found}.")
    keys = (replace(x, text=f"fit: {found}") if x.text == "fit" else x for x in chart.legend)
    return replace(chart, legend=tuple(keys))


def _view(tally: Tally) -> Chart:
    fit, counts, size = tally.fit, tally.distinct_values(), len(tally.measured)
    is_number = np.array([not fit.labels(column) for column in range(len(counts))])
    varying, swept = np.flatnonzero(counts > 1).tolist(), int((counts * is_number).argmax())
    held = tally.held([swept])
    levels, numbers = (len(distinct(each)[1]) for each in (held, held[:, is_number]))
    # Labels have no order to map, so each gets its curve for as long as there are panels.
    is_few = levels <= MAX_SWEEPS or (numbers <= MAX_SWEEPS and levels * size <= _MAX_PANELS)
    is_scan = is_few and levels <= max(len(tally) // 2, 2) and (swept in varying or not varying)
    if is_scan and (scan := scan_chart(tally, swept)):
        return scan
    shown = sorted(np.argsort(-np.ptp(tally.fitted, axis=1))[:_MAX_COMPONENTS].tolist())
    chart = None if is_scan or len(varying) < 2 else map_chart(tally, shown)
    columns = [0] if fit.follows_fringes(varying) else varying or [swept]
    chart = chart or scattered_chart(tally, columns, shown)
    some = f" Of {size} labels, the {len(shown)} that vary most." * (len(shown) < size)
    return replace(chart, note=chart.note + some)
