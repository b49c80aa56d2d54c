"""A Ramsey fringe read out under each law, with junk and scatter, and its posterior on a grid.

Rows are drawn with numpy and scored with scipy.stats, so nothing is shared with the filter.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

from sfilter import Estimator
from tests.support.oracles import UNIT, cells

T2, AMPLITUDE = 10.0, 0.4
SHOTS = {"binomial": 100, "photons": 100_000, "analog": 100, "iq": 100, "counts": 100}
LEVELS = {
    **dict.fromkeys(("binomial", "counts"), (1.0, 0.0)),
    "photons": (0.03, 0.02),
    "analog": (-0.004, 0.011),
    "iq": (0.01 - 0.02j, -0.02 + 0.02j),
}
SIGMA = 0.008
# Each adds about twice the variance of the shot noise.
SCATTER = {"binomial": 0.071, "photons": 0.028, "analog": 0.0011, "iq": 0.002, "counts": 0.071}
# Under `counts`, this share of the excited state is read as a third one.
LEAKED = 0.3


def _three(p0):
    return np.stack([p0, (1 - LEAKED) * (1 - p0), LEAKED * (1 - p0)], axis=-1)


def _along(point, std, shots):
    """The standard deviation along the readout's axis, and its direction."""
    zero, one = LEVELS["iq"]
    projection = np.abs(point - zero) * np.abs(point - one) / shots
    return np.sqrt(std**2 + projection), (zero - one) / abs(zero - one)


