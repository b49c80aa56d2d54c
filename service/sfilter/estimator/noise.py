"""The spec's `[noise]` as priors, with "learn" made into a broad one."""

from collections.abc import Callable, Sequence

import numpy as np

from sfilter.design.settings import NamedSetting
from sfilter.estimator.planner import distribution, given
from sfilter.models.builtin import BUILT_IN
from sfilter.models.model import Model
from sfilter.models.prior import Distribution
from sfilter.models.scale import Scale
from sfilter.outcomes.law import Law
from sfilter.spec import Spec
from sfilter.spec.instrument import NoiseLevelSpec
from sfilter_api.errors import InvalidInputError

# A twentieth on average. A flat prior would let a wrong model call half the rows junk.
_OUTLIERS = Distribution("beta", 1, 19)
_PROBES = 64
# In spreads of the rows.
_MOST_NOISE = 6.0
_OF_A_QUBIT = ("projection", "impurity")


def noise_priors(
    spec: Spec, law: Law, scale: Scale | None, largest_signal: Callable[[], float]
) -> dict[str, Distribution | float]:
    """`largest_signal` is slow, and called only if an entry needs it and there is no `scale`."""
    priors: dict[str, Distribution | float] = {}
    entries = given(spec.noise)
    if scale and scale.shots:
        entries = dict.fromkeys(needed_noise(spec, law), NoiseLevelSpec(learn=True)) | entries
    for name, entry in entries.items():
        if name not in law.noise_limits:
            raise InvalidInputError(f"noise.{name}", f'is not part of outcome = "{law.name}"')
        if name in _OF_A_QUBIT and _OF_A_QUBIT[0] not in needed_noise(spec, law):
            raise InvalidInputError(f"noise.{name}", "needs p0 or a built-in model, not a signal")
        if not entry.learn:
            priors[name] = _within(name, distribution(entry), law.noise_limits[name])
        elif name == "outliers":
            priors[name] = _OUTLIERS
        elif scale and name in ("sigma", "scatter"):
            shots = max(scale.shots, 1) if name == "sigma" else 1
            priors[name] = Distribution("uniform", 0, _MOST_NOISE * scale.unit * shots**0.5)
        else:
            priors[name] = Distribution("uniform", 0, law.most_noise(name, largest_signal))
    return priors


def needed_noise(spec: Spec, law: Law) -> list[str]:
    """What is learned unless it is given, once a row has come without an error of its own."""
    models = [each for each in spec.candidates or (spec,) if each.p0 or each.kind in BUILT_IN]
    if "projection" not in law.noise_limits or not models:
        return ["sigma"]
    given = [spec.prior | each.prior for each in models]
    levels = [prior.get(name) for prior in given for pair in law.levels for name in pair]
    # Levels that are given are those of the clouds themselves.
    return ["sigma", *_OF_A_QUBIT[: 1 if all(x and not x.any for x in levels) else 2]]


def signal_size(model: Model, named: Sequence[NamedSetting]) -> float:
    """About the largest magnitude that the signal takes under the prior.

    A setting's range may be unknown, but a signal peaks, swings or settles where the setting is
    near one of the parameters or its inverse. Too large a size costs little, so this errs upwards.
    """
    rng = np.random.default_rng(0)
    draws = model.prior.sample(_PROBES, rng)
    shape = _PROBES, 1 + len(model.typical)
    settings = draws[rng.integers(len(draws), size=shape), np.arange(_PROBES)[:, None]]
    with np.errstate(all="ignore"):
        settings **= rng.choice([1, 1, -1], shape)
        settings[:, 0] = np.abs(settings[:, 0])
        settings[rng.random(shape) < 0.1] = 0.0
        for setting in named:
            if len(setting.values):
                settings[::2, setting.column] = setting.sample(_PROBES // 2, rng)
        sizes = np.abs(model.likelihood.signal(draws, settings))
    if not len(sizes := sizes[np.isfinite(sizes) & (sizes > 0)]):
        return 1.0
    # A pole or a growing exponential at some wild setting says nothing of the real signal.
    ceiling = 1e4 * max(1.0, np.median(sizes), np.abs(draws).max())
    return float(np.clip(sizes.max(), 1e-90, min(ceiling, 1e90)))


def _within(name: str, prior: Distribution | float, most: float) -> Distribution | float:
    if not isinstance(prior, Distribution):
        low = high = prior
    elif prior.family in ("normal", "beta"):  # these are cut off at the limits
        low = high = prior.first if prior.family == "normal" else min(most, 1.0)
    else:
        low, high = prior.bounds
    if low < 0 or high > most or (name == "sigma" and prior == 0):
        allowed = f"lie within 0 to {most:g}" if np.isfinite(most) else "be positive"
        raise InvalidInputError(f"noise.{name}", f"must {allowed}")
    return prior
