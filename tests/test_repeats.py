"""A row that has both an experiment and a key is known by either."""

from dataclasses import replace

import pytest

from sfilter import Estimator
from sfilter_api.errors import ConflictError, InvalidInputError
from sfilter_api.values import Observation
from tests.support.service import RABI

ROW = {"t": 1.0, "shots": 5, "zeros": 2, "key": "k"}


@pytest.mark.parametrize("first_has_id", [False, True])
@pytest.mark.parametrize("second_has_id", [False, True])
@pytest.mark.parametrize("in_one_batch", [False, True])
def test_a_key_counts_once(first_has_id, second_has_id, in_one_batch):
    estimator = Estimator(RABI)
    ids = estimator.suggest().id * first_has_id, estimator.suggest().id * second_has_id
    rows = [Observation(theta=0.0, experiment_id=each, **ROW) for each in ids]
    if not in_one_batch:
        estimator.observe_many([rows.pop(0)])
    progress = estimator.observe_many(rows)
    assert (progress.observations, progress.duplicates) == (1, 1)
    assert 2 in [each.id for each in estimator.outstanding()]
    with pytest.raises(ConflictError, match="key: 'k' was already observed"):
        estimator.observe(2, zeros=2, key="k")


def test_a_row_that_is_undone_frees_its_key():
    estimator = Estimator(RABI)
    rewind = estimator.bookmark()
    estimator.observe(estimator.suggest(), **ROW)
    rewind()
    assert estimator.observe(**ROW).duplicates == 0


def test_a_log_that_holds_a_key_twice_opens_whole():
    rows = [Observation(1.0, 0.0, 5, zeros, each, "k") for zeros, each in enumerate((1, 0, 2))]
    estimator = Estimator.restore(RABI, rows)
    assert estimator.history() == rows
    assert estimator.observe_many(rows).duplicates == 3
    for repeat in (rows[1], replace(rows[0], key="other")):
        with pytest.raises(InvalidInputError, match="repeats the id or key"):
            Estimator.restore(RABI, [*rows, repeat])
