"""One step in each of many sessions, committed as one.

Sessions are locked in the order of their names, first here and then in a shared store, so
overlapping groups wait for one another and never deadlock.
"""

import time
from collections.abc import Mapping, Sequence
from operator import attrgetter

from sfilter.sessions.events import Events, count_steps
from sfilter.sessions.session import Session
from sfilter.sessions.step import Outcome, Step, StepResult
from sfilter.sessions.turns import Target, turns
from sfilter.storage import Append, StaleSessionError, Store, StoreError
from sfilter_api.errors import SfilterError, UnavailableError
from sfilter_api.sessions import blaming


def step_together(
    sessions: Sequence[Session], steps: Sequence[tuple[Target, Step]], store: Store, events: Events
) -> list[StepResult]:
    """Apply and commit all the steps, or none. A refusal names its session."""
    members = dict(zip(sessions, steps, strict=True))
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
                raise blaming(session.name, error) from None
            if outcome.change:
                changed[session] = Append.of(live.record, outcome.change)
        appends.update(changed)
        decided = time.perf_counter()
        return list(changed.values())

    with turns((each.lock, members[each][0]) for each in sorted(sessions, key=attrgetter("name"))):
        # Loading may take long, so under a shared store's locks a session only catches up.
        for session in sessions:
            try:
                session.as_of(None)
            except SfilterError as error:
                raise blaming(session.name, error) from None
        try:
            store.append_together([session.name for session in sessions], decide)
        except BaseException as error:
            for session in sessions:
                if appends and isinstance(error, StoreError):
                    session.live = None  # The commit may have taken effect: only the store knows.
                elif session.live:
                    session.live.settle(None)
            if isinstance(error, StaleSessionError):
                events.counted("write_conflicts")
                raise UnavailableError(f"{error}; try again") from None
            raise
        for session, append in appends.items():
            assert session.live
            session.live.settle(append.after)
    if appends:
        events.timed("commit", time.perf_counter() - decided)
    count_steps(events, outcomes)
    return [outcome.with_verdict() for outcome in outcomes]
