"""HDF5, and what is built on it: netCDF-4 and MATLAB's version 7.3. No other file is opened."""

import math
import zlib
from contextlib import ExitStack
from functools import partial
from typing import IO, Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from sfilter.files.arrays import MAX_ARRAYS, Array
from sfilter.files.formats.netcdf import ATTRIBUTES, Variable, decoded
from sfilter.files.frame import cell_of
from sfilter.files.text import MAX_FILE_BYTES, check_unpacked
from sfilter_api.errors import InvalidInputError

_DEFLATE, _SHUFFLE, _CHECKSUM, _LZF = 1, 2, 3, 32000
_MOST_LZF_RATIO = 90
# About what the library allocates for each chunk that it reads.
_BYTES_OF_A_CHUNK = 4096
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"
_ELSEWHERE = "is kept in another file, which is never opened; fit that file, or copy the data in"


def read(file: IO[bytes], source: str, closing: ExitStack) -> list[Array]:
    try:
        import h5py
    except ImportError:
        reason = "is HDF5 (or netCDF-4, or a .mat of version 7.3), which needs the extra hdf5"
        raise InvalidInputError(source, f'{reason}: pip install "sfilter[hdf5]"') from None
    root = closing.enter_context(h5py.File(file, "r"))
    links: dict[str, Any] = {}
    root.visititems_links(
        lambda name, link: links.update({name: link}) or len(links) > 4 * MAX_ARRAYS or None
    )
    if len(links) > 4 * MAX_ARRAYS:
        raise ValueError(f"it has more than {4 * MAX_ARRAYS:,} entries")
    # Only hard links are followed, as a soft one may lead to an external one.
    items = {name: root[name] for name in links if isinstance(links[name], h5py.HardLink)}
    datasets = {
        name: x for name, x in items.items() if isinstance(x, h5py.Dataset) and name[0] != "#"
    }
    elsewhere = [name for name in links if isinstance(links[name], h5py.ExternalLink)]
    elsewhere += [name for name, x in datasets.items() if x.is_virtual or x.external]
    names = {dataset.id: name for name, dataset in datasets.items()}
    variables: list[Variable] = [
        (Array(x, (), partial(np.empty, 0), fault=_ELSEWHERE), {}) for x in elsewhere
    ]
    for name, dataset in datasets.items():
        own = dataset.attrs
        if name in elsewhere or dataset.shape is None or "MATLAB_empty" in own:
            continue
        if str(cell_of(own.get("NAME"))).startswith(_NO_VARIABLE):
            continue
        scales = own.get("DIMENSION_LIST", ())
        dims = tuple(names.get(root[each[0]].id, "") if len(each) else "" for each in scales)
        dims = (name,) if dataset.ndim == 1 and dataset.is_scale else dims
        shape = dataset.shape[:: -1 if "MATLAB_class" in own else 1]
        array = Array(name, shape, partial(_load, name, dataset, source), dims[: len(shape)])
        is_complex = _is_pair(dataset.dtype)
        for field in array.fields(np.dtype(complex) if is_complex else dataset.dtype):
            variables.append((field, {key: own[key] for key in ATTRIBUTES if key in own}))
    return decoded(variables, {"coordinates": root.attrs.get("coordinates")})


def _load(name: str, dataset: Any, source: str) -> NDArray[Any]:
    import h5py

    kind = cell_of(dataset.attrs.get("MATLAB_class"))
    is_text = h5py.check_string_dtype(dataset.dtype) is not None and dataset.ndim <= 1
    if (
        kind == "char"
        or "MATLAB_object_decode" in dataset.attrs
        or (dataset.dtype.hasobject and not is_text)
    ):
        _refuse(name, f"holds {kind or 'objects'}, not numbers")
    if dataset.chunks:
        _check_chunks(name, dataset, source)
    if dataset.dtype.hasobject and dataset.ndim:
        return _texts(dataset, source)
    values = np.asarray(dataset[()])
    if _is_pair(values.dtype):
        values = values["real"] + 1j * values["imag"]
    return values.T if kind else values


def _check_chunks(name: str, dataset: Any, source: str) -> None:
    """A chunk may be far larger than its dataset, and inflate to more than it declares."""
    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(at)[0] for at in range(settings.get_nfilters())]
    # Any other filter would be looked for among plugins.
    if [x for x in filters if x not in (_SHUFFLE, _CHECKSUM)] not in ([], [_DEFLATE], [_LZF]):
        _refuse(name, f"is compressed with the filters {filters}; save it with gzip, or with none")
    size = math.prod(dataset.chunks) * max(dataset.dtype.itemsize, 16 * dataset.dtype.hasobject)
    count = math.prod(-(-n // each) for n, each in zip(dataset.shape, dataset.chunks, strict=True))
    check_unpacked(count * (size + _BYTES_OF_A_CHUNK), source)

    def check(chunk: Any) -> None:
        if _LZF in filters:
            check_unpacked(chunk.size * _MOST_LZF_RATIO, source)
        elif _DEFLATE in filters and not chunk.filter_mask >> filters.index(_DEFLATE) & 1:
            _, packed = dataset.id.read_direct_chunk(chunk.chunk_offset)
            if len(zlib.decompressobj().decompress(packed, size + 9)) > size + 8:
                _refuse(name, "is damaged: a chunk inflates beyond its size")

    dataset.id.chunk_iter(check)


def _texts(dataset: Any, source: str) -> NDArray[Any]:
    """Read a few at a time, since every one may point to the same long text."""
    step = max(MAX_FILE_BYTES // dataset.file.id.get_filesize(), 1)
    blocks, size = [], 0
    for start in range(0, len(dataset), step):
        blocks.append(dataset[start : start + step])
        check_unpacked(size := size + sum(map(len, blocks[-1])), source)
    return np.concatenate(blocks)


def _is_pair(dtype: np.dtype[Any]) -> bool:
    return dtype.names == ("real", "imag")


def _refuse(name: str, reason: str) -> NoReturn:
    raise ValueError(f"{name!r} {reason}")
