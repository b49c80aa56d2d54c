"""One step in each of many sessions, committed as one.

Sessions are locked in the order of their names, first here and then in a shared store, so
overlapping groups wait for one another and never deadlock.
"""

import time
from collections.abc import Callable, Mapping
from operator import attrgetter

from sfilter.kernels.interruption import checkpoint
from sfilter.sessions.acceptance import is_accepted
from sfilter.sessions.events import Events, count_steps
from sfilter.sessions.session import Session
from sfilter.sessions.step import Outcome, Step, StepResult
from sfilter.sessions.turns import Target, turns
from sfilter.storage import Append, StaleSessionError, Store, StoreBusyError
from sfilter_api.errors import LimitError, SfilterError, UnavailableError

Members = Mapping[Session, tuple[Target, Step]]
Blame = Callable[[str, SfilterError], SfilterError]


def step_together(
    members: Members, store: Store, events: Events, blame: Blame, most_bytes: float
) -> list[StepResult]:
    """Apply and commit all the steps, or none. `blame` words the refusal of one session."""
    if not members:
        return []
    ordered = sorted(members, key=attrgetter("name"))
    with turns((each.lock, members[each][0]) for each in ordered):
        # Loading may take long, so under a shared store's locks a session only catches up.
        _load(members, blame, most_bytes)
        outcomes = _commit_in_turn(members, store, events, blame)
    count_steps(events, outcomes)
    return [outcome.with_verdict() for outcome in outcomes]


def _load(members: Members, blame: Blame, most_bytes: float) -> None:
    loaded, nbytes = [], 0
    for count, session in enumerate(members, start=1):
        if session.live is None:
            loaded.append(session)
        try:
            nbytes += session.as_of(None).nbytes
        except SfilterError as error:
            raise blame(session.name, error) from None
        if nbytes > most_bytes and count > 1:
            for each in loaded:
                each.live = None
            raise LimitError(
                f"the first {count} sessions of this group of {len(members)} take more than the"
                f" {most_bytes / 1e6:,.0f} MB that this server has for a group; use smaller groups"
                " or fewer particles"
            )


def _commit_in_turn(members: Members, store: Store, events: Events, blame: Blame) -> list[Outcome]:
    """Wait for the store's locks for as long as the caller does."""
    first, (target, _) = next(iter(members.items()))
    with first.waiting(target):
        while True:
            try:
                return _commit(members, store, events, blame)
            except StoreBusyError:
                checkpoint()


def _commit(members: Members, store: Store, events: Events, blame: Blame) -> list[Outcome]:
    outcomes: list[Outcome] = []
    appends: dict[Session, Append] = {}
    decided = 0.0

    def decide(revisions: Mapping[str, int] | None) -> list[Append]:
        nonlocal decided
        changed = {}
        for session, (target, step) in members.items():
            try:
                live = session.as_of(revisions)
                outcomes.append(outcome := session.attempt(live, target, step))
            except SfilterError as error:
                raise blame(session.name, error) from None
            if outcome.change:
                changed[session] = Append.of(live.record, outcome.change)
        is_accepted.set(True)
        appends.update(changed)
        decided = time.perf_counter()
        return list(changed.values())

    try:
        store.append_together([session.name for session in members], decide)
        for session, append in appends.items():
            assert session.live
            session.live.settle(append.after)
    except BaseException as error:
        # The commit may have taken effect, or another's has: only the store knows.
        is_unknown = appends and not isinstance(error, StoreBusyError)
        for session in members:
            if is_unknown or isinstance(error, MemoryError):
                session.live = None
            elif session.live:
                session.live.settle(None)
        if isinstance(error, StaleSessionError):
            events.counted("write_conflicts")
            raise UnavailableError(f"{error}; try again") from None
        raise
    if appends:
        events.timed("commit", time.perf_counter() - decided)
    return outcomes
