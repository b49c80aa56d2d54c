"""A session on a server, with the methods of `sfilter.Estimator`."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

import grpc
import numpy as np
from numpy.typing import ArrayLike

from sfilter_api import display, scalars
from sfilter_api.archive import SessionArchive
from sfilter_api.convert import counts, enums, predictions, results, spec
from sfilter_api.convert.counts import progress_from_message
from sfilter_api.errors import InvalidInputError, LimitError
from sfilter_api.limits import MAX_BATCH, MAX_HISTORY_PAGE, MAX_REQUEST_BYTES
from sfilter_api.readings import Reading, experiment_id
from sfilter_api.regions import Region, RegionMethod
from sfilter_api.sessions import SessionInfo
from sfilter_api.v1 import service_pb2 as pb
from sfilter_api.v1 import values_pb2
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
)
from sfilter_client import _older_servers
from sfilter_client._finished import SAME_RUN_SECONDS, warn_of_finished
from sfilter_client._loop import Loop
from sfilter_client._stream import Stream
from sfilter_client._transport import BULK, Transport, unique_id

# Withdrawing at the end of a loop is a courtesy, not worth a long wait for a server that is down.
_TIDYING = 0.05
# Nor should a notebook's cell hang for a display.
_DISPLAYING = 0.1


class _Address(TypedDict):
    session: str
    session_uid: str


class Session:
    """Made by a `Client`. Safe to share between threads.

    It stays bound to the session that it was opened on: if that is deleted and the name is used
    again, calls raise `NotFoundError` rather than mix the counts of two experiments.
    """

    def __init__(self, transport: Transport, message: values_pb2.Session) -> None:
        self.name = message.name
        self.uid = message.uid
        self._spec = message.spec
        self._transport = transport
        self._stub = transport.stub
        self._call = transport.call
        self._address = _Address(session=self.name, session_uid=self.uid)
        self._suggested_at = 0.0

    def __repr__(self) -> str:
        return f"<Session {self.name!r}>"

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> display.Bundle:
        def estimate() -> Estimate:
            request = pb.GetSessionRequest(**self._address)
            self._call(self._stub.GetSession, request, patience=_DISPLAYING)
            return self.estimate()

        return display.picture_bundle(self, estimate, self.name)

    @property
    def spec(self) -> dict[str, Any]:
        """The spec with its seed, and with defaults left out."""
        return spec.from_message(self._spec)

    def info(self) -> SessionInfo:
        reply = self._call(self._stub.GetSession, pb.GetSessionRequest(**self._address))
        return counts.info_from_message(reply.session)

    def suggest(self, shots: int | None = None, *, clock: float | None = None) -> Experiment:
        """The next settings. Several may be outstanding, and be answered in any order.

        With `[drift]`, `clock` says when they will run. By default that is now, if the rows have
        Unix times, and no sooner than their usual pace makes it.
        """
        request = pb.SuggestRequest(
            **self._address,
            shots=_shots(shots),
            clock=self._clock("clock", clock),
            request_id=unique_id(),
        )
        reply = self._call(self._stub.Suggest, request)
        is_start = time.time() - self._suggested_at > SAME_RUN_SECONDS
        self._suggested_at = time.time()
        # A session that follows a drift is meant to be measured again.
        if is_start and reply.stop_reason and not self._spec.drift:
            self._warn_finished(is_resuming=False, stacklevel=2)
        return counts.experiment_from_message(reply.experiment)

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
        """Record one row, which is on disk when this returns.

        Give `zeros`, `photons`, a `value` or `counts`, as the spec's outcome says. With an
        experiment or its id, `shots`, `t`, `theta` and `settings` say what ran differently. `clock`
        is when it was measured, in seconds; by default, the Unix time of its arrival. The same
        experiment or `key` is counted only once.
        """
        if experiment is None and key == "":
            key = unique_id()  # So that a retry counts once.
        reading = Reading(
            zeros, 0, shots, t, theta, key, False, settings, photons, value, error, clock, counts
        )
        message = self._row(reading.answering(experiment))
        request = pb.ObserveRequest(**self._address, observation=message)
        return progress_from_message(self._call(self._stub.Observe, request).progress)

    def observe_many(
        self, observations: Sequence[Observation], *, as_table: bool = False
    ) -> Progress:
        """Record observations in order, all or none.

        `as_table` joins them all into one table, which is fitted as a whole. Without it, their
        own `with_next` marks hold.
        """
        batch = scalars.items("observations", observations)
        if len(batch) > MAX_BATCH:
            raise LimitError(f"a batch holds at most {MAX_BATCH} observations, not {len(batch)}")
        as_table = scalars.flag("as_table", as_table)
        messages = counts.observations_to_messages(batch)
        batch_id = unique_id()
        for index, message in enumerate(messages):
            if as_table:
                message.with_next = index < len(messages) - 1
            if not message.experiment_id and not message.key:
                message.key = f"{batch_id}-{index}"
        request = pb.ObserveBatchRequest(**self._address, observations=messages)
        if (size := request.ByteSize()) > MAX_REQUEST_BYTES:
            raise LimitError(
                f"a batch takes at most {MAX_REQUEST_BYTES >> 20} MiB, and these {len(batch)} rows"
                f" take {size / 2**20:.1f}; send fewer at a time, or use import_session"
            )
        _older_servers.check_rows(self._transport, batch, "observations", as_table=as_table)
        reply = self._call(self._stub.ObserveBatch, request, patience=BULK)
        return progress_from_message(reply.progress)

    def loop(
        self,
        steps: int | None = None,
        *,
        shots: int | None = None,
        resume: bool = False,
        clock: float | None = None,
    ) -> Loop:
        """The fastest way to measure: one round trip and one commit a step.

            with session.loop(steps=400) as loop:
                for experiment in loop:
                    loop.observe(zeros=measure(experiment))

        It ends after `steps` experiments or when the spec's stop rule is met, and warns if that was
        met before it began. With `resume` it begins with the outstanding suggestions, such as those
        that a killed client left. `clock` is when the first experiment will run, as in `suggest`.
        """
        if steps is not None and (steps := scalars.whole("steps", steps)) < 0:
            raise InvalidInputError("steps", f"must not be negative (got {steps})")
        resumed = self.outstanding() if resume else []
        # These are handed out before any step could tell that the session is finished.
        if resumed and self.estimate().done:
            self._warn_finished(is_resuming=True, stacklevel=2)
        return Loop(
            Stream(self._transport, self.name),
            pb.LoopRequest(**self._address, shots=_shots(shots), clock=self._clock("clock", clock)),
            steps=steps,
            resumed=resumed,
            encode=self._row,
            encode_clock=self._clock,
            withdraw=lambda number: self._withdraw(number, _TIDYING),
            on_finished=lambda: self._warn_finished(is_resuming=resume, stacklevel=4),
        )

    def outstanding(self) -> list[Experiment]:
        """The suggestions that await an answer, oldest first."""
        reply = self._call(self._stub.ListOutstanding, pb.ListOutstandingRequest(**self._address))
        return [counts.experiment_from_message(message) for message in reply.experiments]

    def withdraw(self, experiment_id: int) -> None:
        """Drop a suggestion that will not be answered."""
        self._withdraw(experiment_id, 1.0)

    def history(self, start: int = 0, stop: int | None = None) -> list[Observation]:
        """The observations in the order applied. `start` and `stop` work as in a slice."""
        window = slice(
            scalars.whole("start", start), None if stop is None else scalars.whole("stop", stop)
        )
        wanted = range(self.info().observations)[window]
        history: list[Observation] = []
        while left := wanted[len(history) :]:
            size = min(MAX_HISTORY_PAGE, len(left))
            request = pb.GetHistoryRequest(**self._address, start=left.start, page_size=size)
            if not (page := self._call(self._stub.GetHistory, request).observations):
                break  # The store has gone back to a backup meanwhile.
            history.extend(map(counts.observation_from_message, page))
        return history

    def estimate(self) -> Estimate:
        reply = self._call(self._stub.GetEstimate, pb.GetEstimateRequest(**self._address))
        goal, units = tuple(self._spec.design.goal), {x.name: x.value for x in self._spec.units}
        return replace(results.estimate_from_message(reply.estimate), goal=goal, units=units)

    def region(
        self,
        level: float = 0.95,
        method: RegionMethod = "ellipsoid",
        *,
        model: str | None = None,
        parameters: Sequence[str] | None = None,
    ) -> Region:
        """A credible region of the most probable model, or of `model`, over `parameters`."""
        names = [] if parameters is None else scalars.items("parameters", parameters)
        request = pb.StreamRegionRequest(
            **self._address,
            level=scalars.number("level", level),
            method=enums.to_number("method", values_pb2.RegionMethod.DESCRIPTOR, method),
            model=_model(model),
            parameters=[scalars.text("parameters", name) for name in names],
        )
        metadata = self._transport.metadata(self.name)

        def download(timeout: float) -> Region:
            try:
                parts = self._stub.StreamRegion(request, timeout=timeout, metadata=metadata)
                return results.region_from_parts(parts)
            except grpc.RpcError as failure:
                if failure.code() is not grpc.StatusCode.UNIMPLEMENTED:
                    raise
            # An older server has only the single reply, whose request has the same fields.
            single = pb.GetRegionRequest.FromString(request.SerializeToString())
            reply = self._stub.GetRegion(single, timeout=timeout, metadata=metadata)
            return results.region_from_message(reply.region)

        return self._transport.retry(download)

    def tree(self) -> TreeNode:
        reply = self._call(self._stub.GetTree, pb.GetTreeRequest(**self._address))
        return results.tree_from_message(reply.root)

    def trace(self) -> list[TracePoint]:
        """How the uncertainty has fallen."""
        reply = self._call(self._stub.GetTrace, pb.GetTraceRequest(**self._address))
        return [results.trace_point_from_message(point) for point in reply.points]

    def track(self) -> list[TrackPoint]:
        """The parameters of `[drift]` at each clock, as they were known then."""
        if not self._spec.drift:  # An older server has no such call.
            return []
        reply = self._call(self._stub.GetTrack, pb.GetTrackRequest(**self._address))
        return [results.track_point_from_message(point) for point in reply.points]

    def due(self, risk: float = 0.01) -> float | None:
        """The clock at which a parameter has this chance of being beyond its `tolerance`.

        It is 0 before any row, infinite if never, and None if no parameter has a tolerance.
        """
        request = pb.GetDueRequest(risk=scalars.number("risk", risk))
        request.sessions.add(**self._address)
        _older_servers.check_call(self._transport, "due times")
        (due,) = self._call(self._stub.GetDue, request, routing=self.name).sessions
        return due.clock if due.HasField("clock") else None

    def parameters(self, model: str | None = None) -> tuple[str, ...]:
        """The free parameters, which are the columns of `particles`."""
        request = pb.GetParametersRequest(**self._address, model=_model(model))
        return tuple(self._call(self._stub.GetParameters, request).parameters)

    def particles(self, model: str | None = None) -> tuple[Floats, Floats]:
        """Positions (n, d) and weights (n,) that sum to 1."""
        request = pb.GetParticlesRequest(**self._address, model=_model(model))
        metadata = self._transport.metadata(self.name)

        def download(timeout: float) -> tuple[Floats, Floats]:
            positions, weights = [], []
            for part in self._stub.GetParticles(request, timeout=timeout, metadata=metadata):
                shape = len(part.weights), len(part.parameters)
                positions.append(np.array(part.positions.values, dtype=float).reshape(shape))
                weights.append(np.array(part.weights, dtype=float))
            return np.concatenate(positions), np.concatenate(weights)

        return self._transport.retry(download)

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
        named = {} if settings is None else scalars.table("settings", settings)
        if named:
            _older_servers.check_field(self._transport, "settings")
        labelled = [entry.name for entry in self._spec.settings if entry.value.labels]
        replies = []
        for request in predictions.to_requests(t, theta, named, labelled):
            request.MergeFrom(pb.PredictRequest(**self._address, model=_model(model)))
            replies.append(self._call(self._stub.Predict, request))
        return predictions.from_responses(replies)

    def export(self) -> SessionArchive:
        """The whole session at one moment, for `Client.import_session`."""
        request = pb.ExportSessionRequest(**self._address)
        metadata = self._transport.metadata(self.name)

        def download(timeout: float) -> SessionArchive:
            header, history = pb.ArchiveHeader(), list[Observation]()
            for part in self._stub.ExportSession(request, timeout=timeout, metadata=metadata):
                header.MergeFrom(part.header)
                history.extend(map(counts.observation_from_message, part.observations))
            return counts.archive_from_parts(header, history)

        return self._transport.retry(download, BULK)

    def _warn_finished(self, *, is_resuming: bool, stacklevel: int) -> None:
        drifts = bool(self._spec.drift)
        warn_of_finished(
            [self.info()], is_resuming=is_resuming, drifts=drifts, stacklevel=stacklevel + 1
        )

    def _row(self, reading: Reading) -> values_pb2.Observation:
        message = counts.reading_to_message(reading)
        _older_servers.check_row(self._transport, reading)
        return message

    def _clock(self, field: str, clock: float | None) -> float | None:
        return _older_servers.checked_clock(self._transport, field, clock)

    def _withdraw(self, number: int, patience: float) -> None:
        request = pb.WithdrawRequest(**self._address, experiment_id=experiment_id(number))
        self._transport.remove(self._stub.Withdraw, request, patience=patience)


def _shots(shots: int | None) -> int | None:
    return None if shots is None else scalars.whole("shots", shots)


def _model(model: str | None) -> str | None:
    return None if model is None else scalars.text("model", model)
