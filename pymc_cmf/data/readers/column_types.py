"""Read a table whose columns have families of their own, and tell those from their types."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pymc_cmf import families
from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, show, suggestion, warn, warn_of_respelled_levels
from pymc_cmf.data.readers.frames import as_column
from pymc_cmf.data.readers.guessing import families_of_numbers
from pymc_cmf.data.readers.values import as_numbers, distinct_values, text_kind
from pymc_cmf.families import Bernoulli, Categorical, Family, Ordinal
from pymc_cmf.families.base import by_code
from pymc_cmf.families.continuous import LocationScale
from pymc_cmf.families.mixed import Column, Mixed
from pymc_cmf.families.registry import resolve_family

_MOST_CATEGORIES = 30  # that "auto" takes on trust
_MOST_BANDS = 12
_ONE_OF_THEM = "as in family=dict.fromkeys(table, 'auto') | {{{}: {!r}}}"


def is_by_column(family: Any) -> bool:
    """Whether what the user gave as ``family`` has to be read column by column."""
    if isinstance(family, str):
        return family in ("auto", Categorical.name)
    return isinstance(family, Mapping | pd.Series | Mixed | Categorical)


def read_columns(
    context: str, asked: Any, labels: pd.Index, arrays: Sequence[Any], rows: Sequence[np.ndarray]
) -> tuple[Mixed, list[np.ndarray]]:
    """Each column's family, and its values as numbers, with NaN for the missing ones.

    ``rows`` has, for each column, the number of each value's row.
    """
    series = [_tidied(each) for each in arrays]
    names = [f"{context}, column {show(label)}" for label in labels]
    wishes, columns, doubtful = _wishes(context, asked, labels, series), [], []
    measured = {
        at: as_numbers(values.dropna(), what)
        for at, (what, values, wish) in enumerate(zip(names, series, wishes, strict=True))
        if _is_auto(wish) and not _is_named(what, values)
    }
    filled = [rows[at][series[at].notna().to_numpy()] for at in measured]
    guesses = dict(zip(measured, families_of_numbers(list(measured.values()), filled), strict=True))
    for at, (label, what, values) in enumerate(zip(labels, names, series, strict=True)):
        if isinstance(wish := wishes[at], Column):
            column = wish
        elif at in guesses:
            column = _column(what, guesses[at], values)
            continuous = isinstance(column.family, LocationScale)
            column = replace(column, whole=continuous and not (measured[at] % 1).any())
            if isinstance(column.family, Ordinal) and values.nunique() > 2:
                doubtful.append(label)
        else:
            wish = _family_of_levels(what, label, values) if _is_auto(wish) else wish
            column = _column(what, wish, values)
        columns.append(column)
        if column.levels is not None and not isinstance(column.levels, pd.CategoricalIndex):
            warn_of_respelled_levels(what, column.levels)
    if doubtful:
        warn(
            f"{context}: the column(s) {examples(doubtful, 10)} hold a few whole numbers, which "
            "may be grades, counts or codes. They count as grades ('ordinal'). Name the family, "
            f"{_ONE_OF_THEM.format(show(doubtful[0]), 'categorical')}."
        )
    return Mixed(labels, tuple(columns)), list(map(encode, names, columns, series))


def read_cells_by_column(
    context: str, asked: Any, cells: Cells, values: Any
) -> tuple[Cells, Mixed]:
    """Do as `read_columns` for the cells of a long or sparse table, with values of any dtype."""
    places = dict(by_code(cells.codes[1]))
    every = [places.get(code, np.arange(0)) for code in range(cells.shape[1])]
    arrays, rows = ([each[at] for at in every] for each in (values, cells.codes[0]))
    family, columns = read_columns(context, asked, cells.labels[1], arrays, rows)
    numbers = np.empty(len(cells))
    for at, column in zip(every, columns, strict=True):
        numbers[at] = column
    return replace(cells, values=numbers), family


def encode(what: str, column: Column, given: Any) -> np.ndarray:
    """A column's values as numbers in its family's support."""
    values = _tidied(given)
    if column.levels is None:
        numbers = as_numbers(values, what, "row {} (counting from 0)".format)
        filled = numbers[~np.isnan(numbers)]
        if (outside := column.family.outside_support(filled, None)).any():
            raise ValueError(
                f"{what}: {examples(np.unique(filled[outside]))} is outside the support of the "
                f"{column.family.name} family ({column.family.support}). Correct it, mark it "
                "missing with NaN, or choose another family."
            )
        return numbers
    codes, distinct = distinct_values(as_column(values), what)
    pairs = list(zip(column.levels, column.numbers, strict=True))
    numbers_of = {x.strip(): number for x, number in pairs if isinstance(x, str)} | dict(pairs)
    # A few new rows of the levels "0", "1" and "2+" may have been read as numbers.
    numbers_of = {float(x): n for x, n in pairs if str(x).isdecimal()} | numbers_of
    if unseen := [each for each in distinct if each not in numbers_of]:
        raise ValueError(
            f"{what}: the level {examples(unseen)} is not among those of the training table or "
            f"the family: {examples(column.levels, 10)}.{suggestion(unseen[0], column.levels)} "
            "Correct it, mark it missing with NaN, or fit with it among the column's categories."
        )
    return np.array([*map(numbers_of.get, distinct), np.nan])[codes]


def _tidied(given: Any) -> pd.Series:
    """Strip the spaces around text, and make blank text missing."""
    values = pd.Series(given, dtype=object if given.dtype == object else None, copy=False)
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    stripped = [x.strip() or None if isinstance(x, str) else x for x in values]
    return pd.Series(stripped, values.index, values.dtype)


def _is_ordered(values: pd.Series) -> bool:
    return bool(getattr(values.dtype, "ordered", False))


def _wishes(context: str, asked: Any, labels: pd.Index, series: list[pd.Series]) -> list[Any]:
    if isinstance(asked, Mixed):
        asked = dict(zip(asked, asked.declared.columns, strict=True))
    elif not isinstance(asked, Mapping | pd.Series):
        if asked != "auto" and (asked := resolve_family(asked)).levels is None:  # type: ignore[attr-defined]
            everything = pd.Series(np.concatenate([each.dropna().unique() for each in series]))
            numeric = all(each.dtype.kind in "iuf" for each in series)
            # Codes are those of the whole table, since a column may lack one by chance.
            if numeric and everything.nunique() <= _MOST_CATEGORIES:
                asked = Categorical(np.unique(everything).tolist())
        return [asked] * len(labels)
    elif unknown := [key for key, _ in asked.items() if key not in labels]:
        raise ValueError(
            f"{context}: family names {examples(unknown)}, which the table has no column for."
            f"{suggestion(unknown[0], labels)} Its columns are {examples(labels, 10)}."
        )
    keys, wishes = pd.Index(list(asked.keys()), tupleize_cols=False), [x for _, x in asked.items()]
    if (lacking := (places := locate(keys, labels)) < 0).any():
        raise ValueError(
            f"{context}: family says nothing of the column(s) {examples(labels[lacking], 10)}. "
            "Give each a family or 'auto', as in family=dict.fromkeys(table, 'auto') | {...}, or "
            "drop it."
        )
    return [wishes[at] for at in places]


def _is_named(what: str, values: pd.Series) -> bool:
    """Whether it holds categories, booleans or words, and not numbers or dates."""
    if values.dtype.kind != "O":
        return values.dtype.kind == "b"
    if isinstance(values.dtype, pd.CategoricalDtype) or infer_dtype(values) == "boolean":
        return True
    return text_kind(distinct_values(as_column(values), what)[1]) is None


def _levels(what: str, values: pd.Series) -> pd.Index:
    """Return a column's levels in order, in its own dtype."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.CategoricalIndex(values.dtype.categories, dtype=values.dtype)
    distinct = distinct_values(as_column(values), what)[1]
    if values.dtype.kind == "b" or infer_dtype(values) == "boolean":
        distinct = [False, True]
    ordered = sorted(distinct, key=lambda x: (0, x) if values.dtype.kind in "iuf" else (1, str(x)))
    return pd.Index(ordered, dtype=values.dtype)


