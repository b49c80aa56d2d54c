"""A lab that measures now and then: at fixed visits through a day, or whenever a value is due."""

from functools import partial

import numpy as np
from scipy.special import ndtr
from scipy.stats import binom

from benchmarks.accuracy.cells import HIGHER, LOWER, Mean, Median, Runs, Share, Text
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Row, Table
from sfilter import Estimator
from sfilter_api.values import Floats
from tests.support.drifting import drifting, one_over_f, p0, tracked
from tests.support.schedules import ERROR, RANGE, TOLERANCE, KalmanGrid, voltage

_DAY, _JUMPS_A_DAY, _SHOTS = 86400, 4, 100
# The clocks (visits, rows): five rows a second apart, every five minutes.
_VISITS = np.arange(0.0, _DAY, 300)[:, None] + np.arange(5)
# No method knows anything at first, so the first half hour does not count.
_SETTLED = 6
_SWEEP = np.linspace(0.4, 20, 20)
_FAR_OFF = 0.02

_RATES = np.geomspace(0.02, 0.4, 16)
_EARLY, _TICKS = 2000, 10_000


async def day(pool: Pool) -> list[Table]:
    sizes = {"3 kHz": 0.003, "1 kHz": 0.001}
    jobs = {
        (label, name): pool.map(partial(method, size), 100)
        for label, size in sizes.items()
        for name, method in {"sfilter": _followed, "A sweep": _swept}.items()
    }
    rows: list[Row] = []
    for labels, job in jobs.items():
        median, square, far, held, warned = np.array(await job).T
        rms = Mean(1e6 * square, HIGHER, ".1f", lambda x: np.sqrt(x.mean()))
        errors = Median(1e3 * median, HIGHER, ".1f"), rms, Mean(far, HIGHER, ".1%")
        if labels[1] == "sfilter":
            cells = Mean(held, LOWER, ".1%"), *errors, Share(warned, HIGHER)
            rows.append((*labels, Runs(len(held)), *cells))
        else:
            rows.append((*labels, Runs(len(held)), "", *map(Text, errors), ""))
    header = "95% band holds f", "Median error, kHz", "RMS error, kHz", "Over 20 kHz off", "Warned"
    return [Table(("Noise a decade", "Method", "Runs", *header), rows)]


async def due(pool: Pool) -> list[Table]:
    methods = {"Learned": True, "Given, to a Kalman filter": False}
    jobs = {name: pool.map(partial(_when_due, each), 100) for name, each in methods.items()}
    spans = {"All 10,000": slice(None), "The first 2,000": slice(1), "The rest": slice(1, None)}
    rows = []
    for name, job in jobs.items():
        counts = np.array(await job)
        for label, span in spans.items() if methods[name] else [next(iter(spans.items()))]:
            ticks, used, out = counts[:, span].sum(axis=1).T
            shares = np.c_[used, out] / ticks[:, None]
            saved = Mean(shares, LOWER, average=lambda x: _saving(*x.mean(axis=0)))
            cells = Mean(len(_RATES) * used / ticks, HIGHER), Mean(out / ticks, HIGHER, ".2%")
            rows.append((name, label, Runs(len(counts)), *cells, saved))
    header = "Rows a tick", "Out of tolerance", "A common period's rows over ours"
    return [Table(("Rates", "Ticks", "Runs", *header), rows)]


def _frequencies(size: float, seed: int) -> tuple[Floats, np.random.Generator]:
    """At each row of each visit. Jumps of 20 to 200 kHz come at random times."""
    rng = np.random.default_rng([seed, 1])
    path = rng.uniform(-0.3, 0.3) + one_over_f(rng, _VISITS.ravel(), size).reshape(_VISITS.shape)
    for clock in rng.uniform(0, _DAY, rng.poisson(_JUMPS_A_DAY)):
        path[clock < _VISITS] += rng.choice([-0.02, 0.02]) * 10 ** rng.random()
    return path, rng


def _errors(estimates: Floats, path: Floats) -> tuple[float, ...]:
    errors = np.abs(estimates - path[:, -1])[_SETTLED:]
    return np.median(errors), np.mean(errors**2), np.mean(errors > _FAR_OFF)


