"""Whether the default filter can be trusted unattended."""

import tomllib
from collections.abc import Awaitable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy.cells import (
    HIGHER,
    LOWER,
    Count,
    Exact,
    Mean,
    Median,
    Phrase,
    Quantile,
    Runs,
    Share,
)
from benchmarks.accuracy.figures import draw_losses
from benchmarks.accuracy.paper import BLIND, RGE
from benchmarks.accuracy.pool import Pool, Results
from benchmarks.accuracy.runs import CHECK_EVERY, Case
from benchmarks.accuracy.tables import Row, Skipped, Table
from sfilter import fit
from sfilter_api.values import Estimate

METHODS = ("ellipsoid", "hull", "mvee")
MEASURED = Path(__file__).resolve().parents[3] / "shared" / "data"
NO_DATA = "the measured counts (../shared/data) are not beside this checkout"
# Maximum-likelihood frequencies and their standard errors, from the README beside the data.
REFERENCES = {"ibm-cusco-q45": ((39796, 46932), 16), "qibocal-jazz": ((304563e-9,), 788e-9)}


async def coverage(pool: Pool) -> list[Table]:
    """Truths drawn from the prior, for every built-in model."""
    lengths = {"rabi": 60, "rge": 150, "phase": 200, "spectrum": 200, "ramsey": 60}
    jobs = {
        problem: pool.columns(Case(problem, steps, inspect_at=(steps,), regions=METHODS), 600)
        for problem, steps in lengths.items()
    }
    rows = []
    for problem, steps in lengths.items():
        results = await jobs[problem]
        holds = (Share(results[f"{name}@{steps}"], LOWER) for name in METHODS)
        warned = results[f"warned@{steps}"]
        rows.append((f"`{problem}`", Runs(len(warned)), str(steps), *holds, Share(warned, HIGHER)))
    header = "Model", "Runs", "Experiments", *(f"`{name}`" for name in METHODS), "Any warning"
    return [Table(header, rows, assumed_runs=600)]


async def modes(pool: Pool) -> list[Table]:
    jobs = [_many_modes(pool, settings) for settings in ({}, BLIND)]
    known, blind = [_kept_modes(*[await job for job in each]) for each in jobs]
    rows = [(what, Runs(len(x.sample)), x, blind[what]) for what, x in known.items()]
    return [Table(("What", "Runs", "`default`", "`symmetry = false`"), rows)]


def _many_modes(pool: Pool, settings: dict[str, Any]) -> list[Awaitable[Results]]:
    return [
        pool.columns(Case("rabi", 60, settings, inspect_at=(60,), regions=METHODS), 300),
        pool.columns(replace(RGE, filter=settings), 500),
        pool.columns(Case("rge4", 1000, settings, inspect_at=(1000,)), 50),
        pool.columns(Case("spectrum", 700, settings, inspect_at=(700,)), 500),
    ]


def _kept_modes(
    rabi: Results, three: Results, four: Results, spectrum: Results
) -> dict[str, Share | Mean]:
    is_even, is_close = rabi["lightest@60"] >= 0.4, spectrum["error@700"] < 1e-6
    holds = three["ellipsoid@400"]
    return {
        "`rabi` on [−1, 1], after 60: both signs at 0.4 to 0.6": Share(is_even, LOWER),
        "RGE, 3 levels, after 400: 95% region holds the truth": Share(holds, LOWER),
        "The same: exactly four modes reported": Share(three["modes@400"] == 4, LOWER),
        "The same, after 1000: the guard recovered": Share(three["recovered@1000"], HIGHER),
        "The same: `MODEL_MISFIT`": Share(three["misfit@1000"], HIGHER),
        "RGE, 4 levels, after 1000: all 12 modes held": Share(four["held@1000"], LOWER),
        "`spectrum`, after 700: both eigenvalues within 1e-6": Share(is_close, LOWER),
        "The same: mean loss": Mean(spectrum["loss@700"], HIGHER, ".1e"),
    }


