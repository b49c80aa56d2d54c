"""The paper's figures, made again."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy.cells import (
    HIGHER,
    LOWER,
    Cell,
    Mean,
    Median,
    Runs,
    Share,
)
from benchmarks.accuracy.figures import PALETTE, draw_losses
from benchmarks.accuracy.pool import Pool, Results
from benchmarks.accuracy.problems import PROBLEMS
from benchmarks.accuracy.runs import Case, start, step
from benchmarks.accuracy.tables import Table
from sfilter import Estimator
from sfilter.plots.draw import draw_posterior, draw_tree
from sfilter_api.values import Floats

RGE = Case("rge", 1000, inspect_at=(400, 1000), regions=("ellipsoid",), curve=True)
BLIND = {"symmetry": False}
COLLAPSE_FREE = Case("collapse-free", 1000, inspect_at=(1000,), curve=True)
_RABI_PRESETS = "liu-west", "paper", "default"
_RABI_BINS = np.linspace(-1, 1, 201)

# The paper's fits of the mean loss, as A·exp(−k·n).
_RGE_FITS = {"paper's fit": (np.exp(-6.7), 0.0083)}
_PHASE_FITS = {"paper's fit": (6.7e-3, 0.0164), "paper's fit, Liu-West": (8.1e-3, 0.0095)}


async def rabi(pool: Pool) -> list[Table | Figure]:
    found = await pool.columns(_rabi_histograms, 100)
    figure, exact, rows = Figure((11, 3), layout="constrained"), found["exact"], []
    for preset, axes in zip(_RABI_PRESETS, figure.subplots(1, 3, sharey=True), strict=True):
        axes.stairs(exact[0], _RABI_BINS, fill=True, color="#C9CFD8", label="exact")
        axes.stairs(found[preset][0], _RABI_BINS, color=PALETTE[0], label="filter")
        axes.set(title=preset, xlabel="omega")
        distances = np.abs(found[preset] - exact).sum(axis=1) / 2
        rows.append((f"`{preset}`", Runs(len(exact)), Median(distances, HIGHER)))
    figure.axes[0].set_ylabel("probability")
    figure.axes[0].legend(frameon=False)
    header = "Preset", "Runs", "Median total variation from the exact posterior"
    return [Table(header, rows), figure]


def _rabi_histograms(seed: int) -> dict[str, Floats]:
    """Forty single shots at t = (9/8)^k, with a prior that allows both signs."""
    times, grid = (9 / 8) ** np.arange(40), np.linspace(-1, 1, 20_001)
    rng = np.random.default_rng(seed)
    zeros = rng.random(40) < np.cos(rng.uniform(-1, 1) * times / 2) ** 2
    p0 = np.cos(np.outer(grid, times) / 2) ** 2
    exact, _ = np.histogram(grid, _RABI_BINS, weights=np.where(zeros, p0, 1 - p0).prod(axis=1))
    found = {"exact": exact / exact.sum()}
    for preset in _RABI_PRESETS:
        estimator = Estimator(PROBLEMS["rabi"].spec | {"seed": seed, "filter": {"preset": preset}})
        for t, zero in zip(times, zeros, strict=True):
            estimator.observe(t=t, shots=1, zeros=int(zero))
        positions, weights = estimator.particles()
        found[preset], _ = np.histogram(positions[:, 0], _RABI_BINS, weights=weights)
    return found


async def example(pool: Pool) -> list[Figure]:
    """Eigenvalues (0.75, 0.15): the region while it is still visible, and the tree."""
    figure = Figure((11, 8), layout="constrained")
    panels = figure.subplots(2, 2, width_ratios=(2, 3))
    published = {"preset": "paper", "champion_ratio": 20}
    for (left, right), settings in zip(panels, (published, {"preset": "default"}), strict=True):
        problem, _, estimator, rng = start(Case("rge", 300, settings), pool.first_seed)
        truth, shown = np.array([0.75, 0.15]), False
        for count in range(1, 301):
            step(problem, truth, estimator, rng)
            if not shown and (count == 200 or max(estimator.trace()[-1].std.values()) < 0.02):
                draw_posterior(left, estimator)
                left.plot(*problem.answers(truth).T, "+", color="black", zorder=9)
                left.set_title(f"{settings['preset']}: 95% region after {count}", pad=30)
                shown = True
        draw_tree(right, estimator.tree())
        right.set_title(f"{settings['preset']}: tree after 300", pad=30)
    return [figure]


async def rge(pool: Pool) -> list[Table | Figure]:
    jobs = {
        "default": pool.columns(RGE, 500),
        "symmetry = false": pool.columns(replace(RGE, filter=BLIND), 500),
    }
    for preset in ("paper", "liu-west"):
        jobs[preset] = pool.columns(replace(RGE, filter={"preset": preset}, regions=()), 100)
    curves = {name: await job for name, job in jobs.items()}
    rows = [
        (
            f"`{preset}`",
            Runs(len(results["loss"])),
            str(steps),
            *_median_and_mean(results[f"loss@{steps}"]),
            Share(results[f"loss@{steps}"] > 1e-6, HIGHER),
            Share(results[f"held@{steps}"], LOWER),
        )
        for preset, results in curves.items()
        for steps in RGE.inspect_at
    ]
    header = "Median loss", "Mean loss", "Above 1e-6", "All four modes held"
    return [Table(("Preset", "Runs", "Experiments", *header), rows), _compare(curves, _RGE_FITS)]


async def collapse_free(pool: Pool) -> list[Table | Figure]:
    jobs = {"default": pool.columns(COLLAPSE_FREE, 150)}
    for preset in ("paper", "liu-west"):
        settings = {"preset": preset, "particles": 12_000, "max_depth": 6}
        jobs[preset] = pool.columns(replace(COLLAPSE_FREE, filter=settings), 50)
    curves = {name: await job for name, job in jobs.items()}
    rows = [
        (
            f"`{preset}`",
            Runs(len(results["loss"])),
            *_median_and_mean(results["loss@1000"]),
            Share(results["loss@1000"] > 1e-6, HIGHER),
            Share(results["error@1000"] < 1e-6, LOWER),
        )
        for preset, results in curves.items()
    ]
    header = "Median loss", "Mean loss", "Loss above 1e-6", "Heaviest mode within 1e-6"
    return [Table(("Preset", "Runs", *header), rows), _compare(curves, _PHASE_FITS)]


async def sweeps(pool: Pool) -> list[Table | Figure]:
    """The appendix: one setting of the `paper` preset at a time, on RGE."""
    swept = {
        "champion_ratio": (2, 20, 2000),
        "pgh_constant": (0.5, 1, 2),
        "decision_floor": (0.01, 0.1, 0.3),
    }
    usual = {"champion_ratio": 2000, "pgh_constant": 1, "decision_floor": 0.1}

    def case(name: str, value: float) -> Case:
        settings = {"preset": "paper"} | usual | {name: value}
        design = {"pgh_constant": settings.pop("pgh_constant")}
        return Case("rge", 500, settings, design, (500,), curve=True)

    jobs = {(name, x): pool.columns(case(name, x), 100) for name in swept for x in swept[name]}
    found = {key: await job for key, job in jobs.items()}
    figure = Figure((11, 6), layout="constrained")
    for column, (name, values) in zip(figure.subplots(2, 3).T, swept.items(), strict=True):
        curves = {f"{name} = {value}": found[name, value] for value in values}
        for axes, average in zip(column, (np.median, np.mean), strict=True):
            draw_losses(axes, curves, average, by_time=False)
        column[0].legend(frameon=False)
    papers = ", ".join(f"`{name}` {value}" for name, value in usual.items())
    labelled = {f"The paper's: {papers}": found["pgh_constant", 1]} | {
        f"`{name}` {value}": each for (name, value), each in found.items() if value != usual[name]
    }
    rows = [
        (label, Runs(len(x["loss"])), *_median_and_mean(x["loss@500"]), Share(x["held@500"], LOWER))
        for label, x in labelled.items()
    ]
    header = "Setting", "Runs", "Median loss", "Mean loss", "All four modes held"
    return [Table(header, rows, assumed_runs=100), figure]


def _median_and_mean(losses: Floats) -> tuple[Cell, Cell]:
    return Median(losses, HIGHER, ".1e"), Mean(losses, HIGHER, ".1e")


def _compare(curves: Mapping[str, Results], fits: Mapping[str, tuple[float, float]]) -> Figure:
    figure = Figure((11, 3.6), layout="constrained")
    mean, median, timed = figure.subplots(1, 3)
    draw_losses(mean, curves, np.mean, by_time=False)
    draw_losses(median, curves, np.median, by_time=False)
    draw_losses(timed, curves, np.median, by_time=True)
    steps = np.array([0, 1000])
    for (label, (size, rate)), style in zip(fits.items(), ("--", ":"), strict=False):
        mean.plot(steps, size * np.exp(-rate * steps), style, color="black", label=label)
    mean.legend(frameon=False)
    return figure
