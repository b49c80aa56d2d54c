"""netCDF-3, and the conventions that it shares with netCDF-4 and xarray."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from io import BytesIO
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sfilter.files.arrays import Array
from sfilter.files.frame import cell_of

ATTRIBUTES = (
    *("name", "long_name", "standard_name", "units", "unit", "coordinates"),
    *("_FillValue", "missing_value", "scale_factor", "add_offset"),
)
# What the library leaves in a float that was never written.
_DEFAULT_FILL = 9.969209968386869e36

Variable = tuple[Array, Mapping[str, Any]]


def read(file: IO[bytes]) -> list[Array]:
    from scipy.io import netcdf_file

    variables: list[Variable] = []
    dataset: Any = netcdf_file(_ReadOnce(file.read()), mmap=False)
    for key, variable in dataset.variables.items():
        values, dims = variable.data, variable.dimensions
        if values.dtype.kind == "S" and dims:
            values, dims = (
                np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0],
                dims[:-1],
            )
        name, *dims = (text.encode("latin-1").decode(errors="replace") for text in (key, *dims))
        variables.append((Array.of(name, values, dims), vars(variable)))
    return decoded(variables, vars(dataset))


def decoded(variables: Sequence[Variable], attributes: Mapping[str, Any]) -> list[Array]:
    """With their names and units, NaN for what is missing, and packed numbers scaled back."""
    listed = (attributes, *(own for _, own in variables))
    coordinates = {name for own in listed for name in str(cell_of(own.get("coordinates"))).split()}
    return [
        replace(
            array.described(own),
            load=partial(_unpacked, array, own),
            is_coordinate=array.dims == (array.name,)
            or array.name.rpartition("/")[2] in coordinates,
        )
        for array, own in variables
    ]


def _unpacked(array: Array, attributes: Mapping[str, Any]) -> NDArray[Any]:
    values = array.load()
    if values.dtype.kind not in "fiu":
        return values
    fills = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    values = np.where(np.isin(values, np.hstack([_DEFAULT_FILL, *fills])), np.nan, values)
    return np.asarray(values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0))


class _ReadOnce(BytesIO):
    """scipy copies every variable, so many that claim the same bytes could fill the memory."""

    _taken = 0

    def read(self, size: int | None = -1) -> bytes:
        content = super().read(size)
        self._taken += len(content)
        if self._taken > 2 * len(self.getvalue()):
            raise ValueError("its variables overlap")
        return content
