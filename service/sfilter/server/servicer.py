"""The RPCs. Each converts its request, asks the sessions and converts the answer."""

import math
import time
from collections.abc import Iterator
from functools import partial

from grpc import ServicerContext

from sfilter.estimator.posterior import Posterior
from sfilter.server import requests
from sfilter.sessions import Calibrations, Sessions, Step, StepResult, Target, Upkeep, describe
from sfilter.sessions.results import LatestRow
from sfilter.storage import SessionRecord
from sfilter_api.convert import calibrations, counts, enums, predictions, results, spec
from sfilter_api.errors import InvalidInputError, LimitError
from sfilter_api.limits import MAX_HISTORY_PAGE, MAX_REPLY_BYTES, MAX_SESSIONS_PAGE
from sfilter_api.regions import Region
from sfilter_api.sessions import PROTOCOL, VERDICT_PROTOCOL, check_group
from sfilter_api.v1 import service_pb2 as pb
from sfilter_api.v1 import values_pb2
from sfilter_api.v1.service_pb2_grpc import EstimationServiceServicer

_DEFAULT_SESSIONS_PAGE = 100
_DEFAULT_LEVEL = 0.95
_DEFAULT_RISK = 0.01
_NUMBERS_PER_PART = 2**16


class Servicer(EstimationServiceServicer):
    def __init__(self, sessions: Sessions, upkeep: Upkeep, table: Calibrations) -> None:
        self._sessions = sessions
        self._upkeep = upkeep
        self._calibrations = table

    def GetProtocol(
        self, request: pb.GetProtocolRequest, context: ServicerContext
    ) -> pb.GetProtocolResponse:
        return pb.GetProtocolResponse(protocol=PROTOCOL)

    def CreateSession(
        self, request: pb.CreateSessionRequest, context: ServicerContext
    ) -> pb.CreateSessionResponse:
        record = self._sessions.create(
            Target(request.session, is_wanted=context.is_active),
            spec.from_message(request.spec),
            exist_ok=request.exist_ok,
            request_id=requests.request_id(request.request_id),
        )
        return pb.CreateSessionResponse(session=_with_spec(record))

    def GetSession(
        self, request: pb.GetSessionRequest, context: ServicerContext
    ) -> pb.GetSessionResponse:
        record = self._sessions.find(requests.target(request, context))
        return pb.GetSessionResponse(session=_with_spec(record))

    def GetGroup(
        self, request: pb.GetGroupRequest, context: ServicerContext
    ) -> pb.GetGroupResponse:
        records = self._sessions.find_group(list(request.sessions))
        return pb.GetGroupResponse(sessions=map(_with_spec, records))

    def ListSessions(
        self, request: pb.ListSessionsRequest, context: ServicerContext
    ) -> pb.ListSessionsResponse:
        size = requests.page_size(request.page_size, _DEFAULT_SESSIONS_PAGE, MAX_SESSIONS_PAGE)
        records = self._sessions.store.page(after=request.page_token, limit=size + 1)
        return pb.ListSessionsResponse(
            sessions=[counts.info_to_message(describe(record)) for record in records[:size]],
            next_page_token=records[size - 1].name if len(records) > size else "",
        )

    def ListCalibrations(
        self, request: pb.ListCalibrationsRequest, context: ServicerContext
    ) -> pb.ListCalibrationsResponse:
        wait = request.wait if request.HasField("wait") else math.inf
        if not wait >= 0:
            raise InvalidInputError("wait", f"must be 0 or more seconds (got {wait:g})")
        seconds = min(wait, (context.time_remaining() or math.inf) / 2)
        subject = requests.optional(request, "subject")
        lines = self._calibrations.table(subject, seconds, context.is_active)
        return pb.ListCalibrationsResponse(calibrations=map(calibrations.to_message, lines))

    def DeleteSession(
        self, request: pb.DeleteSessionRequest, context: ServicerContext
    ) -> pb.DeleteSessionResponse:
        self._sessions.delete(requests.target(request, context))
        return pb.DeleteSessionResponse()

    def ExportSession(
        self, request: pb.ExportSessionRequest, context: ServicerContext
    ) -> Iterator[pb.ExportSessionResponse]:
        archive = self._sessions.export(requests.target_of_rows(request, context))
        yield pb.ExportSessionResponse(header=counts.archive_header(archive))
        for page in counts.archive_pages(archive):
            yield pb.ExportSessionResponse(observations=page)

    def ImportSession(
        self, request_iterator: Iterator[pb.ImportSessionRequest], context: ServicerContext
    ) -> pb.ImportSessionResponse:
        archive, request_id = requests.archive(request_iterator)
        target = Target(archive.name, is_wanted=context.is_active)
        record = self._sessions.restore(target, archive, request_id=request_id)
        self._tend_afterwards(context, record.name)
        return pb.ImportSessionResponse(session=_with_spec(record))

    def Suggest(self, request: pb.SuggestRequest, context: ServicerContext) -> pb.SuggestResponse:
        step = Step(
            suggest=True,
            shots=requests.optional(request, "shots"),
            clock=requests.optional(request, "clock"),
            request_id=requests.request_id(request.request_id),
        )
        progress, experiment = self._sessions.step(requests.target_of_rows(request, context), step)
        assert experiment is not None
        self._tend_afterwards(context, request.session)
        return pb.SuggestResponse(
            experiment=counts.experiment_to_message(experiment),
            stop_reason=counts.stop_reason_to_number(progress.stop_reason),
        )

    def Observe(self, request: pb.ObserveRequest, context: ServicerContext) -> pb.ObserveResponse:
        step = Step(counts=counts.reading_from_message(request.observation))
        progress, _ = self._sessions.step(requests.target_of_rows(request, context), step)
        self._tend_afterwards(context, request.session, soon=True)
        return pb.ObserveResponse(progress=counts.progress_to_message(progress))

    def ObserveBatch(
        self, request: pb.ObserveBatchRequest, context: ServicerContext
    ) -> pb.ObserveBatchResponse:
        step = Step(batch=requests.batch(request.observations))
        progress, _ = self._sessions.step(requests.target_of_rows(request, context), step)
        self._tend_afterwards(context, request.session)
        return pb.ObserveBatchResponse(progress=counts.progress_to_message(progress))

    def Loop(
        self, request_iterator: Iterator[pb.LoopRequest], context: ServicerContext
    ) -> Iterator[pb.LoopResponse]:
        for request in request_iterator:
            target = requests.target_of_rows(request, context)
            yield _loop_response(self._sessions.step(target, requests.step(request)))
            # The answer has left, and this thread has nothing else to do until the next counts.
            self._upkeep.after_answer(request.session, here=True)

    def StepGroup(
        self, request: pb.StepGroupRequest, context: ServicerContext
    ) -> pb.StepGroupResponse:
        steps = requests.group(request, context)
        results = self._sessions.step_group(steps)
        self._tend_afterwards(context, *(target.name for target, _ in steps))
        return pb.StepGroupResponse(steps=map(_loop_response, results))

    def ListOutstanding(
        self, request: pb.ListOutstandingRequest, context: ServicerContext
    ) -> pb.ListOutstandingResponse:
        view = self._sessions.view(requests.target_of_rows(request, context))
        return pb.ListOutstandingResponse(
            experiments=map(counts.experiment_to_message, view.outstanding)
        )

    def Withdraw(
        self, request: pb.WithdrawRequest, context: ServicerContext
    ) -> pb.WithdrawResponse:
        self._sessions.step(requests.target(request, context), Step(withdraw=request.experiment_id))
        return pb.WithdrawResponse()

    def GetHistory(
        self, request: pb.GetHistoryRequest, context: ServicerContext
    ) -> pb.GetHistoryResponse:
        if request.start < 0:
            raise InvalidInputError("start", f"must not be negative (got {request.start})")
        size = requests.page_size(request.page_size, MAX_HISTORY_PAGE, MAX_HISTORY_PAGE)
        view = self._sessions.view(requests.target_of_rows(request, context))
        rows = counts.observations_to_messages(view.history(request.start, request.start + size))
        page = next(counts.pages(rows))
        return pb.GetHistoryResponse(observations=page, total=view.record.observations)

    def GetEstimate(
        self, request: pb.GetEstimateRequest, context: ServicerContext
    ) -> pb.GetEstimateResponse:
        estimate = results.estimate_to_message(self._posterior(request, context).estimate())
        if requests.protocol(context) < VERDICT_PROTOCOL:
            # An older client drops a code that it lacks, and would then act on mere noise.
            for warning in estimate.warnings:
                if warning.code >= values_pb2.WARNING_CODE_NO_SIGNAL:
                    warning.code = values_pb2.WARNING_CODE_MODEL_MISFIT
        return pb.GetEstimateResponse(estimate=estimate)

    def GetRegion(
        self, request: pb.GetRegionRequest, context: ServicerContext
    ) -> pb.GetRegionResponse:
        region = self._region(request, context)
        if sum(map(results.piece_bytes, region.pieces)) > MAX_REPLY_BYTES:
            raise LimitError(
                f"the region is over {MAX_REPLY_BYTES >> 20} MiB; ask for ellipsoids or fewer"
                " parameters, or use StreamRegion, as a newer client does"
            )
        return pb.GetRegionResponse(region=results.region_to_message(region))

    def StreamRegion(
        self, request: pb.StreamRegionRequest, context: ServicerContext
    ) -> Iterator[pb.StreamRegionResponse]:
        yield from results.region_to_parts(self._region(request, context))

    def GetTree(self, request: pb.GetTreeRequest, context: ServicerContext) -> pb.GetTreeResponse:
        root = self._posterior(request, context).tree()
        return pb.GetTreeResponse(root=results.tree_to_message(root))

    def GetTrace(
        self, request: pb.GetTraceRequest, context: ServicerContext
    ) -> pb.GetTraceResponse:
        points = self._posterior(request, context).trace()
        return pb.GetTraceResponse(points=map(results.trace_point_to_message, points))

    def GetTrack(
        self, request: pb.GetTrackRequest, context: ServicerContext
    ) -> pb.GetTrackResponse:
        points = self._posterior(request, context).track()
        return pb.GetTrackResponse(points=map(results.track_point_to_message, points))

    def GetDue(self, request: pb.GetDueRequest, context: ServicerContext) -> pb.GetDueResponse:
        check_group([each.session for each in request.sessions])
        risk = request.risk if request.HasField("risk") else _DEFAULT_RISK
        response, now = pb.GetDueResponse(), time.time()
        for each in request.sessions:
            view, due = self._sessions.view(requests.target(each, context)), response.sessions.add()
            if (clock := view.posterior.due(risk)) is not None:
                due.clock, due.seconds_left = clock, LatestRow.in_view(view).unix_time(clock) - now
        return response

    def GetParameters(
        self, request: pb.GetParametersRequest, context: ServicerContext
    ) -> pb.GetParametersResponse:
        names = self._posterior(request, context).parameters(requests.optional(request, "model"))
        return pb.GetParametersResponse(parameters=names)

    def GetParticles(
        self, request: pb.GetParticlesRequest, context: ServicerContext
    ) -> Iterator[pb.GetParticlesResponse]:
        posterior, model = self._posterior(request, context), requests.optional(request, "model")
        names = posterior.parameters(model)
        positions, weights = posterior.particles(model)
        rows = _NUMBERS_PER_PART // (len(names) + 1)
        for start in range(0, max(1, len(weights)), rows):
            yield pb.GetParticlesResponse(
                parameters=names,
                positions=results.matrix_to_message(positions[start : start + rows]),
                weights=weights[start : start + rows].tolist(),
            )

    def Predict(self, request: pb.PredictRequest, context: ServicerContext) -> pb.PredictResponse:
        settings, model = predictions.from_request(request), requests.optional(request, "model")
        posterior = self._sessions.view(requests.target_of_rows(request, context)).posterior
        return predictions.to_response(posterior.predict(**settings, model=model))

    def _posterior(self, request: requests.Addressed, context: ServicerContext) -> Posterior:
        return self._sessions.view(requests.target(request, context)).posterior

    def _region(
        self, request: pb.GetRegionRequest | pb.StreamRegionRequest, context: ServicerContext
    ) -> Region:
        method = request.method or values_pb2.REGION_METHOD_ELLIPSOID
        level = requests.optional(request, "level")
        return self._posterior(request, context).region(
            _DEFAULT_LEVEL if level is None else level,
            enums.to_word("method", values_pb2.RegionMethod.DESCRIPTOR, method),
            model=requests.optional(request, "model"),
            parameters=tuple(request.parameters) or None,
        )

    def _tend_afterwards(self, context: ServicerContext, *names: str, soon: bool = False) -> None:
        # Started any earlier, the work would compete with sending the answer.
        context.add_callback(partial(self._upkeep.after_answer, *names, soon=soon))


def _loop_response(result: StepResult) -> pb.LoopResponse:
    (progress, experiment), response = result, pb.LoopResponse()
    counts.fill_progress(response.progress, progress)
    if experiment:
        counts.fill_experiment(response.experiment, experiment)
    return response


def _with_spec(record: SessionRecord) -> values_pb2.Session:
    message = counts.info_to_message(describe(record))
    message.spec.CopyFrom(spec.to_message(record.spec))
    return message
