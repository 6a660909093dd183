"""Read a long table: one row per cell."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells, check_distinct, describe_cell, seal
from pymc_cmf.data.label_types import factorize_labels, unique_labels
from pymc_cmf.data.labels import extend_labels
from pymc_cmf.data.readers.frames import as_column, get_column, is_polars
from pymc_cmf.data.readers.values import as_numbers

_NAME_THEM = "Name them with columns=: the labels, then the value."


def long_columns(context: str, columns: Any, ends: int, zeros: bool) -> tuple[Hashable, ...]:
    """Check the names of the label columns, and then of the values unless the table lists ones."""
    names = tuple(columns) if isinstance(columns, list | tuple | pd.Index) else ()
    needed = f"{ends} different label columns and then the value's"
    if len(names) not in (ends, ends + 1) or len(set(names)) < len(names):
        count = "two or three different columns" if ends == 2 else needed
        raise ValueError(f"{context}: expected {count}, got {columns!r}. {_NAME_THEM}")
    if len(names) == ends and not zeros:
        raise ValueError(
            f"{context}: labels alone make an edge list of ones, which needs absent='zero'. Pass "
            f"that, or family='implicit' for clicks, or name {needed}."
        )
    return names


def without_empty_rows(
    context: str, table: Any, columns: tuple[Hashable, ...], amounts: Mapping[str, Any]
) -> tuple[Any, Mapping[str, Any]]:
    """Return the table less a sheet's empty rows, and the `amounts` less their entries there."""
    empty = np.ones(len(table), dtype=bool)
    for name in columns:
        empty &= pd.isna(get_column(table, name, context, _NAME_THEM))
        if not empty.any():
            return table, amounts

    def trimmed(given: Any) -> Any:
        if isinstance(given, pd.Series):
            return given[~empty] if given.index.equals(getattr(table, "index", None)) else given
        by_row = np.ndim(given) == 1 and len(given) == len(table)
        return as_column(given)[~empty] if by_row else given

    kept = table.filter(~empty) if is_polars(table) else table[~empty]
    return kept, {key: trimmed(given) for key, given in amounts.items()}


def read_long(
    context: str,
    table: Any,
    columns: tuple[Hashable, ...],
    declared: Mapping[str, Any],
    *,
    repeats: bool = False,
) -> Cells:
    """List a cell for every row of the table, in its order, NaN values included.

    ``declared`` has, for each end, the labels to include or None, under the option that gave them.
    """
    ends = zip(columns, declared.items(), strict=False)
    codes, labels = zip(*(_read_side(context, table, c, d, o) for c, (o, d) in ends), strict=True)
    if len(columns) == len(declared):
        values = np.ones(len(codes[0]))
    else:
        values = as_numbers(
            get_column(table, columns[-1], context, _NAME_THEM),
            f"{context}, column {columns[-1]!r}",
            lambda at: describe_cell(*(own[c[at]] for own, c in zip(labels, codes, strict=True))),
        )
    cells = Cells(labels, tuple(map(seal, codes)), seal(values))
    if not repeats:
        check_distinct(context, cells)
    return cells


def _read_side(
    context: str, table: Any, name: Hashable, declared: Any, option: str
) -> tuple[np.ndarray, pd.Index]:
    column = get_column(table, name, context, _NAME_THEM)
    codes, labels = factorize_labels(column, f"{context}, column {name!r}")
    if declared is None:
        return codes, labels
    labels, positions = extend_labels(unique_labels(declared, f"{context}, {option}"), labels)
    return positions.astype(np.int32)[codes], labels
