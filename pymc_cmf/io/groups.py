"""ArviZ's groups as ordinary netCDF groups, which xarray writes.

The manifest holds what netCDF cannot: any text as a name, any attribute, and the types of labels.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.data.messages import warn
from pymc_cmf.io.arrays import (
    Entry,
    Pool,
    checksum,
    packing,
    read_checked,
    stored_type,
)
from pymc_cmf.io.codec import UnsavableError, decode, encode
from pymc_cmf.io.mapping import DrawReader
from pymc_cmf.posterior.cell_labels import CellLabels, with_labels, without_labels

OWN_GROUP, MANIFEST = "pymc_cmf", "manifest"
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_NOT_IN_NAMES = re.compile("[\0\ud800-\udfff/]|^[.]$|^$|^_(?=nc4_)")
# netCDF's and HDF5's own attributes start with an underscore or are in capitals.
_PLAIN_ATTRIBUTE = re.compile("(?!(coordinates|dtype|calendar)$)[A-Z]?[a-z][A-Za-z0-9_ .-]*")


def write_groups(file: Any, idata: Any, pool: Pool, labels: Mapping[str, CellLabels]) -> Entry:
    """Write idata's groups, without the cells' ``labels``, which the model holds already."""
    datasets = groups_of(idata)
    if isinstance(idata, xr.DataTree):
        datasets = {"/": idata.to_dataset()} if idata.variables else {}
        datasets |= {node.relative_to(idata): node.to_dataset() for node in idata.descendants}
    if MANIFEST in datasets.get(OWN_GROUP, ()):  # this idata is a saved fit that ArviZ opened
        del datasets[OWN_GROUP]
    groups = []
    for name, stored in _netcdf_names(datasets, taken=[OWN_GROUP]).items():
        dataset, labelled = without_labels(datasets[name], labels)
        plain, entry = _split(dataset, f"idata's group {name!r}", pool)
        plain.dump_to_store(xr.backends.H5NetCDFStore(file.create_group(stored), mode="w"))
        groups.append({"name": name, "stored_as": stored, "labelled": labelled} | entry)
    file.attrs.update(_plain_attrs(idata.attrs))
    return {"groups": groups, "attrs": _exact_attrs("idata", idata.attrs, pool)}


def _netcdf_names(names: Iterable[Any], taken: Iterable[str] = ()) -> dict[Any, str]:
    """Map each name to a distinct one that netCDF accepts, itself if possible."""
    stored, used = {name: _NOT_IN_NAMES.sub("_", str(name)) for name in names}, set(taken)
    for name in sorted(stored, key=lambda name: stored[name] != name):
        while stored[name] in used:
            stored[name] += "_"
        used.add(stored[name])
    return stored


def _split(dataset: xr.Dataset, owner: str, pool: Pool) -> tuple[xr.Dataset, Entry]:
    """The nearest dataset that netCDF can hold, and the entry that restores this one from it."""
    indexes = ((dim, dataset.indexes.get(dim)) for dim in dataset.dims)
    stacked = {dim: list(each.names) for dim, each in indexes if isinstance(each, pd.MultiIndex)}
    dataset = dataset.reset_index(list(stacked))
    stored, plain, entries = _netcdf_names([*dataset.sizes, *dataset.variables]), {}, []
    for key, variable in dataset.variables.items():
        context, dims = f"{key!r} in {owner}", [stored[dim] for dim in variable.dims]
        try:
            values, entry = _split_values(variable, pool)
            entry |= {"name": encode(key, pool.put), "dims": encode([*variable.dims], pool.put)}
        except UnsavableError as error:
            raise ValueError(
                f"save: {context} holds {error}, which a file without pickle cannot. Convert it "
                "to numbers or text, or drop it."
            ) from None
        # Draws hardly compress. Observed values, with all their absent zeros, do.
        options = packing(values.size) if "crc32" in entry and "draw" not in dims else {}
        attrs = _plain_attrs(variable.attrs if "crc32" in entry else {})
        plain[stored[key]] = xr.Variable(dims, values, attrs, options)
        entry |= {"stored_as": stored[key], "is_coordinate": key in dataset.coords}
        entries.append(entry | {"attrs": _exact_attrs(context, variable.attrs, pool)})
    coords = [stored[key] for key in dataset.coords if len(stored[key].split()) == 1]
    attrs = {"attrs": _exact_attrs(owner, dataset.attrs, pool)}
    nearest = xr.Dataset(plain, attrs=_plain_attrs(dataset.attrs)).set_coords(coords)
    return nearest, {"variables": entries, "stacked": stacked} | attrs


def _split_values(variable: xr.Variable, pool: Pool) -> tuple[np.ndarray, Entry]:
    """Return the values for netCDF and the manifest's entry, which holds non-numbers exactly."""
    dtype = variable.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        values = variable.values.astype(
            bool if dtype.kind == "b" else stored_type(dtype), copy=False
        )
        return values, {"dtype": dtype.name, "crc32": checksum(values)}
    # The index of a coordinate of objects knows their type better.
    is_index = isinstance(variable, xr.IndexVariable) and dtype.kind == "O"
    exact: Any = (
        variable.to_index() if is_index or not isinstance(dtype, np.dtype) else variable.values
    )
    (entry,) = encode(exact, pool.put).values()
    if isinstance(dtype, pd.DatetimeTZDtype):
        exact = exact.tz_convert(None)
    if exact.dtype.kind not in "Mm":
        exact = np.frompyfunc(_text, 1, 1)(np.asarray(exact, dtype=object))
    return np.asarray(exact), {"values": entry}


