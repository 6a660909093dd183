"""The package's records as JSON and numeric arrays, with their types and without pickle.

What JSON has stays as it is. Anything else is an object whose one key names its kind. The kind of
a dataclass is its name, and its fields are stored by theirs, so saved files fix both: renaming one
takes a migration. A field that a file lacks takes its default, which must be what older fits had.
"""

from __future__ import annotations

import datetime
import math
import uuid
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data import amounts, cells, relation_data
from pymc_cmf.data.messages import warn
from pymc_cmf.data.slopes import Slopes
from pymc_cmf.data.stored_cells import StoredCells
from pymc_cmf.families import Family, Parameter
from pymc_cmf.families.known import Known
from pymc_cmf.families.mixed import Column
from pymc_cmf.features import bases, lattice
from pymc_cmf.features import codes as feature_codes
from pymc_cmf.features import encoder as features
from pymc_cmf.inference.chain import Plan, Run
from pymc_cmf.inference.optimize import Convergence
from pymc_cmf.inference.selection import Selection
from pymc_cmf.model.bend import Bend
from pymc_cmf.model.dispersions import Dispersion
from pymc_cmf.model.specification import EntitySpec, RelationSpec, Specification
from pymc_cmf.posterior.draws import Cohort, SeenCells
from pymc_cmf.priors import Prior
from pymc_cmf.sampler.transition import Chain
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.covariates import Design, Levels
from pymc_cmf.terms.term import TermSpec

Put = Callable[[np.ndarray], Any]  # stores a numeric array, and returns JSON that finds it again
Get = Callable[[Any], np.ndarray]
# A file can make only these, and the package's own subclasses of them.
SAVABLE: list[type] = [
    *(
        Specification,
        EntitySpec,
        RelationSpec,
        Bend,
        TermSpec,
        Dispersion,
        Prior,
        Family,
        Parameter,
    ),
    *(relation_data.RelationData, cells.Cells, amounts.Constant, amounts.ByLabel, amounts.ByCell),
    *(features.FeatureEncoder, feature_codes.Code, Slopes, Design, Levels),
    *(bases.Basis, lattice.Lattice),
    *(Known, Column),
    *(Cohort, SeenCells),
    *(Run, Plan, Chain, Tuning, Convergence, Selection),
]
_FIELD_TYPES: dict[Any, Any] = {"str": str, "int": Real, "float": Real | np.ndarray}


class UnsavableError(ValueError):
    """An object that only pickle could hold."""


def kinds() -> dict[str, Any]:
    """The dataclasses that can be saved, by name."""
    found = list(SAVABLE)
    for each in found:
        found += each.__subclasses__()
    ours = (each for each in found if each.__module__.startswith("pymc_cmf."))
    return {each.__name__: each for each in ours if is_dataclass(each)}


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
    if isinstance(value, datetime.date | uuid.UUID):
        return {"uuid" if isinstance(value, uuid.UUID) else "date": str(value)}
    if value is pd.NA:
        return {"missing": None}
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        return {"sparse": [*map(put, (csr.data, csr.indices, csr.indptr)), *map(int, csr.shape)]}
    if isinstance(value, np.random.Generator):
        return {"generator": value.bit_generator.state}
    if isinstance(value, StoredCells):
        return encode(value.whole, put)
    # A user's subclass of a prior can only have changed its defaults.
    for kind in type(value).__mro__[: None if isinstance(value, Prior) else 1]:
        if kinds().get(kind.__name__) is kind:
            names = (each.name for each in fields(kind) if each.init)
            return {kind.__name__: {name: encode(getattr(value, name), put) for name in names}}
    raise UnsavableError(f"a {type(value).__name__} object")


def decode(entry: Any, get: Get) -> Any:
    if isinstance(entry, list):
        return [decode(each, get) for each in entry]
    if not isinstance(entry, dict):
        return entry
    ((tag, content),) = entry.items()
    readers: dict[str, Any] = {
        "array": lambda: _decode_array(content, get),
        "scalar": lambda: _decode_array(content, get)[()],
        "float": lambda: float(content),
        "floats": lambda: np.array(content, dtype=float),  # for constants in migrations
        "tuple": lambda: tuple(decode(content, get)),
        "mapping": lambda: dict(decode(content, get)),
        "index": lambda: pd.Index(each := _decode_array(content, get), dtype=each.dtype),
        "frame": lambda: _frame(*decode(content, get)),
        "period": lambda: pd.Period(ordinal=content[0], freq=content[1]),
        "time": lambda: decode({"index": content}, get)[0],
        "uuid": lambda: uuid.UUID(content),
        "date": lambda: datetime.date.fromisoformat(content),
        "missing": lambda: pd.NA,
    }
    if tag in readers:
        return readers[tag]()
    if tag == "sparse":
        matrix = sparse.csr_array(tuple(map(get, content[:3])), shape=tuple(content[3:]))
        matrix.check_format()  # The kernels trust its indices.
        return matrix
    if tag == "generator":
        rng = np.random.Generator(np.random.PCG64(0))
        rng.bit_generator.state = content
        return rng
    record = kinds()[tag](**{name: decode(each, get) for name, each in content.items()})
    for each in fields(record):
        if not isinstance(getattr(record, each.name), _FIELD_TYPES.get(each.type, object)):
            raise TypeError(f"{tag}.{each.name} is no {each.type}")
    return record


def _frame(index: pd.Index, names: pd.Index, *columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)


def _encode_array(values: Any, put: Put) -> dict[str, Any]:
    """An array of any type, or labels."""
    dtype = values.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"type": "zoned", "utc": put(values.tz_convert(None)), "zone": _zone_name(dtype.tz)}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = {"levels": _encode_array(dtype.categories, put), "ordered": bool(dtype.ordered)}
        return {"type": "categories", "codes": put(values.codes), **levels}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcMm":
        return {"type": "numbers", "array": put(values)}
    items = encode(np.asarray(values, dtype=object).ravel().tolist(), put)
    if not isinstance(dtype, np.dtype):
        return {"type": "nullable", "items": items, "dtype": str(dtype)}
    kind = "text" if dtype.kind == "U" else "objects"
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
    """Its IANA name, or its fixed offset in seconds."""
    if "zoneinfo/" in (file := getattr(zone, "_filename", None) or ""):
        return f"dateutil/{file.rpartition('zoneinfo/')[2]}"
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    warn(f"save: the time zone {zone!r} has no name, so its dates are saved in UTC.")
    return "UTC"
