"""IBM's service. Jobs cost money and outlive this process, so their tags are the record."""

import copy
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.primitives import SamplerPub
from qiskit_ibm_runtime import SamplerV2, Session
from qiskit_ibm_runtime import exceptions as ibm_errors
from qiskit_ibm_runtime.utils import validate_isa_circuits, validate_rzz_pubs

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit._budget import Usage
from sfilter_client.qiskit._errors import BackendError
from sfilter_client.qiskit.backends._runner import (
    Batch,
    Counts,
    Job,
    Load,
    Runner,
    Say,
    Step,
    read_counts,
)
from sfilter_client.qiskit.backends._sampler_options import exact_twirling
from sfilter_client.qiskit.ibm._errors import RESUME, brief, explained, http_status
from sfilter_client.qiskit.ibm._forecast import forecast, load_of, rep_delay
from sfilter_client.qiskit.ibm._jobs import JobLog, cancel, cancel_duplicates, job_tags

# The service takes no longer limit for one job.
_MAX_JOB_SECONDS = 3 * 3600
# The forecast is rough, so a job's shots get so many times their expected time.
_WIDE_MARGIN, _NARROW_MARGIN = 2.0, 1.1
# IBM takes five jobs a minute. A Session is billed while it waits, so the first waits are short;
# the last are whole minutes, in case refused requests count against the limit too.
_RATE_LIMIT_WAITS = (10, 10, 10, 10, 10, 10, 60, 60, 60)
# A result that is only late must not be paid for again.
_RESULT_WAITS = (0, 1, 2, 4, 8)


