"""The XML inside an .xlsx file, Transitional or Strict, read one row at a time.

openpyxl's reader sees nothing in a Strict file, and when it streams, it tells neither which rows
are hidden nor which values are the results of formulas.
"""

import math
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from defusedxml.ElementTree import iterparse, parse  # type: ignore[import-untyped]
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel
from openpyxl.utils.escape import unescape

from sfilter.files.sheet import Cell
from sfilter.files.text import CHUNK_SIZE

_TRUE, _FALSE = ("1", "true"), ("0", "false")
# In these patterns, P: stands for the prefix of the tags.
_CELL = rb"<P:c\b[^>/]*+(?:/>|>(?:[^<]++|<(?!/P:c>))*+</P:c>)"
# The rest of a cell, up to the first digit of its number or the index of its shared string.
_NUMBER = (
    rb'(?:(?: s="\d+"| t="(?:n|str|inlineStr)")*+>(?:<P:f[^<]*+(?:</P:f>)?)?'
    rb"(?:<P:v>|<P:is><P:t[^>]*+>)-?\.?(\d)"
    rb'|(?: s="\d+")? t="s"(?: s="\d+")?><P:v>(\d+))'
)


@dataclass(frozen=True, slots=True)
class SavedRow:
    """`values` are by column from 0, with None where the file holds no value."""

    number: int
    hidden: bool
    values: dict[int, Cell | None]
    formulas: set[int]
    errors: set[int]