async def information(pool: Pool) -> list[Table | Figure]:
    case = Case("rge", 300, design={"strategy": "information"}, inspect_at=(300,), curve=True)
    per_second = replace(case, design=case.design | {"per": "second"})
    jobs = {
        "`pgh`": pool.columns(RGE, 100),
        "`information`": pool.columns(case, 30),
        "`information` per second": pool.columns(per_second, 30),
    }
    curves = {name: await job for name, job in jobs.items()}
    figure, rows = Figure((8, 3.6), layout="constrained"), []
    for axes, by_time in zip(figure.subplots(1, 2), (False, True), strict=True):
        draw_losses(axes, {k.replace("`", ""): x for k, x in curves.items()}, np.median, by_time)
    figure.axes[0].legend(frameon=False)
    for name, results in curves.items():
        reached = results["loss"] <= 1e-12
        first = reached.argmax(axis=1)
        steps = np.where(reached.any(axis=1), CHECK_EVERY * (first + 1), np.inf)
        time = np.where(reached.any(axis=1), results["time"][np.arange(len(first)), first], np.inf)
        held = Share(results["held@300"], LOWER) if "held@300" in results else ""
        medians = Median(steps, HIGHER, ".0f"), Median(time, HIGHER, ".1e")
        rows.append((name, Runs(len(steps)), *medians, held))
    header = (
        "Median experiments to a loss of 1e-12",
        "Median evolution time",
        "Four modes held after 300",
    )
    return [Table(("Strategy", "Runs", *header), rows), figure]


async def measured(pool: Pool) -> list[Table]:
    """The published counts against their reference fits: the worst over the seeds."""
    errors = "Largest error, in standard errors", "Error bar over the reference's"
    header = "Counts", "Runs", "Modes", "Weights", *errors, "`MODEL_MISFIT`"
    too_simple = "`ibm-cusco-q45` with one frequency"
    if not MEASURED.is_dir():
        labels = *(f"`{name}`" for name in REFERENCES), too_simple
        return [Table(header, [Skipped(label, NO_DATA) for label in labels])]
    jobs = {name: pool.map(partial(_fit, name, {}), 10) for name in REFERENCES}
    one = {"f": {"uniform": [0, 150e3]}, "f1": None, "f2": None, "w1": None}
    wrong = await pool.map(partial(_fit, "ibm-cusco-q45", one), 10)
    rows = [_against_reference(name, await job) for name, job in jobs.items()]
    rows.append((too_simple, Runs(len(wrong)), "", "", "", "", Count(_misfits(wrong), LOWER)))
    return [Table(header, rows, assumed_runs=10)]


def _against_reference(name: str, estimates: list[Estimate]) -> Row:
    frequencies, error = REFERENCES[name]
    keys, worst = [key for key in estimates[0].modes[0].mean if key.startswith("f")], []
    for found in (estimate.modes for estimate in estimates):
        means = np.sort([[mode.mean[key] for key in keys] for mode in found])
        bars = np.array([[mode.std[key] for key in keys] for mode in found]) / error
        miss = np.abs(means - frequencies).max() / error
        worst.append((min(mode.weight for mode in found), miss, bars.min(), bars.max()))
    weights, misses, narrowest, widest = np.transpose(worst)
    return (
        f"`{name}`",
        Runs(len(estimates)),
        Exact(", ".join(sorted({str(len(estimate.modes)) for estimate in estimates}))),
        Quantile(weights, 0, LOWER),
        Quantile(misses, 1, HIGHER),
        Phrase("{} to {}", Quantile(narrowest, 0, LOWER), Quantile(widest, 1, HIGHER)),
        Count(_misfits(estimates), HIGHER),
    )


def _fit(name: str, changes: dict[str, Any], seed: int) -> Estimate:
    spec = tomllib.loads((MEASURED / name / "spec.toml").read_text())
    prior = {key: value for key, value in (spec["prior"] | changes).items() if value is not None}
    return fit(spec | {"seed": seed, "prior": prior}, MEASURED / name / "data.csv").estimate()


def _misfits(estimates: list[Estimate]) -> list[bool]:
    return [any(x.code == "MODEL_MISFIT" for x in each.warnings) for each in estimates]
