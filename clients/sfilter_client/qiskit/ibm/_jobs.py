"""The jobs of one session on IBM's service: their tags, duplicates and total cost."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError

from sfilter_api.values import Experiment
from sfilter_client.qiskit._budget import Usage
from sfilter_client.qiskit.backends._runner import Batch, Layer, Say, Step
from sfilter_client.qiskit.ibm._billing import SessionBill, elapsed_seconds, job_seconds
from sfilter_client.qiskit.ibm._errors import http_status
from sfilter_client.qiskit.ibm._forecast import Pace

_NO_ACCESS = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND)
_IN_SESSION = "sfilter-in-session"
_FORECAST_TAG = re.compile(r"sfilter-forecast-(?P<seconds>[1-9]\d*\.\d+)s")
_BATCH_TAG = re.compile(r"sfilter-\w+-(?P<first>\d+)-(?P<last>\d+)-(?P<shots>\d+)-\w+")


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _session_tag(identity: str) -> str:
    # Hashed, so that tags stay short and the session's name stays in the lab.
    return f"sfilter-{_digest(identity)}"


def _settings_of(batch: Batch) -> object:
    """What a job's tag checks. A chip's job may be half recorded, so its last layer must do."""
    if isinstance(last := batch[-1], Layer):
        return [(qubit, e.id, float(e.t), float(e.theta)) for qubit, e in last.experiments.items()]
    return [(e.id, float(e.t), float(e.theta), e.shots) for e in batch if isinstance(e, Experiment)]


def _batch_tag(identity: str, batch: Batch) -> str:
    """Consecutive ids, the job's shots, and a check of the settings."""
    shots, check = sum(step.shots for step in batch), _digest(_settings_of(batch))
    return f"{_session_tag(identity)}-{batch[0].id}-{batch[-1].id}-{shots}-{check}"


def job_tags(identity: str, batch: Batch, forecast: float, *, in_session: bool) -> list[str]:
    tags = [_session_tag(identity), _batch_tag(identity, batch)]
    return [*tags, f"sfilter-forecast-{forecast:.6f}s", *[_IN_SESSION] * in_session]


def _tag_of(job: Any, pattern: re.Pattern[str]) -> re.Match[str] | None:
    return next(filter(None, map(pattern.fullmatch, job.tags or ())), None)


def _as_sent(outstanding: Sequence[Step], first: int, last: int) -> list[Step]:
    """The job with these ids. Each layer is a commit, and those recorded already are left empty."""
    batch: list[Step] = [step for step in outstanding if first <= step.id <= last]
    if batch and isinstance(batch[0], Layer):
        recorded: list[Any] = [Layer(n, batch[0].shots, {}) for n in range(first, batch[0].id)]
        batch = recorded + batch
    return batch


class JobLog:
    def __init__(self, service: Any, identity: str, say: Say) -> None:
        self._service, self._identity = service, identity
        self._jobs: dict[str, Any] = {}
        self._jobs_by_session: dict[str | None, list[Any]] = defaultdict(list)
        self._seconds: dict[str, float] = {}
        self.pace = Pace()  # As of the last `usage`.
        self._compared: set[str] = set()
        self._sessions: dict[str, SessionBill] = {}
        # A backend does not say which instance it is in, and earlier runs may have used others.
        # Listing an instance makes it the active one, so that one comes last.
        active = service.active_instance()
        self._instances: list[str] = []
        for other in service.instances():
            if other["crn"] != active:
                try:
                    self._find(_session_tag(identity), [other["crn"]])
                    self._instances.append(other["crn"])
                except QiskitError as error:
                    if http_status(error) not in _NO_ACCESS:
                        raise
                    say(f"Caution: jobs in IBM instance {other['name']!r} cannot be listed.")
        self._find(_session_tag(identity), [active])
        self._instances.append(active)

    def sent_for(self, outstanding: Sequence[Step]) -> Iterator[tuple[list[Step], list[Any]]]:
        """The batches of these experiments that were sent, with their jobs. They may overlap."""
        by_tag = defaultdict(list)
        for job in self._jobs.values():
            if tag := _tag_of(job, _BATCH_TAG):
                by_tag[tag[0], int(tag["first"]), int(tag["last"])].append(job)
        for (text, first, last), jobs in by_tag.items():
            batch = _as_sent(outstanding, first, last)
            if batch and _batch_tag(self._identity, batch) == text:
                yield batch, jobs

    def add_job(self, submitted: Any, batch: Batch) -> list[Any]:
        """Record a new job, and return it with its duplicates: a retried request makes two."""
        self._add([submitted])
        return [submitted, *self._find(_batch_tag(self._identity, batch), [submitted.instance])]

    def unacknowledged(self, batch: Batch) -> list[Any]:
        """Jobs for this batch that are not in the log: a refused retry's, or another run's."""
        return self._find(_batch_tag(self._identity, batch), self._instances)

    def add_session(self, session: Any) -> None:
        self._sessions[session.session_id] = SessionBill(self._service, session.session_id, session)

    def close_earlier_sessions(self) -> None:
        for bill in self._sessions.values():
            bill.close_if_abandoned()

    def usage(self) -> Usage:
        for job in self._jobs_by_session[None]:
            if job.job_id() not in self._seconds:
                self._seconds[job.job_id()] = job_seconds(job)
        seconds = sum(self._seconds.values(), 0.0)
        for session_id, bill in self._sessions.items():
            seconds += bill.seconds(self._jobs_by_session[session_id])
        self._compare_with_forecasts()
        tags = (_tag_of(job, _BATCH_TAG) for job in self._jobs.values())
        return Usage(len(self._jobs), sum(int(tag["shots"]) for tag in tags if tag), seconds)

    def seconds_of(self, job: Any) -> float | None:
        """After `usage`: what it was billed or, in a Session, how long it ran."""
        billed = self._seconds.get(job.job_id())
        return elapsed_seconds(job) if billed is None else billed

    def _compare_with_forecasts(self) -> None:
        for name, job in self._jobs.items():
            if name in self._compared or not (tag := _tag_of(job, _FORECAST_TAG)):
                continue
            if (taken := self.seconds_of(job)) is not None:
                self.pace = self.pace.after(float(tag["seconds"]), taken, is_done=job.done())
                self._compared.add(name)

    def _find(self, tag: str, instances: list[str]) -> list[Any]:
        return self._add(
            job
            for crn in instances
            for job in self._service.jobs(
                limit=None, instance=crn, job_tags=[tag], descending=False
            )
        )

    def _add(self, jobs: Iterable[Any]) -> list[Any]:
        """Returns those that are new to the log."""
        new = {job.job_id(): job for job in jobs if job.job_id() not in self._jobs}
        self._jobs.update(new)
        for job in new.values():
            session_id = job.session_id if _IN_SESSION in job.tags else None
            self._jobs_by_session[session_id].append(job)
            if session_id is not None and session_id not in self._sessions:
                self._sessions[session_id] = SessionBill(self._service, session_id)
        return list(new.values())


def cancel_duplicates(jobs: list[Any]) -> list[Any]:
    """Of jobs for the same experiments: those done, then the next to be. Cancels the rest."""
    statuses = [(job, job.status()) for job in jobs]
    order = ["RUNNING", "QUEUED", "INITIALIZING"]
    waiting = [job for wanted in order for job, status in statuses if status == wanted]
    cancel(waiting[1:])
    return [job for job, status in statuses if status == "DONE"] + waiting[:1]


def cancel(jobs: list[Any]) -> None:
    for job in jobs:
        if not job.in_final_state():
            with suppress(RuntimeInvalidStateError):  # it finished meanwhile
                job.cancel()
