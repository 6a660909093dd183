"""Read a column of any dtype as float64 numbers, with NaN for the missing ones, or as dates."""

import datetime
from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import show
from pymc_cmf.data.readers.frames import as_column, factorize
from pymc_cmf.data.readers.text import (
    AmbiguousText,
    is_date_text,
    is_formatted_number,
    read_date_texts,
    read_formatted_numbers,
)

# Sums of squares of larger values come too close to overflow.
MAX_MAGNITUDE = 1e100


def as_numbers(
    values: Any, what: str, where: Callable[[int], str] = "position {}".format
) -> np.ndarray:
    """Return a new float64 array of shape (n,).

    `what` names the column in messages, and `where` the entry at a position.
    """
    column = as_column(values)
    dtype = column.dtype
    if getattr(dtype, "ordered", False) and dtype.categories.dtype.kind not in "biuf":
        raise ValueError(
            f"{what}: the values are ordered categories, not numbers. Pass their ranks: "
            "column.cat.codes.where(column.notna()). Or pass family='auto'."
        )
    if dtype.kind in "mMc":
        found = "complex numbers" if dtype.kind == "c" else "dates or durations"
        raise ValueError(f"{what}: the values are {found}. Convert them to real numbers.")
    if dtype.kind not in "biuf":
        numbers = _parse(column, what, where)
    elif isinstance(column, np.ndarray | pd.arrays.SparseArray):
        numbers = np.array(column, dtype=np.float64)
    else:
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    extreme = (numbers > MAX_MAGNITUDE) | (numbers < -MAX_MAGNITUDE)
    if extreme.any():
        first = int(extreme.argmax())
        problem = (
            "is infinite. Replace it, with NaN if it is missing."
            if np.isinf(numbers[first])
            else f"is beyond {MAX_MAGNITUDE:g} in magnitude. Rescale the values."
        )
        raise ValueError(f"{what}: the value {show(numbers[first])} at {where(first)} {problem}")
    return numbers


def parse_number(value: Any) -> float | None:
    """Return the number that a value stands for, NaN for blank text, or None."""
    if isinstance(value, str):
        if not value.strip():
            return np.nan
        if "_" in value:  # Python would read the code "1_2" as twelve
            return None
    elif isinstance(value, np.timedelta64) or not isinstance(value, Real | Decimal | np.bool_):
        return None
    try:
        return float(value)
    except ValueError:
        return None
    except OverflowError:
        return np.inf


def distinct_values(column: Any, what: str) -> tuple[np.ndarray, list[Any]]:
    """Return codes of shape (n,), -1 where missing, and the values that they stand for."""
    try:
        codes, distinct = factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"{what}: each entry must be a single value, not a list. Spread the lists over "
            "several rows or columns."
        ) from None
    return codes, list(distinct)


def text_kind(distinct: Sequence[Any]) -> str | None:
    """Return "number" or "date" if a column's distinct values all are, however they were typed."""
    filled = [value for value in distinct if not (isinstance(value, str) and not value.strip())]
    if all(parse_number(value) is not None or is_formatted_number(value) for value in filled):
        return "number"
    return "date" if all(map(is_date_text, filled)) else None


def as_dates(values: Any, what: str) -> pd.DatetimeIndex:
    """Return dates of shape (n,), with NaT for the missing ones. A period stands for its start."""
    column = as_column(values)
    if isinstance(column, pd.arrays.DatetimeArray) or column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    codes, distinct = distinct_values(column, what)
    filled = np.array([not isinstance(x, str) or bool(x.strip()) for x in distinct], dtype=bool)
    found = list(compress(distinct, filled))
    if all(isinstance(x, datetime.date | np.datetime64 | pd.Period) for x in found):
        dates = pd.DatetimeIndex([getattr(x, "start_time", x) for x in found])
    elif others := [x for x in found if not is_date_text(x)]:
        raise ValueError(
            f"{what}: the value {show(others[0])} is not a date. Convert the column with "
            "pandas.to_datetime, with NaT where it is missing."
        )
    else:
        try:
            dates = read_date_texts(found)
        except AmbiguousText as error:
            raise ValueError(f"{what}: the value {error.text!r} {error}") from None
    places = np.append(np.where(filled, filled.cumsum() - 1, -1), -1)[codes]
    return dates.take(places, allow_fill=True, fill_value=pd.NaT)


def _parse(column: Any, what: str, where: Callable[[int], str]) -> np.ndarray:
    codes, distinct = distinct_values(column, what)
    numbers = {value: parse_number(value) for value in distinct}
    texts = [value for value, number in numbers.items() if number is None]

    def refuse(value: Any, problem: object) -> ValueError:
        at = int((codes == distinct.index(value)).argmax())
        return ValueError(f"{what}: the value {show(value)} at {where(at)} {problem}")

    if words := [value for value in texts if not is_formatted_number(value)]:
        raise refuse(words[0], _why_not_numeric(words, len(column)))
    try:
        numbers.update(zip(texts, read_formatted_numbers(texts), strict=True))
    except AmbiguousText as error:
        raise refuse(error.text, error) from None
    return np.array([*map(numbers.get, distinct), np.nan], dtype=np.float64)[codes]


def _why_not_numeric(words: list[Any], length: int) -> str:
    if is_date_text(words[0]):
        return "is not numeric: it is a date. Use dates as labels or as features, not as values."
    if len(words) == length > 1:
        return (
            "is not numeric, and each row has another text there. If those are labels, make them "
            "the index with .set_index(), or index_col= in pandas.read_csv."
        )
    return (
        "is not numeric. Convert it to a number, or to NaN if missing, for example with "
        "na_values= in pandas.read_csv. For a table with categories, pass family='auto'."
    )