def _text(value: Any) -> str:
    return _NOT_TEXT.sub("\ufffd", str(value))


def _plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        key: each if np.isscalar(each) and np.asarray(each).dtype.kind in "if" else _text(each)
        for key, each in attrs.items()
        if isinstance(key, str) and _PLAIN_ATTRIBUTE.fullmatch(key)
    }


def _exact_attrs(owner: str, attrs: Mapping[Any, Any], pool: Pool) -> list[Any]:
    pairs = []
    for key, value in attrs.items():
        try:
            pairs.append(encode([key, value], pool.put))
        except UnsavableError as error:  # A note is not worth refusing a save for.
            warn(f"save: the attribute {key!r} of {owner} holds {error}, which is saved as text.")
            pairs.append([str(key), str(value)])
    return pairs


def read_groups(
    file: Any, entry: Entry, pool: Pool, labels: Mapping[str, CellLabels], draws: DrawReader
) -> Any:
    groups = {
        each["name"]: with_labels(
            _join(file[each["stored_as"]], each, pool, draws),
            {dim: labels[dim] for dim in each.get("labelled", ())},
        )
        for each in entry["groups"]
    }
    idata = make_container(groups)
    idata.attrs = dict(decode(entry["attrs"], pool.get))
    return idata


def _join(group: Any, entry: Entry, pool: Pool, draws: DrawReader) -> xr.Dataset:
    data: dict[Any, Any] = {}
    coords: dict[Any, Any] = {}
    for each in entry["variables"]:
        name, dims, attrs = decode([each["name"], each["dims"], each["attrs"]], pool.get)
        if "values" in each:
            values = decode({"array": each["values"]}, pool.get)
            if values.dtype == object and dims == [name]:  # or pandas would guess another type
                values = pd.Index(values, dtype=object)
        else:
            # netCDF renames a variable that is named like a dimension but is not its coordinate.
            renamed = f"_nc4_non_coord_{each['stored_as']}"
            read = draws if "draw" in dims and not each["is_coordinate"] else read_checked
            values = read(group[renamed if renamed in group else each["stored_as"]], each)
        (coords if each["is_coordinate"] else data)[name] = dims, values, dict(attrs)
    dataset = xr.Dataset(data, coords, dict(decode(entry["attrs"], pool.get)))
    return dataset.set_index(entry["stacked"]) if entry["stacked"] else dataset
