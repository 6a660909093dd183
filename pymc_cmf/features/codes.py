"""How one feature column, or one sparse block, becomes columns of numbers."""

import datetime
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.messages import examples, show, suggestion, warn, warn_of_respelled_levels
from pymc_cmf.data.missing_codes import missing_codes
from pymc_cmf.data.readers.text import is_formatted_number
from pymc_cmf.data.readers.values import (
    as_dates,
    as_numbers,
    distinct_values,
    parse_number,
    text_kind,
)
from pymc_cmf.features.table import Column

_MANY_LEVELS = 10
# How far a new value may miss the range of training, in widths of that range. Beyond the first
# it may be a real extreme, and beyond the second it is another unit or a code for a gap.
FAR, TOO_FAR = 2, 10

# Rows, columns and values of the non-zero entries; then the mask of the rows that are gaps.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Code:
    """What was learned about a column or a block. Every field is plain JSON."""

    name: str
    kind: str  # "number", "boolean", "date", "duration", "category", "sparse" or "empty"
    has_gaps: bool
    levels: tuple[str, ...] = ()  # the categories, or the columns of a sparse block
    center: float = 0.0
    spread: float = 1.0  # 0 for a constant column
    low: float | None = None  # with `high`, the range of a number in training
    high: float | None = None

    @property
    def width(self) -> int:
        """The number of encoded columns; the last marks gaps if training had any."""
        return max(len(self.levels), 1) + self.has_gaps

    @property
    def names(self) -> list[str]:
        """A name for each encoded column."""
        prefix = "" if self.kind == "sparse" else f"{self.name}="
        names = [prefix + level for level in self.levels] or [self.name]
        return names + [f"{self.name} (missing)"] * self.has_gaps


def learn_column(context: str, column: Column) -> Code:
    """Choose the encoding of a column, whatever the order of its rows."""
    what = f"{context}, column {column.name!r}"
    kind = _kind(what, column.values)
    if kind == "category":
        codes, levels = _categories(what, column)
        present = {levels[code].strip() for code in np.unique(codes[codes >= 0])}
        known = sorted(present, key=_level_order)
        _warn_of_doubtful_levels(what, column.values, known)
        if known:
            has_gaps = bool((codes[column.rows] < 0).any() or (column.rows < 0).any())
            return Code(column.name, kind, has_gaps, tuple(known), spread=float(len(known) > 1))
        return Code(column.name, "empty", False, spread=0.0)
    numbers = _numbers(what, column, kind)
    seen = np.sort(numbers[~np.isnan(numbers)])
    if len(seen) == 0:
        return Code(column.name, "empty", False, spread=0.0)
    if kind == "number" and (suspects := missing_codes(seen)):
        warn(
            f"{what} holds {suspects[0]:.10g}, far from its other values. That is often a code "
            "for a missing answer, but it counts as measured. If it is one, replace it with NaN."
        )
    center = float(seen.mean())
    if kind == "number" and ((seen == 0) | (seen == 1)).all():
        kind = "boolean"
    spread = 1.0 if kind == "boolean" else root_mean_square(seen - center, len(seen))
    spread *= bool(seen[0] < seen[-1])
    has_gaps = len(seen) < len(column.rows)
    return Code(column.name, kind, has_gaps, (), center, spread, float(seen[0]), float(seen[-1]))


def encode_column(context: str, code: Code, column: Column, rows: np.ndarray) -> Entries:
    """Encode the given positions in a column, where -1 is a gap."""
    what = f"{context}, column {column.name!r}"
    if code.kind == "category":
        codes, levels = _categories(what, column)
        codes = np.append(codes, -1)[rows]
        position = {level: j for j, level in enumerate(code.levels)}
        places = [position.get(level, position.get(level.strip(), -1)) for level in levels]
        present = np.flatnonzero(codes >= 0)
        cols = np.array(places, dtype=int)[codes[present]]
        if (cols < 0).any():
            at = present[cols.argmin()]
            raise ValueError(
                f"{what}: the category {levels[codes[at]]!r} of label "
                f"{show(column.labels[rows[at]])} was not seen in training."
                f"{suggestion(levels[codes[at]], code.levels)} Use one of "
                f"{examples(code.levels, 10)}, or NaN to treat it as a gap."
            )
        return present, cols, np.full(len(present), code.spread), codes < 0
    numbers = np.full(len(rows), np.nan)
    if code.kind != "empty":
        numbers = np.append(_numbers(what, column, code.kind), np.nan)[rows]
    _check_far_values(what, code, column, rows, numbers)
    gaps = np.isnan(numbers)
    present = np.flatnonzero(~gaps & (code.spread > 0))
    values = (numbers[present] - code.center) / (code.spread or 1.0)
    return present, np.zeros(len(present), dtype=int), values, gaps


def encode_block(
    code: Code, columns: tuple[str, ...], values: sparse.csr_array, rows: np.ndarray
) -> Entries:
    """Encode the given rows of a sparse block, whose `columns` may come in another order."""
    present = np.flatnonzero(rows >= 0)
    stored = values[rows[present]].tocoo()
    cols = stored.col
    if columns != code.levels:
        cols = pd.Index(code.levels).get_indexer(list(columns))[cols]
    return present[stored.row], cols, stored.data, rows < 0


