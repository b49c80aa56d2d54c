"""Keep a busy server's threads on one core, except while they do long work.

Only one thread runs Python at a time. Spread over several cores, they hand the interpreter back and
forth between cold caches, and small steps take twice as long. This is for Linux; elsewhere the
system places the threads.
"""

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

_home: set[int] = set()
_roaming: set[int] = set()


def gather(is_crowded: bool) -> None:
    """From the main thread, now and then: move the others to its core, or set them free.

    That thread mostly sleeps and is never bound, so it wakes on the idlest core.
    """
    if not (is_crowded or _home):
        return
    core = _current_core() if is_crowded else None
    _home.clear()
    _home.update(() if core is None else (core,))
    for thread in threading.enumerate():
        if (number := thread.native_id) and number != os.getpid() and number not in _roaming:
            _bind(number, _home)


def roam() -> None:
    """Let this thread use every core until `come_home`."""
    _roaming.add(threading.get_native_id())
    if _home:
        _bind(0, set())


def come_home() -> None:
    _roaming.discard(threading.get_native_id())
    if _home:
        _bind(0, _home)


def _bind(thread: int, cores: set[int]) -> None:
    """With no cores, to those of the main thread, which an operator may have narrowed."""
    if sys.platform == "linux":
        with suppress(OSError):  # The thread has ended, or a sandbox forbids it.
            os.sched_setaffinity(thread, set(cores) or os.sched_getaffinity(os.getpid()))
            # A thread that wakes must not push aside the one whose interpreter it needs.
            policy = os.SCHED_BATCH if cores else os.SCHED_OTHER
            if os.sched_getscheduler(os.getpid()) == os.SCHED_OTHER:
                os.sched_setscheduler(thread, policy, os.sched_param(0))


def _current_core() -> int | None:
    try:
        # The fields follow the command's name, which may hold anything.
        return int(Path("/proc/thread-self/stat").read_bytes().rpartition(b")")[2].split()[36])
    except (OSError, LookupError, ValueError):
        return None
