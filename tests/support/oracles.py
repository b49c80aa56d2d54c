"""Likelihoods in plain numpy and posteriors on a grid, sharing no code with the filter."""

import numpy as np
from scipy.special import gammaln, logsumexp, xlog1py, xlogy

from sfilter import Estimator

UNIT = {"uniform": [0, 1]}
RABI = {"model": "rabi", "seed": 1, "prior": {"omega": {"uniform": [-1, 1]}}}
RGE = {"model": "rge", "seed": 1, "shots": 3, "prior": {"lambda1": UNIT, "lambda2": UNIT}}
RGE_ANSWERS = np.array([(0.15, 0.75), (0.6, 0.75), (0.75, 0.15), (0.75, 0.6)])


def rabi(omega, t, theta=0.0):
    return np.cos(omega * t / 2) ** 2


def rge(levels, t, theta=0.0):
    size = len(levels) + 1
    trace = 1 + sum(np.exp(-1j * level * t) for level in levels)
    return np.minimum((size + abs(trace) ** 2) / (size * (size + 1)), 1)


def closed_loop(spec, p0, truth, steps, seed=0):
    """An estimator, or one built from this spec, after so many steps against `p0`."""
    estimator = spec if isinstance(spec, Estimator) else Estimator(spec)
    rng = np.random.default_rng(seed)
    for _ in range(steps):
        experiment = estimator.suggest()
        probability = p0(truth, experiment.t, experiment.theta)
        estimator.observe(experiment, zeros=rng.binomial(experiment.shots, probability))
    return estimator


def scan(spec, p0, truth, times, shots, seed=0):
    """An estimator after counts at fixed times."""
    estimator, rng = Estimator(spec), np.random.default_rng(seed)
    for t in times:
        estimator.observe(t=t, shots=shots, zeros=rng.binomial(shots, p0(truth, t, 0.0)))
    return estimator


def log_binomial(zeros, shots, p):
    """As `scipy.stats.binom.logpmf`, which works out the coefficient anew at every point."""
    ones = shots - zeros
    coefficient = gammaln(shots + 1) - gammaln(zeros + 1) - gammaln(ones + 1)
    return coefficient + xlogy(zeros, p) + xlog1py(ones, -p)


def grid_posterior(p0, grid, history, log_prior=0.0):
    """Weights on an even grid, and the log evidence. The prior needs no normalisation."""
    log_likelihood = sum(log_binomial(o.zeros, o.shots, p0(grid, o.t, o.theta)) for o in history)
    log_prior = np.broadcast_to(log_prior, log_likelihood.shape)
    log_joint = log_likelihood + log_prior - logsumexp(log_prior)
    return np.exp(log_joint - logsumexp(log_joint)), logsumexp(log_joint)


def cells(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def lattice(first, second, count=200_000):
    """An even grid (2, count) over two ranges, on which no two points share a coordinate."""
    turns = np.arange(count) * (5**0.5 - 1) / 2 % 1
    return np.array([cells(*first, count), second[0] + (second[1] - second[0]) * turns])


def largest_cdf_gap(values, weights, exact_values, exact_weights):
    """The Kolmogorov distance between two weighted samples."""
    order = np.argsort(np.concatenate([values, exact_values]))
    return np.abs(np.cumsum(np.concatenate([weights, -exact_weights])[order])).max()
