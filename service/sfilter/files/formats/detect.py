"""Which reader of arrays a file needs."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import IO

from sfilter.files.arrays import Array
from sfilter.files.formats import hdf5, matlab, netcdf, npy, qiskit_result
from sfilter.files.roles import Roles
from sfilter.files.text import reading, zip_names

_HDF5 = b"\x89HDF\r\n\x1a\n"
# MATLAB, and others, put a block of their own before an HDF5 file.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)


def arrays_in(file: IO[bytes], roles: Roles, source: str, closing: ExitStack) -> list[Array] | None:
    """Judged by the first bytes, since a file's name may be wrong. None if it holds no arrays."""
    read: Callable[[], list[Array]]
    file.seek(0)
    start = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    if any(start.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        kind, read = "HDF5", lambda: hdf5.read(file, source, closing)
    elif start.startswith((b"CDF\x01", b"CDF\x02")):
        kind, read = "netCDF", lambda: netcdf.read(file)
    elif start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        kind, read = ".mat", lambda: matlab.read(file, source)
    elif start.startswith(b"\x93NUMPY"):
        kind, read = ".npy", lambda: npy.read(file)
    elif any(name.endswith(".npy") for name in zip_names(file)):
        kind, read = ".npz", lambda: npy.read_zipped(file, source)
    elif qiskit_result.is_json(file):
        kind, read = "Qiskit's JSON", lambda: qiskit_result.read(file, roles.outcome_labels, source)
    else:
        return None
    file.seek(0)
    with reading(source, kind):
        return [replace(each, load=reading(source, kind)(each.load)) for each in read()]
