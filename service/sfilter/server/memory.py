"""How much memory this process may use."""

import ctypes
import mmap
import os
import sys
from contextlib import suppress
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_HEADROOM_BYTES = 64 * 2**20
_M_ARENA_MAX = -8


def limit() -> float:
    """The bytes beyond which the process would be killed: the machine's, or its container's."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    files = [_GROUPS / "memory" / "memory.limit_in_bytes"]
    with suppress(OSError):
        own = Path(_OWN_GROUPS.read_text().rpartition("0::/")[2].partition("\n")[0])
        files += [_GROUPS / group / "memory.max" for group in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):  # Absent, or "max".
            limits.append(int(file.read_text()))
    return min(each for each in limits if each > 0)


def spare_address_space() -> None:
    """Under `ulimit -v`, stop glibc from reserving 64 MB for each of the first threads."""
    if sys.platform == "linux":
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            with suppress(AttributeError):  # Another C library.
                ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def require_headroom() -> None:
    """Raises `OSError` close to a limit such as `ulimit -v`, while calls can still finish."""
    mmap.mmap(-1, _HEADROOM_BYTES, access=mmap.ACCESS_COPY).close()
