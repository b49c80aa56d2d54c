"""Many sessions that one job measures together, such as the qubits of a chip."""

import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from types import MappingProxyType
from typing import Any, TypedDict, Unpack

from sfilter_api import scalars
from sfilter_api.convert import counts
from sfilter_api.errors import InvalidInputError, SfilterError, unknown_name
from sfilter_api.readings import Reading
from sfilter_api.sessions import blaming
from sfilter_api.v1 import service_pb2 as pb
from sfilter_api.values import Experiment, Progress, Settings
from sfilter_client import _older_servers
from sfilter_client._finished import SAME_RUN_SECONDS, warn_of_finished
from sfilter_client._session import Session
from sfilter_client._transport import BULK, Transport, unique_id

Asked = Mapping[str, Experiment | int]

_OUTCOMES = ("zeros", "photons", "value", "counts")


class Rows(TypedDict, total=False):
    """The arguments of `Session.observe`, by session. All but the outcomes may be one value."""

    zeros: Mapping[str, int]
    photons: Mapping[str, int]
    value: Mapping[str, complex]
    error: Mapping[str, float] | float
    counts: Mapping[str, Mapping[str, int]]
    shots: Mapping[str, int] | int
    t: Mapping[str, float] | float
    theta: Mapping[str, float] | float
    settings: Mapping[str, Settings]
    clock: Mapping[str, float] | float
    key: Mapping[str, str] | str


