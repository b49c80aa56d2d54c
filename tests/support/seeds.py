"""Statistical tests assert a rate over seeds, so that none rests on one random stream.

SFILTER_SEED_SHIFT=1000 moves every such test to other seeds, on which it should pass as well.
SFILTER_SEED_SURVEY=200, with `pytest -s`, prints how many of 200 seeds each passes on.
"""

import functools
import inspect
import os

import numpy as np

SHIFT = int(os.environ.get("SFILTER_SEED_SHIFT", 0))
SURVEY = int(os.environ.get("SFILTER_SEED_SURVEY", 0))
_PATIENCE = 12


def on_seeds(rate, lead=1):
    """The test must pass on more than this share of seeds, by Wald's sequential test.

    A pass scores 1, and a failed assertion costs what makes `rate` break even. Seeds are tried
    until the score reaches `lead`, or falls to that of twelve failures. A larger lead costs about
    as many runs, and sees smaller faults. Chance fails a test at most 3 times in 1,000, if:

        rate                  0.2   1/3   0.5   0.75   0.9
        seeds that do pass    45%   55%   65%   82%    93%

    The test gets the filter's `seed` and the instrument's `rng`, if it names them.
    """
    cost = rate / (1 - rate)

    def decorate(test):
        signature = inspect.signature(test)

        def failure(seed, arguments):
            given = {"seed": seed, "rng": np.random.default_rng([seed, 1])}
            try:
                test(**arguments, **{x: given[x] for x in given if x in signature.parameters})
            except AssertionError as error:
                error.add_note(f"With seed {seed}.")
                return error
            return None

        @functools.wraps(test)
        def run(**arguments):
            if SURVEY:
                passed = sum(not failure(SHIFT + n, arguments) for n in range(SURVEY))
                print(f"\n{os.environ['PYTEST_CURRENT_TEST']}: {passed} of {SURVEY} seeds")
                return
            passed = failed = 0
            while passed - cost * failed < lead:
                error = failure(SHIFT + passed + failed, arguments)
                passed, failed = passed + (not error), failed + bool(error)
                if cost * (failed - _PATIENCE) >= passed:
                    error.add_note(f"{passed} of {passed + failed} seeds pass; {rate:.0%} should.")
                    raise error

        # Pytest would look for fixtures of these names.
        others = [x for x in signature.parameters.values() if x.name not in ("seed", "rng")]
        run.__signature__ = signature.replace(parameters=others)
        return run

    return decorate
