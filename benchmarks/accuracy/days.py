"""What `carry_into` saves where nothing has moved, and what it costs where something has."""

from functools import partial

import numpy as np

from benchmarks.accuracy.cells import HIGHER, Mean, Runs, Share, ratio_of_medians
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Table
from tests.support.days import REPEATED


async def days(pool: Pool) -> list[Table]:
    jobs = {
        (name, "true" if robust else "false"): pool.map(partial(_run, name, robust), 100)
        for name in REPEATED
        for robust in (False, True)
    }
    rows = []
    for labels, job in jobs.items():
        fresh, still, moved, is_wrong = np.array(await job, float).T
        shares = (Mean(np.c_[x, fresh], HIGHER, average=ratio_of_medians) for x in (still, moved))
        first = Mean(fresh, HIGHER, ".0f", average=np.median)
        rows.append((*labels, Runs(len(fresh)), first, *shares, Share(is_wrong, HIGHER)))
    header = "A fresh start's rows", "Share of those, unmoved", "After a move", "Silently wrong"
    return [Table(("Problem", "`robust`", "Runs", *header), rows)]


def _run(name: str, robust: bool, seed: int) -> list[float]:
    problem = REPEATED[name].robust() if robust else REPEATED[name]
    first, ((still, _), (moved, truth)) = problem.two_days(seed)
    rows = (each.observations for each in (first, still, moved))
    return [*rows, problem.is_silently_wrong(moved, truth)]