class Group:
    """Made by `Client.group`. Safe to share between threads.

    Each call is one round trip and one commit. It changes all the sessions that it names or none,
    and each gets the numbers that it would get alone. `sessions` holds them by name.
    """

    def __init__(self, transport: Transport, sessions: Sequence[Session]) -> None:
        self.sessions = MappingProxyType({session.name: session for session in sessions})
        self._transport = transport
        self._routing = min(self.sessions, default="")
        self._suggested_at = 0.0

    def __repr__(self) -> str:
        return f"<Group of {len(self.sessions)}>"

    def suggest(
        self,
        shots: Mapping[str, int] | int | None = None,
        *,
        clock: float | None = None,
        only: Iterable[str] | None = None,
    ) -> dict[str, Experiment]:
        """The next settings of every session, or of `only` some, as `Session.suggest` gives.

        At the start of a run, it warns of sessions that an earlier run finished.
        """
        if only is not None and not isinstance(only, Mapping):
            only = scalars.items("only", only)
        names = self._known("only", self.sessions if only is None else only)
        request = self._request(names)
        request.even_if_done = True
        self._ask(request, "shots", shots, "clock", clock)
        replies = self._send(request)
        is_start = time.time() - self._suggested_at > SAME_RUN_SECONDS
        self._suggested_at = time.time()
        if is_start:
            self._warn_of_finished(replies)
        return _experiments(replies)

    def observe(
        self, experiments: Asked | None = None, **rows: Unpack[Rows]
    ) -> dict[str, Progress]:
        """Record one row for each of the `experiments`, which may be any part of the group.

        Without experiments, the rows are for settings of your own. The same experiment or `key` is
        counted only once.
        """
        request = self._with_rows(experiments, rows)
        for step in request.steps:
            step.last = True
        replies = self._send(request)
        return {name: counts.progress_from_message(each.progress) for name, each in replies.items()}

    def step(
        self,
        experiments: Asked | None = None,
        *,
        next_shots: Mapping[str, int] | int | None = None,
        next_clock: float | None = None,
        **rows: Unpack[Rows],
    ) -> dict[str, Experiment]:
        """As `observe`, and return the next settings of those whose stop rule is not yet met.

        experiments = group.suggest()
        while experiments:
            experiments = group.step(experiments, zeros=measure(experiments))
        """
        request = self._with_rows(experiments, rows)
        self._ask(request, "next_shots", next_shots, "next_clock", next_clock)
        following = _experiments(self._send(request))
        self._suggested_at = time.time() if following else 0.0
        return following

    def due(self, clock: float | None = None, *, risk: float = 0.01) -> list[str]:
        """The names whose `Session.due` is no later than `clock`, the longest overdue first.

        By default that is now. An instrument's own clock is taken to have run on since each
        session's latest row arrived. Sessions without a tolerance are never due.
        """
        by = None if clock is None else scalars.finite("clock", clock, 1e100)
        request = pb.GetDueRequest(risk=scalars.number("risk", risk))
        for name, session in self.sessions.items():
            request.sessions.add(session=name, session_uid=session.uid)
        transport = self._transport
        _older_servers.check_call(transport, "due times")
        reply = transport.call(transport.stub.GetDue, request, patience=BULK, routing=self._routing)
        left = {
            name: due.seconds_left if by is None else due.clock - by
            for name, due in zip(self.sessions, reply.sessions, strict=True)
            if due.HasField("clock")
        }
        if self.sessions and not left:
            message = "no session of this group has a tolerance in [drift], so none is ever due"
            warnings.warn(message, stacklevel=2)
        return sorted((name for name in left if left[name] <= 0), key=left.__getitem__)

    def _warn_of_finished(self, replies: Mapping[str, pb.LoopResponse]) -> None:
        """A run that was cut short leaves some sessions finished and others under way."""
        done = {name for name, reply in replies.items() if reply.progress.stop_reason}
        if not done:
            return
        transport, request = self._transport, pb.GetGroupRequest(sessions=sorted(done))
        found = transport.call(transport.stub.GetGroup, request, routing=self._routing).sessions
        # A session that follows a drift is meant to be measured again.
        finished = [counts.info_from_message(each) for each in found if not each.spec.drift]
        is_resuming = any(replies[name].progress.observations for name in replies.keys() - done)
        warn_of_finished(finished, is_resuming=is_resuming, stacklevel=3)

    def _known(self, field: str, names: Iterable[str]) -> list[str]:
        listed = [scalars.text(field, name) for name in names]
        for name in listed:
            if name not in self.sessions:
                reason = unknown_name("session of this group", name, self.sessions)
                raise InvalidInputError(field, reason.partition(" (valid")[0])
        return listed

    def _request(self, names: Iterable[str]) -> pb.StepGroupRequest:
        request = pb.StepGroupRequest()
        for name in names:
            request.steps.add(session=name, session_uid=self.sessions[name].uid)
        return request

    def _by_name(self, field: str, given: Any, names: Iterable[str]) -> Mapping[str, Any]:
        if not isinstance(given, Mapping) and field not in (*_OUTCOMES, "settings"):
            return dict.fromkeys(names, given)
        self._known(field, table := scalars.table(field, given))
        return table

    def _with_rows(self, experiments: Asked | None, rows: Rows) -> pb.StepGroupRequest:
        for field in rows.keys() - Rows.__optional_keys__:
            raise InvalidInputError("", unknown_name("argument", field, Rows.__annotations__))
        given = {field: values for field, values in rows.items() if values is not None}
        if experiments is None:
            outcomes = (self._by_name(x, given[x], ()) for x in _OUTCOMES if x in given)
            names = list(dict.fromkeys(name for values in outcomes for name in values))
            if not given.keys() & _OUTCOMES:
                raise InvalidInputError("zeros", "is required, or photons, value or counts")
        else:
            names = self._known("experiments", scalars.table("experiments", experiments))
        columns = {field: self._by_name(field, values, names) for field, values in given.items()}
        for field in columns.keys() & _OUTCOMES:
            for name in columns[field].keys() - names:
                raise InvalidInputError(field, f"has {name!r}, which is not among the experiments")

        # A row with neither an experiment nor a key gets one, so that a retry counts once.
        request, spare_key = self._request(names), unique_id()
        # A server that has groups knows every other field.
        may_be_newer = not columns.keys().isdisjoint({"value", "counts", "settings"})
        for name, step in zip(names, request.steps, strict=True):
            reading = Reading(
                **{x: values[name] for x, values in columns.items() if name in values}
            )
            try:
                if experiments is not None:
                    reading = reading.answering(experiments[name])
                if not reading.experiment_id and reading.key == "":
                    reading = reading._replace(key=spare_key)
                counts.fill_reading(step.observation, reading)
                if may_be_newer:
                    _older_servers.check_row(self._transport, reading)
            except SfilterError as error:
                raise blaming(name, error) from None
            # Whoever sends this row again is given the same next settings.
            identity = reading.experiment_id or f"key-{sha256(reading.key.encode()).hexdigest()}"
            step.request_id = f"after-{identity}"
        return request

    def _ask(
        self,
        request: pb.StepGroupRequest,
        shots_field: str,
        shots: Mapping[str, int] | int | None,
        clock_field: str,
        clock: float | None,
    ) -> None:
        """Fill in what the next settings are wanted for."""
        names, call = (step.session for step in request.steps), unique_id()
        wanted = {} if shots is None else self._by_name(shots_field, shots, names)
        seconds = None if clock is None else scalars.number(clock_field, clock)
        for step in request.steps:
            step.request_id = step.request_id or call
            if seconds is not None:
                step.clock = seconds
            if wanted and (count := wanted.get(step.session)) is not None:
                step.shots = scalars.whole(f"sessions[{step.session!r}].{shots_field}", count)

    def _send(self, request: pb.StepGroupRequest) -> dict[str, pb.LoopResponse]:
        transport = self._transport
        reply = transport.call(
            transport.stub.StepGroup, request, patience=BULK, routing=self._routing
        )
        return {step.session: each for step, each in zip(request.steps, reply.steps, strict=True)}


def _experiments(replies: Mapping[str, pb.LoopResponse]) -> dict[str, Experiment]:
    return {
        name: counts.experiment_from_message(each.experiment)
        for name, each in replies.items()
        if each.HasField("experiment")
    }
