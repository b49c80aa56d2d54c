"""MATLAB's .mat, versions 5 to 7. Version 7.3 is HDF5."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import IO, Any

import numpy as np

from sfilter.files.arrays import Array
from sfilter.files.text import MAX_FILE_BYTES, check_unpacked

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_SPARSE, _OPAQUE = 5, 17
# The classes of text, sparse matrices and numbers, which hold no other matrix.
_PLAIN = range(4, 16)
_COMPLEX_FLAG = 0x800
_BYTES_OF_AN_OBJECT = 256


def read(file: IO[bytes], source: str) -> list[Array]:
    from scipy.io import loadmat

    header, content = file.read(_HEADER), memoryview(file.read())
    order = "<" if header.endswith(b"IM") else ">"
    kept: list[bytes | memoryview] = [header]
    size = 0
    for kind, variable in _elements(content, order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            inflated = inflater.decompress(variable, MAX_FILE_BYTES - size + 1)
            check_unpacked(size + len(inflated), source)
            if not inflater.eof:
                raise ValueError("it is cut short")
            ((kind, variable),) = _elements(memoryview(inflated), order)
        size += len(variable)
        for more in _sizes(variable, order):
            check_unpacked(size := size + more, source)
        kept += [struct.pack(f"{order}II", kind, len(variable)), variable]
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(BytesIO(b"".join(kept)))  # type: ignore[arg-type]
    return [
        x for name in variables if not name.startswith("__") for x in _arrays(name, variables[name])
    ]


def _arrays(name: str, value: Any) -> Iterator[Array]:
    if type(value) is not np.ndarray:
        return  # A sparse matrix, a function, or an object such as a table.
    if not value.dtype.names:
        yield Array.of(name, value)
    for field in value.dtype.names or ():
        yield from _arrays(
            f"{name}/{field}", value[field].item() if value.size == 1 else value[field]
        )


def _sizes(matrix: memoryview, order: str) -> Iterator[int]:
    """The memory that scipy will ask for. It trusts sizes and types, and wrong ones crash it."""
    if not matrix:
        return
    elements = _elements(matrix, order)
    flags, _ = struct.unpack(f"{order}II", next(elements)[1])
    own_class, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
    if own_class != _OPAQUE:
        if len(shape := np.frombuffer(next(elements)[1], f"{order}u4").tolist()) < 2:
            raise ValueError("it is damaged")
        yield math.prod(shape) * (16 if is_complex else 8) * (own_class != _SPARSE)
    number = 0
    for kind, inner in elements:
        number += 1
        yield _BYTES_OF_AN_OBJECT
        if kind == _MATRIX and own_class not in _PLAIN:
            yield from _sizes(inner, order)
        elif kind not in _DATA_TYPES:
            raise ValueError("it is damaged")
    # A name and the values, with their imaginary parts and their two indices.
    if own_class in _PLAIN and number != 2 + is_complex + 2 * (own_class == _SPARSE):
        raise ValueError("it is damaged")


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Each has a type and a size, which share four bytes if the data fit in the next four."""
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:
            yield kind & 0xFFFF, content[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
        elif at + 8 + size > len(content):
            raise ValueError("it is cut short")
        else:
            yield kind, content[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
