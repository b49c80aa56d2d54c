"""The next settings. A goal searches them all at once; any other strategy chooses t and theta,
and then a search turns the other knobs."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from sfilter.design.contenders import Contenders
from sfilter.design.goal import for_goal
from sfilter.design.information import gains, most_informative, per_cost, trial_times
from sfilter.design.locking import as_check, locking_trials
from sfilter.design.pgh import guess
from sfilter.design.sample import Sample
from sfilter.design.search import candidates, refined
from sfilter.design.settings import DesignSettings
from sfilter.design.stalls import stretch
from sfilter.inference import tree
from sfilter.inference.history import History
from sfilter.inference.tree import Leaf, Node
from sfilter.models.model import Model
from sfilter_api.values import Experiment, Floats


def next_settings(
    root: Node,
    models: Sequence[Model],
    design: DesignSettings,
    shots: int,
    history: History,
    outstanding: Collection[Experiment],
    number: int,
    rng: np.random.Generator,
) -> Sequence[float]:
    """t, theta and the named settings, for the suggestion of this `number`."""
    is_tracking = any(model.drifts for model in models)

    def unstalled(leaf: Leaf, width: float) -> float:
        return stretch(leaf, width, models, design, shots, history.rows, rng)

    if design.strategy == "pgh" and not (design.goal or design.knobs or is_tracking):
        return guess(root, models, design, rng, unstalled)
    leaves, rows = tree.leaves(root), history.rows
    check = as_check(leaves, rng) if is_tracking else None
    sample = Sample(check or leaves, models, shots, rows, rng)
    if design.goal:
        aimed = for_goal(sample, design, rows, outstanding, number, bool(check), rng)
        return [float(setting) for setting in aimed]
    gain, columns = partial(gains, sample), [knob.column for knob in design.knobs]

    def turned(trials: Floats) -> Floats:
        found = candidates(trials, design.knobs, sample.draws, rows.settings, rng)
        return refined(found, design.knobs, gain, rng)

    def completed(pairs: Floats) -> Floats:
        """These t and theta (m, 2), all with the knobs that suit the best of them."""
        trials = np.zeros((len(pairs), rows.settings.shape[1]))
        trials[:, :2] = pairs
        if columns:
            trials[:, columns] = turned(trials)[columns]
        return trials

    best = np.zeros(rows.settings.shape[1])
    if design.is_timed and is_tracking:
        trials = completed(locking_trials(leaves, models, sample, design, bool(check), rng))
        best = trials[per_cost(gain(trials), trials, design).argmax()]
    elif design.is_timed and design.strategy == "information":
        leaf, width = Contenders(root, design.branch_floor, rng).widest(models)
        trials = completed(trial_times(sample, width / unstalled(leaf, width), design, rng))
        best = most_informative(trials, sample, design)
    elif design.is_timed:
        best[:2] = guess(root, models, design, rng, unstalled)
    chosen: list[float] = (turned(best[None]) if columns else best).tolist()
    return chosen
