"""The seconds that IBM bills for a job or a Session."""

import math
import time
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

from sfilter_client.qiskit._errors import BackendError
from sfilter_client.qiskit.ibm._errors import RESUME, http_status

# The bill for a job appears a little after its result.
_BILLING_WAITS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)


def job_seconds(job: Any) -> float:
    """`job.usage()` says 0 while the bill is pending, which would let a run overspend."""
    for wait in _BILLING_WAITS:
        time.sleep(wait)
        metrics = job.metrics()
        usage, (start, end) = metrics.get("usage") or {}, _span(metrics)
        if (usage.get("status") or "pending") != "pending":
            if (charged := usage.get("qpu_charge_time_seconds")) is not None:
                return float(charged)
            if start and end:
                return end - start
        if not start and job.status() in ("CANCELLED", "ERROR"):
            return 0.0
    raise BackendError(
        f"IBM has not yet said how long job {job.job_id()} took, so the budget cannot be "
        f"checked; {RESUME} later"
    )


def elapsed_seconds(job: Any) -> float | None:
    """What a job cost a Session, if IBM has said yet: waiting for that would be billed too."""
    start, end = _span(job.metrics())
    return end - start if start and end else None


class SessionBill:
    """An IBM Session, which is billed by the clock. Without `session`, an earlier run's."""

    def __init__(self, service: Any, session_id: str, session: Any = None) -> None:
        self._service, self._id, self._session = service, session_id, session
        self._abandoned = session is None
        self._closed_at: float | None = None
        self._final: float | None = None
        self._spans: dict[str, tuple[float | None, float | None]] = {}

    def close_if_abandoned(self) -> None:
        """A Session left open by a killed client is billed while it idles."""
        if self._abandoned and (details := self._details()):
            if details["state"] != "closed":
                self._session.close()
            self._abandoned, self._closed_at = False, time.time()

    def seconds(self, jobs: list[Any]) -> float:
        if self._final is not None:
            return self._final
        details = self._details()
        if (reported := details.get("usage_time")) is None:
            return self._estimated(jobs, details)
        if details["state"] == "closed":
            self._final = float(reported)
        return float(reported)

    def _details(self) -> dict[str, Any]:
        """Empty if the Session has no backend yet, since it has run no job, or is not found."""
        try:
            self._session = self._session or Session.from_id(self._id, self._service)
            return self._session.details() or {}
        except QiskitError as error:
            if isinstance(error, IBMRuntimeError) or http_status(error) == HTTPStatus.NOT_FOUND:
                return {}
            raise

    def _estimated(self, jobs: list[Any], details: dict[str, Any]) -> float:
        """While IBM gives no figure: each job, and the idle time for which it held the device."""
        for job in jobs:
            if not all(self._spans.get(job.job_id(), [None])):
                self._spans[job.job_id()] = _span(job.metrics())
        closed = _instant(details.get("closed_at")) or self._closed_at or time.time()
        spans = sorted((start, end or closed) for start, end in self._spans.values() if start)
        if not spans:
            return 0.0
        next_starts = [start for start, _ in spans[1:]] + [closed if details else spans[-1][1]]
        longest_idle = details.get("interactive_timeout") or math.inf
        seconds = sum(
            max(end - start, 0) + min(max(next_start - end, 0), longest_idle)
            for (start, end), next_start in zip(spans, next_starts, strict=True)
        )
        return float(min(seconds, details.get("max_time") or math.inf))


def _span(metrics: dict[str, Any]) -> tuple[float | None, float | None]:
    timestamps = metrics.get("timestamps") or {}
    return _instant(timestamps.get("running")), _instant(timestamps.get("finished"))


def _instant(text: str | None) -> float | None:
    if not text:
        return None
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
