"""Labels, names and attributes as JSON that keeps their types."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import warn
from pymc_cmf.results.storage.arrays import Entry, PoolReader, PoolWriter

NUMERIC_KINDS = "biufcMm"


class UnsavableError(ValueError):
    """An object that only pickle could hold."""


def write_value(value: Any, pool: PoolWriter) -> Any:
    """What JSON has stays as it is. Anything else becomes an object with one key: its type."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.ndarray | np.datetime64 | np.timedelta64):
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        return {tag: write_values(np.asarray(value), pool)}
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if isinstance(value, datetime.datetime | datetime.timedelta):
        return {"time": write_values(pd.Index([value]), pool)}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, list | tuple):
        items = [write_value(each, pool) for each in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"mapping": [write_value(list(pair), pool) for pair in value.items()]}
    if value is pd.NA:
        return {"missing": None}
    raise UnsavableError(f"a {type(value).__name__} object")


def write_value_or_text(context: str, value: Any, pool: PoolWriter) -> Any:
    """For a name or a note, which is not worth refusing a save for."""
    try:
        return write_value(value, pool)
    except UnsavableError as error:
        warn(f"save: {context} holds {error}, which is saved as text.")
        return str(value)


def read_value(entry: Any, pool: PoolReader) -> Any:
    if isinstance(entry, list):
        return [read_value(each, pool) for each in entry]
    if not isinstance(entry, dict):
        return entry
    ((tag, content),) = entry.items()
    readers: dict[str, Any] = {
        "array": lambda: read_values(content, pool),
        "scalar": lambda: read_values(content, pool)[()],
        "float": lambda: float(content),
        "time": lambda: read_labels(content, pool)[0],
        "date": lambda: datetime.date.fromisoformat(content),
        "tuple": lambda: tuple(read_value(content, pool)),
        "mapping": lambda: dict(read_value(content, pool)),
        "missing": lambda: pd.NA,
    }
    return readers[tag]()


def write_values(values: np.ndarray | pd.Index, pool: PoolWriter) -> Entry:
    """An array of any type, or labels."""
    dtype = values.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        instants = pd.DatetimeIndex(values).tz_convert(None)
        return {"type": "zoned", "utc": pool.put(instants), "zone": _write_zone(dtype.tz)}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "type": "categories",
            "codes": pool.put(pd.Categorical(values).codes),
            "levels": write_values(dtype.categories, pool),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in NUMERIC_KINDS:
        return {"type": "numbers", "array": pool.put(values)}
    items = write_value(np.asarray(values, dtype=object).ravel().tolist(), pool)
    if not isinstance(dtype, np.dtype):
        return {"type": "nullable", "items": items, "dtype": str(dtype)}
    kind = "text" if dtype.kind == "U" else "objects"
    return {"type": kind, "items": items, "shape": list(values.shape)}


def read_values(entry: Entry, pool: PoolReader) -> Any:
    """An array, or an Index where NumPy has no such type."""
    kind = entry["type"]
    if kind == "numbers":
        return pool.get(entry["array"])
    if kind == "zoned":
        zone = entry["zone"]
        if not isinstance(zone, str):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        return pd.DatetimeIndex(pool.get(entry["utc"]), tz="UTC").tz_convert(zone)
    if kind == "categories":
        dtype = pd.CategoricalDtype(read_labels(entry["levels"], pool), entry["ordered"])
        return pd.Index(pd.Categorical.from_codes(pool.get(entry["codes"]), dtype=dtype))
    items = read_value(entry["items"], pool)
    if kind == "nullable":
        return pd.Index(items, dtype=entry["dtype"])
    array = np.fromiter(items, object, len(items)).reshape(entry["shape"])
    return array.astype(str) if kind == "text" else array


def read_labels(entry: Entry, pool: PoolReader) -> pd.Index:
    values = read_values(entry, pool)
    return pd.Index(values, dtype=values.dtype)


def _write_zone(zone: Any) -> str | float:
    """Its IANA name, or its fixed offset in seconds."""
    if "zoneinfo/" in (file := getattr(zone, "_filename", None) or ""):
        return f"dateutil/{file.rpartition('zoneinfo/')[2]}"
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    warn(f"save: the time zone {zone!r} has no name, so its dates are saved in UTC.")
    return "UTC"
