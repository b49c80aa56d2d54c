"""Every session by name, with the recently used ones in memory."""

import json
import logging
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from sfilter.estimator import Estimator
from sfilter.sessions.events import Events
from sfilter.sessions.group import Blame, Members, step_together
from sfilter.sessions.live import Live
from sfilter.sessions.log import Log
from sfilter.sessions.session import Session
from sfilter.sessions.size import check_size
from sfilter.sessions.step import ServedEstimator, Step, StepResult
from sfilter.sessions.turns import Target
from sfilter.sessions.view import View, check_target
from sfilter.spec import Spec
from sfilter.storage import SessionRecord, StaleSessionError, Store, StoreBusyError
from sfilter_api.archive import SessionArchive
from sfilter_api.errors import ConflictError, InvalidInputError, LimitError, NotFoundError
from sfilter_api.sessions import blaming, check_group, check_session_name

MAX_PEEKED_ROWS = 20_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Policy:
    """How many sessions are kept, for how long in memory, and how many threads resample a group."""

    max_sessions: int
    memory_bytes: int
    idle_seconds: float
    snapshot_every: int
    workers: int = 0
    group_bytes: float = math.inf


class Sessions:
    """Safe from any thread. No lock is shared between sessions while one of them works."""

    def __init__(self, store: Store, policy: Policy, events: Events) -> None:
        self.store = store
        self.policy = policy
        self._events = events
        self._lock = threading.Lock()
        # A name has one holder, and so one lock, for as long as any thread refers to it.
        self._holders: WeakValueDictionary[str, Session] = WeakValueDictionary()
        # Sessions in memory with their sizes when last weighed, least recently used first.
        self._resident: OrderedDict[Session, int] = OrderedDict()
        self._bytes = 0
        self._halted = threading.Event()
        self._group_calls: set[object] = set()
        # How many steps have been taken alone. Threads may miscount a little.
        self.steps = 0

    def create(
        self, target: Target, spec: Mapping[str, Any], *, exist_ok: bool, request_id: str
    ) -> SessionRecord:
        parsed = Spec.parse(spec)

        def accept(existing: SessionRecord) -> None:
            if not exist_ok:
                raise _taken(existing)
            if differing := _differing_keys(parsed, Spec.parse(existing.spec)):
                raise ConflictError(
                    f"session {target.name!r} already exists, with another {', '.join(differing)}"
                )

        def build() -> Estimator:
            check_size(parsed)
            return ServedEstimator(parsed)

        return self._add(target, build, accept, request_id)

    def restore(self, target: Target, archive: SessionArchive, *, request_id: str) -> SessionRecord:
        def accept(existing: SessionRecord) -> None:
            raise _taken(existing)

        def replay() -> Estimator:
            _check_size_of_import(target.name, archive)
            # In the order that the store gives them back in.
            outstanding = sorted(archive.outstanding, key=lambda experiment: experiment.id)
            return ServedEstimator.restore(
                archive.spec, archive.history, outstanding=outstanding, suggested=archive.suggested
            )

        return self._add(target, replay, accept, request_id)

    def find(self, target: Target) -> SessionRecord:
        """The record alone, which does not bring the session into memory."""
        record = self.store.find(check_session_name(target.name))
        check_target(record, target)
        return record

    def export(self, target: Target) -> SessionArchive:
        """Read from the log alone, so that it works even for a filter that cannot be rebuilt."""
        stored = self.store.load(check_session_name(target.name), tail=0)
        record = stored.record
        check_target(record, target)
        log = Log(self.store, stored)
        return SessionArchive(record.name, record.spec, log, stored.outstanding, record.suggested)

    def view(self, target: Target) -> View:
        session = self.holder(target.name)
        try:
            return session.view(target)
        finally:
            self._used(session)

    def peek(self, name: str, most_rows: float | None = None) -> View:
        """A view that takes no turn and keeps nothing in memory, as it loads only a copy."""
        record = self.find(Target(name))
        session = self.holder(name)
        if (live := session.live) and live.record.id == record.id:
            # One that is at work here may have moved on since the record was read.
            is_at_work = time.monotonic() - live.published < 1
            is_at_work &= live.record.observations >= record.observations
            if not self.store.shared or is_at_work or live.record.revision == record.revision:
                return live.view
        if record.observations > (most_rows or MAX_PEEKED_ROWS) and not record.is_endless:
            raise LimitError("it has too many rows to load in passing; open the session")
        return session.copy()

    def step(self, target: Target, step: Step) -> StepResult:
        """Apply and commit the whole step, or none of it."""
        session = self.holder(target.name)
        self.steps += 1
        try:
            with suppress(StaleSessionError, StoreBusyError):
                return session.step(target, step)
            # A slow step could lose every race, so after one it takes its turn at the store's lock.
            return self._in_turn({session: (target, step)}, lambda _, error: error)[0]
        finally:
            self._used(session)

    def find_group(self, names: Sequence[str]) -> list[SessionRecord]:
        """The records, as `find` gives them."""
        check_group(names)
        return self.store.find_all(names)

    def step_group(self, steps: Sequence[tuple[Target, Step]]) -> list[StepResult]:
        """Apply and commit all the steps, or none. A refusal names its session."""
        check_group(names := [target.name for target, _ in steps])
        sessions = self.holders(names)
        self._group_calls.add(call := object())
        try:
            return self._in_turn(dict(zip(sessions, steps, strict=True)), blaming)
        finally:
            self._group_calls.remove(call)
            self._used(*sessions)

    def delete(self, target: Target) -> None:
        session = self.holder(target.name)
        self.find(target)  # A caller that means another session must not stop this one's work.
        with session.turn_to_delete(target):
            record = self.find(target)
            session.live = None
            self.store.delete(record.name, record.id)
        self.weigh(session)
        _log.info("session deleted", extra={"session": record.name})

    def halt(self) -> None:
        """From now on, stop batches, imports, replays and upkeep. Single rows go on."""
        self._halted.set()

    @property
    def is_halted(self) -> bool:
        return self._halted.is_set()

    def holder(self, name: str) -> Session:
        return self.holders([name])[0]

    def holders(self, names: Iterable[str]) -> list[Session]:
        sessions = []
        with self._lock:
            for name in names:
                if (session := self._holders.get(name)) is None:
                    session = Session(
                        check_session_name(name), self.store, self._events, self._halted
                    )
                    self._holders[name] = session
                sessions.append(session)
        return sessions

    def resident(self) -> list[Session]:
        """The sessions in memory, most recently used first."""
        with self._lock:
            return list(reversed(self._resident))

    @property
    def is_stepping_a_group(self) -> bool:
        return bool(self._group_calls)

    def is_busy(self, seconds: float) -> bool:
        """Whether a group is at work, or a session was changed or loaded within so many seconds."""
        if self._group_calls:
            return True
        since = time.monotonic() - seconds
        return any((live := each.live) and live.published > since for each in self.resident())

    @property
    def resident_bytes(self) -> int:
        return self._bytes

    def largest(self, sessions: Iterable[Session]) -> int:
        """The most bytes that one of these held when last weighed."""
        with self._lock:
            return max(self._resident.get(session, 0) for session in sessions)

    def weigh(self, session: Session) -> None:
        """Bring the count of memory up to date with one session."""
        with self._lock:
            self._bytes -= self._resident.get(session, 0)
            if live := session.live:
                self._resident[session] = size = live.nbytes
                self._bytes += size
            else:
                self._resident.pop(session, None)

    def evict(self, session: Session) -> None:
        """Take a session out of memory, unless it is in use."""
        last_used = session.last_used
        session.save_snapshot(wait=0)
        if session.unload(only_if=lambda _: session.last_used == last_used):
            self._events.counted("evictions")
        self.weigh(session)

    def make_room(self) -> None:
        """Evict the least recently used. Those of the latest call stay, however large."""
        if self._bytes > self.policy.memory_bytes and (resident := self.resident()):
            latest = resident[0].last_used
            for session in reversed(resident):
                if self._bytes <= self.policy.memory_bytes:
                    return
                if session.last_used != latest:
                    self.evict(session)

    def shed(self) -> None:
        """Out of memory: drop every session that is not at work. A snapshot would need more."""
        for session in self.resident():
            if session.unload():
                self._events.counted("evictions")
            self.weigh(session)

    def _in_turn(self, members: Members, blame: Blame) -> list[StepResult]:
        return step_together(members, self.store, self._events, blame, self.policy.group_bytes)

    def _used(self, *sessions: Session) -> None:
        now, changed = time.monotonic(), []
        with self._lock:
            for session in sessions:
                session.last_used = now
                if session.live and session in self._resident:
                    self._resident.move_to_end(session)
                else:
                    changed.append(session)
        for session in sessions:
            if (live := session.live) and live.is_far_ahead:
                session.save_snapshot(wait=0)
        for session in changed:
            self.weigh(session)
        if changed and any(session.live for session in changed):
            # Whoever brings a session in makes room, so that loading cannot outrun eviction.
            self.make_room()

    def _add(
        self,
        target: Target,
        build: Callable[[], Estimator],
        accept: Callable[[SessionRecord], None],
        request_id: str,
    ) -> SessionRecord:
        """Create a session. `accept` raises unless one that has the name already will do."""
        session = self.holder(target.name)
        with session.turn(target):
            existing = None
            with suppress(NotFoundError):
                existing = self.store.find(target.name)
            if existing is None:
                try:
                    with session.importing(target):
                        estimator = build()
                    session.live = live = self._insert(session, estimator, request_id)
                except ConflictError as error:
                    # Another server may have been quicker.
                    try:
                        existing = self.store.find(target.name)
                    except NotFoundError:
                        raise error from None
        if existing is None:
            self._used(session)
            return live.record
        if not request_id or existing.request_id != request_id:
            accept(existing)
        return existing

    def _insert(self, session: Session, estimator: Estimator, request_id: str) -> Live:
        session.live = None
        history = estimator.history()
        record = self.store.create(
            session.name,
            estimator.spec.to_dict(),
            history=history,
            outstanding=estimator.outstanding(),
            suggested=estimator.suggested,
            request_id=request_id,
            max_sessions=self.policy.max_sessions,
        )
        _log.info("session created", extra={"session": record.name})
        live = Live(estimator, record, self.store, {})
        live.note_tables(history)
        return live


def _check_size_of_import(name: str, archive: SessionArchive) -> None:
    """Shots that a server of format 1 took on must still move, whatever the size of the filter."""
    spec = Spec.parse(archive.spec)
    try:
        check_size(spec)
    except InvalidInputError as error:
        if not _may_predate_the_size_limit(archive):
            raise
        _log.warning("import exceeds the size limit", extra={"session": name, "cause": str(error)})


def _may_predate_the_size_limit(archive: SessionArchive) -> bool:
    """An import carries no version, so go by its spec and its first row, which is the oldest."""
    if archive.spec.keys() & {"drift", "derived", "noise", "outcome", "settings"}:
        return False
    if not archive.history:
        return True
    first = archive.history[0]
    return first.clock is None and not first.with_next


def _taken(record: SessionRecord) -> ConflictError:
    return ConflictError(f"session {record.name!r} already exists")


def _differing_keys(wanted: Spec, existing: Spec) -> list[str]:
    # Compared as text, because the order of a prior matters and dicts would ignore it.
    ours, theirs = wanted.model_dump(mode="json"), existing.model_dump(mode="json")
    if wanted.seed is None:
        del ours["seed"]
    return [key for key in ours if json.dumps(ours[key]) != json.dumps(theirs[key])]