def _followed(size: float, seed: int) -> tuple[float, ...]:
    path, rng = _frequencies(size, seed)
    estimator = Estimator(drifting(seed, "learn", _JUMPS_A_DAY / _DAY) | {"shots": _SHOTS})
    for clock, f in zip(_VISITS.flat, path.flat, strict=True):
        experiment = estimator.suggest(clock=clock)
        zeros = rng.binomial(_SHOTS, p0(f, experiment.t, experiment.theta))
        estimator.observe(experiment, zeros=zeros, clock=clock)
    means, stds = tracked(estimator).reshape(2, *path.shape)[:, :, -1]
    held = np.mean((np.abs(means - path[:, -1]) < 1.96 * stds)[_SETTLED:])
    return *_errors(means, path), held, bool(estimator.estimate().warnings)


def _swept(size: float, seed: int) -> tuple[float, ...]:
    """As many shots in as long a time, fitted by maximum likelihood near the last fit."""
    path, rng = _frequencies(size, seed)
    theta, shots = np.resize([0, np.pi / 2], len(_SWEEP)), _SHOTS * path.shape[1] // len(_SWEEP)
    estimates = [path[0, 0]]
    for visit in path:
        zeros = rng.binomial(shots, p0(visit.repeat(len(_SWEEP) // len(visit)), _SWEEP, theta))
        best = estimates[-1]
        for reach in (0.3, 0.01):
            grid = best + np.linspace(-reach, reach, 101)
            fits = binom.logpmf(zeros, shots, p0(grid[:, None], _SWEEP, theta)).sum(axis=1)
            best = grid[fits.argmax()]
        estimates.append(best)
    return *_errors(np.array(estimates[1:]), path), np.nan, np.nan


def _when_due(is_learned: bool, seed: int) -> Floats:
    """For the early ticks and the rest (2, 3): the ticks, rows and ticks out, of all the walks.

    Between two rows, each tick counts by its exact chance of being out, given the truth at the
    first. That has the mean of a simulated path, with far less noise.
    """
    rng, counts = np.random.default_rng([seed, 1]), np.zeros((_TICKS, 3))
    for number, rate in enumerate(_RATES):
        spec = voltage(seed * len(_RATES) + number)
        follower = Estimator(spec) if is_learned else KalmanGrid(rate)
        tick, x = 0, rng.uniform(-RANGE / 4, RANGE / 4)
        while tick < _TICKS:
            follower.observe(value=rng.normal(x, ERROR), error=ERROR, clock=tick)
            mean = _mean(follower)
            end = int(np.clip(follower.due(), tick + 1, _TICKS))
            spreads = rate * np.sqrt(np.arange(end - tick)) + 1e-9
            counts[tick, 1] += 1
            counts[tick:end, 2] += sum(
                ndtr((y - TOLERANCE) / spreads) for y in (x - mean, mean - x)
            )
            x += rate * np.sqrt(end - tick) * rng.normal()
            tick, x = end, RANGE / 2 - abs((x + RANGE / 2) % (2 * RANGE) - RANGE)
    counts[:, 0] = len(_RATES)
    return np.add.reduceat(counts, [0, _EARLY])


def _mean(follower: Estimator | KalmanGrid) -> float:
    if isinstance(follower, KalmanGrid):
        return follower.mean
    positions, weights = follower.particles()
    return weights @ positions[:, 0]


def _out_at_period(period: int) -> float:
    """The share of the time, for Kalman filters that know the rates, in their steady state."""
    steps = _RATES[:, None] ** 2 * period
    settled = (np.sqrt(steps**2 + 4 * steps * ERROR**2) - steps) / 2
    return float(
        np.mean(2 * ndtr(-TOLERANCE / np.sqrt(settled + steps * np.arange(period) / period)))
    )


_PERIODS = np.arange(2, 200)
_OUT_AT_PERIODS = [*map(_out_at_period, _PERIODS)]


def _saving(rows: float, out: float) -> float:
    """Against the one period that is out of tolerance as often. Both are for a walk and a tick."""
    return float(1 / np.interp(out, _OUT_AT_PERIODS, _PERIODS) / rows)
