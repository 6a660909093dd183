"""ArviZ's groups as ordinary netCDF groups.

The manifest holds what netCDF cannot: any text as a name, any attribute, and the types of labels.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.results.storage.arrays import (
    Entry,
    PoolReader,
    PoolWriter,
    checked,
    create_variable,
    fill,
)
from pymc_cmf.results.storage.files import MANIFEST, OWN_GROUP
from pymc_cmf.results.storage.values import (
    NUMERIC_KINDS,
    UnsavableError,
    read_value,
    read_values,
    write_value_or_text,
    write_values,
)

_ROOT = "/"
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_NOT_IN_NAMES = re.compile("[\0\ud800-\udfff/]|^[.]$|^$|^_(?=nc4_)")
# netCDF's and HDF5's own attributes start with an underscore or are in capitals.
_PLAIN_ATTRIBUTE = re.compile("(?!(coordinates|dtype)$)[A-Z]?[a-z][A-Za-z0-9_ .-]*")
_PLAIN_NUMBERS = ("int32", "int64", "float32", "float64")
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def write_groups(file: Any, idata: Any, pool: PoolWriter) -> Entry:
    datasets = _datasets(idata)
    stored = _netcdf_names(datasets, taken=[OWN_GROUP])
    groups = [
        {"name": name, "stored_as": stored[name]}
        | _write_dataset(file.create_group(stored[name]), name, dataset, pool)
        for name, dataset in datasets.items()
    ]
    return {"groups": groups, "attrs": _write_attrs(file, "idata", idata.attrs, pool)}


def read_groups(file: Any, entry: Entry, pool: PoolReader) -> Any:
    idata = make_container(
        {
            each["name"]: _read_dataset(file[each["stored_as"]], each, pool)
            for each in entry["groups"]
        }
    )
    idata.attrs = _read_attrs(entry["attrs"], pool)
    return idata


def _datasets(idata: Any) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        datasets = {_ROOT: idata.to_dataset()} if idata.variables else {}
        datasets |= {node.relative_to(idata): node.to_dataset() for node in idata.descendants}
    else:
        datasets = groups_of(idata)
    if MANIFEST in datasets.get(OWN_GROUP, ()):  # this idata is a saved fit that ArviZ opened
        del datasets[OWN_GROUP]
    return datasets


def _netcdf_names(names: Iterable[Any], taken: Iterable[str] = ()) -> dict[Any, str]:
    """Each name itself, unless netCDF would refuse it."""
    wanted = {name: _NOT_IN_NAMES.sub("_", str(name)) for name in names}
    used, stored = set(taken), {}
    for name in sorted(wanted, key=lambda name: wanted[name] != name):
        stored[name] = wanted[name]
        while stored[name] in used:
            stored[name] += "_"
        used.add(stored[name])
    return stored


def _write_dataset(group: Any, name: str, dataset: xr.Dataset, pool: PoolWriter) -> Entry:
    stacked = {
        dim: list(index.names)
        for dim, index in dataset.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in dataset.dims
    }
    dataset = dataset.reset_index(list(stacked))
    stored = _netcdf_names([*dataset.sizes, *dataset.variables])
    for dim, size in dataset.sizes.items():
        group.dimensions[stored[dim]] = size
    variables = []
    for key in [*dataset.coords, *dataset.data_vars]:
        variable, context = dataset.variables[key], f"{key!r} in idata's group {name!r}"
        dims = tuple(stored[dim] for dim in variable.dims)
        try:
            target, content = _write_variable(group, stored[key], dims, variable, pool)
        except UnsavableError as error:
            raise ValueError(
                f"save: {context} holds {error}, which a file without pickle cannot. Convert it "
                "to numbers or text, or drop it."
            ) from None
        variables.append(
            {
                "name": write_value_or_text(context, key, pool),
                "dims": write_value_or_text(context, list(variable.dims), pool),
                "is_coordinate": key in dataset.coords,
                "attrs": _write_attrs(target, context, variable.attrs, pool),
                **content,
            }
        )
    attrs = _write_attrs(group, f"idata's group {name!r}", dataset.attrs, pool)
    extra = [stored[key] for key in dataset.coords if key not in dataset.dims]
    if listed := " ".join(key for key in extra if len(key.split()) == 1):
        group.attrs["coordinates"] = listed
    return {"variables": variables, "stacked": stacked, "attrs": attrs}


def _write_variable(
    group: Any, name: str, dims: tuple[str, ...], variable: xr.Variable, pool: PoolWriter
) -> tuple[Any, Entry]:
    dtype = variable.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in NUMERIC_KINDS:
        target, checksum = _write_numbers(group, name, dims, variable)
        return target, {"stored_as": name, "dtype": dtype.name, "crc32": checksum}
    # The index of a coordinate of objects knows their type better.
    is_index = isinstance(variable, xr.IndexVariable) and dtype.kind == "O"
    values = variable.to_index() if is_index or not isinstance(dtype, np.dtype) else variable.values
    content = {"values": write_values(values, pool)}
    # What follows is for other readers only.
    if isinstance(dtype, pd.DatetimeTZDtype):
        instants = xr.Variable(variable.dims, pd.DatetimeIndex(values).tz_convert(None).to_numpy())
        return _write_numbers(group, name, dims, instants)[0], content
    target = group.create_variable(name, dims, h5py.string_dtype())
    if variable.size:
        texts = [_text(each) for each in np.asarray(values, dtype=object).ravel()]
        target[...] = np.array(texts, dtype=object).reshape(variable.shape)
    return target, content


def _write_numbers(
    group: Any, name: str, dims: tuple[str, ...], variable: xr.Variable
) -> tuple[Any, int]:
    dtype = variable.dtype
    # Draws hardly compress. Observed values, with all their absent zeros, do.
    target = create_variable(group, name, dims, dtype, compress="draw" not in dims)
    if dtype.kind in "bm":
        target.attrs["dtype"] = dtype.name
    if dtype.kind in "Mm":
        unit = _TIME_UNITS[np.datetime_data(dtype)[0]]
        target.attrs["units"] = unit if dtype.kind == "m" else f"{unit} since 1970-01-01"
    if dtype.kind == "M":
        target.attrs["calendar"] = "proleptic_gregorian"
    return target, fill(target, variable)


def _read_dataset(group: Any, entry: Entry, pool: PoolReader) -> xr.Dataset:
    data: dict[Any, Any] = {}
    coords: dict[Any, Any] = {}
    for each in entry["variables"]:
        name, dims = read_value(each["name"], pool), read_value(each["dims"], pool)
        if "values" in each:
            values = read_values(each["values"], pool)
            if values.dtype == object and dims == [name]:  # or pandas would guess another type
                values = pd.Index(values, dtype=object)
        else:
            # netCDF renames a variable that is named like a dimension but is not its coordinate.
            renamed = f"_nc4_non_coord_{each['stored_as']}"
            stored = group[renamed if renamed in group else each["stored_as"]]
            values = checked(stored[()], each["dtype"], each["crc32"])
        variable = dims, values, _read_attrs(each["attrs"], pool)
        (coords if each["is_coordinate"] else data)[name] = variable
    dataset = xr.Dataset(data, coords, _read_attrs(entry["attrs"], pool))
    return dataset.set_index(entry["stacked"]) if entry["stacked"] else dataset


def _write_attrs(target: Any, owner: str, attrs: Mapping[Any, Any], pool: PoolWriter) -> list[Any]:
    for key, value in attrs.items():
        if isinstance(key, str) and _PLAIN_ATTRIBUTE.fullmatch(key) and key not in target.attrs:
            is_number = isinstance(value, Real) and np.asarray(value).dtype.name in _PLAIN_NUMBERS
            target.attrs[key] = value if is_number else _text(value)
    return [
        [write_value_or_text(f"the attribute {pair[0]!r} of {owner}", each, pool) for each in pair]
        for pair in attrs.items()
    ]


def _read_attrs(pairs: list[Any], pool: PoolReader) -> dict[Any, Any]:
    return dict(read_value(pairs, pool))


def _text(value: Any) -> str:
    return _NOT_TEXT.sub("\ufffd", str(value))
