"""Read a column of any dtype as float64 numbers, with NaN for the missing ones."""

from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.frames import as_column
from pymc_cmf.data.messages import show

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
            "column.cat.codes.where(column.notna())."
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
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"{what}: each entry must be a single value, not a list. Spread the lists over "
            "several rows or columns."
        ) from None
    return codes, list(distinct)


def _parse(column: Any, what: str, where: Callable[[int], str]) -> np.ndarray:
    codes, distinct = distinct_values(column, what)
    numbers = [parse_number(value) for value in distinct]
    if None in numbers:
        code = numbers.index(None)
        value = distinct[code]
        found = f"{what}: the value {show(value)} at {where(int((codes == code).argmax()))}"
        if isinstance(value, str) and "," in value and parse_number(value.replace(",", "")):
            raise ValueError(
                f"{found} is ambiguous: a comma may mark decimals or thousands. Convert the text "
                "to numbers, for example with decimal= or thousands= in pandas.read_csv."
            )
        raise ValueError(f"{found} is not numeric. Convert it to a number, or to NaN if missing.")
    return np.array([*numbers, np.nan], dtype=np.float64)[codes]
