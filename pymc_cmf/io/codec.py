"""The package's records as JSON and numeric arrays, with their types and without pickle.

What JSON has stays as it is. Anything else is an object whose one key names its kind: one of the
kinds of value below, or one of the records in `records.RECORDS`.
"""

from __future__ import annotations

import datetime
import math
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.messages import warn
from pymc_cmf.data.stored_cells import StoredCells
from pymc_cmf.io.records import Record, as_object, as_record, map_records

Put = Callable[[np.ndarray], Any]  # stores a numeric array, and returns JSON that finds it again
Get = Callable[[Any], np.ndarray]
# Values that are stored as text: their type, and the function that reads that text.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time_of_day": (datetime.time, datetime.time.fromisoformat),
    "decimal": (Decimal, Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


class UnsavableError(ValueError):
    """An object that only pickle could hold."""


def encode(value: Any, put: Put) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.ndarray | np.datetime64 | np.timedelta64):
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        return {tag: _encode_array(np.asarray(value), put)}
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if isinstance(value, list | tuple):
        items = [encode(each, put) for each in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"mapping": [encode(list(pair), put) for pair in value.items()]}
    if isinstance(value, pd.Index):
        return {"index": _encode_array(value, put)}
    if isinstance(value, pd.DataFrame):
        columns = [pd.Index(column.array, dtype=column.dtype) for _, column in value.items()]
        return {"frame": encode([value.index, value.columns, *columns], put)}
    if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period):
        if isinstance(value, pd.Period):
            return {"period": [value.ordinal, value.freqstr]}
        return {"time": _encode_array(pd.Index([value]), put)}
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {tag: str(value)}
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed], put)}
    if value is pd.NA:
        return {"missing": None}
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        return {"sparse": [*map(put, (csr.data, csr.indices, csr.indptr)), *map(int, csr.shape)]}
    if isinstance(value, np.random.Generator):
        return {"generator": value.bit_generator.state}
    if isinstance(value, StoredCells):
        return encode(value.whole, put)
    if (record := as_record(value)) is not None:
        return {record.kind: {name: encode(each, put) for name, each in record.items()}}
    raise UnsavableError(f"a {type(value).__name__} object")


def decode(entry: Any, get: Get) -> Any:
    return map_records(decode_plain(entry, get), as_object)


def decode_plain(entry: Any, get: Get) -> Any:
    """The value of an entry, with a `Record` in place of each of the package's objects."""
    if isinstance(entry, list):
        return [decode_plain(each, get) for each in entry]
    if not isinstance(entry, dict):
        return entry
    ((tag, content),) = entry.items()
    readers: dict[str, Any] = {
        "array": lambda: _decode_array(content, get),
        "scalar": lambda: _decode_array(content, get)[()],
        "float": lambda: float(content),
        "floats": lambda: np.array(content, dtype=float),  # for constants in migrations
        "tuple": lambda: tuple(decode_plain(content, get)),
        "mapping": lambda: dict(decode_plain(content, get)),
        "index": lambda: pd.Index(each := _decode_array(content, get), dtype=each.dtype),
        "frame": lambda: _frame(*decode_plain(content, get)),
        "period": lambda: pd.Period(ordinal=content[0], freq=content[1]),
        "time": lambda: decode({"index": content}, get)[0],
        "interval": lambda: pd.Interval(*decode(content, get)),
        "missing": lambda: pd.NA,
    }
    if tag in readers:
        return readers[tag]()
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][1](content)
    if tag == "sparse":
        matrix = sparse.csr_array(tuple(map(get, content[:3])), shape=tuple(content[3:]))
        matrix.check_format()  # The kernels trust its indices.
        return matrix
    if tag == "generator":
        rng = np.random.Generator(np.random.PCG64(0))
        rng.bit_generator.state = content
        return rng
    return Record(tag, **{name: decode_plain(each, get) for name, each in content.items()})


def _frame(index: pd.Index, names: pd.Index, *columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)


def _encode_array(values: Any, put: Put) -> dict[str, Any]:
    """An array of any type, or labels."""
    dtype = values.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"type": "zoned", "utc": put(values.tz_convert(None)), "zone": _zone_name(dtype.tz)}
    if isinstance(dtype, pd.CategoricalDtype):
        try:
            names = _encode_array(dtype.categories, put)
        except UnsavableError:  # Levels are told apart by their text, whatever their class.
            names = _encode_array(dtype.categories.map(str), put)
        levels = {"levels": names, "ordered": bool(dtype.ordered)}
        return {"type": "categories", "codes": put(values.codes), **levels}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcMm":
        return {"type": "numbers", "array": put(values)}
    items = encode(np.asarray(values, dtype=object).ravel().tolist(), put)
    if not isinstance(dtype, np.dtype):
        with suppress(TypeError, NotImplementedError):  # pandas cannot read every type's name
            pd.api.types.pandas_dtype(str(dtype))
            return {"type": "nullable", "items": items, "dtype": str(dtype)}
    kind = "text" if isinstance(dtype, np.dtypes.StrDType) else "objects"
    return {"type": kind, "items": items, "shape": list(values.shape)}


def _decode_array(entry: dict[str, Any], get: Get) -> Any:
    """An array, or an Index where NumPy has no such type."""
    if (kind := entry["type"]) == "numbers":
        return get(entry["array"])
    if kind == "zoned":
        if not isinstance(zone := entry["zone"], str):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        return pd.DatetimeIndex(get(entry["utc"]), tz="UTC").tz_convert(zone)
    if kind == "categories":
        dtype = pd.CategoricalDtype(decode({"index": entry["levels"]}, get), entry["ordered"])
        return pd.Index(pd.Categorical.from_codes(get(entry["codes"]), dtype=dtype))
    items = decode(entry["items"], get)
    if kind == "nullable":
        return pd.Index(items, dtype=entry["dtype"])
    array = np.fromiter(items, object, len(items)).reshape(entry["shape"])
    return array.astype(str) if kind == "text" else array


def _zone_name(zone: Any) -> str | float:
    """Return a time zone's IANA name, or its fixed offset in seconds."""
    if "zoneinfo/" in (file := getattr(zone, "_filename", None) or ""):
        return f"dateutil/{file.rpartition('zoneinfo/')[2]}"
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    warn(f"save: the time zone {zone!r} has no name, so its dates are saved in UTC.")
    return "UTC"
