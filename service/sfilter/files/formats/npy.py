"""numpy's .npy and .npz."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from sfilter.files.arrays import Array
from sfilter.files.text import unzipped

_PICKLED = "is saved with pickle, which could run code and is never loaded; save numbers or text"


def read(file: IO[bytes]) -> list[Array]:
    return _arrays("", lambda: nullcontext(file))


def read_zipped(file: IO[bytes], source: str) -> list[Array]:
    archive = unzipped(file, source)
    parts = (part for part in archive.namelist() if part.endswith(".npy"))
    return [x for part in parts for x in _arrays(part[:-4], partial(archive.open, part))]


def _arrays(name: str, opened: Callable[[], AbstractContextManager[IO[bytes]]]) -> list[Array]:
    with opened() as file:
        file.seek(0)
        major, _ = npy.read_magic(file)
        shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(
            file
        )
    if major == 3 and dtype.names:
        dtype.names = tuple(field.encode("latin-1").decode() for field in dtype.names)

    def load() -> NDArray[Any]:
        with opened() as file:
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)

    name = name or ("" if dtype.names else "data")
    return Array(name, shape, load, fault=_PICKLED * dtype.hasobject).fields(dtype)
