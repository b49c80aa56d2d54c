"""Bytes to text, the same way for every kind of file."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import TextIOWrapper
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from sfilter_api.errors import InvalidInputError

MAX_FILE_BYTES = 512 * 2**20
CHUNK_SIZE = 2**18
ZIP = b"PK\x03\x04"

_PIPE_BYTES_IN_MEMORY = 16 * 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Office file",
    ZIP: "a zip archive, or one that is cut short",
    b"\x1f\x8b": "compressed with gzip",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x93NUMPY": "a binary numpy array",
    b"\x89HDF": "an HDF5 file",
    b"\x0e\x03\x13\x01": "an HDF4 file",
    b"CDF\x05": "netCDF of the kind CDF-5",
    **{bytes((0x80, n)): "a pickle, which could run code and is never loaded" for n in range(2, 6)},
    b"SQLite format 3": "an SQLite database, such as QCoDeS keeps",
    b"TDSm": "a TDMS file",
    b"ARROW1": "an Arrow or Feather file",
    b"QISKIT": "a QPY file of circuits",
    b"CITIFILE": "a CITIfile",
    b"\x89PNG": "a picture",
    b"PAR1": "a Parquet file",
    b"%PDF-": "a PDF file",
    b"{\\rtf": "rich text",
}
_CODE_FENCE = re.compile(r"^ *```\w* *$", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Text:
    """A file's text, with every line ending in a line feed.

    With `unknown_code_page` only the ASCII characters are certain. That is enough for numbers
    and keywords, so a reader complains only where another character matters.
    """

    content: str
    unknown_code_page: bool = False


@contextmanager
def opened(path: Path, limit: int = MAX_FILE_BYTES) -> Iterator[IO[bytes]]:
    """A file of at most `limit` bytes that can be read more than once, even from a pipe."""
    too_large = InvalidInputError(str(path), f"is larger than the limit of {limit >> 20} MiB")
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if status.st_size > limit:
                raise too_large
            if stat.S_ISREG(status.st_mode):
                yield file
                return
            with SpooledTemporaryFile(_PIPE_BYTES_IN_MEMORY) as copy:
                while chunk := file.read(CHUNK_SIZE):
                    if copy.tell() + len(chunk) > limit:
                        raise too_large
                    copy.write(chunk)
                copy.seek(0)
                yield copy
    except OSError as error:
        cause = "is a folder, not a file" if path.is_dir() else error.strerror or str(error)
        raise InvalidInputError(str(path), cause[0].lower() + cause[1:]) from None


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The whole file, which may be a pipe."""
    with opened(path, limit) as file:
        return file.read()


@contextmanager
def reading(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InvalidInputError:
        raise
    except Exception as error:  # The libraries have no common class for damage.
        cause = f"{error!s:.300}" or "it is damaged"
        raise InvalidInputError(source, f"cannot be read as {kind}: {cause}") from None


def check_unpacked(size: int, source: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InvalidInputError(source, f"unpacks to more than {MAX_FILE_BYTES >> 20} MiB")


def zip_names(file: IO[bytes]) -> list[str]:
    """Of a zip archive's parts. One that is cut short still names its first."""
    file.seek(0)
    if not (start := file.read(512)).startswith(ZIP):
        return []
    try:
        return ZipFile(file).namelist()
    except (BadZipFile, NotImplementedError, ValueError):
        return [start[30 : 30 + int.from_bytes(start[26:28], "little")].decode("latin-1")]


def unzipped(file: IO[bytes], source: str) -> ZipFile:
    archive = ZipFile(file)
    check_unpacked(sum(part.file_size for part in archive.infolist()), source)
    # zipfile stops the other methods at no size.
    if any(part.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for part in archive.infolist()):
        raise ValueError("it is compressed with another method than deflate")
    return archive


@contextmanager
def streamed(file: IO[bytes]) -> Iterator[TextIOWrapper]:
    """The file's lines from its start. Only ASCII is certain, but they encode back as they were."""
    file.seek(0)
    encoding = _wide_encoding(file.read(4096)) or "latin-1"
    file.seek(0)
    text = TextIOWrapper(file, encoding, errors="replace")
    try:
        yield text
    finally:
        text.detach()


def decode(content: bytes, source: str, *, expected: str, encoding: str | None = None) -> Text:
    """Decode by the byte-order mark, else as UTF-8, else as `encoding`.

    `expected` names what the file should have been, for the error about a binary one.
    """
    for signature, kind in _NOT_TEXT.items():
        if content.startswith(signature):
            raise InvalidInputError(source, f"is {kind}; save it as {expected}")
    unknown_code_page = False
    if wide := _wide_encoding(content):
        text = _decode_strictly(content, wide, source)
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            content = content.removeprefix(codecs.BOM_UTF8)
            if encoding:
                text = _decode_strictly(content, encoding, source)
            else:
                text, unknown_code_page = content.decode("cp1252", errors="replace"), True

    # Files joined end to end keep their marks; DOS programs end a file with Ctrl-Z.
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "")).removesuffix("\x1a")
    if "\0" in text:
        place = f"{source}, line {line_at(text, text.index(chr(0)))}"
        raise InvalidInputError(place, f"holds zero bytes, so it is damaged or is not {expected}")
    text = _CODE_FENCE.sub("", text)
    if not text.strip():
        raise InvalidInputError(source, "is empty")
    return Text(text, unknown_code_page)


def line_at(text: str, offset: int) -> int:
    """The number, from 1, of the line that holds this character."""
    return text.count("\n", 0, offset) + 1


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly ASCII text has a zero in every other byte.
    even, odd = content[0:4096:2], content[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _decode_strictly(content: bytes, encoding: str, source: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(encoding, errors="replace")
        place = f"{source}, line {line_at(before, len(before))}"
        raise InvalidInputError(place, f"is not valid {encoding} ({error.reason})") from None
    except (LookupError, UnicodeError):
        reason = f"{encoding!r} is not a code page; examples are cp1252, cp1251, gbk and cp932"
        raise InvalidInputError("--encoding", reason) from None
