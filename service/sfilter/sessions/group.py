"""One step in each of many sessions, computed on all cores and committed as one.

Sessions are locked in the order of their names, first here and then in a shared store, so
overlapping groups wait for one another and never deadlock.
"""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import dataclass

from sfilter.sessions.events import Events, count_step
from sfilter.sessions.session import Session
from sfilter.sessions.step import Outcome, RefusedError, Step, StepResult
from sfilter.sessions.turns import Target
from sfilter.sessions.view import check_target
from sfilter.sessions.workers.pipe import Message
from sfilter.sessions.workers.worker import Order, Worker
from sfilter.storage import Append, SessionRecord, StaleSessionError, Store, StoreError
from sfilter_api.errors import SfilterError, UnavailableError

_CHECK_INTERVAL = 0.1


@dataclass(slots=True)
class Member:
    session: Session
    target: Target
    step: Step


class GroupStep:
    """One call. Sessions that no worker holds are shared out among `workers`, if there are any."""

    def __init__(
        self, members: Sequence[Member], workers: Sequence[Worker], store: Store, events: Events
    ) -> None:
        self._members = {member.session.name: member for member in members}
        self._workers = workers
        self._store = store
        self._events = events
        self._records: dict[str, SessionRecord] = {}
        self._shares: dict[Worker, list[Order]] = {}
        self._outcomes: dict[str, Outcome] = {}
        self._appends: dict[str, Append] = {}
        self._decided = 0.0

    def run(self) -> list[StepResult]:
        """Raises `RefusedError` where one session is at fault."""
        with ExitStack() as turns:
            for _, member in sorted(self._members.items()):
                turns.enter_context(member.session.turn(member.target))
            try:
                self._store.append_together(list(self._members), self._decide)
            except BaseException as error:
                self._settle({})
                if self._appends and isinstance(error, StoreError):
                    # The commit may have taken effect, and only the store knows.
                    for member in self._members.values():
                        member.session.drop()
                if isinstance(error, StaleSessionError):
                    self._events.counted("write_conflicts")
                    raise UnavailableError(f"{error}; try again") from None
                raise
            self._settle({name: append.after for name, append in self._appends.items()})
        if self._appends:
            self._events.timed("commit", time.perf_counter() - self._decided)
        outcomes = [self._outcomes[name] for name in self._members]
        for outcome in outcomes:
            count_step(self._events, outcome)
        return [outcome.result for outcome in outcomes]

    def _decide(self, revisions: Mapping[str, int] | None) -> list[Append]:
        self._find_records(revisions)
        here = self._share_out()
        replies = {worker: worker.attempt(orders) for worker, orders in self._shares.items()}
        try:
            for name in here:
                member = self._members[name]
                try:
                    self._outcomes[name] = member.session.attempt(self._records[name], member.step)
                except SfilterError as error:
                    raise RefusedError(name, error) from None
        finally:
            self._await(replies)
        for worker, reply in replies.items():
            reports = worker.reports(reply.result())
            for order, report in zip(self._shares[worker], reports, strict=True):
                self._outcomes[name := order.record.name] = report.outcome
                if loan := self._members[name].session.loan:
                    loan.size = report.nbytes
                    loan.snapshot_at = max(loan.snapshot_at, report.snapshot_at)
        self._appends = {
            name: Append.of(self._records[name], outcome.change)
            for name, outcome in self._outcomes.items()
            if outcome.change
        }
        self._decided = time.perf_counter()
        return list(self._appends.values())

    def _find_records(self, revisions: Mapping[str, int] | None) -> None:
        for name, member in self._members.items():
            held = member.session.held
            if held and (revisions is None or revisions.get(name) == held.record.revision):
                self._records[name] = held.record
        unknown = [name for name in self._members if name not in self._records]
        self._records |= {record.name: record for record in self._store.find_all(unknown)}
        for name, member in self._members.items():
            if (held := member.session.held) and held.record.id != self._records[name].id:
                member.session.drop()
            try:
                check_target(self._records[name], member.target)
            except SfilterError as error:
                raise RefusedError(name, error) from None

    def _share_out(self) -> list[str]:
        """Write the workers' orders. Returns the sessions that stay in this process."""
        loans = (member.session.loan for member in self._members.values())
        loads, here = Counter(loan.worker for loan in loans if loan), []
        for name, member in self._members.items():
            session, record, shortcut = member.session, self._records[name], None
            if (loan := session.loan) and loan.worker.is_alive:
                worker = loan.worker
            elif self._workers:
                worker = min(self._workers, key=lambda each: (loads[each], len(each.loans)))
                loads[worker] += 1
                shortcut = session.lend(record, worker)
            else:
                here.append(name)
                continue
            self._shares.setdefault(worker, []).append(Order(record, member.step, shortcut))
        return here

    def _await(self, replies: Mapping[Worker, Future[Message]]) -> None:
        """Rows may be the only record of their shots, so only a deletion stops their work."""
        while wait(replies.values(), _CHECK_INTERVAL).not_done:
            for name, member in self._members.items():
                if member.session.is_being_deleted and (loan := member.session.loan):
                    loan.worker.stop(name)

    def _settle(self, committed: Mapping[str, SessionRecord]) -> None:
        """Show what was committed, and undo the rest."""
        for worker, orders in self._shares.items():
            names = (order.record.name for order in orders)
            worker.settle((x, committed[x].revision if x in committed else None) for x in names)
        for name, record in self._records.items():
            session = self._members[name].session
            if loan := session.loan:
                loan.publish(committed.get(name, record))
            elif live := session.live:
                live.settle(committed.get(name))
