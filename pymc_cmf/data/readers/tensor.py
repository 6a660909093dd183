"""Read a DataArray or an array with any number of ends."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cmf.data.cells import Cells, describe_cell, end_names, seal
from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.readers.values import as_numbers


def read_array(context: str, array: Any, entities: tuple[str, ...], *, keep_nan: bool) -> Cells:
    """List the cells in row-major order. Dims that are named after the ends may be in any order."""
    names = end_names(*entities)
    if isinstance(array, list | tuple):
        array = np.array(array, dtype=object)
    if not isinstance(array, np.ndarray | xr.DataArray) or array.ndim != len(names):
        shape = f" of shape {array.shape}" if hasattr(array, "shape") else ""
        raise ValueError(
            f"{context}: its ends are {names}, so it takes a DataArray or array with {len(names)} "
            f"axes, or a long frame; got {type(array).__name__}{shape}. List a type for each axis."
        )
    axes = [np.arange(size) for size in array.shape]
    if isinstance(array, xr.DataArray):
        dims = array.dims
        if set(dims) == set(names):
            array = array.transpose(*names)
        elif any(dim in names and dim != name for dim, name in zip(dims, names, strict=True)):
            raise ValueError(
                f"{context}: the array's dims {dims} do not match the ends {names}. Rename the "
                "dims after the ends, or list the entity types in their order."
            )
        axes, array = [array.get_index(dim) for dim in array.dims], array.to_numpy()
    labels = tuple(unique_labels(a, f"{context}, {n!r}") for a, n in zip(axes, names, strict=True))

    def describe(at: int) -> str:
        codes = np.unravel_index(at, array.shape)
        return describe_cell(*(own[code] for own, code in zip(labels, codes, strict=True)))

    if np.ma.isMaskedArray(array) and array.dtype.kind in "biuf":
        array = np.ma.filled(array.astype(np.float64), np.nan)
    values = as_numbers(array.ravel(), context, describe).reshape(array.shape)
    listed = np.ones(values.shape, dtype=bool) if keep_nan else ~np.isnan(values)
    return Cells(labels, np.nonzero(listed), seal(values[listed]))