class Package:
    """Tags are matched without their namespace, which is what sets Strict apart."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._parts = set(archive.namelist())
        main = _target(self._links(""), "officeDocument", "xl/workbook.xml")
        self._book = self._tree(main)
        self._book_links = self._links(main)
        self._strings_part = _target(self._book_links, "sharedStrings", "xl/sharedStrings.xml")
        self._strings: list[str] = []
        self._unread = self._elements(self._strings_part, "si")

    @cached_property
    def worksheets(self) -> dict[str, str]:
        """The part that holds each worksheet, by name."""
        parts = {}
        for sheet in self._book.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            kind, part = self._book_links.get(link, ("", ""))
            if kind == "worksheet" and part in self._parts:
                parts[sheet.attrib["name"]] = part
        return parts

    @cached_property
    def awaits_calculation(self) -> bool:
        """Whether the file says that the saved results of its formulas may be wrong."""
        return any(
            settings.get("fullCalcOnLoad") in _TRUE
            or settings.get("calcCompleted") in _FALSE
            or (settings.get("calcMode") == "manual" and settings.get("calcOnSave") in _FALSE)
            for settings in self._book.iterfind("{*}calcPr")
        )

    def rows(self, sheet: str) -> Iterator[SavedRow]:
        number = 0
        # An array formula is written in its first cell only. These are its last row and columns.
        arrays: list[tuple[int, range]] = []
        for row in self._elements(self.worksheets[sheet], "row"):
            number = int(float(row.get("r", number + 1)))
            namespace = row.tag.removesuffix("row")
            arrays = [(last, columns) for last, columns in arrays if last >= number]
            saved = SavedRow(number, row.get("hidden") in _TRUE, {}, set(), set())
            column = -1
            for cell in row.iterfind(f"{namespace}c"):
                column = coordinate_to_tuple(at)[1] - 1 if (at := cell.get("r")) else column + 1
                saved.values[column] = self._value(cell, namespace)
                if cell.get("t") == "e":
                    saved.errors.add(column)
                if (formula := cell.find(f"{namespace}f")) is not None:
                    saved.formulas.add(column)
                    if formula.get("t") == "array" and (extent := formula.get("ref")):
                        last, end = coordinate_to_tuple(extent.split(":")[-1].replace("$", ""))
                        arrays.append((last, range(column, end)))
            saved.formulas.update(*(columns for _, columns in arrays))
            yield saved

    def rows_with_a_number(self, sheet: str, column: int) -> Iterator[int]:
        """Found in the bytes, which is many times faster than parsing, but may miss some."""
        part = self.worksheets[sheet]
        start = next(self._chunks(part, b"row"), b"")
        prefix = tag[1] if (tag := re.search(rb"<(\w+:)sheetData", start)) else b""
        if re.search(rb"<(?:\w+:)?c [^>]*\br=", start[len(start) // 2 :]):
            form = rb'<P:c r="%b(\d+)"%b' % (get_column_letter(column + 1).encode(), _NUMBER)
        else:
            # Cells without references count from the left, and rows from the top.
            form = rb"<P:row\b()[^>]*+>(?:(?:%b){%d}<P:c%b)?" % (_CELL, column, _NUMBER)
        pattern = re.compile(form.replace(b"P:", prefix))
        found = chain.from_iterable(map(pattern.findall, self._chunks(part, b"row")))
        for count, (row, digit, string) in enumerate(found, 1):
            if digit or (string and self._is_number[int(string)]):
                yield int(row or count)

    @cached_property
    def _is_number(self) -> list[bool]:
        """Whether each shared string starts as a number does."""
        item = re.compile(rb"<(?:\w+:)?si\b[^>]*>(<(?:\w+:)?t\b[^>]*>-?\.?\d)?")
        chunks = self._chunks(self._strings_part, b"si")
        return [bool(start) for chunk in chunks for start in item.findall(chunk)]

    def _chunks(self, part: str, name: bytes) -> Iterator[bytes]:
        """The part's bytes, each stretch ending with an element of this name."""
        elements = re.compile(rb".*</(?:\w+:)?%b>" % name, re.DOTALL)
        with self._archive.open(part) as file:
            rest = b""
            while chunk := file.read(CHUNK_SIZE):
                rest += chunk
                # A longer element goes as it is, so that the wait for its end stays bounded.
                end = whole.end() if (whole := elements.match(rest)) else len(rest)
                yield rest[:end]
                rest = rest[end:]
            yield rest

    def _value(self, cell: Element, namespace: str) -> Cell | None:
        kind, text = cell.get("t", "n"), cell.findtext(f"{namespace}v")
        if kind == "inlineStr":
            return "".join(map(_text, cell.iterfind(f"{namespace}is")))
        if not text:
            # A formula that gives "" is saved as text; one that was never calculated is not.
            return None if kind == "n" else ""
        if kind == "s":
            return self._string(int(text))
        if kind == "b":
            return str(text in _TRUE)
        if kind != "n" or not math.isfinite(number := float(text)):
            return text.strip()
        if code := self._date_formats.get(int(cell.get("s") or 0)):
            return self._date(number, code)
        return number

    def _date(self, days: float, code: str) -> str:
        mac = any(e.get("date1904") in _TRUE for e in self._book.iterfind("{*}workbookPr"))
        epoch = MAC_EPOCH if mac else WINDOWS_EPOCH
        try:
            return str(from_excel(days, epoch, timedelta=is_timedelta_format(code)))
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _string(self, index: int) -> str:
        """Shared strings are read only as far as needed, since every cell may have its own."""
        while index >= len(self._strings) and (item := next(self._unread, None)) is not None:
            self._strings.append(_text(item))
        return self._strings[index]

    @cached_property
    def _date_formats(self) -> dict[int, str]:
        """The format of each style that shows its number as a date or a time."""
        part = _target(self._book_links, "styles", "xl/styles.xml")
        if part not in self._parts:
            return {}
        styles = self._tree(part)
        codes = BUILTIN_FORMATS | {
            int(own.attrib["numFmtId"]): own.get("formatCode", "")
            for own in styles.iterfind("{*}numFmts/{*}numFmt")
        }
        used = (int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf"))
        return {i: codes[key] for i, key in enumerate(used) if is_date_format(codes.get(key, ""))}

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the target of each of a part's relationships, by id."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        return {
            link.get("Id", ""): (
                posixpath.basename(link.get("Type", "")),
                posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/"),
            )
            for link in (self._tree(listing) if listing in self._parts else ())
        }

    def _tree(self, part: str) -> Element:
        with self._archive.open(part) as file:
            root: Element = parse(file).getroot()
        return root

    def _elements(self, part: str, name: str) -> Iterator[Element]:
        """Those of this name in the namespace of the root, each forgotten after its turn."""
        with self._archive.open(part) as file:
            events = iterparse(file, ("start", "end"))
            _, root = next(events)
            tag = root.tag[: root.tag.find("}") + 1] + name
            for event, element in events:
                if event == "end" and element.tag == tag:
                    yield element
                    element.clear()


def _target(links: dict[str, tuple[str, str]], kind: str, usual: str) -> str:
    return next((part for found, part in links.values() if found == kind), usual)


def _text(item: Element) -> str:
    """Plain or in runs of formatting, without the guides to pronunciation."""
    runs = [*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")]
    return unescape("".join(run.text or "" for run in runs)).strip()
