"""From the user's IBM account to a backend."""

from contextlib import suppress
from http import HTTPStatus
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.accounts import AccountNotFoundError

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit._errors import BackendError
from sfilter_client.qiskit.ibm._errors import brief, causes, own_status


def connect(name: str) -> Any:
    """The backend of that name, through the saved account or the QISKIT_IBM_* variables."""
    try:
        service = QiskitRuntimeService()
        with suppress(QiskitBackendNotFoundError):
            return service.backend(name)
        others = service.backends()
    except AccountNotFoundError:
        raise BackendError(
            "no IBM credentials: set QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE, "
            "or save an account with QiskitRuntimeService.save_account"
        ) from None
    except (QiskitError, OSError, ValueError) as error:
        if outage := _outage(error):
            raise BackendError(f"cannot reach IBM's service: {brief(outage)}") from None
        raise BackendError(f"the IBM credentials were not accepted: {brief(error)}") from None
    # The runtime takes a request that failed for an empty list.
    if not others:
        raise BackendError(
            "IBM listed no backends: its service cannot be reached, or your instance has none"
        )
    raise InvalidInputError("backend", f"your IBM account has no {name[:64]!r}")


def _outage(error: BaseException) -> BaseException | None:
    """The runtime blames the account for any failure; its causes tell if IBM was out of reach."""
    for cause in causes(error):
        if status := own_status(cause):
            busy = status == HTTPStatus.TOO_MANY_REQUESTS
            return cause if busy or status >= HTTPStatus.INTERNAL_SERVER_ERROR else None
        if isinstance(cause, OSError):
            return cause
    return None
