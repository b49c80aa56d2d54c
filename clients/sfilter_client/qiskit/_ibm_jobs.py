"""The jobs of one session on IBM's service: their tags, duplicates and cost."""

import hashlib
import re
import time
from collections import defaultdict
from contextlib import suppress
from typing import Any

from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError

from sfilter_client.qiskit._budget import Usage
from sfilter_client.qiskit._errors import BackendError
from sfilter_client.qiskit._runner import Batch

# The bill for a job appears a little after its result.
BILLING_WAITS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)
_IN_SESSION = "sfilter-in-session"
_BATCH_TAG = re.compile(r"sfilter-\w+-(?P<first>\d+)-(?P<last>\d+)-(?P<shots>\d+)-\w+")


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _session_tag(identity: str) -> str:
    # Hashed, so that tags stay short and the session's name stays in the lab.
    return f"sfilter-{_digest(identity)}"


def _batch_tag(identity: str, batch: Batch) -> str:
    """Consecutive ids, the job's shots, and a check of the settings."""
    settings = [(e.id, float(e.t), float(e.theta), e.shots) for e in batch]
    shots = sum(experiment.shots for experiment in batch)
    return f"{_session_tag(identity)}-{batch[0].id}-{batch[-1].id}-{shots}-{_digest(settings)}"


def job_tags(identity: str, batch: Batch, *, in_session: bool) -> list[str]:
    return [_session_tag(identity), _batch_tag(identity, batch), *[_IN_SESSION] * in_session]


def _batch_of(job: Any) -> re.Match[str] | None:
    return next(filter(None, map(_BATCH_TAG.fullmatch, job.tags or ())), None)


class JobBook:
    def __init__(self, service: Any, identity: str) -> None:
        self._service, self._identity = service, identity
        found = service.jobs(limit=None, job_tags=[_session_tag(identity)], descending=False)
        self._jobs = {job.job_id(): job for job in found}
        self._seconds: dict[str, float] = {}
        self._earlier_sessions = [
            Session.from_id(session_id, service)
            for session_id in {job.session_id for job in found if _IN_SESSION in job.tags}
        ]
        self._earlier_session_seconds = 0.0
        self._session: Any = None

    @property
    def longest_job(self) -> float:
        return max(self._seconds.values(), default=0.0)

    def unrecorded(self, outstanding: Batch) -> list[tuple[Batch, Any]]:
        """A finished or waiting job for each batch that the session has no counts of."""
        by_tag = defaultdict(list)
        for job in self._jobs.values():
            if tag := _batch_of(job):
                by_tag[tag[0], int(tag["first"]), int(tag["last"])].append(job)
        found: list[tuple[Batch, Any]] = []
        for (text, first, last), jobs in by_tag.items():
            batch = [experiment for experiment in outstanding if first <= experiment.id <= last]
            if batch and _batch_tag(self._identity, batch) == text and (job := _keep_one(jobs)):
                found.append((batch, job))
                outstanding = [experiment for experiment in outstanding if experiment not in batch]
        return found

    def enter(self, submitted: Any) -> Any:
        """Record a new job, and return the one to wait for: a retried request makes two."""
        self._jobs[submitted.job_id()] = submitted
        tag = _batch_of(submitted)
        assert tag is not None
        listed = self._service.jobs(limit=None, job_tags=[tag[0]])
        twins = [job for job in listed if job.job_id() not in self._jobs]
        self._jobs.update((job.job_id(), job) for job in twins)
        return (twins and _keep_one([submitted, *twins])) or submitted

    def add_session(self, session: Any) -> None:
        self._session = session

    def close_earlier_sessions(self) -> None:
        """A Session left open by a killed client is billed while it idles."""
        for session in self._earlier_sessions:
            details = session.details()
            if details["state"] != "closed":
                session.close()
                details = session.details()
            used = details["usage_time"]
            self._earlier_session_seconds += details["max_time"] if used is None else used

    def usage(self) -> Usage:
        seconds = self._earlier_session_seconds
        if self._session is not None:
            seconds += self._session.usage() or 0
        for job_id, job in self._jobs.items():
            if _IN_SESSION not in job.tags:
                if job_id not in self._seconds:
                    self._seconds[job_id] = _billed_seconds(job)
                seconds += self._seconds[job_id]
        shots = sum(int(tag["shots"]) for tag in map(_batch_of, self._jobs.values()) if tag)
        return Usage(len(self._jobs), shots, seconds)


def _keep_one(jobs: list[Any]) -> Any:
    """Of jobs for the same experiments, keep the furthest along and cancel those still to run."""
    order = ["DONE", "RUNNING", "QUEUED", "INITIALIZING"]
    statuses = {job.job_id(): job.status() for job in jobs}
    alive = [job for status in order for job in jobs if statuses[job.job_id()] == status]
    for twin in alive[1:]:
        if statuses[twin.job_id()] != "DONE":
            with suppress(RuntimeInvalidStateError):  # it finished meanwhile
                twin.cancel()
    return alive[0] if alive else None


def _billed_seconds(job: Any) -> float:
    """`job.usage()` says 0 while the bill is pending, which would let a run overspend."""
    for wait in BILLING_WAITS:
        time.sleep(wait)
        metrics = job.metrics()
        if (metrics.get("usage") or {}).get("status", "pending") != "pending":
            return float(job.usage() or 0)
        if not (metrics.get("timestamps") or {}).get("running") and job.in_final_state():
            return 0.0
    raise BackendError(
        f"IBM has not yet said how long job {job.job_id()} took, so the budget cannot be "
        "checked; run the same session again later"
    )
