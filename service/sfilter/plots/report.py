"""Everything that a picture or the live page shows of a session."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sfilter.plots.chart import Chart
from sfilter.plots.cloud import Cloud
from sfilter.plots.data import data_chart
from sfilter.plots.fit import Fit
from sfilter.plots.leaves import answers_of_leaves
from sfilter.plots.notation import shorten
from sfilter.plots.peaks import Peak, name_peaks
from sfilter.plots.posterior import models_chart, posterior_charts
from sfilter.plots.source import PlotSource, Readers
from sfilter.plots.track import present_since, track_charts
from sfilter.plots.tree import tree_chart
from sfilter.plots.uncertainty import uncertainty_chart
from sfilter.spec import Spec
from sfilter_api.values import Estimate, Observation, TrackPoint

MAX_ROWS = 100_000
# Well within what a server holds in memory of a session with [drift].
MAX_ROWS_WITH_DRIFT = 512
_MAX_MODELS = 3
_PLAUSIBLE = 0.05


@dataclass(frozen=True, slots=True)
class Report:
    spec: Spec
    estimate: Estimate
    peaks: tuple[Peak, ...]
    charts: tuple[Chart, ...]
    track: Sequence[TrackPoint] = ()


def report_of(source: PlotSource) -> Report:
    return build_report(source, Spec.parse(source.spec), source.history, MAX_ROWS)


def build_report(
    readers: Readers,
    spec: Spec,
    history: Callable[[int, int], Sequence[Observation]],
    max_rows: int,
) -> Report:
    """The data are those of the latest `max_rows` observations."""
    estimate = readers.estimate()
    peaks = name_peaks(estimate)
    competing = len(estimate.models) > 1
    charts: list[Chart] = []
    tree, clouds = readers.tree(), {}
    periods = dict.fromkeys(spec.drift, 0.0)
    ranked = sorted(estimate.models, key=lambda model: -estimate.models[model])
    for model in ranked[:_MAX_MODELS]:
        if estimate.models[model] >= _PLAUSIBLE:
            title = f"Posterior of “{shorten(model, 32)}”" if competing else "Posterior"
            clouds[model] = cloud = Cloud.read(readers, spec, model, peaks)
            charts += posterior_charts(cloud, title)
            periods |= {name: cloud.periods[name] for name in periods if cloud.periods.get(name)}

    small = [models_chart(estimate.models)] if competing else []
    small += [
        tree_chart(tree, list(estimate.models), answers_of_leaves(tree, clouds)),
        uncertainty_chart(readers.trace(), spec),
    ]
    charts += sorted(small, key=lambda chart: not chart.wide)
    count, fit = estimate.observations, Fit.of(readers, spec, estimate)
    max_rows = min(max_rows, MAX_ROWS_WITH_DRIFT) if spec.drift else max_rows
    rows = history(max(0, count - max_rows), count) if count else []
    track = readers.track() if spec.drift and count else ()
    data = data_chart(rows, estimate, fit, present_since(track, periods) if track else None)
    charts = [*track_charts(track, periods), *charts, data]
    return Report(spec, estimate, tuple(peaks), tuple(charts), track)
