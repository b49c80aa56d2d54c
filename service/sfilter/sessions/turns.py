"""Waiting for a session without outliving the caller."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from sfilter.kernels.interruption import InterruptionError
from sfilter_api.sessions import PROTOCOL

_CHECK_INTERVAL = 0.1


class AbandonedError(InterruptionError):
    """The caller left before its call was done, and nothing was changed."""


class Target(NamedTuple):
    """The session that a caller means. With a `uid`, a later one of that name will not do.

    `protocol` gives the one that the caller knows, which limits the rows that it can express. It
    is asked only about a session whose spec has settings or an outcome.
    """

    name: str
    uid: str = ""
    is_wanted: Callable[[], bool] = lambda: True
    protocol: Callable[[], int] = lambda: PROTOCOL


def wait_for_turn(
    lock: threading.Lock, target: Target, is_needless: Callable[[], bool] = lambda: False
) -> bool:
    """Acquire the lock, unless the caller leaves while another holds it. False if needless."""
    if lock.acquire(blocking=False):
        return True
    while target.is_wanted():
        if is_needless():
            return False
        if lock.acquire(timeout=_CHECK_INTERVAL):
            if target.is_wanted():
                return True
            lock.release()
    raise AbandonedError("the caller left before its turn")


@contextmanager
def turns(wanted: Iterable[tuple[threading.Lock, Target]]) -> Iterator[None]:
    """Hold all these locks, taken in the order given."""
    held = []
    try:
        for lock, target in wanted:
            wait_for_turn(lock, target)
            held.append(lock)
        yield
    finally:
        for lock in held:
            lock.release()
