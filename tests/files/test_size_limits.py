"""What is too large is refused before it costs time or memory."""

import io
import os
import re
import threading
import tracemalloc
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import sfilter
from sfilter.files import row_limit, text
from sfilter.files.archive import archive_lines, read_archive
from sfilter.files.spec_file import read_spec
from sfilter.files.table import read_table
from sfilter.files.workbook import Workbook
from sfilter.files.xlsx import Package
from sfilter.server.embedded import embedded_server
from sfilter_api.archive import SessionArchive
from sfilter_api.errors import InvalidInputError, LimitError
from sfilter_api.values import Observation
from sfilter_client import Client
from tests.support.commands import refuses
from tests.support.service import RABI
from tests.support.workbooks import edited, workbook

LIMIT = 2500


@contextmanager
def refused_within(mebibytes, phrase):
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInputError, match=phrase):
            yield
        assert tracemalloc.get_traced_memory()[1] < mebibytes * 2**20
    finally:
        tracemalloc.stop()


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(row_limit, "MAX_OBSERVATIONS", LIMIT)


@pytest.fixture
def pipe():
    """The path of a pipe that a thread fills with these chunks."""
    reading, writing = os.pipe()

    def fill(chunks):
        with suppress(BrokenPipeError), os.fdopen(writing, "wb") as file:
            file.writelines(chunks)

    def start(chunks):
        threading.Thread(target=fill, args=[chunks]).start()
        return Path(f"/dev/fd/{reading}")

    yield start
    os.close(reading)


@pytest.mark.parametrize(("reader", "mebibytes"), [(read_table, 512), (read_spec, 1)])
def test_an_oversized_file_is_not_read(tmp_path, reader, mebibytes):
    path = tmp_path / "large"
    with path.open("wb") as file:
        file.truncate(mebibytes * 2**20 + 1)
    with refused_within(0.5, f"larger than the limit of {mebibytes} MiB"):
        reader(path)


def test_an_endless_pipe_is_not_kept_in_memory(pipe, monkeypatch):
    monkeypatch.setattr(text, "_PIPE_BYTES_IN_MEMORY", 2**19)
    with refused_within(2, "larger than the limit of 8 MiB"):
        text.read_bytes(pipe(iter(lambda: b"0" * 2**16, None)), 8 * 2**20)


@pytest.mark.parametrize(
    "content", [b"t,0,1\n1,2,3", workbook(A=[["t", 0, 1], [1, 2, 3]])], ids=["text", "workbook"]
)
def test_a_table_may_come_through_a_pipe(pipe, content):
    assert read_table(pipe([content])).observations[0].shots == 5


def test_a_million_and_one_rows_are_refused_unsplit(read, monkeypatch):
    monkeypatch.delattr("sfilter.files.table.split_text")
    with pytest.raises(InvalidInputError, match="more than 1,000,000 rows of counts; add up"):
        read(b"t,shots,zeros\n" + b"1,9,5\n" * 1_000_001)


def test_too_many_rows_are_not_held_in_memory(read, low_limit):
    content = b"t,shots,zeros\n" + b"1.25,1000,500\n" * 1_000_000
    with refused_within(5, "more than 2,500 rows"):
        read(content)


