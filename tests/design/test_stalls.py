import numpy as np
import pytest

from tests.support.oracles import UNIT, closed_loop

STRATEGIES = ["pgh", "information"]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_five_levels_are_resolved_in_every_run(strategy):
    def p0(levels, t, theta):
        return (5 + abs(1 + np.exp(-1j * levels * t).sum()) ** 2) / 30

    prior = {f"lambda{number}": UNIT for number in range(1, 5)}
    spec = {"model": "rge", "shots": 100, "prior": prior}
    for seed in range(5):
        design = {"seed": seed, "design": {"strategy": strategy, "t_max": 1000}}
        estimator = closed_loop(spec | design, p0, np.random.default_rng(seed).random(4), 100)
        assert max(estimator.estimate().answers[0].std.values()) < 1e-3


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_line_too_faint_to_find_does_not_hold_up_the_others(strategy):
    def p0(energies, t, theta):
        return min(1, [0.55, 0.445, 0.005] @ np.cos((energies - theta) * t / 2) ** 2)

    prior = dict.fromkeys(("E1", "E2", "E3", "w1", "w2"), UNIT)
    design = {"strategy": strategy, "t_max": 1000}
    spec, widths = {"model": "spectrum", "shots": 100, "prior": prior, "design": design}, []
    for seed in range(3):
        estimator = closed_loop(spec | {"seed": seed}, p0, np.array([0.2, 0.6, 0.9]), 100)
        answer = estimator.estimate().answers[0]
        sharpest = sorted(("E1", "E2", "E3"), key=answer.std.get)[:2]
        assert sorted(answer.mean[x] for x in sharpest) == pytest.approx([0.2, 0.6], abs=5e-4)
        widths.append(answer.std[sharpest[1]])
    assert np.median(widths) < 2e-4
