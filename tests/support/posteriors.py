"""Posteriors made to order, for shapes that a real filter reaches slowly or by chance."""

from dataclasses import replace

import numpy as np

from sfilter.estimator.posterior import Posterior
from sfilter.spec import Spec
from sfilter_api.regions import Region, RegionPiece
from sfilter_api.values import Answer, Estimate, Mode, Observation, TracePoint, TreeNode

RGE = {"model": "rge", "prior": {"lambda1": {"uniform": [0, 1]}, "lambda2": {"uniform": [0, 1]}}}
RGE_MODES = [(0.75, 0.15), (0.15, 0.75), (0.75, 0.6), (0.6, 0.75)]


def balanced_tree(leaves, weight=1.0, kind="decision"):
    if leaves == 1 and kind != "decision":
        return TreeNode("filter", weight, particles=100)
    if leaves == 1:
        return TreeNode(kind, weight, (balanced_tree(1, kind="mixture"),))
    halves = ((leaves // 2, 0.3), (leaves - leaves // 2, 0.7))
    return TreeNode(kind, weight, tuple(balanced_tree(n, w, "mixture") for n, w in halves))


class GaussianModes:
    """A plot source with a Gaussian mode at each of `means`. Its counts follow cos²(t/2).

    Each run of `images` modes is one answer, with the values of the first.
    """

    def __init__(
        self, spec, means, std, *, weights=None, periods=None, history=None, warnings=(), images=1
    ):
        self.spec = Spec.parse(spec)
        self.names = tuple(name for name, prior in self.spec.prior.items() if prior.fixed is None)
        self.means = np.array(means, dtype=float)
        self.std = np.broadcast_to(np.array(std, dtype=float), len(self.names))
        self.weights = weights or [1 / len(means)] * len(means)
        self.periods = periods or {}
        self.images = images
        self.rows = counts([1], 0, 1) if history is None else list(history)
        self.warnings = tuple(warnings)

    def parameters(self, model=None):
        return self.names

    def estimate(self):
        std, model = dict(zip(self.names, self.std, strict=True)), self.spec.model
        covariance, images = np.diag(self.std**2), self.images
        modes = tuple(
            Mode(
                weight,
                dict(zip(self.names, mean, strict=True)),
                std,
                covariance,
                model,
                n // images,
            )
            for n, (weight, mean) in enumerate(zip(self.weights, self.means, strict=True))
        )
        answers = tuple(
            Answer(mode.weight * images, mode.mean, std, covariance, model, images)
            for mode in modes[::images]
        )
        shots, time = sum(r.shots for r in self.rows), sum(r.t * r.shots for r in self.rows)
        totals = len(self.rows), shots, time, -12.5, 1000
        found = modes[:120], {model: 1}, self.warnings, None, answers, 1.234
        return Estimate(*totals, *found, trusted=len(answers) == 1 and not self.warnings)

    def particles(self, model=None):
        noise = np.random.default_rng(1).normal(size=(len(self.means), 400, len(self.names)))
        positions = (self.means[:, None] + noise * self.std).reshape(-1, len(self.names))
        for name, period in self.periods.items():
            column = self.names.index(name)
            positions[:, column] = (positions[:, column] + period / 2) % period - period / 2
        return positions, np.repeat(self.weights, 400) / 400

    def region(self, level=0.95, *, model=None, parameters=None):
        names = parameters or self.names
        columns, size = [self.names.index(name) for name in names], len(names)
        axes = np.diag(self.std[columns]) * (1.96 if size == 1 else 2.45)
        no_hull = np.empty((0, size)), np.empty((0, size + 1))
        pieces = tuple(RegionPiece(mean[columns], axes, *no_hull) for mean in self.means)
        periods = tuple(self.periods.get(name, 0.0) for name in names)
        return Region(level, "ellipsoid", self.spec.model, names, periods, pieces)

    def tree(self):
        return balanced_tree(len(self.means))

    def trace(self):
        widths = np.geomspace(0.3, np.maximum(self.std, 1e-17), len(self.rows) + 1)
        return [
            TracePoint(count, 0.0, dict(zip(self.names, row, strict=True)))
            for count, row in enumerate(widths)
        ]

    def history(self, start=0, stop=None):
        return self.rows[start:stop]

    def predict(self, t, theta, model=None, settings=None):
        return np.cos(t / 2 + theta) ** 2


def counts(t, theta, shots, contrast=1.0, seed=0):
    """Observations that `GaussianModes` predicts, unless their contrast is lowered."""
    t, theta = np.broadcast_arrays(np.array(t, dtype=float), theta)
    chance = 0.5 + contrast * (np.cos(t / 2 + theta) ** 2 - 0.5)
    zeros = np.random.default_rng(seed).binomial(shots, chance)
    return [
        Observation(float(a), float(b), shots, int(c))
        for a, b, c in zip(t, theta, zeros, strict=True)
    ]


def estimates_with(monkeypatch, **fields):
    """Give these fields to the estimate of every real filter."""
    estimate = Posterior.estimate
    monkeypatch.setattr(Posterior, "estimate", lambda self: replace(estimate(self), **fields))
