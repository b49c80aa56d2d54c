"""The most informative of several trial settings."""

import math
from collections.abc import Sequence

import numpy as np

from sfilter.design.pgh import leaves_that_matter, widest, within_limits
from sfilter.design.settings import DesignSettings
from sfilter.inference.clusters import take
from sfilter.inference.particles import systematic
from sfilter.inference.tree import Leaf
from sfilter.models.likelihood import is_probability
from sfilter.models.model import Model
from sfilter_api.values import Floats

_SAMPLE = 384
_EXACT_SHOTS = 8
# Trial times, as multiples of 1/width.
_SHORTEST = 0.25
_LONGEST = 4.0
# A longer time that gains little more would only cut the posterior into fringes.
_NEARLY_BEST = 0.6


def most_informative(
    leaves: Sequence[tuple[Leaf, float]],
    models: Sequence[Model],
    design: DesignSettings,
    shots: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The trial whose outcome says most about the parameters and the model, per shot or second.

    Per shot, near ties go to the trial that asked for the shortest time.
    """
    width = widest(leaves_that_matter(leaves, design, rng), models)
    samples = _sample(leaves, rng)
    hypothesis = max(samples, key=lambda each: samples[each].shape[1])
    guesses = samples[hypothesis][:, rng.integers(samples[hypothesis].shape[1], size=design.trials)]
    rising = (np.arange(design.trials) + rng.random(design.trials)) / design.trials
    multiples = _SHORTEST * (_LONGEST / _SHORTEST) ** rising
    times = design.pgh_constant * multiples / width if width else np.full(design.trials, math.inf)
    trials = np.array(
        [
            within_limits(t, position, models[hypothesis], design, rng, vary_phase=True)
            for t, position in zip(times.tolist(), guesses.T.tolist(), strict=True)
        ]
    )
    p = np.hstack(
        [models[each].likelihood.probabilities(sample, trials) for each, sample in samples.items()]
    )
    gain = information(np.where(is_probability(p), p, 0.5), shots)
    if design.per == "second":
        gain /= trials[:, 0] + design.overhead
    else:
        gain = np.minimum(gain, _NEARLY_BEST * gain.max())
    t, theta = trials[np.argmax(gain)].tolist()
    return t, theta


def information(p: Floats, shots: int) -> Floats:
    """Mutual information (m,), in nats, between the counts and equally likely P(0)s (m, n)."""
    p = np.clip(p, 1e-12, 1 - 1e-12)
    if shots > _EXACT_SHOTS:
        # In the angle 2·asin√p the shot noise is nearly Gaussian, of variance 1/shots.
        return np.asarray(np.log1p(shots * np.var(2 * np.arcsin(np.sqrt(p)), axis=1)) / 2)
    q = 1 - p
    gain = shots * (p * np.log(p) + q * np.log(q)).mean(axis=1)
    sequence, odds = q**shots, p / q
    for zeros in range(shots + 1):
        predicted = sequence.mean(axis=1)
        gain -= math.comb(shots, zeros) * predicted * np.log(predicted)
        sequence = sequence * odds
    return np.asarray(gain)


def _sample(leaves: Sequence[tuple[Leaf, float]], rng: np.random.Generator) -> dict[int, Floats]:
    """Equally weighted draws (d, n) from the whole posterior, by hypothesis."""
    weights = np.array([weight for _, weight in leaves])
    counts = np.bincount(systematic(weights, _SAMPLE, rng.random()), minlength=len(leaves))
    parts: dict[int, list[Floats]] = {}
    for (leaf, _), count in zip(leaves, counts.tolist(), strict=True):
        if count:
            chosen = systematic(leaf.particles.weights, count, rng.random())
            parts.setdefault(leaf.hypothesis, []).append(take(leaf.particles.positions, chosen))
    return {hypothesis: np.hstack(each) for hypothesis, each in parts.items()}
