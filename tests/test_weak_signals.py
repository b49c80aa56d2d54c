"""A faint, narrow peak in a wide prior is found, or else the estimate says that it may be lost."""

import numpy as np
import pytest
from scipy.special import logsumexp

import sfilter
from sfilter import Estimator
from sfilter_api.values import Observation
from tests.support.oracles import cells, log_binomial
from tests.support.seeds import on_seeds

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


@pytest.fixture(scope="module")
def exact():
    """The log evidence and the error bar of w."""
    a, w, phi = np.meshgrid(cells(0, 0.08, 16), cells(32.996, 33.004, 32), cells(0, 2 * np.pi, 32))
    p0 = 0.5 + a[..., None] * np.cos(w[..., None] * TIMES + phi[..., None])
    log_likelihood = log_binomial(ZEROS, 100, p0).sum(axis=-1)
    log_evidence = logsumexp(log_likelihood) + np.log(0.08 / 0.5 * 0.008 / 100 / a.size)
    weights = np.exp(log_likelihood - log_likelihood.max()).ravel()
    return log_evidence, np.sqrt(np.cov(w.ravel(), aweights=weights))


@on_seeds(0.75)
def test_a_weak_tone_is_found_with_its_own_error_bar(seed, exact):
    log_evidence, width = exact
    estimate = sfilter.fit(TONE | {"seed": seed}, ROWS).estimate()
    assert estimate.log_evidence == pytest.approx(log_evidence, abs=0.4)
    assert estimate.answers[0].std["w"] == pytest.approx(width, rel=0.25)
    assert not estimate.warnings


@pytest.mark.usefixtures("brief_searches")
@on_seeds(0.75)
def test_a_band_too_wide_to_search_says_so(seed):
    prior = TONE["prior"] | {"w": {"uniform": [0, 1e7]}}
    assert "NOT_CONVERGED" in codes(sfilter.fit(TONE | {"seed": seed, "prior": prior}, ROWS))


@on_seeds(0.75)
def test_rows_taken_one_by_one_warn_of_what_only_a_table_would_find(seed):
    estimator = Estimator(TONE | {"seed": seed})
    estimator.observe_many(ROWS[:40])
    assert "NOT_CONVERGED" in codes(estimator)
