"""Commits that hold the changes of several sessions."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sfilter.storage import Append, Change, StaleSessionError, StoreUnavailableError, open_store
from sfilter.storage.commits import Commits
from sfilter_api.values import Observation
from tests.support.service import eventually

ROW = Change([Observation(1.0, 0.0, 10, 3)])


def behind_a_slow_write(items, write):
    """The batches that were tried, and each item's error, when all come during one commit."""
    batches, release = [], threading.Event()

    def slowly(batch):
        batches.append(sorted(batch))
        assert release.wait(30)
        write(batch)

    commits = Commits(slowly)
    with ThreadPoolExecutor(len(items) + 1) as pool:
        pool.submit(commits.commit, -1)
        eventually(lambda: batches)
        calls = [pool.submit(commits.commit, item) for item in items]
        eventually(lambda: len(commits._waiting) > len(items))
        assert not any(call.done() for call in calls)
        release.set()
    return batches[1:], [call.exception() for call in calls]


def test_callers_that_come_during_a_commit_share_the_next():
    assert behind_a_slow_write(range(5), lambda _: None) == ([[0, 1, 2, 3, 4]], [None] * 5)


def test_one_bad_change_fails_only_its_own_caller():
    def write(batch):
        if 2 in batch:
            raise StaleSessionError("2")

    _, errors = behind_a_slow_write(range(4), write)
    assert [bool(error) for error in errors] == [False, False, True, False]


def test_a_commit_that_may_have_taken_effect_is_not_repeated():
    def write(batch):
        raise StoreUnavailableError("the disk is full")

    batches, errors = behind_a_slow_write(range(3), write)
    assert batches == [[0, 1, 2]]
    assert all(isinstance(error, StoreUnavailableError) for error in errors)


def test_many_callers_lose_nothing(store_url):
    def fill(name):
        record = store.create(name, {})
        for _ in range(20):
            record = store.append(record, ROW)
        return record

    with open_store(store_url) as store, ThreadPoolExecutor(12) as pool:
        for record in list(pool.map(fill, "abcdefghijkl")):
            stored = store.load(record.name)
            assert (stored.record, len(stored.history)) == (record, 20)


def test_changes_together_are_all_or_nothing(store_url):
    with open_store(store_url) as store:
        records = [store.create(name, {}) for name in "abc"]
        moved = store.append(records[2], ROW)
        with pytest.raises(StaleSessionError):
            store.append_together("abc", lambda _: [Append.of(each, ROW) for each in records])
        assert store.find_all("abc") == [*records[:2], moved]
        appends = [Append.of(each, ROW) for each in store.find_all("abc")]
        store.append_together("abc", lambda _: appends)
        assert store.find_all("abc") == [each.after for each in appends]
        assert [len(store.load(name).history) for name in "abc"] == [1, 1, 2]
