"""Everything that a picture or the live page shows of a session."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from sfilter.plots import VIEWS
from sfilter.plots.chart import Chart
from sfilter.plots.cloud import Cloud
from sfilter.plots.data import data_chart
from sfilter.plots.fit import Fit
from sfilter.plots.leaves import answers_of_leaves
from sfilter.plots.peaks import Peak, name_peaks
from sfilter.plots.posterior import models_chart, posterior_charts
from sfilter.plots.source import PlotSource, Readers
from sfilter.plots.track import present_since, track_charts
from sfilter.plots.tree import line_for_plain_tree, tree_chart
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
    """`views` has the charts of each. Before the first row there are no `peaks`."""

    spec: Spec
    estimate: Estimate
    peaks: Sequence[Peak]
    views: dict[str, list[Chart]]
    track: Sequence[TrackPoint] = ()

    @property
    def charts(self) -> list[Chart]:
        return [chart for charts in self.views.values() for chart in charts]


def report_of(source: PlotSource, views: Sequence[str] = VIEWS) -> Report:
    return build_report(source, Spec.parse(source.spec), source.history, MAX_ROWS, views)


def build_report(
    readers: Readers,
    spec: Spec,
    history: Callable[[int, int], Sequence[Observation]],
    max_rows: int,
    views: Sequence[str] = VIEWS,
) -> Report:
    """The data are those of the latest `max_rows` observations."""
    estimate = readers.estimate()
    count, models = estimate.observations, estimate.models
    peaks = name_peaks(estimate) if count else []
    track = readers.track() if spec.drift and count else ()

    @cache
    def clouds() -> dict[str, Cloud]:
        ranked = sorted(models, key=lambda model: -models[model])[:_MAX_MODELS]
        return {x: Cloud.read(readers, spec, x, peaks) for x in ranked if models[x] >= _PLAUSIBLE}

    def periods() -> dict[str, float]:
        return {
            name: max((cloud.periods.get(name, 0.0) for cloud in clouds().values()), default=0.0)
            for name in spec.drift
        }

    def charts(view: str) -> list[Chart]:
        match view:
            case "track" if not track and len(views) == 1:
                return [Chart("Track", "There is none without [drift] and a row.")]
            case "track":
                return track_charts(track, periods(), spec)
            case "fit":
                most = min(max_rows, MAX_ROWS_WITH_DRIFT) if spec.drift else max_rows
                rows = history(max(0, count - most), count) if count else []
                since = present_since(track, periods()) if track else None
                return [data_chart(rows, estimate, Fit.of(readers, spec, estimate), since)]
            case "posterior":
                named = ((cloud, model * (len(models) > 1)) for model, cloud in clouds().items())
                found = [chart for each in named for chart in posterior_charts(*each)]
                return [*found, models_chart(models)] if len(models) > 1 else found
            case "uncertainty":
                return [uncertainty_chart(readers.trace(), spec)]
        tree = readers.tree()
        if len(views) > 1 and len(models) == 1 and (line := line_for_plain_tree(tree)):
            return [line]
        return [tree_chart(tree, list(models), answers_of_leaves(tree, clouds()))]

    return Report(spec, estimate, peaks, {view: charts(view) for view in views}, track)
