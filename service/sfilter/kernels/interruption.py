"""Stopping a long computation from outside.

Whoever starts one gives a check, which raises when the result is no longer wanted. Loops over rows
and evaluations of the likelihood call `checkpoint`. States are immutable, so nothing is left half
done, and a computation that is not stopped gives the same bits with or without a check.
"""

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

from sfilter_api.errors import UnavailableError

_Item = TypeVar("_Item")

current_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


class InterruptionError(UnavailableError):
    """The work was stopped before its end."""


def checkpoint() -> None:
    """Raises `InterruptionError` if this thread's work is to stop."""
    if check := current_check.get():
        check()


def with_checkpoints(items: Iterable[_Item]) -> Iterator[_Item]:
    for item in items:
        checkpoint()
        yield item
