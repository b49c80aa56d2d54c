"""Finding what really went wrong behind an error of IBM's runtime, and saying it in one line."""

from collections.abc import Iterator
from contextlib import contextmanager

from qiskit.exceptions import QiskitError

from sfilter_client.qiskit._errors import BackendError

RESUME = "run the same session again"


@contextmanager
def explained(activity: str) -> Iterator[None]:
    try:
        yield
    except (QiskitError, OSError) as error:
        raise BackendError(f"{activity} failed: {brief(error)}; {RESUME} to go on") from error


def brief(error: object) -> str:
    return " ".join(str(getattr(error, "message", error)).split())[:300].rstrip(".")


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and those behind it, including any that the runtime hid with `from None`."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def own_status(error: BaseException) -> int | None:
    """The HTTP status in an error of the runtime, IBM's cloud SDK or requests."""
    status = getattr(getattr(error, "response", error), "status_code", None)
    return status if isinstance(status, int) and status > 0 else None


def http_status(error: BaseException) -> int | None:
    return next(filter(None, map(own_status, causes(error))), None)