def _is_auto(wish: Any) -> bool:
    return isinstance(wish, str) and wish == "auto"


def _family_of_levels(what: str, label: Any, values: pd.Series) -> Family:
    levels, cure = _levels(what, values), _ONE_OF_THEM.format(show(label), "categorical")
    if not isinstance(levels, pd.CategoricalIndex) and len(levels) > 2:
        words = [each for each in levels if text_kind([each]) != "number"]
        # Such as "0", "1", "2" and "3+".
        topped = len(levels) <= _MOST_BANDS and all(re.fullmatch(r"\d+\+", str(x)) for x in words)
        if 2 * len(words) < len(levels) and not (words and topped):
            raise ValueError(
                f"{what} is ambiguous: it holds numbers, and also {examples(words)}. Replace the "
                "words with numbers, or with NaN (na_values= in pandas.read_csv). If all are "
                f"categories, say so, {cure}. For new rows of a fit, pass "
                "family=result.relations[name].family."
            )
        if len(levels) > _MOST_CATEGORIES or len(levels) == values.count() >= 10:
            raise ValueError(
                f"{what} is ambiguous: it holds {len(levels):,} different texts, such as "
                f"{examples(levels)}. Make ids the index with .set_index(), and drop free text. If "
                f"they are categories, say so, {cure}."
            )
    if len(levels) <= 2:
        return Bernoulli()
    return Ordinal() if _is_ordered(values) else Categorical()


