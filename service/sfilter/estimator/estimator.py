"""Suggest, observe, estimate: one experiment's filter, with no I/O."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, ClassVar, Protocol, Self

from numpy.typing import ArrayLike

from sfilter.design.strategies import Request, next_settings
from sfilter.estimator import clocks
from sfilter.estimator import snapshot as snapshots
from sfilter.estimator import state as states
from sfilter.estimator.assembly import Assembly, assemble
from sfilter.estimator.ledger import FindRows, Ledger, tables
from sfilter.estimator.posterior import Posterior
from sfilter.estimator.randomness import Stream, generator
from sfilter.estimator.row_format import MAX_ID, MAX_SETTING
from sfilter.estimator.stopping import needs_testing
from sfilter.estimator.tracking import steps as tracking
from sfilter.estimator.tracking.beliefs import predicted
from sfilter.kernels.interruption import InterruptionError
from sfilter.models.signal import SignalFunction
from sfilter.spec import MAX_SHOTS, Spec
from sfilter_api import display, scalars
from sfilter_api.errors import InvalidInputError
from sfilter_api.readings import Reading, each_reading
from sfilter_api.regions import Region, RegionMethod
from sfilter_api.values import (
    Estimate,
    Experiment,
    Floats,
    Observation,
    Prediction,
    Progress,
    Settings,
    TracePoint,
    TrackPoint,
    TreeNode,
    joined,
)

_BYTES_PER_RECORD = 450
_BYTES_PER_SETTING = 60


class Steps(Protocol):
    """The modules `state` and `tracking`: a filter for constants, and one for `[drift]`."""

    def initial(self, parts: Assembly) -> states.State: ...

    def needs_preparing(self, parts: Assembly, state: states.State) -> bool: ...

    def prepared(self, parts: Assembly, state: states.State) -> states.State: ...

    def advanced(
        self,
        parts: Assembly,
        state: states.State,
        ready: states.State | None,
        table: Sequence[Observation],
        on_progress: Callable[[float], None],
    ) -> states.State: ...


def _ignore(share: float) -> None:
    pass


class Estimator:
    """A structured particle filter for one spec. Results depend on its seed and the data alone.

    `likelihood(parameters, t, theta)` may replace the spec's model. It gets one array over
    particles for each name in the prior, and returns P(0), or the signal, for each particle. Named
    settings come as keyword arguments.

    Readers and `prepare` may be called from any thread; other calls, from one at a time.
    """

    gives_verdicts: ClassVar[bool] = True
    _state: states.State
    _posterior: Posterior

    def __init__(
        self, spec: Spec | Mapping[str, Any], likelihood: SignalFunction | None = None
    ) -> None:
        self._parts = assemble(Spec.parse(spec), likelihood)
        self._steps: Steps = tracking if self._parts.drifting else states
        self._ledger = Ledger(self._parts.form)
        self._lock = threading.Lock()
        self._prepared: states.State | None = None
        self._publish(self._steps.initial(self._parts))

    @classmethod
    def restore(
        cls,
        spec: Spec | Mapping[str, Any],
        history: Sequence[Observation],
        *,
        outstanding: Iterable[Experiment] = (),
        suggested: int = 0,
        snapshot: bytes | None = None,
        likelihood: SignalFunction | None = None,
        start: int = 0,
        on_interruption: Callable[[int, bytes], None] | None = None,
    ) -> Self:
        """Carry on exactly where an estimator with this (seeded) spec and history stood.

        Only the observations after `snapshot` are replayed; an unusable one raises `SnapshotError`.
        With `[drift]`, the history may begin at row `start`, if the snapshot lies beyond that.
        A replay that is stopped gives `on_interruption` the rows done so far and their snapshot.
        """
        estimator = cls(spec, likelihood)
        ledger = Ledger.restored(estimator._parts.form, history, outstanding, suggested, start)
        if snapshot is not None:
            estimator._publish(snapshots.decode(estimator._parts, snapshot, ledger.history, start))
        elif start:
            raise snapshots.SnapshotError("a history that lacks its first rows needs a snapshot")
        try:
            for table in tables(ledger.rows(estimator.posterior.observations, None)):
                estimator._advance(table)
        except InterruptionError:
            if on_interruption and (done := estimator.posterior.observations):
                latest = ledger.rows(done - 1, done)
                on_interruption(done, snapshots.encode(estimator._parts, estimator._state, latest))
            raise
        estimator._ledger = ledger
        return estimator

    @classmethod
    def of_table(
        cls,
        spec: Spec | Mapping[str, Any],
        observations: Iterable[Observation],
        likelihood: SignalFunction | None = None,
        on_progress: Callable[[float], None] = _ignore,
    ) -> Self:
        """A new estimator after one table. `on_progress` is told about what share is done."""
        estimator = cls(spec, likelihood)
        form = estimator._parts.form
        table = joined(each_reading("observations", observations, form.checked))
        ledger = Ledger.restored(form, table, (), 0)
        estimator._advance(ledger.history, on_progress)
        estimator._ledger = ledger
        return estimator

    @property
    def spec(self) -> Spec:
        """The spec, with the seed in use."""
        return self._parts.spec

    @property
    def posterior(self) -> Posterior:
        """The posterior as it stands; later observations do not change this object."""
        return self._posterior

    @property
    def suggested(self) -> int:
        return self._ledger.suggested

    def suggest(self, shots: int | None = None, *, clock: float | None = None) -> Experiment:
        """The next settings. Several may be outstanding, and be answered in any order.

        With `[drift]`, `clock` says when they will run. By default that is now, if the rows have
        Unix times, and no sooner than their usual pace makes it.
        """
        shots = self.spec.shots if shots is None else scalars.bounded("shots", shots, 1, MAX_SHOTS)
        clock = None if clock is None else scalars.finite("clock", clock, MAX_SETTING)
        self._ledger.check_room()
        parts, state, number = self._parts, self._state, self._ledger.suggested + 1
        rng, waiting = generator(parts.seed, Stream.DESIGN, number), self._ledger.outstanding
        average = state.average
        if state.tracking:
            seconds = clocks.horizon(state.tracking.track, clock, len(waiting))
            average = predicted(parts, state, seconds, rng)
        request = Request(parts.design, shots, state.history.rows, waiting.values(), number, rng)
        if (rivals := state.guide.rivals(parts)) or parts.spec.stop.precision:
            request = request._replace(rivals=rivals, needs_testing=needs_testing(parts, state))
        return self._ledger.issue(next_settings(average, parts.filter.models, request), shots)

    def observe(
        self,
        experiment: Experiment | int | None = None,
        *,
        zeros: int | None = None,
        photons: int | None = None,
        value: complex | None = None,
        error: float | None = None,
        counts: Mapping[str, int] | None = None,
        shots: int | None = None,
        t: float | None = None,
        theta: float | None = None,
        settings: Settings | None = None,
        clock: float | None = None,
        key: str = "",
    ) -> Progress:
        """Count one row, for a suggestion (or its id) or for settings of your own.

        Give `zeros`, `photons`, a `value` or `counts`, as the spec's outcome says. With a
        suggestion, give `shots`, `t`, `theta` or `settings` only where something else really ran.
        `clock` is when it was measured, in seconds; by default, the Unix time now.
        """
        reading = Reading(
            zeros, 0, shots, t, theta, key, False, settings, photons, value, error, clock, counts
        )
        return self.observe_reading(reading.answering(experiment))

    def observe_reading(self, reading: Reading) -> Progress:
        """As `observe`, with its arguments as one value."""
        if reading.with_next:
            raise InvalidInputError("with_next", "needs a batch, since nothing follows here")
        return self._observe([self._ledger.completed(reading, self._arrival())])

    def observe_many(
        self, observations: Iterable[Observation | Reading], *, as_table: bool = False
    ) -> Progress:
        """Count a batch in order: all of it, or on any error none.

        `as_table` fits it as a whole, with all the rows before it. That is the sound way to take
        in a recorded scan, and its result does not depend on the order of the rows.
        """
        complete = partial(self._ledger.completed, arrival=self._arrival())
        batch = list(each_reading("observations", observations, complete))
        return self._observe(joined(batch) if scalars.flag("as_table", as_table) else batch)

    def outstanding(self) -> list[Experiment]:
        """The suggestions that have no answer yet, oldest first."""
        return list(self._ledger.outstanding.values())

    def withdraw(self, experiment_id: Experiment | int) -> None:
        """Give up an outstanding suggestion."""
        self._ledger.withdraw(
            experiment_id.id if isinstance(experiment_id, Experiment) else experiment_id
        )

    def history(self, start: int = 0, stop: int | None = None) -> list[Observation]:
        """The observations, in the order in which they were counted."""
        return self._ledger.rows(start, stop)

    def forget(self, keep: int) -> None:
        """With `[drift]`: let go of all but so many of the latest rows, which changes no result.

        `history` raises `NotFoundError` for a forgotten row, and a repeat of one is recognised
        only while `recalling`.
        """
        if not self._parts.drifting:
            raise InvalidInputError("keep", "only a session with [drift] can do without its rows")
        self._ledger.forget(scalars.bounded("keep", keep, 1, MAX_ID))

    def recalling(
        self, readings: Iterable[Reading], find: FindRows
    ) -> AbstractContextManager[None]:
        """Within this block, know any forgotten rows that these readings repeat.

        `find` gets a set of experiment ids and keys, and returns the rows of your own log that
        have them. It is called only if there may be some.
        """
        return self._ledger.recalling(readings, find)

    def bookmark(self) -> Callable[[], None]:
        """A function that undoes every later observation, suggestion and withdrawal.

        It may be called once, and not after `forget`.
        """
        saved = self._parts, self._state, self._prepared, self._posterior
        rewind_ledger = self._ledger.bookmark()

        def rewind() -> None:
            with self._lock:
                self._parts, self._state, self._prepared, self._posterior = saved
            rewind_ledger()

        return rewind

    @property
    def needs_preparing(self) -> bool:
        return self._prepared is None

    def prepare(self) -> None:
        """Resample now, such as while the instrument measures, and not in the next `observe`."""
        with self._lock:
            if self._prepared is None:
                self._prepared = self._steps.prepared(self._parts, self._state)

    @property
    def can_foresee(self) -> bool:
        """Always false: a step is too short for working it out ahead to pay."""
        return False

    def foresee(self) -> None:
        """The same as `prepare`."""
        self.prepare()

    def snapshot(self) -> bytes:
        """The filter's state, for `restore`."""
        return self._posterior.snapshot(self._ledger.history[-1:])

    @property
    def nbytes(self) -> int:
        """About how much memory the particles and the history hold."""
        held = {id(state): state for state in (self._state, self._prepared) if state}.values()
        records = len(self._ledger.history) + len(self._ledger.outstanding)
        arrays = sum([state.average.nbytes + state.guide.nbytes for state in held])
        return arrays + records * (_BYTES_PER_RECORD + _BYTES_PER_SETTING * len(self.spec.settings))

    def estimate(self) -> Estimate:
        """The answers and modes, the models' probabilities, the evidence and any warnings."""
        return self._posterior.estimate()

    def region(
        self,
        level: float = 0.95,
        method: RegionMethod = "ellipsoid",
        *,
        model: str | None = None,
        parameters: Sequence[str] | None = None,
    ) -> Region:
        """A region that holds `level` of one model's posterior, over all or some parameters."""
        return self._posterior.region(level, method, model=model, parameters=parameters)

    def particles(self, model: str | None = None) -> tuple[Floats, Floats]:
        """Positions (n, d), with the columns of `parameters`, and weights (n,) that sum to 1."""
        return self._posterior.particles(model)

    def parameters(self, model: str | None = None) -> tuple[str, ...]:
        """The free parameters of a model, by default the most probable, in the prior's order."""
        return self._posterior.parameters(model)

    def predict(
        self,
        t: ArrayLike | None = None,
        theta: ArrayLike = 0.0,
        model: str | None = None,
        *,
        settings: Mapping[str, ArrayLike] | None = None,
    ) -> Prediction:
        """The posterior mean of the signal at each setting: P(0), for binomial rows.

        It is complex under `iq`, and under `counts` a dict of the probabilities by label.
        """
        return self._posterior.predict(t, theta, model, settings=settings)

    def tree(self) -> TreeNode:
        """The structure tree, from its root."""
        return self._posterior.tree()

    def trace(self) -> list[TracePoint]:
        """How the uncertainty fell as observations came in."""
        return self._posterior.trace()

    def track(self) -> list[TrackPoint]:
        """The parameters of `[drift]` at each clock, as they were known then."""
        return self._posterior.track()

    def due(self, risk: float = 0.01) -> float | None:
        """The clock at which a parameter has this chance of being beyond its `tolerance`.

        That is the latest row's if the chance is so high already, 0 before any row, and infinite
        if it never will be. None if no parameter of `[drift]` has a tolerance.
        """
        return self._posterior.due(risk)

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> display.Bundle:
        return display.picture_bundle(self, self.estimate)

    def _arrival(self) -> float | None:
        return clocks.stamp(self._state.tracking.track) if self._state.tracking else time.time()

    def _observe(self, batch: Sequence[Observation]) -> Progress:
        fresh = self._ledger.unseen(batch)
        self._advance(fresh)
        self._ledger.record(fresh)
        return self._posterior.progress(len(batch) - len(fresh), self.gives_verdicts)

    def _advance(
        self, observations: Sequence[Observation], on_progress: Callable[[float], None] = _ignore
    ) -> None:
        if not observations:
            return
        with self._lock:
            parts, state, ready = self._parts, self._state, self._prepared
            for table in tables(observations):
                state = self._steps.advanced(parts, state, ready, table, on_progress)
                parts, ready = parts.at(state.scale), None
            self._publish(state)

    def _publish(self, state: states.State) -> None:
        self._parts, self._state = self._parts.at(state.scale), state
        self._prepared = None if self._steps.needs_preparing(self._parts, state) else state
        self._posterior = Posterior(self._parts, state)