@dataclass(frozen=True)
class NoisyRamsey:
    """`noise` is the spec's table. A truth holds `f`, and any of `outliers`, `scatter`, `sigma`."""

    law: str
    noise: dict = field(default_factory=dict)

    @classmethod
    def learning(cls, law, *names):
        """With flat priors on these entries of `[noise]`."""
        ranges = {
            "outliers": [0, 0.15],
            "scatter": [0, 2 * SCATTER[law]],
            "sigma": [SIGMA / 2, 2 * SIGMA],
        }
        return cls(law, {name: {"uniform": ranges[name]} for name in names})

    def spec(self, seed):
        prior, noise = {"f": UNIT, "T2": T2, "amplitude": AMPLITUDE}, self.noise
        (zero, one), model = LEVELS[self.law], {"model": "ramsey"}
        if self.law == "iq":
            prior |= {"level0_i": zero.real, "level0_q": zero.imag}
            prior |= {"level1_i": one.real, "level1_q": one.imag}
            noise = {"projection": 1} | noise
        elif self.law == "counts":
            ground = "0.5 + amplitude*exp(-t/T2)*cos(2*pi*f*t + theta)"
            formulas = {"g": "ground", "e": "rest", "f": f"{LEAKED}*(1 - ground)"}
            model = {"define": {"ground": ground}, "probabilities": formulas}
        elif self.law != "binomial":
            prior |= {"level0": zero, "level1": one}
        if self.law in ("analog", "iq"):
            noise = {"sigma": SIGMA} | noise
        common = model | {"outcome": self.law, "shots": SHOTS[self.law], "seed": seed}
        return common | {"prior": prior, "noise": noise}

    def ranges(self):
        learned = {k: x["uniform"] for k, x in self.noise.items() if isinstance(x, dict)}
        return {"f": [0, 1]} | learned

    def draw_truth(self, rng):
        return {name: rng.uniform(*bounds) for name, bounds in self.ranges().items()}

    def signal(self, f, t, theta):
        p0 = 0.5 + AMPLITUDE * np.exp(-t / T2) * np.cos(2 * np.pi * f * t + theta)
        level0, level1 = LEVELS[self.law]
        return level1 + (level0 - level1) * p0

    def measure(self, truth, t, theta, rng):
        """The outcome's argument of `observe`, and whether the row is junk."""
        signal, shots = self.signal(truth["f"], t, theta), SHOTS[self.law]
        is_junk, scatter = rng.random() < truth.get("outliers", 0), truth.get("scatter", 0)
        if self.law == "binomial":
            if scatter:
                size = 0.25 / scatter**2 - 1
                signal = rng.beta(size * signal, size * (1 - signal))
            return {"zeros": rng.binomial(shots, rng.random() if is_junk else signal)}, is_junk
        if self.law == "photons":
            if is_junk:
                return {"photons": int((shots * signal + 1) * rng.pareto(1))}, True
            brightness = rng.gamma(scatter**-2, scatter**2) if scatter else 1
            return {"photons": rng.poisson(shots * signal * brightness)}, False
        if self.law == "counts":
            chances = _three(signal)
            if scatter or is_junk:
                chances = rng.dirichlet(
                    np.ones(3) if is_junk else (0.25 / scatter**2 - 1) * chances
                )
            return {
                "counts": dict(zip("gef", rng.multinomial(shots, chances), strict=True))
            }, is_junk
        std = np.hypot(truth.get("sigma", SIGMA) / shots**0.5, scatter)
        if self.law == "iq":
            along, direction = _along(signal, std, shots)
            miss = complex(*rng.normal(0, [along, std])) * direction
            return {"value": signal + miss * (10 / abs(rng.normal()) if is_junk else 1)}, is_junk
        miss = 10 * rng.standard_cauchy() if is_junk else rng.standard_normal()
        return {"value": signal + std * miss}, is_junk

    def closed_loop(self, truth, steps, seed):
        estimator, rng = Estimator(self.spec(seed)), np.random.default_rng([seed, 2])
        for _ in range(steps):
            experiment = estimator.suggest()
            outcome, _ = self.measure(truth, experiment.t, experiment.theta, rng)
            estimator.observe(experiment, **outcome)
        return estimator

    def log_probability(self, point, row):
        signal, shots = self.signal(point["f"], row.t, row.theta), row.shots
        outliers, scatter = point.get("outliers", 0), point.get("scatter")
        if self.law == "binomial":
            junk, genuine = -np.log(shots + 1), stats.binom.logpmf(row.zeros, shots, signal)
            if scatter is not None:
                size = 0.25 / scatter**2 - 1
                genuine = stats.betabinom.logpmf(
                    row.zeros, shots, size * signal, size * (1 - signal)
                )
        elif self.law == "photons":
            mean, count = shots * signal, row.photons
            above = [stats.lomax.sf(k, 1, scale=mean + 1) for k in (count, count + 1)]
            junk, genuine = np.log(above[0] - above[1]), stats.poisson.logpmf(count, mean)
            if scatter is not None:
                genuine = stats.nbinom.logpmf(count, scatter**-2, 1 / (1 + mean * scatter**2))
        elif self.law == "counts":
            counts, chances = [*row.counts.values()], _three(signal)
            junk = -np.log((shots + 1) * (shots + 2) / 2)
            genuine = stats.multinomial.logpmf(counts, shots, chances)
            if scatter is not None:
                sizes = (0.25 / np.asarray(scatter)[..., None] ** 2 - 1) * chances
                genuine = (
                    gammaln(shots + 1) + gammaln(sizes.sum(-1)) - gammaln(shots + sizes.sum(-1))
                )
                genuine += (
                    gammaln(sizes + counts) - gammaln(sizes) - gammaln(np.add(counts, 1))
                ).sum(-1)
        elif self.law == "iq":
            std = np.hypot(point.get("sigma", SIGMA) / shots**0.5, point.get("scatter", 0))
            along, direction = _along(signal, std, shots)
            miss = (row.value - signal) / direction
            genuine = stats.norm.logpdf(miss.real, 0, along) + stats.norm.logpdf(miss.imag, 0, std)
            square = (miss.real / along) ** 2 + (miss.imag / std) ** 2
            junk = np.log(10 / (2 * np.pi * along * std) / (100 + square) ** 1.5)
        else:
            std = np.hypot(point.get("sigma", SIGMA) / shots**0.5, point.get("scatter", 0))
            junk = stats.cauchy.logpdf(row.value, signal, 10 * std)
            genuine = stats.norm.logpdf(row.value, signal, std)
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log(outliers) + junk, np.log1p(-outliers) + genuine)

    def grid_posterior(self, history):
        """The exact mean and standard deviation of each parameter, and the log evidence."""
        fixed = {name: x for name, x in self.noise.items() if not isinstance(x, dict)}
        axes = {k: cells(*ends, 2500 if k == "f" else 24) for k, ends in self.ranges().items()}
        size = np.prod([len(axis) for axis in axes.values()])
        # Frequencies that are hopeless even under the most noise need no grid over the noise.
        noisiest = fixed | {name: axis[-1] for name, axis in axes.items()} | {"f": axes["f"]}
        scores = sum(self.log_probability(noisiest, row) for row in history)
        axes["f"] = axes["f"][scores > scores.max() - 20]
        grid = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
        log_joint = sum(self.log_probability(fixed | grid, row) for row in history) - np.log(size)
        weights = np.exp(log_joint - logsumexp(log_joint))
        means = {name: (weights * x).sum() for name, x in grid.items()}
        stds = {name: (weights * (x - means[name]) ** 2).sum() ** 0.5 for name, x in grid.items()}
        return means, stds, logsumexp(log_joint)

    def errors(self, estimator):
        """The worst error of a mean and of a width, in exact widths, and that of the evidence."""
        means, stds, log_evidence = self.grid_posterior(estimator.history())
        positions, weights = estimator.particles()
        exact_means, exact_stds = ([x[k] for k in estimator.parameters()] for x in (means, stds))
        mean = weights @ positions
        std = np.sqrt(weights @ (positions - mean) ** 2)
        return (
            np.abs((mean - exact_means) / exact_stds).max(),
            np.abs(std / exact_stds - 1).max(),
            abs(estimator.estimate().log_evidence - log_evidence),
        )
