"""What a caller may change in one commit, and how that is applied in memory."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sfilter.estimator import Estimator
from sfilter.estimator.posterior import Posterior
from sfilter.storage import REMEMBERED_REQUESTS, Change, Suggestion
from sfilter_api.errors import ConflictError
from sfilter_api.readings import Reading
from sfilter_api.values import Experiment, Progress


class ServedEstimator(Estimator):
    """Its progress lacks the verdict, which `Outcome.with_verdict` adds once no lock is held."""

    gives_verdicts = False


@dataclass(slots=True)
class Step:
    """A row or a batch of them, then a withdrawal, then a suggestion; each is optional."""

    counts: Reading | None = None
    batch: Sequence[Reading] = ()
    withdraw: int | None = None
    suggest: bool = False
    unless_done: bool = False
    shots: int | None = None
    clock: float | None = None
    request_id: str = ""


class StepResult(NamedTuple):
    progress: Progress
    experiment: Experiment | None


class Outcome(NamedTuple):
    """The answer to a step, what the store must keep of it, and how long it took to compute."""

    result: StepResult
    change: Change | None
    seconds: float
    posterior: Posterior

    def with_verdict(self) -> StepResult:
        """A whole estimate for each of a large group would outlast a shared store's locks."""
        progress, experiment = self.result
        if progress.done:
            progress = self.posterior.progress(progress.duplicates)
        return StepResult(progress, experiment)


def apply(step: Step, estimator: Estimator, requests: Mapping[str, Experiment]) -> Outcome:
    """Change the estimator. `requests` are those that have been answered."""
    start, before = time.perf_counter(), estimator.posterior.observations
    if step.counts:
        progress = estimator.observe_reading(step.counts)
    elif step.batch:
        progress = estimator.observe_many(step.batch)
    else:
        progress = Progress(before, 0, estimator.posterior.stop_reason())
    observations = estimator.history(before) if progress.observations > before else ()

    withdrawals = () if step.withdraw is None else (step.withdraw,)
    for experiment_id in withdrawals:
        estimator.withdraw(experiment_id)

    suggestions = []
    experiment = requests.get(step.request_id) if step.suggest else None
    if experiment and step.shots not in (None, experiment.shots):
        raise ConflictError(f"request_id was used before, for {experiment.shots} shots")
    if not experiment and step.suggest and not (step.unless_done and progress.done):
        experiment = estimator.suggest(step.shots, clock=step.clock)
        suggestions.append(Suggestion(experiment, step.request_id))

    changed = observations or suggestions or withdrawals
    change = Change(observations, suggestions, withdrawals) if changed else None
    seconds = time.perf_counter() - start
    return Outcome(StepResult(progress, experiment), change, seconds, estimator.posterior)


def remember(
    requests: dict[str, Experiment], request_id: str, experiment: Experiment, estimator: Estimator
) -> None:
    requests[request_id] = experiment
    if len(requests) % REMEMBERED_REQUESTS == 0:
        oldest = experiment.id - REMEMBERED_REQUESTS
        outstanding = {waiting.id for waiting in estimator.outstanding()}
        for old_id, old in list(requests.items()):
            if old.id <= oldest and old.id not in outstanding:
                del requests[old_id]
