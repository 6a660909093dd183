"""Numeric arrays in a netCDF file: written a slab at a time, and checked when read."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

# A part of the manifest: plain data that survives JSON exactly.
Entry = dict[str, Any]

_SLAB = 2**18  # elements
_WORTH_COMPRESSING = 4096


class DamagedError(Exception):
    """What was read is not what was written."""


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Indices of small pieces that cover an array in row-major order."""
    if 0 in shape:
        return
    if not shape:
        yield ()
    elif (inner := math.prod(shape[1:])) > _SLAB:
        yield from ((at, *rest) for at in range(shape[0]) for rest in _slabs(shape[1:]))
    else:
        step = _SLAB // inner
        yield from ((slice(at, min(at + step, shape[0])),) for at in range(0, shape[0], step))


def stored_type(dtype: np.dtype) -> np.dtype:
    """netCDF has no booleans, times or half floats."""
    if dtype.kind in "bMm":
        return np.dtype("i1" if dtype.kind == "b" else "<i8")
    return np.dtype("<f4") if dtype == np.float16 else dtype.newbyteorder("<")


def create_variable(
    group: Any, name: str, dims: tuple[str, ...], dtype: np.dtype, compress: bool
) -> Any:
    size = math.prod(group.dimensions[dim].size for dim in dims)
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    options = packing if compress and size >= _WORTH_COMPRESSING else {}
    return group.create_variable(name, dims, stored_type(dtype), **options)


def _pieces(array: Any) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
    for index in _slabs(array.shape):
        yield index, np.asarray(array[index]).astype(stored_type(array.dtype), "C", copy=False)


def fill(variable: Any, array: Any) -> int:
    """Copy an array, which may be strided or on disk, into a variable. Returns its checksum."""
    checksum = 0
    for index, piece in _pieces(array):
        variable[index] = piece
        checksum = zlib.crc32(piece.data, checksum)
    return checksum


def checked(stored: Any, dtype: str, checksum: int) -> np.ndarray:
    """An array that was read, in its original type."""
    array = np.asarray(stored)
    if zlib.crc32(array.reshape(-1).data) != checksum:
        raise DamagedError("a checksum does not match")
    return array.astype(dtype, copy=False)


class PoolWriter:
    """Lays arrays end to end in one variable per type: thousands of variables would be slow."""

    def __init__(self) -> None:
        self._pools: dict[str, list[tuple[np.ndarray, Entry]]] = {}
        self._sizes: dict[str, int] = {}

    def put(self, array: Any) -> Entry:
        """The entry that finds the array again. `write` adds its checksum."""
        array = np.asarray(array)
        # A sum's rounding depends on the memory order, and a continued chain must be exact.
        by_column = array.flags.f_contiguous and not array.flags.c_contiguous
        pool = stored_type(array.dtype).name
        start = self._sizes.get(pool, 0)
        entry = {
            "pool": pool,
            "start": start,
            "dtype": array.dtype.name,
            "shape": list(array.shape),
            "order": "F" if by_column else "C",
        }
        self._sizes[pool] = start + array.size
        self._pools.setdefault(pool, []).append((array.T if by_column else array, entry))
        return entry

    def write(self, group: Any) -> None:
        for pool, members in self._pools.items():
            dim, dtype = f"{pool}_index", np.dtype(pool)
            group.dimensions[dim] = self._sizes[pool]
            variable = create_variable(group, pool, (dim,), dtype, compress=dtype.kind != "f")
            for array, entry in members:
                start, entry["crc32"] = entry["start"], 0
                for _, piece in _pieces(array):
                    variable[start : start + piece.size] = piece.reshape(-1)
                    entry["crc32"] = zlib.crc32(piece.data, entry["crc32"])
                    start += piece.size


class PoolReader:
    def __init__(self, group: Any) -> None:
        self._group = group

    def get(self, entry: Entry) -> np.ndarray:
        start, shape = entry["start"], entry["shape"]
        flat = self._group[entry["pool"]][start : start + math.prod(shape)]
        return checked(flat, entry["dtype"], entry["crc32"]).reshape(shape, order=entry["order"])
