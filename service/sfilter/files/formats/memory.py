"""Arrays that are already in Python: xarray's, numpy's, and dicts of them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sfilter.files.arrays import Array
from sfilter.files.frame import SOURCE, as_array
from sfilter_api.errors import InvalidInputError


def arrays_of(data: Any) -> list[Array] | None:
    """None for plain columns, as in a DataFrame. xarray is known by its methods, not imported."""
    if isinstance(data, np.ndarray):
        name = "" if data.dtype.names else "data"
        return Array.of(name, data if data.dtype.names else as_array(data)).fields(data.dtype)
    if hasattr(type(data), "coords"):
        if not hasattr(type(data), "data_vars"):
            data = data.to_dataset(name="data" if data.name in (None, *data.coords) else data.name)
        return [
            replace(
                Array(str(name), x.shape, partial(np.asarray, x), (*map(str, x.dims),)).described(
                    x.attrs
                ),
                is_coordinate=name in data.coords,
            )
            for name, x in data.variables.items()
        ]
    if not hasattr(data, "items"):
        kinds = "a path, a DataFrame, an xarray Dataset or a dict of arrays"
        raise InvalidInputError(SOURCE, f"must be {kinds}, not {data!r:.40}")
    arrays = [Array.of(str(name), as_array(values)) for name, values in data.items()]
    return arrays if any(len(array.shape) > 1 for array in arrays) else None
