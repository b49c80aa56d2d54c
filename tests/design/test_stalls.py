import numpy as np
import pytest

from tests.support.oracles import UNIT, closed_loop
from tests.support.seeds import on_seeds

STRATEGIES = ["pgh", "information"]


@pytest.mark.parametrize("strategy", STRATEGIES)
@on_seeds(0.75, lead=4)
def test_five_levels_are_resolved(seed, rng, strategy):
    def p0(levels, t, theta):
        return (5 + abs(1 + np.exp(-1j * levels * t).sum()) ** 2) / 30

    prior = {f"lambda{number}": UNIT for number in range(1, 5)}
    spec = {"model": "rge", "shots": 100, "prior": prior}
    spec |= {"seed": seed, "design": {"strategy": strategy, "t_max": 1000}}
    estimator = closed_loop(spec, p0, rng.random(4), 100, seed)
    assert max(estimator.estimate().answers[0].std.values()) < 1e-3


@pytest.mark.parametrize("strategy", STRATEGIES)
@on_seeds(0.5, lead=2)
def test_a_line_too_faint_to_find_does_not_hold_up_the_others(seed, strategy):
    def p0(energies, t, theta):
        return min(1, [0.55, 0.445, 0.005] @ np.cos((energies - theta) * t / 2) ** 2)

    prior = dict.fromkeys(("E1", "E2", "E3", "w1", "w2"), UNIT)
    design = {"strategy": strategy, "t_max": 1000}
    spec = {"model": "spectrum", "seed": seed, "shots": 100, "prior": prior, "design": design}
    answer = closed_loop(spec, p0, np.array([0.2, 0.6, 0.9]), 100, seed).estimate().answers[0]
    sharpest = sorted(("E1", "E2", "E3"), key=answer.std.get)[:2]
    assert sorted(answer.mean[x] for x in sharpest) == pytest.approx([0.2, 0.6], abs=5e-4)
    assert answer.std[sharpest[1]] < 2e-4
