"""The loop of every run: collect earlier jobs, then send new ones while the budget lasts."""

import math
import re
import secrets
import sys
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import SamplerPub

from sfilter_api.errors import ConflictError, InvalidInputError
from sfilter_api.values import Progress
from sfilter_client.qiskit._budget import Budget, Usage
from sfilter_client.qiskit._errors import BackendError, check_count
from sfilter_client.qiskit._schedule import Limit, Schedule, SessionLike, Source
from sfilter_client.qiskit.backends._batch import Batch, Step
from sfilter_client.qiskit.backends._runner import Counts, Job, Runner, Say

MAX_BATCH = 256
# Keeps the circuits' random numbers apart from the filter's, which share the seed.
_STREAM = int.from_bytes(b"qiskit")
_FINGERPRINT = re.compile(r" #[0-9a-f]{12}$")


class Task(Source[Step]):
    """One run's sessions and circuits.

    `identity` tags its jobs, and is None if it cannot resume. `recorded_shots` are those of earlier
    runs. `place` says where it runs.
    """

    identity: str | None
    seed: int
    recorded_shots: int
    place: str
    cautions: Sequence[str]

    @abstractmethod
    def pub(self, step: Step, rng: np.random.Generator) -> SamplerPub: ...

    @abstractmethod
    def record(self, batch: Sequence[Step], counts: Sequence[Counts]) -> Progress: ...

    def withdraw_impossible(self) -> None:
        """Drop the suggestions that no earlier job has answered and that can no longer run."""


class Spent(NamedTuple):
    budget: Budget
    usage: Usage
    stopped_by: Limit


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def checked_spec(session: SessionLike, label: str, subject: str) -> Mapping[str, Any]:
    """The session's spec, unless it is another run's or asks for what circuits cannot give."""
    spec: Mapping[str, Any]
    spec = session.spec if isinstance(session.spec, Mapping) else session.spec.to_dict()
    if _FINGERPRINT.search(found := spec.get("label", "")) and found != label:
        raise ConflictError(
            f"the session holds counts of another {subject} or backend ({found}); start a new one"
        )
    if "outcome" in spec:
        raise InvalidInputError("outcome", f"circuits give counts, not {spec['outcome']} rows")
    # Left out of a row, a setting would be recorded as if it had run as suggested.
    for name in spec.get("settings", ()):
        if name != "theta":
            raise InvalidInputError(f"settings.{name}", "circuits can set only t and theta")
    return spec


def drive(
    task: Task[Step],
    runner: Runner,
    budget: Budget,
    batch: int | None,
    say: Say,
    on_progress: Callable[[Progress], None],
) -> Spent:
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
        schedule = Schedule(task, batch)
        usage = runner.usage()
        budget = replace(budget, seconds=budget.seconds or runner.default_seconds)
        budget = schedule.spelled_out(budget, usage)
        _announce(task, budget, schedule.observations, usage, say)
        while not (limit := schedule.limit(budget, usage, runner.seconds_needed())):
            steps = schedule.next_batch(budget, usage)
            if (fresh := runner.run(_job(task, steps, usage.left_of(budget).seconds))) is None:
                limit, usage = "seconds", runner.usage()
                break
            progress = task.record(steps, fresh)
            schedule.advance(progress)
            on_progress(progress)
            _check_shots(runner.name, steps, fresh, say)
            usage = runner.usage()
    finally:
        runner.end()
    return Spent(budget, usage, limit)


def _announce(task: Task[Step], budget: Budget, observations: int, usage: Usage, say: Say) -> None:
    for caution in task.cautions:
        say(f"Caution: {caution}.")
    say(f"Budget on {task.place}: at most {budget}.")
    if observations or usage.jobs:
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
