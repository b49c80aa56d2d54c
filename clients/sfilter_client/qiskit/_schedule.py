"""Which experiments go into the next job: as many as the batch, the budget and the device allow."""

import math
from dataclasses import replace
from typing import Generic, Literal

import numpy as np

from sfilter_client.qiskit._budget import Budget, Usage
from sfilter_client.qiskit._claim import Claim
from sfilter_client.qiskit._task import Task
from sfilter_client.qiskit.backends._runner import Job, Load, Runner, Say, Step

# Keeps the circuits' random numbers apart from the filter's, which share the seed.
_STREAM = int.from_bytes(b"qiskit")

Limit = Literal["steps", "jobs", "shots", "seconds", "session"]


class Schedule(Generic[Step]):
    """Suggestions left by an earlier run come first; new ones are drawn one at a time.

    `budget` is the one given, with the jobs and shots that its steps come to where that is less.
    """

    def __init__(
        self, task: Task[Step], runner: Runner, claim: Claim, given: Budget, batch: int, say: Say
    ) -> None:
        self._task: Task[Step] = task
        self._runner, self._claim, self._batch, self._say = runner, claim, batch, say
        self._given = replace(given, seconds=given.seconds or runner.default_seconds)
        self._waiting: list[Step] = task.outstanding()
        self._has_split = False
        self.budget = self._explicit_budget(runner.usage())

    def limit(self, usage: Usage) -> Limit | None:
        """What rules out another job, whatever its circuits."""
        runner, left = self._runner, usage.left_of(self.budget)
        reached: dict[Limit, bool] = {
            "session": self._task.progress().done,
            "steps": not self._steps_left(),
            "jobs": left.jobs < 1,
            "shots": left.shots < self._next_shots(),
            # A device that bills by time goes on, to say what its next experiment needs.
            "seconds": not (runner.default_seconds or runner.fits(Load(), 1, left.seconds)),
        }
        return next((limit for limit, is_reached in reached.items() if is_reached), None)

    def next_job(self, usage: Usage) -> tuple[list[Step], Job] | None:
        """None if the seconds that are left would not do for one experiment."""
        task, runner, left = self._task, self._runner, usage.left_of(self.budget)
        size = int(min(self._batch, self._steps_left(), left.shots / self._next_shots()))
        known = len(self._waiting)
        self._waiting = self._waiting or [task.suggest()]
        steps = self._waiting[:1]
        # Keyed by the experiment, so that a resumed run does not replay earlier random numbers.
        rng = np.random.default_rng([_STREAM, task.seed, steps[0].id])
        pubs = [task.pub(steps[0], rng)]
        load = runner.load(pubs[0])
        fits = runner.fits(load, 1, left.seconds)
        while fits and len(steps) < size and (step := self._after(steps)):
            pub = task.pub(step, rng)
            if not runner.fits(larger := load + runner.load(pub), len(steps) + 1, left.seconds):
                self._announce_split(len(steps), size)
                break
            steps.append(step)
            pubs.append(pub)
            load = larger
        self._claim.confirm(steps, drawn=self._waiting[known:])
        if not fits:
            self._advise(load)
            return None
        return steps, Job(steps, pubs, int(rng.integers(2**62)), load, self.budget.seconds)

    def finish(self, steps: list[Step], usage: Usage) -> None:
        """After their counts are recorded."""
        del self._waiting[: len(steps)]
        if len(steps) < self._batch:  # The others may now need a job more.
            self.budget = replace(self.budget, jobs=self._explicit_budget(usage).jobs)

    def _after(self, steps: list[Step]) -> Step | None:
        """The next experiment, if it can share their job."""
        if len(self._waiting) == len(steps) and self._task.can_follow(steps[-1]):
            self._waiting.append(self._task.suggest())
        following = self._waiting[len(steps) : len(steps) + 1]
        return next((step for step in following if _follows(step, steps[-1])), None)

    def _steps_left(self) -> int:
        return max(self._given.steps - self._task.progress().observations, 0)

    def _next_shots(self) -> int:
        return self._waiting[0].shots if self._waiting else self._task.shots

    def _explicit_budget(self, usage: Usage) -> Budget:
        waiting = self._waiting[: self._steps_left()]
        new = self._steps_left() - len(waiting)
        # The lengths of the runs of experiments that can share a job.
        runs: list[int] = []
        for index, step in enumerate(waiting):
            if index and _follows(step, waiting[index - 1]):
                runs[-1] += 1
            else:
                runs.append(1)
        joined = runs.pop() if waiting and waiting[-1].shots == self._task.shots else 0
        jobs = usage.jobs + sum(math.ceil(run / self._batch) for run in [*runs, joined + new])
        shots = usage.shots + sum(step.shots for step in waiting) + new * self._task.shots
        # Counts from elsewhere can leave nothing to do before any job is sent.
        jobs, shots, given = max(jobs, 1), max(shots, 1), self._given
        return replace(
            given, jobs=min(jobs, given.jobs or jobs), shots=min(shots, given.shots or shots)
        )

    def _announce_split(self, kept: int, size: int) -> None:
        if not self._has_split:
            self._has_split = True
            self._say(
                f"A job has room for {kept} of {size} experiments within its limits, so the run "
                "may take more jobs."
            )

    def _advise(self, one: Load) -> None:
        if not one.seconds:  # Only a device that is billed by time knows what is needed.
            return
        usage = self._runner.usage()
        needed, steps = self._runner.seconds_needed(one), self._steps_left()
        size = min(self._batch, steps)
        full = self._runner.seconds_needed(Load(size * one.seconds))
        # The last jobs are small, and their overhead comes to less than that of two full ones.
        whole = (math.ceil(steps / size) + 2) * full
        self._say(
            f"The next experiment needs {needed:g} s, with {usage.seconds:.0f} s of the budget "
            f"spent. To go on, run the same session again with a budget of at least "
            f"{math.ceil(usage.seconds + needed)} s; about {math.ceil(usage.seconds + whole)} s "
            "would finish it."
        )


def _follows(step: Step, last: Step) -> bool:
    """A job has consecutive ids, which its tag can name, and equal shots, which IBM demands."""
    return (step.id, step.shots) == (last.id + 1, last.shots)
