"""Bring labels of any dtype to a few plain ones, so that equal labels compare equal."""

import datetime
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pymc_cmf.data.messages import examples, show
from pymc_cmf.data.readers.frames import as_column, factorize

_TO_TEXT = "Convert the labels to text, for example with .astype(str)."


def as_labels(values: Any, what: str) -> pd.Index:
    """Return labels as int64, float64, bool, datetime64[ns], periods, or object for text and UUIDs.

    Parameters
    ----------
    values : array-like of shape (n,)
        The labels, which may repeat.
    what : str
        Where they come from, for messages.
    """
    column = _label_column(values, what)
    if column.dtype == np.int64:
        return pd.Index(np.array(column))
    codes, labels = factorize_labels(column, what)
    return labels.take(codes)


def unique_labels(values: Any, what: str) -> pd.Index:
    """Return canonical labels, and refuse any that repeats."""
    labels = as_labels(values, what)
    if not labels.is_unique:
        raise ValueError(
            f"{what}: duplicate labels: {examples(labels[labels.duplicated()].unique())}. "
            "Give each entity once: drop or aggregate the repeats."
        )
    return labels


def factorize_labels(values: Any, what: str) -> tuple[np.ndarray, pd.Index]:
    """Return int32 codes of shape (n,), and the distinct labels in order of appearance."""
    column = _label_column(values, what)
    try:
        codes, distinct = factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(f"{what}: each label must be a single value. {_TO_TEXT}") from None
    if (codes < 0).any():
        missing = np.flatnonzero(codes < 0)
        raise ValueError(
            f"{what}: {len(missing)} label(s) are missing, the first at position {missing[0]}. "
            "Drop those entries or give them a label. If 'NA' is a label, pass "
            "keep_default_na=False to pandas.read_csv."
        )
    # Hashing has already merged True with 1, so only the full column can show the mixture.
    if column.dtype == object and infer_dtype(column).startswith("mixed"):
        types = set(map(type, column))
        if types & {bool, np.bool_}:
            raise ValueError(f"{what}: the labels mix booleans with other types. {_TO_TEXT}")
    codes = codes.astype(np.int32)
    labels = _canonical(distinct, what)
    if not labels.is_unique:  # a date and the same day as a Timestamp
        merged, _ = factorize(labels)
        codes, labels = merged.astype(np.int32)[codes], labels[~labels.duplicated()]
    return codes, labels


def _label_column(values: Any, what: str) -> Any:
    if isinstance(values, pd.MultiIndex):
        raise _compound_labels(what)
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise ValueError(
            f"{what}: expected a list of labels, got {show(values)}. Put it in a list."
        )
    if len(shape := getattr(values, "shape", (0,))) != 1:
        raise ValueError(f"{what}: labels must be one-dimensional, got shape {shape}.")
    return as_column(values)


def _compound_labels(what: str) -> ValueError:
    return ValueError(
        f"{what}: tuples and MultiIndex levels cannot be labels. Keep one level, or join them "
        "into text, for example with index.map(lambda parts: '_'.join(map(str, parts)))."
    )


def _canonical(distinct: Any, what: str) -> pd.Index:
    if len(distinct) == 0:
        return pd.Index([], dtype=object)
    if isinstance(distinct.dtype, pd.DatetimeTZDtype):
        return _dates(distinct, what)
    if isinstance(distinct.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(distinct)
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        return _canonical(as_column(distinct.categories.take(distinct.codes)), what)
    array = np.asarray(distinct)
    if array.dtype.kind == "b":
        return pd.Index(array)
    if array.dtype.kind == "i":
        return pd.Index(array.astype(np.int64))
    if array.dtype.kind == "f":
        return _floats(array, what)
    if array.dtype.kind == "M":
        return _dates(array, what)
    return _objects(list(distinct), what)


def _floats(array: np.ndarray, what: str) -> pd.Index:
    exact = 2.0 ** min(np.finfo(array.dtype).nmant + 1, 53)
    array = array.astype(np.float64)
    if (large := np.abs(array) > exact).any():
        raise ValueError(
            f"{what}: the label {show(array[large][0])} is a float too large to hold an id "
            "exactly. Read the ids as integers or as text."
        )
    return pd.Index(array.astype(np.int64) if (array == np.round(array)).all() else array)


def _dates(values: Any, what: str) -> pd.Index:
    try:
        return pd.DatetimeIndex(values, freq=None).as_unit("ns")
    except (ValueError, TypeError, OverflowError):
        raise ValueError(
            f"{what}: date labels must share one time zone and lie in the years 1678 to 2261. "
            + _TO_TEXT
        ) from None


def _objects(labels: list[Any], what: str) -> pd.Index:
    types = set(map(type, labels))
    if all(issubclass(kind, str) for kind in types):
        return pd.Index(list(map(str.__str__, labels)), dtype=object)
    if types <= {bool, np.bool_}:
        return pd.Index(np.array(labels, dtype=bool))
    if all(issubclass(kind, datetime.date | np.datetime64) for kind in types):
        return _dates([pd.Timestamp(label) for label in labels], what)
    if all(issubclass(kind, UUID) for kind in types):
        return pd.Index([UUID(int=label.int) for label in labels], dtype=object)
    if types == {pd.Period}:
        if len(frequencies := {label.freqstr for label in labels}) > 1:
            raise ValueError(
                f"{what}: the periods have several frequencies: {examples(sorted(frequencies))}. "
                "Give them one with .asfreq()."
            )
        return pd.PeriodIndex(labels)
    if types != {int}:
        labels = [_number_or_text(label, what) for label in labels]
        types = set(map(type, labels))
    whole = [label for label in labels if type(label) is int]
    if whole and (max(whole) >= 2**63 or min(whole) < -(2**63)):
        raise ValueError(f"{what}: the label {max(whole, key=abs)} exceeds 64 bits. {_TO_TEXT}")
    if str in types:
        return pd.Index(labels, dtype=object)
    if float in types:
        return _floats(np.array(labels, dtype=np.float64), what)
    return pd.Index(np.array(labels, dtype=np.int64))


def _number_or_text(label: Any, what: str) -> int | float | str:
    if isinstance(label, str):
        return str.__str__(label)
    if isinstance(label, Integral) and not isinstance(label, np.timedelta64):
        return int(label)
    if isinstance(label, Decimal) and label.is_finite() and label == int(label):
        return int(label)
    if isinstance(label, Real | Decimal) and not isinstance(label, np.timedelta64):
        number = float(label)
        if abs(number) > 2**53:
            _floats(np.array([number]), what)  # raises
        return int(number) if number.is_integer() else number
    if isinstance(label, tuple):
        raise _compound_labels(what)
    raise ValueError(
        f"{what}: the label {show(label)} is not usable. Labels are numbers or text, or else all "
        f"booleans, all dates, all periods or all UUIDs. {_TO_TEXT}"
    )