def root_mean_square(values: np.ndarray, n: int) -> float:
    """Return sqrt(sum(values ** 2) / n), the same in any order and safe from underflow."""
    sizes = np.sort(np.abs(values))
    if len(sizes) == 0 or sizes[-1] == 0:
        return 0.0
    return float(sizes[-1] * np.sqrt(np.square(sizes / sizes[-1]).sum() / n))


def is_categorical(values: Any) -> bool:
    """Tell whether a column would be encoded by its categories."""
    return _kind("features", values) == "category"


def _kind(what: str, values: Any) -> str:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if values.dtype.kind in "biufcMm":
        return {"M": "date", "m": "duration"}.get(values.dtype.kind, "number")
    _, distinct = distinct_values(values, what)
    if (kind := _time_kind(distinct)) is not None:
        return kind
    if (many := len(distinct) >= _MANY_LEVELS) and (typed := text_kind(distinct)):
        # Days that each recur many times may well be meant as levels.
        return typed if typed == "number" or 4 * len(distinct) > len(values) else "category"
    words = [x for x in distinct if parse_number(x) is None and not (many and _is_number(x))]
    if words and many and len(words) <= len(distinct) // 5:
        raise ValueError(
            f"{what} holds mostly numbers, but also {examples(words)}. Replace those with NaN or, "
            "if the numbers are names too, say .astype('category')."
        )
    return "category" if words else "number"


def _warn_of_doubtful_levels(what: str, values: Any, levels: list[str]) -> None:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    warn_of_respelled_levels(what, levels)
    if len(levels) < _MANY_LEVELS:
        return
    if text_kind(levels) == "date":
        warn(
            f"{what} holds dates as text, which count as {len(levels):,} categories. Convert them "
            "with pandas.to_datetime, or say .astype('category')."
        )
    elif 2 * len(levels) > len(values) and not all(map(_is_number, levels[: len(levels) // 2])):
        warn(
            f"{what} has {len(levels):,} categories in {len(values):,} rows, such as "
            f"{examples(levels)}. Names and ids say nothing of other entities. Drop the column, "
            "convert it to numbers, or say .astype('category')."
        )


def _is_number(value: Any) -> bool:
    return parse_number(value) is not None or is_formatted_number(value)


def _check_far_values(
    what: str, code: Code, column: Column, rows: np.ndarray, numbers: np.ndarray
) -> None:
    if code.low is None or code.high is None or code.spread == 0:
        return
    beyond = np.fmax(np.maximum(code.low - numbers, numbers - code.high), 0)
    widths = beyond / (code.high - code.low)
    trained = np.linspace(code.low, code.high, 10)
    widths[np.isin(numbers, missing_codes(np.append(trained, numbers))) & (widths > 1)] = np.inf
    if not (far := np.count_nonzero(widths > FAR)):
        return
    row, numeric = rows[widths.argmax()], code.kind in ("number", "boolean")
    fault = (
        f"{what}: {far:,} value(s) lie far outside those of training"
        + (f" ({code.low:g} to {code.high:g})" if numeric else "")
        + f", such as {show(column.values[row])} for {show(column.labels[row])}."
    )
    cure = "Check the unit, and give NaN for a missing value."
    if numeric and widths.max() > TOO_FAR:
        raise ValueError(f"{fault} {cure} If the value is real, fit the logarithm of the column.")
    warn(f"{fault} Their predictions are extrapolated. {cure}")


def _time_kind(distinct: list[Any]) -> str | None:
    if distinct and all(isinstance(x, datetime.date | np.datetime64) for x in distinct):
        return "date"
    if distinct and all(isinstance(x, datetime.timedelta | np.timedelta64) for x in distinct):
        return "duration"
    return None


def _numbers(what: str, column: Column, kind: str) -> np.ndarray:
    if kind not in ("date", "duration"):
        return as_numbers(column.values, what, lambda at: f"label {show(column.labels[at])}")
    codes, distinct = distinct_values(column.values, what)
    if kind == "date" and distinct and text_kind(distinct) == "date":
        codes, distinct = distinct_values(as_dates(column.values, what), what)
    if distinct and _time_kind(distinct) != kind:
        raise ValueError(
            f"{what}: training had a {kind} here, but now it holds {examples(distinct)}. Convert "
            f"it with pandas.{'to_datetime' if kind == 'date' else 'to_timedelta'}."
        )
    # One at a time, because pandas 2 converts lists through nanoseconds, which start in 1677.
    scalar = pd.Timestamp if kind == "date" else pd.Timedelta
    seconds = [scalar(time).as_unit("us").asm8.view(np.int64) / 1e6 for time in distinct]
    return np.append(seconds, np.nan)[codes]


def _categories(what: str, column: Column) -> tuple[np.ndarray, list[str]]:
    """Return codes, -1 at a gap, and each level as text, so that 7, 7.0 and "7" are one level."""
    codes, distinct = distinct_values(column.values, what)
    levels = [_level(value) for value in distinct]
    blank = [code for code, level in enumerate(levels) if not level.strip()]
    return np.where(np.isin(codes, blank), -1, codes), levels


def _level(value: Any) -> str:
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value))
    return str(value)


def _level_order(level: str) -> tuple[float, str]:
    number = parse_number(level)
    return (np.inf if number is None or np.isnan(number) else number), level
