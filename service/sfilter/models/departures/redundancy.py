"""Which departures do only what a model's own parameters can do already."""

from collections.abc import Mapping, Sequence

import numpy as np

from sfilter.kernels.expression import Expression, evaluate
from sfilter.models.model import Model
from sfilter_api.values import Floats

# The departures that a model may have a parameter for. The others vanish at 0, or have many terms.
TESTED = ("stretch", "phase", "dead_time", "skew", "contrast")

_PROBES = 2000
_STEP = 1e-7
# A slope that the others give to within this share of its size is nothing new.
_SPANNED = 1e-4


def redundant(
    model: Model, signals: Sequence[Expression], plain: Mapping[str, float], tested: Sequence[str]
) -> set[str]:
    """Those `tested` whose slopes lie in the span of the model's own, and of earlier ones.

    `plain` gives a value to every variable of the `signals` that is no parameter or setting.
    """
    rng, prior, count = np.random.default_rng(0), model.prior, model.likelihood.signal_dimension
    point = prior.sample(8, rng)[:count, 0]
    values: dict[str, Floats | float] = {**plain, **dict(zip(prior.names, point, strict=False))}
    # Settings of every size, about 0 and about each parameter: some are where the signal varies.
    for axis in model.likelihood.signal.settings:
        centres = rng.choice(np.append(point, np.zeros(count)), _PROBES)
        values[axis] = centres + 10 ** rng.uniform(-12, 12, _PROBES)
    values["t"], values["theta"] = np.abs(values["t"]), rng.uniform(-1, 1, _PROBES)
    is_sharp = evaluate(model.angle, values) + np.zeros(_PROBES) < 100

    def slope(name: str, size: float) -> Floats:
        moved = values | {name: values[name] + _STEP * size * np.array([[1], [-1]])}
        pairs = np.array([evaluate(each, moved) + np.zeros((2, _PROBES)) for each in signals])
        with np.errstate(all="ignore"):
            slopes = (pairs[:, 0] - pairs[:, 1])[:, is_sharp].ravel()
        return np.where(np.abs(slopes) < 1e100, slopes, 0.0)

    sizes = dict(zip(prior.names[:count], prior.widths, strict=False)) | dict.fromkeys(tested, 1.0)
    basis, found = np.empty((len(signals) * int(is_sharp.sum()), 0)), set()
    for name, size in sizes.items():
        left = (whole := slope(name, size)) - basis @ (basis.T @ whole)
        if np.linalg.norm(left) > _SPANNED * np.linalg.norm(whole):
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
        else:
            found.add(name)
    return found
