"""QInfer 1.0 on three-level RGE. Runs in QInfer's own environment, and prints seconds a step."""

import sys
import time
import warnings

import numpy as np
import qinfer


class ThreeLevels(qinfer.FiniteOutcomeModel):
    n_modelparams = 2
    expparams_dtype = (("t", float),)
    is_n_outcomes_constant = True

    def __init__(self):
        super().__init__()
        self.expparams_dtype = list(self.expparams_dtype)

    def n_outcomes(self, expparams):
        return 2

    def are_models_valid(self, modelparams):
        return np.all((modelparams >= 0) & (modelparams <= 1), axis=1)

    def likelihood(self, outcomes, modelparams, expparams):
        first, second = (modelparams[:, axis, None] * expparams["t"] for axis in (0, 1))
        p0 = 0.5 + (np.cos(first) + np.cos(second) + np.cos(first - second)) / 6
        return self.pr0_to_likelihood_array(outcomes, p0)


def seconds_a_step(seed, steps, particles):
    np.random.seed(seed)  # noqa: NPY002 (QInfer draws from the global generator)
    rng = np.random.default_rng([seed, 1])
    truth = rng.random(2)
    model = qinfer.BinomialModel(ThreeLevels())
    updater = qinfer.SMCUpdater(model, particles, qinfer.UniformDistribution([[0, 1], [0, 1]]))
    settings, spent = np.array([(0.0, 3)], dtype=model.expparams_dtype), 0.0
    for _ in range(steps):
        started = time.process_time()
        distance = 0.0
        while not distance:
            distance = np.linalg.norm(np.subtract(*updater.sample(2)))
        settings["t"] = t = 1 / distance
        spent += time.process_time() - started
        ones = 3 - rng.binomial(3, min(1, (3 + abs(1 + np.exp(-1j * truth * t).sum()) ** 2) / 12))
        started = time.process_time()
        updater.update(ones, settings)  # BinomialModel counts the outcome 1
        spent += time.process_time() - started
    return spent / steps


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seed, steps, particles = map(int, sys.argv[1:])
    seconds_a_step(seed, 10, particles)
    print(seconds_a_step(seed, steps, particles))
