"""IBM's service. Jobs cost money and outlive this process, so their tags are the record."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2, Session
from qiskit_ibm_runtime import exceptions as ibm_errors
from qiskit_ibm_runtime.accounts import AccountNotFoundError
from qiskit_ibm_runtime.utils import validate_isa_circuits

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit._budget import Usage
from sfilter_client.qiskit._errors import BackendError
from sfilter_client.qiskit._ibm_jobs import JobBook, job_tags
from sfilter_client.qiskit._runner import Batch, Counts, Job, Runner, read_counts

_RESUME = "run the same session again"
# The service takes no longer limit for one job.
_MAX_JOB_SECONDS = 3 * 3600


def connect(name: str) -> Any:
    """The backend of that name, through the saved account or the QISKIT_IBM_* variables."""
    try:
        return QiskitRuntimeService().backend(name)
    except AccountNotFoundError:
        raise BackendError(
            "no IBM credentials: set QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE, "
            "or save an account with QiskitRuntimeService.save_account"
        ) from None
    except ibm_errors.IBMAccountError as error:
        raise BackendError(f"the IBM credentials were not accepted: {_brief(error)}") from None
    except QiskitBackendNotFoundError:
        raise InvalidInputError("backend", f"your IBM account has no {name[:64]!r}") from None
    except (QiskitError, OSError) as error:
        raise BackendError(f"cannot reach IBM's service: {_brief(error)}") from None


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
        with _explained("reading the device's calibration"):
            self.name, self.target = backend.name, backend.target
        self._backend, self._own_sampler = backend, sampler
        self._use_session, self._timeout = use_session, timeout
        self._session: Any = None

    def begin(self, identity: str, recorded: Usage) -> None:
        self._identity = identity
        with _explained("listing the session's jobs"):
            self._book = JobBook(self._backend.service, identity)

    def recover(self, outstanding: Batch) -> Iterator[tuple[Batch, list[Counts]]]:
        with _explained("collecting earlier jobs"):
            unrecorded = self._book.unrecorded(outstanding)
        for batch, job in unrecorded:
            yield batch, self._wait(job, batch)
        with _explained("closing an earlier Session"):
            self._book.close_earlier_sessions()

    def usage(self) -> Usage:
        with _explained("reading the time used"):
            return self._book.usage()

    def seconds_needed(self) -> float:
        # A job that reaches its limit is cancelled, and billed.
        return max(3.0, 1.5 * self._book.longest_job)

    def run(self, job: Job) -> list[Counts]:
        tags = job_tags(self._identity, job.experiments, in_session=self._use_session)
        with _explained("submitting a job"):
            # The sampler checks nothing, and the service would bill before refusing.
            validate_isa_circuits([pub.circuit for pub in job.pubs], self.target)
            submitted = self._sampler(tags, math.floor(job.seconds_left)).run(job.pubs)
            kept = self._book.enter(submitted)
        return self._wait(kept, job.experiments)

    def end(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            # If this fails the Session still ends by its own time limit.
            with suppress(QiskitError, OSError):
                session.close()

    def _sampler(self, tags: list[str], seconds: int) -> Any:
        if self._use_session and self._session is None:
            self._session = Session(self._backend, max_time=seconds)
            self._book.add_session(self._session)
        if self._own_sampler is None:
            sampler = SamplerV2(mode=self._session or self._backend)
        else:
            own = self._own_sampler
            sampler = type(own)(mode=own.mode or self._backend, options=copy.deepcopy(own.options))
        options = sampler.options
        options.environment.job_tags = [*(options.environment.job_tags or ()), *tags]
        own_limit = options.max_execution_time or options.environment.max_execution_time
        options.max_execution_time = min(seconds, own_limit or _MAX_JOB_SECONDS)
        return sampler

    def _wait(self, job: Any, batch: Batch) -> list[Counts]:
        name = f"IBM job {job.job_id()}"
        with _explained(f"waiting for {name}"):
            try:
                return read_counts(job.result(timeout=self._timeout), batch)
            except ibm_errors.RuntimeJobTimeoutError:
                problem = f"is not finished after {self._timeout:g} s; {_RESUME} to collect it"
            except ibm_errors.RuntimeJobMaxTimeoutError:
                problem = f"ran into its time limit; {_RESUME} with more seconds or a smaller batch"
            except ibm_errors.RuntimeJobFailureError:
                reason = _brief(job.error_message()).rpartition("has failed: ")[2]
                problem = f"failed ({reason}); {_RESUME} to retry it"
            except ibm_errors.RuntimeInvalidStateError:
                problem = f"was cancelled; {_RESUME} to retry it"
        raise BackendError(f"{name} {problem}")


@contextmanager
def _explained(activity: str) -> Iterator[None]:
    try:
        yield
    except (QiskitError, OSError) as error:
        raise BackendError(f"{activity} failed: {_brief(error)}; {_RESUME} to go on") from error


def _brief(error: object) -> str:
    return " ".join(str(getattr(error, "message", error)).split())[:300].rstrip(".")
