"""`sfilter demo tune-up` on random devices, and the shots that sweeps need for the same errors."""

from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.accuracy.cells import HIGHER, LOWER, Count, Mean, Runs, Share, Text
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Table
from benchmarks.accuracy.tune_up_sweeps import SWEEPS, Sweep
from sfilter import Estimator
from sfilter.cli.tune_up import script
from sfilter.cli.tune_up.pulses import Program
from sfilter.cli.tune_up.rehearsal import Rehearsal, Result
from sfilter_client import Experiment

# The shots of each point of a sweep.
_LADDER = np.array([1, 3, 10, 30, 100, 300, 1000, 3000, 10_000, 30_000])
_RUNGS = 7


class Run(NamedTuple):
    """`swept` has each goal's misses (layout, rung). `other_shots` are the discriminator's."""

    results: dict[str, Result]
    swept: dict[str, np.ndarray]
    other_shots: int


async def tune_up(pool: Pool) -> list[Table]:
    runs, rows, steps = await pool.map(_run, 100), [], []
    ours = theirs = max(run.other_shots for run in runs)
    for step, sweeps in SWEEPS.items():
        found = [[x for x in run.results.values() if x.step == step] for run in runs]
        steps += (found := [each for each in found if each])
        shots, names = [each[0].shots for each in found], [x.name for x in found[0]]
        misses = np.array([[x.miss for x in each] for each in found])
        swept = np.array([[run.swept[x] for x in names] for run in runs if names[0] in run.swept])
        needed = min(
            len(sweep) * max(map(_reaching(step), _error(swept)[:, layout], _error(misses)))
            for layout, sweep in enumerate(sweeps)
        )
        # A sweep that its own bias holds back would never get there, and counts as a draw.
        needed = needed if np.isfinite(needed) else np.mean(shots)
        ours, theirs = ours + np.mean(shots), theirs + needed
        for name, column in zip(names, misses.T, strict=True):
            goal = script.GOALS[name]
            tolerance = f"{goal.tolerance:{'.0%' if goal.is_relative else 'g'}}"
            labels = f"`{name}`", tolerance if goal.is_relative else f"{tolerance} {goal.unit}"
            errors = Share(column <= 1, LOWER), Mean(column, HIGHER, average=_error)
            costs = Mean(shots, HIGHER, ".0f"), Text(f"{needed:.0f}")
            ratio = Text(f"{needed / np.mean(shots):.1f}")
            rows.append((*labels, Runs(len(found)), *errors, *costs, ratio))

    done = [sum(x.trusted for x in run.results.values()) == len(script.GOALS) for run in runs]
    right = [all(x.miss <= 1 for x in run.results.values()) for run in runs]
    wrong = [any(x.trusted and x.miss > 1 for x in each) for each in steps]
    shares = Share(done, LOWER), Share(np.logical_and(done, right), LOWER), Count(wrong, HIGHER)
    costs = Text(f"{ours:.0f}"), Text(f"{theirs:.0f}"), Text(f"{theirs / ours:.1f}")
    summary = "Every step trusted", "And every value within tolerance", "Steps wrong but trusted"
    each = "Within it", "Error over tolerance"
    shots = "Shots", "A sweep's shots", "Their ratio"
    return [
        Table(("Device", "Runs", *summary, *shots), [("Random", Runs(len(runs)), *shares, *costs)]),
        Table(("Value", "Tolerance", "Runs", *each, *shots), rows),
    ]


def _error(misses: np.ndarray) -> Any:
    """The root mean square over runs. A miss counts as one tolerance, so no lost fit decides."""
    return np.sqrt(np.mean(np.minimum(misses, 1) ** 2, axis=0))


def _ladder(step: str) -> np.ndarray:
    return _LADDER[-_RUNGS:] if step in ("t1", "rb") else _LADDER[:_RUNGS]


def _reaching(step: str) -> Callable[[np.ndarray, float], float]:
    """The shots a point at which errors first fall to a target: infinite if they never do."""

    def shots(errors: np.ndarray, target: float) -> float:
        falling, logs = -np.log(np.minimum.accumulate(errors)), np.log(_ladder(step))
        return float(np.exp(np.interp(-np.log(target), falling, logs, right=np.inf)))

    return shots


def _run(seed: int) -> Run:
    lab = _Compared(seed)
    with suppress(script.UntrustedError):
        script.tune_up(lab)
    stepped = sum(each.shots for each in lab.estimates.values())
    return Run({x.name: x for x in lab.results}, lab.swept, lab.transmon.shots - stepped)


class _Compared(Rehearsal):
    """After each step, sweeps the same pulses with the same readout."""

    def __init__(self, seed: int) -> None:
        super().__init__(SimpleNamespace(create_session=lambda _, spec: Estimator(spec)), "", seed)
        self.swept, self._rng = dict[str, np.ndarray](), np.random.default_rng([seed, 2])

    def measure(
        self, step: str, spec: Any, program: Callable[[Experiment], Program], *own: str, **more: str
    ) -> dict[str, float]:
        try:
            return super().measure(step, spec, program, *own, **more)
        finally:
            line = next((x.value for x in self.results if x.name == "f_line"), 0.0)
            fits = [
                self._fits(step, x, program, line * (step == "two-photon")) for x in SWEEPS[step]
            ]
            for result in (x for x in self.results if x.step == step):
                values = np.array([[fit[result.name] for fit in each] for each in fits])
                truth = result.truth - line * (step == "ramsey")
                self.swept[result.name] = np.abs(values - truth) / result.tolerance

    def _fits(
        self, step: str, sweep: Sweep, program: Callable[[Experiment], Program], origin: float
    ) -> list[dict[str, float]]:
        device, rng, chances, points, fits = self.transmon, self._rng, [], [], []
        for values in zip(*sweep.settings.values(), strict=True):
            named = {x: float(y) + origin for x, y in zip(sweep.settings, values, strict=True)}
            asked = Experiment(0, named.get("t", 0), named.get("theta", 0), 0, named)
            chances.append(device.populations(program(asked)))
            points.append(device.points(named.get("frequency", self.readout)))
        if self.discriminator:
            clouds = points[0][:, None] + device.noise * self._normal(3, 20_000)
            read = np.array([[*self.discriminator.counts(x).values()] for x in clouds])
            chances = chances @ (read / read.sum(axis=1, keepdims=True))
        for shots in _ladder(step):
            shares = rng.multinomial(shots, chances) / shots
            if not self.discriminator:
                noise = device.noise * self._normal(len(sweep)) / np.sqrt(shots)
                fits.append(sweep.fitted((shares * points).sum(axis=1) + noise))
            elif step == "rb":
                rows, exact = (np.r_[x[:, 0], 1 - x[:, 2]] for x in (shares, chances))
                fits.append(sweep.fitted(rows, (exact * (1 - exact)) ** -0.5))
            else:
                fits.append(sweep.fitted(shares[:, 0]))
        return fits

    def _normal(self, *shape: int) -> np.ndarray:
        return self._rng.normal(size=shape) + 1j * self._rng.normal(size=shape)
