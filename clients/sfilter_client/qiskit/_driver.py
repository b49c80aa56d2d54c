"""The loop of every run: collect earlier jobs, then send new ones while the budget lasts."""

import math
import secrets
import sys
from collections.abc import Callable, Sequence

from sfilter_api.values import Progress
from sfilter_client.qiskit._budget import Budget, Usage
from sfilter_client.qiskit._claim import Claim
from sfilter_client.qiskit._errors import BackendError, check_count
from sfilter_client.qiskit._schedule import Limit, Schedule
from sfilter_client.qiskit._task import Task
from sfilter_client.qiskit.backends._runner import Batch, Counts, Runner, Say, Step

MAX_BATCH = 256


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def drive(
    task: Task[Step],
    runner: Runner,
    claim: Claim,
    budget: Budget,
    batch: int | None,
    say: Say,
    on_progress: Callable[[Progress], None],
) -> tuple[Budget, Usage, Limit]:
    """Returns the budget that applied, what was spent of it, and what ended the run."""
    batch = runner.default_batch if batch is None else batch
    check_count("batch", batch, MAX_BATCH)
    recorded = Usage(math.ceil(task.progress().observations / batch), task.recorded_shots)

    def record(steps: list[Step], counts: list[Counts]) -> None:
        with claim.recording(steps):
            progress = task.record(steps, counts)
        on_progress(progress)
        _check_shots(runner.name, steps, counts, say)

    # Without a lasting identity nothing can resume, and no earlier job may match.
    runner.begin(task.identity or secrets.token_hex(), recorded, say)
    try:
        for steps, counts in runner.recover(task.outstanding()):
            say(f"Collected a job of an earlier run ({len(steps)} experiments).")
            record(steps, counts)
        claim.take_over(patiently=bool(runner.usage().jobs) and not runner.simulated)
        runner.end_earlier_runs()
        task.withdraw_impossible()
        schedule, usage = Schedule(task, runner, claim, budget, batch, say), runner.usage()
        _announce(task, schedule.budget, usage, say)
        while not (limit := schedule.limit(usage)) and (planned := schedule.next_job(usage)):
            steps, job = planned
            if fresh := runner.run(job):
                record(steps, fresh)
            usage = runner.usage()
            if fresh:
                schedule.finish(steps, usage)
    finally:
        runner.end()
    return schedule.budget, usage, limit or "seconds"


def _announce(task: Task[Step], budget: Budget, usage: Usage, say: Say) -> None:
    for caution in task.cautions:
        say(f"Caution: {caution}.")
    say(f"Budget on {task.place}: at most {budget}.")
    if (observations := task.progress().observations) or usage.jobs:
        say(
            f"Spent so far: {observations:,} experiments, {usage.jobs:,} jobs, "
            f"{usage.shots:,} shots, {usage.seconds:g} s."
        )


def _check_shots(backend: str, batch: Batch, counts: Sequence[Counts], say: Say) -> None:
    sent, returned = sum(step.shots for step in batch), sum(got.returned for got in counts)
    mismatch = f"{backend} returned {returned:,} shots for a job of {sent:,}"
    if returned > sent:
        raise BackendError(
            f"{mismatch}, so the budget cannot be kept; the "
            f"{sum(got.shots for got in counts):,} independent ones are recorded. "
            "Check the sampler's options, and whether the backend has a least number of shots"
        )
    if returned < sent:
        say(f"Caution: {mismatch}.")
