"""Which experiments go into the next job, and whether there is to be one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, Literal, Protocol

from sfilter_api.values import Estimate, Experiment, Observation, Progress
from sfilter_client.qiskit._budget import Budget, Usage
from sfilter_client.qiskit.backends._batch import Step

Limit = Literal["steps", "jobs", "shots", "seconds", "session"]


class SessionLike(Protocol):
    """A session on a server, or an `Estimator` in this process."""

    @property
    def spec(self) -> Any: ...
    def suggest(self) -> Experiment: ...
    def observe_many(self, observations: Sequence[Observation], /) -> Progress: ...
    def outstanding(self) -> list[Experiment]: ...
    def estimate(self) -> Estimate: ...


class Source(ABC, Generic[Step]):
    """Where a run's circuits come from. A new one has so many `shots`."""

    shots: int

    @abstractmethod
    def progress(self) -> Progress: ...

    @abstractmethod
    def outstanding(self) -> list[Step]: ...

    @abstractmethod
    def suggest(self) -> Step: ...


class Schedule(Generic[Step]):
    """Suggestions left by an earlier run come first; new ones are drawn only if they fit."""

    def __init__(self, source: Source[Step], batch: int) -> None:
        self._source: Source[Step] = source
        self._batch, self._shots = batch, source.shots
        self.advance(source.progress())
        self._waiting: list[list[Step]] = _batches(source.outstanding(), batch)

    def spelled_out(self, budget: Budget, usage: Usage) -> Budget:
        """The budget, with the jobs and shots that its steps come to where that is less."""
        jobs, shots = usage.jobs, usage.shots
        steps = max(budget.steps - self.observations, 0)
        for batch in self._waiting:
            taken = min(len(batch), steps)
            jobs, shots, steps = jobs + bool(taken), shots + taken * batch[0].shots, steps - taken
        jobs, shots = jobs + math.ceil(steps / self._batch), shots + steps * self._shots
        # Counts from elsewhere can leave nothing to do before any job is sent.
        jobs, shots = max(jobs, 1), max(shots, 1)
        return replace(
            budget, jobs=min(jobs, budget.jobs or jobs), shots=min(shots, budget.shots or shots)
        )

    def limit(self, budget: Budget, usage: Usage, seconds_needed: float) -> Limit | None:
        """What rules out another job, if anything does."""
        left = usage.left_of(budget)
        reached: dict[Limit, bool] = {
            "session": self._done,
            "steps": self.observations >= budget.steps,
            "jobs": left.jobs < 1,
            "shots": left.shots < self._next_shots(),
            "seconds": left.seconds <= seconds_needed,
        }
        return next((limit for limit, is_reached in reached.items() if is_reached), None)

    def next_batch(self, budget: Budget, usage: Usage) -> list[Step]:
        affordable = usage.left_of(budget).shots / self._next_shots()
        size = int(min(self._batch, budget.steps - self.observations, affordable))
        if not self._waiting:
            # Ids have holes if another client draws suggestions too.
            self._waiting = _batches([self._source.suggest() for _ in range(size)], size)
        batch = self._waiting.pop(0)
        if rest := batch[size:]:
            self._waiting.insert(0, rest)
        return batch[:size]

    def advance(self, progress: Progress) -> None:
        self.observations, self._done = progress.observations, progress.done

    def _next_shots(self) -> int:
        return self._waiting[0][0].shots if self._waiting else self._shots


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
