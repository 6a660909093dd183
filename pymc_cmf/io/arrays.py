"""Numeric arrays in a netCDF file, checked when they are read."""

from __future__ import annotations

import math
import zlib
from typing import Any

import numpy as np

Entry = dict[str, Any]  # a part of the manifest
_GZIP = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
_BEST_RATIO = 1100  # gzip cannot compress more


def packing(size: int) -> dict[str, Any]:
    return _GZIP if size >= 4096 else {}


def stored_type(dtype: np.dtype) -> np.dtype:
    """Return the dtype to store, since netCDF has no booleans, times or half floats."""
    if dtype.kind in "bMm":
        return np.dtype("i1" if dtype.kind == "b" else "<i8")
    return np.dtype("<f4") if dtype == np.float16 else dtype.newbyteorder("<")


def checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).data)


def read_checked(variable: Any, entry: Entry, at: Any = ()) -> np.ndarray:
    """A variable, or a slice of one, in its original type."""
    if variable.nbytes > _BEST_RATIO * variable.file.id.get_filesize():
        raise OSError("an array is larger than the file could hold")
    array = np.asarray(variable[at])
    if checksum(array) != entry["crc32"] or stored_type(np.dtype(entry["dtype"])) != array.dtype:
        raise OSError("a checksum does not match")
    return array.astype(entry["dtype"], copy=False)


class Pool:
    """Lays arrays end to end in one variable per type: thousands of variables would be slow."""

    def __init__(self, group: Any) -> None:
        self._group = group
        self._members: dict[str, list[tuple[slice, np.ndarray]]] = {}

    def put(self, array: Any) -> Entry:
        array = np.asarray(array)
        # A sum's rounding depends on the memory order, and a continued chain must be exact.
        order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        flat = array.astype(stored_type(array.dtype), copy=False).ravel(order)
        members = self._members.setdefault(flat.dtype.name, [])
        start = members[-1][0].stop if members else 0
        members.append((slice(start, start + flat.size), flat))
        place = {"pool": flat.dtype.name, "start": start, "crc32": checksum(flat)}
        return place | {"dtype": array.dtype.name, "shape": list(array.shape), "order": order}

    def write(self) -> None:
        for pool, members in self._members.items():
            size = self._group.dimensions[f"{pool}_index"] = members[-1][0].stop
            options = {} if pool.startswith("float") else packing(size)
            variable = self._group.create_variable(pool, (f"{pool}_index",), pool, **options)
            for at, flat in members:
                variable[at] = flat

    def get(self, entry: Entry) -> np.ndarray:
        at = slice(entry["start"], entry["start"] + math.prod(entry["shape"]))
        flat = read_checked(self._group[entry["pool"]], entry, at)
        return flat.reshape(entry["shape"], order=entry["order"])
