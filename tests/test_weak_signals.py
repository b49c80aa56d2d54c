"""A faint, narrow peak in a wide prior is found, or else the estimate says that it may be lost."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import binom

import sfilter
from sfilter import Estimator
from sfilter.inference import dragnet
from sfilter_api.values import Observation
from tests.support.oracles import cells

TIMES = np.random.default_rng(0).uniform(0, 1000, 150)
ZEROS = np.random.default_rng(1).binomial(100, 0.5 + 0.04 * np.cos(33 * TIMES + 1))
ROWS = [Observation(t, 0.0, 100, zeros) for t, zeros in zip(TIMES, ZEROS.tolist(), strict=True)]
TONE = {
    "model": "formula",
    "p0": "0.5 + A*cos(w*t + phi)",
    "periodic": ["phi"],
    "prior": {
        "A": {"uniform": [0, 0.5]},
        "w": {"uniform": [0, 100]},
        "phi": {"uniform": [-np.pi, np.pi]},
    },
}


def codes(estimator):
    return [warning.code for warning in estimator.estimate().warnings]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_weak_tone_is_found_with_its_own_error_bar(seed):
    a, w, phi = np.meshgrid(cells(0, 0.08, 16), cells(32.996, 33.004, 32), cells(0, 2 * np.pi, 32))
    p0 = 0.5 + a[..., None] * np.cos(w[..., None] * TIMES + phi[..., None])
    log_likelihood = binom.logpmf(ZEROS, 100, p0).sum(axis=-1)
    exact = logsumexp(log_likelihood) + np.log(0.08 / 0.5 * 0.008 / 100 / a.size)
    weights = np.exp(log_likelihood - log_likelihood.max()).ravel()

    estimate = sfilter.fit(TONE | {"seed": seed}, ROWS).estimate()
    assert estimate.log_evidence == pytest.approx(exact, abs=0.4)
    width = np.sqrt(np.cov(w.ravel(), aweights=weights))
    assert estimate.answers[0].std["w"] == pytest.approx(width, rel=0.25)
    assert not estimate.warnings


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(dragnet, "_MOST_WORK", 1e6)
    fits = [sfilter.fit(TONE | {"seed": seed}, ROWS) for seed in range(3)]
    warned = ["NOT_CONVERGED" in codes(each) for each in fits]
    assert any(warned)
    # A run may come upon the tone by luck, and then has nothing to search for.
    for estimator, has_warned in zip(fits, warned, strict=True):
        assert has_warned or estimator.estimate().answers[0].mean["w"] == pytest.approx(
            33, abs=0.01
        )


def test_rows_taken_one_by_one_warn_of_what_only_a_table_would_find():
    estimator = Estimator(TONE | {"seed": 1})
    estimator.observe_many(ROWS[:40])
    assert "NOT_CONVERGED" in codes(estimator)