def _member(what: str, wish: Any) -> Any:
    """Resolve one column's family. Its options by "column" become ordinary learned ones."""
    try:
        family = resolve_family(wish)
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
    own_code = not type(family).__module__.startswith("pymc_cmf.")
    alone = families.Custom | families.Implicit | families.Binomial | Mixed
    if own_code or isinstance(family, alone):
        raise ValueError(
            f"{what}: the {family.name} family cannot be one among several. Give this column a "
            "Relation of its own, with the same rows."
        )
    options = {each.name: getattr(family, each.name) for each in fields(family)}  # type: ignore[arg-type]
    by = {key: each for key, each in options.items() if isinstance(each, str)}
    if family.known() or family.given() or family.tables() or set(by.values()) - {"column"}:
        raise ValueError(f"{what}: the options of one column's family must be numbers or None.")
    return replace(family, **dict.fromkeys(by))  # type: ignore[type-var]


def _column(what: str, wish: Any, values: pd.Series) -> Column:
    family = _member(what, wish)
    if isinstance(family, Categorical):
        return _categories(what, family, values)
    if not (family.has_levels and _is_named(what, values)):
        if isinstance(family, Ordinal) and family.levels is None and values.nunique() > 1:
            family = _with_levels(what, family, np.unique(as_numbers(values.dropna(), what)))
        dtype = getattr(values.dtype, "subtype", values.dtype)
        return Column(family, dtype=str(dtype) if dtype.kind in "iuf" else "float64")
    levels = _levels(what, values)
    if len(levels) <= 2:
        return Column(Bernoulli(), levels)
    if isinstance(family, Bernoulli):
        raise ValueError(
            f"{what} has {len(levels)} levels ({examples(levels, 5)}), but the bernoulli family "
            "has two. Use 'categorical'."
        )
    if not (_is_ordered(values) or _are_rising_numbers(levels)):
        raise ValueError(
            f"{what} is ordinal, but its levels ({examples(levels, 5)}) have no order. Convert it "
            "with pandas.Categorical(column, levels_in_order, ordered=True)."
        )
    return Column(_with_levels(what, family, levels), levels)


def _categories(what: str, family: Categorical, values: pd.Series) -> Column:
    levels = _levels(what, values)
    if family.levels is not None:
        declared = pd.Index(family.levels, tupleize_cols=False)
        # The user's dtype is kept if it can hold the levels that the column lacks.
        with suppress(TypeError, ValueError):
            if set(declared) <= set(getattr(levels, "categories", declared)):
                kept = declared.astype(levels.dtype)
                declared = kept if kept.tolist() == declared.tolist() else declared
        levels = declared
    elif levels.dtype.kind == "f" and len(levels) > _MOST_CATEGORIES and (levels % 1 != 0).any():
        raise ValueError(
            f"{what}: its {len(levels):,} values, such as {examples(levels)}, are measurements "
            "and not categories. Use another family, or bin them with pandas.cut."
        )
    return Column(_with_levels(what, family, levels), levels)


def _are_rising_numbers(levels: Any) -> bool:
    listed = levels.tolist()
    numeric = all(isinstance(x, int | float) and not isinstance(x, bool) for x in listed)
    return numeric and listed == sorted(listed)


def _with_levels(what: str, family: Any, levels: Any) -> Family:
    """Give a family its levels: rising numbers as they are, and any others as 0, 1, 2, ..."""
    try:
        numbers = levels.tolist() if _are_rising_numbers(levels) else range(len(levels))
        return replace(family, levels=numbers)
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
