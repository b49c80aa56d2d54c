"""Where a crowded server's threads may run. In a process of its own, as it moves them all."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, time
from concurrent.futures import ThreadPoolExecutor
from sfilter.kernels.interruption import checkpoint
from sfilter.sessions import cores
from sfilter.sessions.work import Work

def place():
    return os.sched_getaffinity(0), os.sched_getscheduler(0)

def during_long_work():
    with Work("q0", "step", lambda: None):
        time.sleep(0.01)
        checkpoint()
        return place()

free = place()
with ThreadPoolExecutor(1) as thread:
    assert thread.submit(place).result() == free
    cores.gather(True)
    home, policy = thread.submit(place).result()
    assert (len(home), policy, place()) == (1, os.SCHED_BATCH, free)
    assert thread.submit(during_long_work).result() == free
    assert thread.submit(place).result() == (home, policy)
    cores.gather(False)
    assert thread.submit(place).result() == free
    # An operator's narrower choice holds.
    os.sched_setaffinity(0, chosen := {max(free[0])})
    for is_crowded in (True, False):
        cores.gather(is_crowded)
        assert thread.submit(place).result()[0] == chosen
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gathers its threads")
def test_threads_gather_in_a_crowd_and_roam_for_long_work():
    if os.sched_getscheduler(0) != os.SCHED_OTHER:
        pytest.skip("the server leaves another scheduling policy alone")
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 0, result.stderr
