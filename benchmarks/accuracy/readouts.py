"""Each law against a grid posterior, and what `[noise]` gains and costs."""

from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from benchmarks.accuracy.cells import (
    HIGHER,
    LOWER,
    Mean,
    Median,
    Quantile,
    Runs,
    Share,
    ratio_of_medians,
)
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Skipped, Table
from benchmarks.accuracy.trust import MEASURED, NO_DATA
from sfilter import Estimator
from tests.support.calibrations import ReadOut
from tests.support.noisy_ramsey import SCATTER, NoisyRamsey
from tests.support.references import Reference, others, tergite

_STEPS = 60
_COMPARED_EVERY = 5
_LEARN = {"outliers": "learn", "scatter": "learn"}


async def laws(pool: Pool) -> list[Table]:
    jobs, rows = {}, []
    for law in SCATTER:
        for entries, names in {"none": (), "learned": ("outliers", "scatter")}.items():
            run = partial(_against_grid, NoisyRamsey.learning(law, *names), pool.first_seed)
            jobs[f"`{law}`", entries] = pool.map(run, 500)
    for labels, job in jobs.items():
        found = await job
        errors = np.array([each["errors"] for each in found if "errors" in each])
        holds = Share([each["holds"] for each in found], LOWER)
        largest = (Quantile(column, 0.95, HIGHER) for column in errors.T)
        rows.append((*labels, Runs(len(found)), holds, *largest))
    header = "95% region holds the truth", "Mean", "Error bar", "Log evidence"
    return [Table(("Outcome", "`[noise]`", "Runs", *header), rows)]


async def noise(pool: Pool) -> list[Table]:
    faults = {
        "Clean": {},
        "3% junk": {"outliers": 0.03},
        "Reduced χ² of 3": {"scatter": SCATTER["binomial"]},
    }
    jobs = {
        name: [pool.columns(partial(_ramsey, fault, entries), 300) for entries in ({}, _LEARN)]
        for name, fault in faults.items()
    }
    clean, rows = (await jobs["Clean"][0])["bar"], []
    for name, pair in jobs.items():
        found = [await job for job in pair]
        holds = (Share(each["holds"], LOWER) for each in found)
        bars = (Mean(np.c_[x["bar"], clean], HIGHER, average=ratio_of_medians) for x in found)
        rows.append((name, Runs(len(clean)), *holds, *bars))
    header = "95% interval holds f, without", 'With `"learn"`', "Error bar, without"
    return [Table(("Rows", "Runs", *header, 'With `"learn"`'), rows, assumed_runs=300)]


async def levels(pool: Pool) -> list[Table]:
    jobs, rows = {x: pool.map(partial(_unknown_levels, x), 150) for x in ("t1", "ramsey")}, []
    for name, job in jobs.items():
        bars, known_bars, holds, trusted = np.array(await job, float).T
        ratio, shares = (
            Median(bars / known_bars, HIGHER),
            (Share(x, LOWER) for x in (holds, trusted)),
        )
        rows.append((f"`{name}`", Runs(len(bars)), ratio, *shares))
    header = "Error bar over that with the levels given", "95% interval holds", "Trusted"
    return [Table(("Under `iq`", "Runs", *header), rows)]


async def files(pool: Pool) -> list[Table]:
    header = "File", "Runs", "Within 1.5 errors", "Largest error, in standard errors", "Trusted"
    if not MEASURED.is_dir():
        return [Table(header, [Skipped("All", NO_DATA)])]
    sets = {f"`tergite-tune-up`, {x}": tergite(MEASURED, x) for x in ("resonator", "rabi", "t1")}
    bent = tergite(MEASURED, "rabi", "bent_")
    sets["The same rabi with `robust`, against a bent angle"] = [
        each._replace(spec=each.spec | {"robust": True}) for each in bent
    ]
    sets |= {f"`{name}`": [each] for name, each in others(MEASURED).items()}
    jobs, rows = {name: pool.map(partial(_scored, each), 10) for name, each in sets.items()}, []
    for name, job in jobs.items():
        scores, trusted = np.array(await job, float).T
        found = Share(scores < 1.5, LOWER), Quantile(scores, 1, HIGHER), Share(trusted, LOWER)
        rows.append((name, Runs(len(scores)), *found))
    return [Table(header, rows)]


def _scored(references: list[Reference], seed: int) -> tuple[float, bool]:
    reference = references[seed % len(references)]
    return reference.score(estimate := reference.fit(seed)), estimate.trusted


def _unknown_levels(name: str, seed: int) -> list[float]:
    problem = ReadOut.of(name)
    (unknown, truth), (known, _) = (each.run(seed) for each in (problem, problem.with_levels()))
    goal, estimate = problem.goal, unknown.estimate()
    (mean, std), given = (x[goal] for x in astuple(estimate.answers[0])[1:3]), known.estimate()
    return [std, given.answers[0].std[goal], abs(mean - truth[goal]) < 1.96 * std, estimate.trusted]


def _against_grid(problem: NoisyRamsey, first_seed: int, seed: int) -> dict[str, Any]:
    truth = problem.draw_truth(np.random.default_rng([seed, 1]))
    estimator = problem.closed_loop(truth, _STEPS, seed)
    found = {"holds": estimator.region().contains(truth)}
    is_compared = (seed - first_seed) % _COMPARED_EVERY == 0
    return found | {"errors": problem.errors(estimator)} if is_compared else found


def _ramsey(fault: dict[str, float], entries: dict[str, str], seed: int) -> dict[str, Any]:
    """The instrument's noise is fixed here, and the fringe's decay and amplitude are learned."""
    problem, rng = NoisyRamsey("binomial", entries), np.random.default_rng([seed, 1])
    spec, truth = problem.spec(seed), fault | {"f": rng.random()}
    spec["prior"] |= {"T2": {"log_uniform": [3, 30]}, "amplitude": {"uniform": [0.3, 0.5]}}
    estimator = Estimator(spec)
    for _ in range(100):
        experiment = estimator.suggest()
        outcome, _ = problem.measure(truth, experiment.t, experiment.theta, rng)
        estimator.observe(experiment, **outcome)
    holds = estimator.region(parameters=["f"]).contains({"f": truth["f"]})
    return {"holds": holds, "bar": estimator.estimate().answers[0].std["f"]}
