"""The templates as they ship, on instruments that are imperfect, exact or broken."""

import time
from functools import partial

import numpy as np

from benchmarks.accuracy.cells import HIGHER, LOWER, Mean, Runs, Share, Text
from benchmarks.accuracy.goals import GATES, SWEEPS, swept
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Row, Table
from tests.support import imperfect as instruments
from tests.support.broken import BROKEN
from tests.support.calibrations import PLAIN
from tests.support.unforeseen import SEEN, UNFORESEEN

_SETS = {
    "Foreseen": instruments.KNOWN,
    "Others": SEEN,
    "Made up afterwards": UNFORESEEN,
}
_ALL = {name: each for group in _SETS.values() for name, each in group.items()}
_SAVED = "A sweep's squared error over ours"


async def imperfect(pool: Pool) -> list[Table]:
    jobs, tables = {name: pool.map(partial(_imperfect, name), 100) for name in _ALL}, []
    for title, names in _SETS.items():
        found = {name: np.array(await jobs[name], float) for name in names}
        rows = [_of_imperfect(name, each) for name, each in found.items()]
        rows.append((*_of_imperfect("All", np.vstack([*found.values()]))[:-1], ""))
        tables.append(Table((title, "Runs", "Held", "Silent", "Warned", _SAVED), rows))
    return tables


async def exact(pool: Pool) -> list[Table]:
    jobs, rows, ratios = (
        {x: pool.map(partial(_exact, x), 100) for x in PLAIN if f"`{x}`" not in GATES},
        [],
        [],
    )
    for name, job in jobs.items():
        held, trusted, error, plain, sweep, bar, *seconds = np.array(await job, float).T
        shares = Share(held, LOWER), Share(trusted, LOWER)
        cost = np.divide(*np.sum(seconds, axis=1))
        costs = (
            Mean(np.column_stack([error, plain]), HIGHER, ".2f", lambda x: _ratio(x) ** 0.5),
            Mean(bar, HIGHER, ".2f", _geometric),
            Text(f"{cost:.1f}"),
        )
        saved = Mean(np.column_stack([sweep, error]), LOWER, ".1f", _ratio)
        rows.append((f"`{name}`", Runs(len(held)), *shares, *costs, saved))
        ratios.append([_ratio(np.column_stack([error, plain])) ** 0.5, _geometric(bar), cost])
    means = (Text(f"{each:.2f}") for each in np.exp(np.log(ratios).mean(axis=0)))
    rows.append(("Geometric mean", "", "", "", *means, ""))
    against = "Error over the plain one", "Error bar over the plain one", "Time over the plain one"
    return [Table(("Exact", "Runs", "Held", "Trusted", *against, _SAVED), rows)]


async def broken(pool: Pool) -> list[Table]:
    jobs, rows = {name: pool.map(partial(_broken, name), 100) for name in BROKEN}, []
    for name, job in jobs.items():
        told, trusted = np.array(await job, float).T
        rows.append((name, Runs(len(told)), Share(told, LOWER), Text(f"{trusted.mean():.1%}")))
    return [Table(("Broken", "Runs", "Right, or warned", "Trusted"), rows)]


def _of_imperfect(name: str, found: np.ndarray) -> Row:
    held, silent, warned = found.T[:3]
    shares = Share(held, LOWER), Share(silent, HIGHER), Share(warned, HIGHER)
    return name, Runs(len(held)), *shares, Mean(found[:, 3:], LOWER, ".1f", _ratio)


def _ratio(pairs: np.ndarray) -> float:
    """Of the mean squares of two columns."""
    return float(np.divide(*(pairs**2).mean(axis=0)))


def _geometric(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def _sweep(problem: instruments.Imperfect, seed: int) -> tuple[float, float]:
    truth, device, _ = problem.draw(seed)
    plain = PLAIN[problem.template]
    plain = plain.with_design(goal=[problem.goal or plain.goal])
    settings = SWEEPS[f"`{problem.template}`"](truth)
    return swept(plain, truth, settings, np.random.default_rng([seed, 2]), device)


def _imperfect(name: str, seed: int) -> list[float]:
    """Errors are in the sweep's error bars, so that no one truth's scale outweighs the others."""
    result, (error, unit) = _ALL[name].run(seed), _sweep(_ALL[name], seed)
    verdicts = result.score < 2, result.is_silent, bool(result.estimate.warnings)
    return [*verdicts, error / unit, result.error / unit]


def _exact(name: str, seed: int) -> list[float]:
    problem, results, seconds = instruments.exact(name), [], []
    for is_robust in (True, False):
        started = time.process_time()
        looped = problem.loop(seed, robust=is_robust)
        seconds.append(time.process_time() - started)
        results.append(instruments.judged(*looped))
    (robust, plain), (error, unit) = results, _sweep(problem, seed)
    errors = robust.error / unit, plain.error / unit, error / unit
    return [robust.score < 2, robust.estimate.trusted, *errors, robust.std / plain.std, *seconds]


def _broken(name: str, seed: int) -> list[bool]:
    result = BROKEN[name](seed)
    return [not result.is_silent, result.estimate.trusted]
