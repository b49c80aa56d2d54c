"""Prometheus metrics. A scrape only reads numbers that are already there."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from importlib import metadata

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Info,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sfilter.sessions import Summary
from sfilter.sessions.events import Stage, Tally

# What `generate_latest` writes. The library's constant for it differs between releases.
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30)
_MOST_DEFERRED = 100
_STAGES: dict[Stage, str] = {
    "update": "Time to apply a call's observations and choose the next settings.",
    "resample": "Time to resample between two calls.",
    "commit": "Time to commit a change to the store.",
    "snapshot": "Time to take and store a snapshot.",
    "load": "Time to bring a session into memory.",
}
_TALLIES: dict[Tally, str] = {
    "observations": "Observations recorded.",
    "shots": "Shots recorded.",
    "duplicate_observations": "Observations that had been counted before.",
    "evictions": "Sessions that left memory.",
    "snapshot_rebuilds": "Unusable snapshots replaced by replaying the log.",
    "write_conflicts": "Steps redone because another server had changed the session.",
    "store_errors": "Calls and snapshots that the store failed.",
}
_SESSION_GAUGES: dict[str, tuple[str, Callable[[Summary], float | None]]] = {
    "observations": ("Observations held.", lambda summary: summary.observations),
    "answers": ("Answers that no symmetry makes equivalent.", lambda summary: summary.answers),
    "modes": ("Separate peaks of the posterior.", lambda summary: summary.modes),
    "effective_sample_size": (
        "Effective number of particles.",
        lambda summary: summary.effective_sample_size,
    ),
    "tree_nodes": ("Nodes of the structure tree.", lambda summary: summary.tree_nodes),
    "trusted": ("Whether a script may act on the answer.", lambda summary: summary.trusted),
    "done": ("Whether the stop rule is met.", lambda summary: summary.done),
    "last_observation_timestamp_seconds": (
        "When the last observation was recorded.",
        lambda summary: summary.last_observed.timestamp() if summary.last_observed else None,
    ),
}

_Summaries = Callable[[], Mapping[str, Summary]]
_DueTimes = Callable[[], Mapping[str, float]]


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        # What happens in a call is only noted, and recorded in bulk or at a scrape.
        self._deferred: deque[tuple[Callable[[float], None], float]] = deque()
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        build = Info("sfilter_build", "The running version.", registry=registry)
        build.info({"version": metadata.version("sfilter")})
        self._rpcs = Counter(
            "sfilter_rpcs",
            "Calls by status. Each step of a loop counts as one.",
            ["method", "code"],
            registry=registry,
        )
        self._rpc_seconds = Histogram(
            "sfilter_rpc_duration_seconds",
            "Time from a request to its answer.",
            ["method"],
            buckets=_BUCKETS,
            registry=registry,
        )
        self._series: dict[tuple[str, str], tuple[Counter, Histogram]] = {}
        self._stages = {
            stage: Histogram(
                f"sfilter_{stage}_duration_seconds", text, buckets=_BUCKETS, registry=registry
            )
            for stage, text in _STAGES.items()
        }
        self._tallies = {
            tally: Counter(f"sfilter_{tally}", text, registry=registry)
            for tally, text in _TALLIES.items()
        }

    def answered(self, method: str, code: str, seconds: float) -> None:
        if (series := self._series.get((method, code))) is None:
            series = self._rpcs.labels(method, code), self._rpc_seconds.labels(method)
            self._series[method, code] = series
        self._deferred.extend(((series[0].inc, 1), (series[1].observe, seconds)))
        if len(self._deferred) > _MOST_DEFERRED:
            self._flush()

    def timed(self, stage: Stage, seconds: float) -> None:
        self._deferred.append((self._stages[stage].observe, seconds))

    def counted(self, tally: Tally, amount: int = 1) -> None:
        self._deferred.append((self._tallies[tally].inc, amount))

    def watch(self, name: str, text: str, read: Callable[[], float]) -> None:
        Gauge(f"sfilter_{name}", text, registry=self._registry).set_function(read)

    def watch_sessions(self, summaries: _Summaries, due_times: _DueTimes) -> None:
        self._registry.register(_SessionCollector(summaries, due_times))

    def exposition(self) -> tuple[bytes, str]:
        self._flush()
        return generate_latest(self._registry), _CONTENT_TYPE

    def _flush(self) -> None:
        with suppress(IndexError):
            while self._deferred:
                record, value = self._deferred.popleft()
                record(value)


class _SessionCollector(Collector):
    """Series are made afresh at each scrape, so those of a deleted session cannot linger."""

    def __init__(self, summaries: _Summaries, due_times: _DueTimes) -> None:
        self._summaries = summaries
        self._due_times = due_times

    def collect(self) -> Iterator[Metric]:
        due = GaugeMetricFamily(
            "sfilter_session_due_timestamp_seconds",
            "When a parameter has a 1% chance of being beyond its tolerance.",
            labels=["session"],
        )
        for name, moment in self._due_times().items():
            due.add_metric([name], moment)
        yield due
        summaries = self._summaries()
        for suffix, (text, value_of) in _SESSION_GAUGES.items():
            family = GaugeMetricFamily(f"sfilter_session_{suffix}", text, labels=["session"])
            for name, summary in summaries.items():
                if (value := value_of(summary)) is not None:
                    family.add_metric([name], value)
            yield family
        uncertainty = GaugeMetricFamily(
            "sfilter_session_uncertainty",
            "Standard deviation of a parameter within the heaviest answer.",
            labels=["session", "parameter"],
        )
        warning = GaugeMetricFamily(
            "sfilter_session_warning", "1 while a warning is raised.", labels=["session", "code"]
        )
        drifting = GaugeMetricFamily(
            "sfilter_session_value",
            "Present value of a drifting parameter within the heaviest answer.",
            labels=["session", "parameter"],
        )
        jumps = CounterMetricFamily(
            "sfilter_session_jumps", "Jumps of the drifting parameters.", labels=["session"]
        )
        for name, summary in summaries.items():
            for parameter, mean in summary.drifting.items():
                drifting.add_metric([name, parameter], mean)
            if summary.jumps is not None:
                jumps.add_metric([name], summary.jumps)
            for parameter, std in summary.uncertainty.items():
                uncertainty.add_metric([name, parameter], std)
            for code in sorted(summary.warnings):
                warning.add_metric([name, code.value], 1)
        yield from (uncertainty, warning, drifting, jumps)
