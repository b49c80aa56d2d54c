import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from sfilter.storage import StoreBusyError, StoreError, default_store_url, open_store
from sfilter.storage.sqlite import SqliteDatabase
from sfilter_api.errors import InvalidInputError
from tests.support.stores import tamper

HOLDER = """
import sys
from sfilter.storage import open_store
store = open_store(sys.argv[1])
store.create("q0", {})
print("ready", flush=True)
sys.stdin.read()
"""


def url_of(path):
    return f"sqlite:///{path}"


def assert_refused_untouched(path, reason):
    def contents():
        return {file.name: file.read_bytes() for file in path.parent.iterdir() if file.is_file()}

    before = contents()
    with pytest.raises(StoreError, match=reason):
        open_store(url_of(path))
    assert contents() == before


def test_commits_are_synced(tmp_path):
    with closing(SqliteDatabase(tmp_path / "a.db")) as database, database.writing() as transaction:
        assert transaction.query("PRAGMA journal_mode") == [("wal",)]
        assert transaction.query("PRAGMA synchronous") == [(2,)]


def test_one_process_holds_a_file_until_it_is_killed(tmp_path):
    url = url_of(tmp_path / "a.db")
    command = [sys.executable, "-c", HOLDER, url]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"ready"
        with pytest.raises(StoreError, match="in use by another sfilter server"):
            open_store(url)
        holder.kill()
    with open_store(url) as store:
        assert store.find("q0").spec == {}


def test_a_refused_second_opening_leaves_the_first_its_lock(tmp_path):
    url = url_of(tmp_path / "a.db")
    with open_store(url) as store:
        with pytest.raises(StoreError, match="in use"):
            open_store(url_of(tmp_path / "elsewhere" / ".." / "a.db"))
        other = subprocess.run([sys.executable, "-c", HOLDER, url], input=b"", capture_output=True)
        assert b"in use" in other.stderr
        store.create("q1", {})


def test_a_newer_store_is_refused_untouched(tmp_path):
    path = tmp_path / "a.db"
    open_store(url_of(path)).close()
    tamper(url_of(path), "UPDATE sfilter_format SET version = 99")
    assert_refused_untouched(path, "format 99, from a newer sfilter")


def test_a_newer_store_left_by_a_crash_is_not_even_recovered(tmp_path):
    live = tmp_path / "live" / "a.db"
    with open_store(url_of(live)):
        tamper(url_of(live), "UPDATE sfilter_format SET version = 99")
        crashed = shutil.copytree(
            live.parent, tmp_path / "crashed", ignore=shutil.ignore_patterns("*-lock")
        )
    assert (crashed / "a.db-wal").stat().st_size > 0
    assert_refused_untouched(crashed / "a.db", "format 99")


def test_foreign_files_are_refused_untouched(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE samples (name)")
    (tmp_path / "counts.csv").write_text("t,shots,zeros\n" * 100)
    (tmp_path / "folder").mkdir()
    assert_refused_untouched(tmp_path / "other.db", "not sfilter's")
    assert_refused_untouched(tmp_path / "counts.csv", "not a database")
    assert_refused_untouched(tmp_path / "folder", "is a folder")
    with pytest.raises(StoreError, match="cannot open"):
        open_store(url_of(tmp_path / "counts.csv" / "a.db"))


def test_a_path_is_taken_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        open_store("sqlite:///new folder/100%20 #é.db").close()
    assert (tmp_path / "new folder" / "100%20 #é.db").is_file()


@pytest.mark.skipif(sys.platform != "linux", reason="the data folder is set the Linux way")
def test_the_default_store_is_in_the_data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    assert default_store_url() == url_of(tmp_path / "sfilter" / "sessions.db")


@pytest.mark.parametrize(
    "url", ["", "a.db", "sqlite://a.db", "sqlite:///", "sqlite:///:memory:", "mysql://u:hunter2@h"]
)
def test_a_bad_url_is_named_but_not_repeated(url):
    with pytest.raises(InvalidInputError, match=r"^store: .*sqlite:///") as refusal:
        open_store(url)
    assert "hunter2" not in str(refusal.value)


def test_a_writer_that_hangs_is_a_failure_and_not_a_wait_for_a_lock(tmp_path, monkeypatch):
    monkeypatch.setattr("sfilter.storage.pool.WAIT_SECONDS", 0.01)
    with (
        closing(SqliteDatabase(tmp_path / "sessions.db")) as database,
        database.writing(),
        pytest.raises(StoreError, match="stayed busy") as caught,
        database.writing(),
    ):
        pass
    assert not isinstance(caught.value, StoreBusyError)
