from dataclasses import replace

import pytest

from sfilter import Estimator
from tests.support.noisy_ramsey import SCATTER, SHOTS, NoisyRamsey
from tests.support.seeds import on_seeds

PROBLEMS = {
    **{f"{law} plain": NoisyRamsey(law) for law in SHOTS},
    "fixed": NoisyRamsey("binomial", {"outliers": 0.1, "scatter": SCATTER["binomial"]}),
    **{f"{law} learned": NoisyRamsey.learning(law, "outliers", "scatter") for law in SHOTS},
    "analog sigma": NoisyRamsey.learning("analog", "sigma"),
}


@pytest.mark.parametrize("name", PROBLEMS)
@on_seeds(0.75)
def test_live_and_as_a_table(seed, rng, name):
    problem = PROBLEMS[name]
    truth = problem.noise | problem.draw_truth(rng)
    live = problem.closed_loop(truth, 40, seed)
    rows = [replace(row, experiment_id=0) for row in live.history()]
    table = Estimator(problem.spec(seed + 1))
    table.observe_many(rows, as_table=True)
    for estimator in (live, table):
        mean, width, evidence = problem.errors(estimator)
        assert mean < 0.2
        assert width < 0.15
        assert evidence < 0.5
        assert not estimator.estimate().warnings