class IbmRunner(Runner):
    noisy = True
    simulated = False
    default_batch = 8
    default_seconds = 300.0

    def __init__(
        self, backend: Any, sampler: Any, *, use_session: bool, timeout: float | None
    ) -> None:
        if use_session and sampler is not None:
            raise InvalidInputError("ibm_session", "a sampler already has its execution mode")
        with explained("reading the device's calibration"):
            self.name, self.target = backend.name, backend.target
        self.backend, self.own_sampler = backend, sampler
        self._use_session, self._timeout = use_session, timeout
        self._session: Any = None

    def begin(self, identity: str, recorded: Usage, say: Say) -> None:
        self._identity, self._say = identity, say
        self._was_rate_limited = False
        self._rep_delay = rep_delay(self.backend, self.own_sampler)
        self._job_limit = _job_limit(self.own_sampler)
        with explained("listing the session's jobs"):
            self._log = JobLog(self.backend.service, identity, say)

    def recover(self, outstanding: Sequence[Step]) -> Iterator[tuple[list[Step], list[Counts]]]:
        collected: set[int] = set()
        for batch, jobs in self._log.sent_for(outstanding):
            if not collected.isdisjoint(experiment.id for experiment in batch):
                continue
            with explained("collecting earlier jobs"):
                jobs = cancel_duplicates(jobs)
            if counts := self._collect(jobs, batch):
                collected.update(experiment.id for experiment in batch)
                yield batch, counts
            elif jobs:
                self._say(f"{_without_result(jobs)}, so its experiments are still to run.")

    def end_earlier_runs(self) -> None:
        with explained("closing an earlier Session"):
            self._log.close_earlier_sessions()

    def usage(self) -> Usage:
        with explained("reading the time used"):
            return self._log.usage()

    def load(self, pub: SamplerPub) -> Load:
        load = load_of(pub, self.target, self._rep_delay)
        if (needed := self.seconds_needed(load)) > self._job_limit:
            remedy = f"raise the sampler's max_execution_time to {needed} and {RESUME}, or "
            raise BackendError(
                f"one experiment needs {needed} s, and a job may take {self._job_limit} s; "
                f"{remedy * (needed <= _MAX_JOB_SECONDS)}start a session with fewer shots"
            )
        return load

    def seconds_needed(self, load: Load) -> int:
        pace = self._log.pace
        return pace.limit(load, _NARROW_MARGIN if pace.is_measured else _WIDE_MARGIN)

    def fits(self, load: Load, experiments: int, seconds_left: float) -> bool:
        seconds = min(seconds_left, self._job_limit)
        if experiments == 1:
            return self.seconds_needed(load) <= seconds
        # A batch keeps the wide margin, since what it leaves out is not lost.
        return load.share <= 1 and self._log.pace.limit(load, _WIDE_MARGIN) <= seconds

    def run(self, job: Job) -> list[Counts] | None:
        with explained("submitting a job"):
            # The sampler checks nothing, and the service would bill before refusing.
            validate_isa_circuits([pub.circuit for pub in job.pubs], self.target)
            validate_rzz_pubs(job.pubs)
            if not (sent := self._submit(job)):
                return None
            # If all are lost already, waiting for one gives the reason.
            jobs = cancel_duplicates(sent) or sent[:1]
        if counts := self._collect(jobs, job.experiments):
            return counts
        raise BackendError(f"{_without_result(jobs)}; {RESUME} to retry it")

    def end(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            # If this fails the Session still ends by its own time limit.
            with suppress(QiskitError, OSError):
                session.close()

    def _submit(self, job: Job) -> list[Any]:
        """The jobs that IBM made of it; none if a Session's clock has left it too few seconds."""
        waits = iter(_RATE_LIMIT_WAITS)
        while not (made := self._log.unacknowledged(job.experiments)):
            left = (job.budget_seconds or self.default_seconds) - self._log.usage().seconds
            if not self.fits(job.load, len(job.pubs), left):
                return []
            try:
                submitted = self._sampler(job, math.floor(left)).run(job.pubs)
            except QiskitError as error:
                if http_status(error) != HTTPStatus.TOO_MANY_REQUESTS:
                    raise
                self._wait_for_rate_limit(next(waits, None))
            else:
                return self._log.add_job(submitted, job.experiments)
        return made

    def _wait_for_rate_limit(self, wait: int | None) -> None:
        if wait is None:
            raise BackendError(
                f"IBM's rate limit refused a job for {sum(_RATE_LIMIT_WAITS)} s, so another "
                f"program may be sending jobs as you; {RESUME} later"
            )
        if not self._was_rate_limited:
            self._was_rate_limited = True
            self._say("Waiting for IBM's limit of five jobs a minute; a larger batch needs fewer.")
        time.sleep(wait)

    def _sampler(self, job: Job, seconds: int) -> Any:
        if self._use_session and self._session is None:
            self._session = Session(self.backend, max_time=seconds)
            self._log.add_session(self._session)
        if self.own_sampler is None:
            sampler = SamplerV2(mode=self._session or self.backend)
        else:
            own = self.own_sampler
            sampler = type(own)(mode=own.mode or self.backend, options=copy.deepcopy(own.options))
        options = sampler.options
        tags = job_tags(
            self._identity, job.experiments, forecast(job.load), in_session=self._use_session
        )
        options.environment.job_tags = [*(options.environment.job_tags or ()), *tags]
        options.max_execution_time = min(seconds, self._job_limit)
        for name, value in exact_twirling(options, job.pubs[0].shots).items():
            setattr(options.twirling, name, value)
        return sampler

    def _collect(self, jobs: list[Any], batch: Batch) -> list[Counts] | None:
        """The counts of the first job that has any. The later jobs are cancelled."""
        for index, job in enumerate(jobs):
            for wait in _RESULT_WAITS:
                time.sleep(wait)
                if counts := read_counts(self._result(job), batch):
                    # A private job's counts cannot be read again, so nothing may lose them now.
                    with suppress(QiskitError, OSError):
                        cancel(jobs[index + 1 :])
                    return counts
        return None

    def _result(self, job: Any) -> Any:
        """None if the job is done but IBM has no result of it."""
        name = f"IBM job {job.job_id()}"
        with explained(f"waiting for {name}"):
            try:
                return job.result(timeout=self._timeout)
            except ibm_errors.RuntimeJobTimeoutError:
                problem = f"is not finished after {self._timeout:g} s; {RESUME} to collect it"
            except ibm_errors.RuntimeJobMaxTimeoutError:
                problem = self._too_slow(job)
            except ibm_errors.RuntimeJobFailureError:
                reason = brief(job.error_message()).rpartition("has failed: ")[2]
                problem = f"failed ({reason}); {RESUME} to retry it"
            except ibm_errors.RuntimeInvalidStateError:
                problem = f"was cancelled; {RESUME} to retry it"
            except QiskitError as error:
                if http_status(error) == HTTPStatus.NOT_FOUND and job.done():
                    return None
                raise
        raise BackendError(f"{name} {problem}")

    def _too_slow(self, job: Any) -> str:
        """Its bill is only the least that it needed, so the advice leaves room for twice that."""
        spent = self._log.usage().seconds
        more = 2 * math.ceil(self._log.seconds_of(job) or 0)
        return (
            f"ran into its time limit, far over its forecast; {RESUME} with a budget of at least "
            f"{math.ceil(spent) + more} s, and its jobs will allow for that"
        )


def _job_limit(sampler: Any) -> int:
    if sampler is None:
        return _MAX_JOB_SECONDS
    # Its deprecated place, which only the client-side sampler has.
    old_limit = getattr(sampler.options.environment, "max_execution_time", None)
    own_limit = sampler.options.max_execution_time or old_limit
    return min(own_limit or _MAX_JOB_SECONDS, _MAX_JOB_SECONDS)


def _without_result(jobs: list[Any]) -> str:
    return f"IBM job {jobs[-1].job_id()} is done but has no complete result"
