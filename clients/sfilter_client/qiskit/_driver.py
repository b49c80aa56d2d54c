"""The loop of every run: collect earlier jobs, then send new ones while the budget lasts."""

import math
import secrets
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, Literal

import numpy as np

from sfilter_api.values import Progress
from sfilter_client.qiskit._budget import Budget, Usage
from sfilter_client.qiskit._errors import BackendError, check_count
from sfilter_client.qiskit._task import Task
from sfilter_client.qiskit.backends._runner import Batch, Counts, Job, Runner, Say, Step

MAX_BATCH = 256
# Keeps the circuits' random numbers apart from the filter's, which share the seed.
_STREAM = int.from_bytes(b"qiskit")

Limit = Literal["steps", "jobs", "shots", "seconds", "session"]


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def drive(
    task: Task[Step],
    runner: Runner,
    budget: Budget,
    batch: int | None,
    say: Say,
    on_progress: Callable[[Progress], None],
) -> tuple[Budget, Usage, Limit]:
    """Returns the budget that applied, what was spent of it, and what ended the run."""
    batch = runner.default_batch if batch is None else batch
    check_count("batch", batch, MAX_BATCH)
    recorded = Usage(math.ceil(task.progress().observations / batch), task.recorded_shots)
    # Without a lasting identity nothing can resume, and no earlier job may match.
    runner.begin(task.identity or secrets.token_hex(), recorded, say)
    try:
        for steps, counts in runner.recover(task.outstanding()):
            say(f"Collected a job of an earlier run ({len(steps)} experiments).")
            on_progress(task.record(steps, counts))
            _check_shots(runner.name, steps, counts, say)
        task.withdraw_impossible()
        schedule = _Schedule(task, batch)
        usage = runner.usage()
        budget = replace(budget, seconds=budget.seconds or runner.default_seconds)
        budget = schedule.explicit_budget(budget, usage)
        _announce(task, budget, usage, say)
        while not (limit := schedule.limit(budget, usage, runner.seconds_needed())):
            steps = schedule.next_batch(budget, usage)
            if (fresh := runner.run(_job(task, steps, usage.left_of(budget).seconds))) is None:
                limit, usage = "seconds", runner.usage()
                break
            on_progress(task.record(steps, fresh))
            _check_shots(runner.name, steps, fresh, say)
            usage = runner.usage()
    finally:
        runner.end()
    return budget, usage, limit


class _Schedule(Generic[Step]):
    """Suggestions left by an earlier run come first; new ones are drawn only if they fit."""

    def __init__(self, task: Task[Step], batch: int) -> None:
        self._task: Task[Step] = task
        self._batch = batch
        self._waiting: list[list[Step]] = _batches(task.outstanding(), batch)

    def explicit_budget(self, budget: Budget, usage: Usage) -> Budget:
        """The budget, with the jobs and shots that its steps come to where that is less."""
        jobs, shots = usage.jobs, usage.shots
        steps = max(budget.steps - self._task.progress().observations, 0)
        for batch in self._waiting:
            taken = min(len(batch), steps)
            jobs, shots, steps = jobs + bool(taken), shots + taken * batch[0].shots, steps - taken
        jobs, shots = jobs + math.ceil(steps / self._batch), shots + steps * self._task.shots
        # Counts from elsewhere can leave nothing to do before any job is sent.
        jobs, shots = max(jobs, 1), max(shots, 1)
        return replace(
            budget, jobs=min(jobs, budget.jobs or jobs), shots=min(shots, budget.shots or shots)
        )

    def limit(self, budget: Budget, usage: Usage, seconds_needed: float) -> Limit | None:
        """What rules out another job, if anything does."""
        left, progress = usage.left_of(budget), self._task.progress()
        reached: dict[Limit, bool] = {
            "session": progress.done,
            "steps": progress.observations >= budget.steps,
            "jobs": left.jobs < 1,
            "shots": left.shots < self._next_shots(),
            "seconds": left.seconds <= seconds_needed,
        }
        return next((limit for limit, is_reached in reached.items() if is_reached), None)

    def next_batch(self, budget: Budget, usage: Usage) -> list[Step]:
        affordable = usage.left_of(budget).shots / self._next_shots()
        size = int(min(self._batch, budget.steps - self._task.progress().observations, affordable))
        if not self._waiting:
            # Ids have holes if another client draws suggestions too.
            self._waiting = _batches([self._task.suggest() for _ in range(size)], size)
        batch = self._waiting.pop(0)
        if rest := batch[size:]:
            self._waiting.insert(0, rest)
        return batch[:size]

    def _next_shots(self) -> int:
        return self._waiting[0][0].shots if self._waiting else self._task.shots


def _batches(experiments: list[Step], size: int) -> list[list[Step]]:
    """Runs of consecutive ids, which a job's tag can name, with equal shots, which IBM demands."""
    batches: list[list[Step]] = []
    for experiment in experiments:
        last = batches[-1][-1] if batches and len(batches[-1]) < size else None
        if last and (last.id + 1, last.shots) == (experiment.id, experiment.shots):
            batches[-1].append(experiment)
        else:
            batches.append([experiment])
    return batches


def _announce(task: Task[Step], budget: Budget, usage: Usage, say: Say) -> None:
    for caution in task.cautions:
        say(f"Caution: {caution}.")
    say(f"Budget on {task.place}: at most {budget}.")
    if (observations := task.progress().observations) or usage.jobs:
        say(
            f"Spent so far: {observations:,} experiments, {usage.jobs:,} jobs, "
            f"{usage.shots:,} shots, {usage.seconds:g} s."
        )


def _job(task: Task[Step], steps: Sequence[Step], seconds_left: float) -> Job:
    # Keyed by the experiment, so that a resumed run does not replay earlier random numbers.
    rng = np.random.default_rng([_STREAM, task.seed, steps[0].id])
    pubs = [task.pub(step, rng) for step in steps]
    return Job(steps, pubs, int(rng.integers(2**62)), seconds_left)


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
