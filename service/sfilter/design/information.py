"""The expected information of a row: Bayesian experimental design (Lindley, 1956)."""

import math

import numpy as np

from sfilter.design.pgh import within_limits
from sfilter.design.sample import Sample
from sfilter.design.settings import DesignSettings
from sfilter_api.values import Floats

# Trial times, as multiples of 1/width.
_SHORTEST = 0.25
_LONGEST = 4.0
# A longer time that gains little more would only cut the posterior into fringes.
_NEARLY_BEST = 0.6


def gains(sample: Sample, settings: Floats) -> Floats:
    """The mutual information (m,), in nats, between the parameters and a row at each of (m, k)."""
    signals, means = sample.signals(settings)
    return sample.law.information(sample.law.inside(signals), sample.precision(means))


def trial_times(
    sample: Sample, width: float, design: DesignSettings, rng: np.random.Generator
) -> Floats:
    """Pairs (m, 2) of t and theta for rising multiples of 1/`width`, each around one draw."""
    guesses = sample.draws[:, rng.integers(sample.draws.shape[1], size=design.trials)]
    rising = (np.arange(design.trials) + rng.random(design.trials)) / design.trials
    multiples = _SHORTEST * (_LONGEST / _SHORTEST) ** rising
    times = design.pgh_constant * multiples / width if width else np.full(design.trials, math.inf)
    pairs = [
        within_limits(t, position, sample.model, design, rng, vary_phase=True)
        for t, position in zip(times.tolist(), guesses.T.tolist(), strict=True)
    ]
    return np.array(pairs)


def most_informative(trials: Floats, sample: Sample, design: DesignSettings) -> Floats:
    """The best of the settings (m, k), per shot or second. Per shot, near ties go to the first."""
    scores = per_cost(gains(sample, trials), trials, design)
    if design.per == "shot":
        scores = np.minimum(scores, _NEARLY_BEST * scores.max())
    return np.asarray(trials[np.argmax(scores)])


def per_cost(scores: Floats, trials: Floats, design: DesignSettings) -> Floats:
    return scores / (trials[:, 0] + design.overhead) if design.per == "second" else scores