FORMS = {
    "title and comments": ("7,Monday\nt,shots,zeros\n", "1,9,5\n# 1,9,5\n", "utf-8"),
    "t last, Windows": ("zeros;shots;t\r\n", "5;9;0,5\r\n\r\n", "utf-16"),
    "old Mac": ("Kühler\tt\t0\t1\r", "\t1\t\t4\r", "cp1252"),
    "R": ('"t" "shots" "zeros"\n', '"1"  .5 9 5\n', "utf-8"),
    "quoted": ("note,t,shots,zeros\n", '"a, b","1",9,5\n', "utf-8-sig"),
    "rows that only others fill": ("run,t,shots,zeros\n", "1,1,9,5\n2,,,\n", "utf-8"),
    "cells of two lines": ("t,shots,zeros,note\n", '1,9,5,"cooled to\n12 mK"\n', "utf-8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_only_rows_of_counts_go_towards_the_limit(read, low_limit, monkeypatch, form):
    header, row, encoding = FORMS[form]
    monkeypatch.setattr(row_limit, "CHUNK_SIZE", 1000)
    assert len(read((header + row * LIMIT).encode(encoding)).observations) == LIMIT
    monkeypatch.delattr("sfilter.files.table.split_text")
    with pytest.raises(InvalidInputError, match="more than 2,500 rows"):
        read((header + row * (LIMIT + 1)).encode(encoding))


def test_the_limit_holds_where_lines_cannot_be_counted(read, low_limit, monkeypatch):
    header, row = "t,shots,zeros,note\n", '1,9,5,"cooled to\n12 mK"\n'
    monkeypatch.setattr("sfilter.files.table.check_text", lambda *_: None)
    assert len(read(header + row * LIMIT).observations) == LIMIT
    with pytest.raises(InvalidInputError, match="more than 2,500 rows"):
        read(header + row * (LIMIT + 1))


def test_a_faulty_header_is_reported_without_reading_on(read, low_limit, monkeypatch):
    monkeypatch.delattr("sfilter.files.table.split_text")
    with pytest.raises(InvalidInputError, match="no column for t"):
        read("delay,shots,zeros\n" + "1,9,5\n" * LIMIT)


def test_a_long_worksheet_is_refused_from_its_start(read, low_limit, monkeypatch):
    rows = [["qubit", 45], ["shots", "t", "zeros"], *[[9, 1, 5]] * (LIMIT + 1)]
    content = workbook(Data=rows, Other=[["t", "shots", "zeros"], [1, 9, 5]])
    assert len(read(content, sheet="Other").observations) == 1
    shorter = edited(content, (f'<row r="{len(rows)}".*?</row>', ""))
    assert len(read(shorter, sheet="Data").observations) == LIMIT

    parsed = set()
    every_row = Package.rows
    monkeypatch.setattr(
        Package, "rows", lambda *a: (parsed.add(row.number) or row for row in every_row(*a))
    )
    with pytest.raises(InvalidInputError, match="sheet 'Data': has more than 2,500 rows"):
        read(content, sheet="Data")
    assert max(parsed) < LIMIT


def with_shared_strings(content):
    texts = []

    def shared(cell):
        texts.append(f"<si>{cell[1]}</si>")
        return f't="s"><v>{len(texts) - 1}</v>'

    file = io.BytesIO(edited(content, (r't="inlineStr"><is>(.*?)</is>', shared)))
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("xl/sharedStrings.xml", f"<sst>{''.join(texts)}</sst>")
    return file.getvalue()


def with_prefixed_tags(content):
    def prefixed(sheet):
        return re.sub(r"<(/?)(?=\w)", r"<\1x:", sheet[0]).replace("xmlns=", "xmlns:x=")

    return edited(content, ("<worksheet.*</worksheet>", prefixed))


WRITERS = {
    "numbers as text": ("1.5", lambda content: content),
    "shared strings": ("1.5", with_shared_strings),
    "no references": (1.5, lambda content: edited(content, (r' r="[A-Z]*\d+"', ""))),
    "prefixed tags": (1.5, with_prefixed_tags),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_any_program_s_worksheet_is_counted_unparsed(monkeypatch, writer):
    t, rewritten = WRITERS[writer]
    monkeypatch.setattr("sfilter.files.xlsx.CHUNK_SIZE", 2000)
    rows = [["shots", "t", "zeros"], *[[9, t, 5]] * 100, ["# then", "a pause", 1]]
    book = Workbook(io.BytesIO(rewritten(workbook(Data=rows))), "counts.xlsx")
    assert [row.cells[1] for row in book.sheet("Data", 2).rows] == ["t", t]
    assert book.count_numbers("Data", 1, below=11) == 90


ROW = Observation(1.0, 0.0, 9, 5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_archive_too_long_to_import_is_not_parsed(tmp_path, low_limit, monkeypatch, encoding):
    monkeypatch.setattr(row_limit, "CHUNK_SIZE", 1000)
    paths = {count: tmp_path / f"{count}.json" for count in (LIMIT, LIMIT + 1)}
    for count, path in paths.items():
        path.write_text("".join(archive_lines(SessionArchive("a", RABI, [ROW] * count))), encoding)
    assert len(read_archive(paths[LIMIT], to_import=True).history) == LIMIT
    assert len(read_archive(paths[LIMIT + 1]).history) == LIMIT + 1
    monkeypatch.delattr("sfilter.files.archive.decode")
    with embedded_server() as server:
        refusal = refuses("sessions", "import", paths[LIMIT + 1], "--server", server.address)
    assert "more than 2,500 observations" in refusal


def test_too_many_rows_from_python_are_refused_unconverted():
    rows = [ROW] * 1_000_001
    with refused_within(1, "more than 1,000,000 rows"):
        sfilter.fit(RABI, rows)
    with (
        embedded_server() as server,
        Client(server.address) as client,
        pytest.raises(LimitError, match="at most 1000000 observations, not 1000001"),
    ):
        client.import_session(SessionArchive("a", RABI, [None] * len(rows)))
