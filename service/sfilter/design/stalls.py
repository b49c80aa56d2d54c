"""A way out when the usual rule for t, one over the posterior's width, stops teaching anything.

That width may come from a faint line, or run along a ridge that short times cannot see. Rows at
such a t are then predicted almost exactly, however many are taken. So where the rows ought to have
narrowed a leaf by now, longer times are scored, and the first that tells enough sets the scale.
"""

import math
from collections.abc import Sequence

import numpy as np

from sfilter.design.information import gains
from sfilter.design.sample import Sample
from sfilter.design.settings import DesignSettings
from sfilter.inference.tree import Leaf
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_RECENT = 64
# A leaf is suspect if it is so many times wider than the latest rows would leave a strong line.
_SUSPECT = 12.0
# The ladder runs from this multiple of 1/width to this multiple of the latest rows' longest t.
_FOOT, _HEAD = 2.0, 10.0
_RUNGS, _TRIES = 10, 3
# "Enough" is a share of the best rung's information, drawn anew so that fainter lines get turns.
_ENOUGH = 0.1, 0.6


def stretch(
    leaf: Leaf,
    width: float,
    models: Sequence[Model],
    design: DesignSettings,
    shots: int,
    rows: Rows,
    rng: np.random.Generator,
) -> float:
    """The factor, 1 or more, by which t should exceed what this leaf's `width` calls for."""
    model, times = models[leaf.hypothesis], rows.t[-_RECENT:]
    squares = model.likelihood.law.shots(rows.outcomes[-_RECENT:]).dot(times * times)
    if width * math.sqrt(squares) < _SUSPECT or width * design.t_max < 2 * _FOOT:
        return 1.0
    sample = Sample([(leaf, 1.0)], models, shots, rows, rng)
    longest = min(
        design.t_max, model.longest_time(sample.draws[:, 0].tolist()), _HEAD * times.max()
    )
    if width * longest < 2 * _FOOT:
        return 1.0
    factors = (width * longest / _FOOT) ** np.linspace(0, 1, _RUNGS)
    ladder = _ladder(_FOOT / width * factors, model, rows.settings[-1], rng)
    found = gains(sample, ladder).reshape(_RUNGS, _TRIES).mean(axis=1)
    enough = math.exp(rng.uniform(*np.log(_ENOUGH))) * found.max()
    return float(factors[(found >= enough).argmax()])


def _ladder(rungs: Floats, model: Model, latest: Floats, rng: np.random.Generator) -> Floats:
    """A few settings (m, k) just below each time, at random phases, and else as the latest row."""
    times = rungs.repeat(_TRIES) * rng.uniform(0.7, 1, len(rungs) * _TRIES)
    settings = np.tile(latest, (len(times), 1))
    settings[:, 0] = times
    if model.theta != "none":
        settings[:, 1] += math.tau * rng.random(len(times)) / times ** (model.theta == "energy")
    return settings
