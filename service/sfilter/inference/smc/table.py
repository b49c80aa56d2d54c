"""One run over a whole table: the sampler's step, under a schedule of powers for the rows."""

import math
from collections.abc import Callable

import numpy as np

from sfilter.inference.smc.population import Population
from sfilter.inference.smc.sampler import Move, Run, take_in
from sfilter.inference.smc.support import explaining
from sfilter.kernels.sampling import Indices
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_FIRST_BLOCK = 32
# A row is ripe once its t times the width of the frequencies is below this many radians.
_RIPE_PHASE = 6.0
LIGHTEST_THAT_MATTERS = 1e-3
# At this power a row says nothing but where it is possible.
_SUPPORT_ONLY = 1e-12

# Is told the particles after each block, and the rows that are in them.
Listener = Callable[[Population, Rows], None]


def run_table(
    start: Run,
    model: Model,
    rows: Rows,
    move: Move,
    rng: np.random.Generator,
    listener: Listener | None,
) -> tuple[Run, list[int]]:
    """Take particles of the prior through all the rows, whose order does not matter.

    Also returns the numbers of those that nothing in the prior explains, which are left out.
    """
    order = rng.permutation(rows.order())
    rows, run, impossible, most = rows[order], start, list[int](), len(rows)
    powers, first = np.zeros(len(rows)), model.likelihood.first_powers(rows)

    def seen() -> Rows:
        return model.likelihood.merged(rows.raised(powers).used())

    def moved(run: Run, rows: Rows) -> Run:
        return move(run, model, rows, rng) if run.budget > 0 else run

    while np.count_nonzero(powers < 1) > len(impossible):
        if move.is_due(run.population):
            run = moved(run, seen())
        _, width = run.population.widest(model.radians, LIGHTEST_THAT_MATTERS)
        block, goal = _next_block(rows.t, powers, first, impossible, width)
        block, goal = block[:most], goal[:most]
        new = model.likelihood.merged(rows[block].raised(goal - powers[block]))
        if (after := take_in(run, model, new, seen, moved)).log_evidence > -math.inf:
            run, powers[block], most = after, goal, 2 * most
            if listener:
                listener(run.population, rows[powers >= first])
        elif len(block) > 1:
            most = len(block) // 2
        elif found := explaining(start.population, model, new + seen(), len(impossible), rng):
            # Begin again, from points at which all the rows so far are possible.
            powers[block] = 1
            powers = np.minimum(powers, _SUPPORT_ONLY)
            run = start = moved(run._replace(population=found), seen())
        else:
            powers[block] = 0
            impossible += block.tolist()
    return moved(run, seen()), sorted(order[impossible].tolist())


def _next_block(
    times: Floats, powers: Floats, first: Floats, impossible: list[int], width: float
) -> tuple[Indices, Floats]:
    """The rows to raise next, and the powers to raise them to.

    A long t waits until the frequencies' `width` is small, or it would cut the posterior into more
    fringes than there are particles. A heavy row comes in at its `first` power, and the rest of it
    as late as can be: under an imperfect model, a few rows taken whole would pin the posterior
    where the others disagree.
    """
    is_taken = powers >= first
    waiting = np.setdiff1d(np.flatnonzero(~is_taken), impossible, assume_unique=True)
    horizon = max(2 * times[is_taken].max(initial=0), _RIPE_PHASE / width) if width else math.inf
    if not (times[waiting] <= horizon).any():
        if len(begun := np.flatnonzero(is_taken & (powers < 1))):
            return begun, np.ones(len(begun))
        horizon = 2 * times[waiting].min()
    # No block more than doubles the data, which keeps the many early stages cheap.
    block = waiting[times[waiting] <= horizon][: max(_FIRST_BLOCK, is_taken.sum())]
    return block, first[block]
