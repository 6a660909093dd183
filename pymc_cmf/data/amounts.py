"""Trials and exposure: read them in any form, and look them up for any cell."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cmf.data.cells import Cells, cell_keys, end_names
from pymc_cmf.data.frames import get_column, is_frame
from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import locate, unknown_labels
from pymc_cmf.data.messages import show
from pymc_cmf.data.values import as_numbers
from pymc_cmf.data.wide import has_labels, read_wide


@dataclass(frozen=True)
class Constant:
    """The same amount in every cell."""

    value: float

    def at(self, cells: Cells) -> np.ndarray:
        return np.full(len(cells), self.value)


@dataclass(frozen=True, eq=False)
class ByLabel:
    """An amount per row (side 0) or per column (side 1)."""

    side: int
    labels: pd.Index
    values: np.ndarray

    def at(self, cells: Cells) -> np.ndarray:
        found = locate(self.labels, (cells.row_labels, cells.col_labels)[self.side])
        return np.append(self.values, np.nan)[found][(cells.rows, cells.cols)[self.side]]


@dataclass(frozen=True, eq=False)
class ByCell:
    """An amount for each cell of a table, which lists them in row-major order."""

    table: Cells

    def at(self, cells: Cells) -> np.ndarray:
        table, n_cols = self.table, self.table.shape[1]
        rows = locate(table.row_labels, cells.row_labels)[cells.rows]
        cols = locate(table.col_labels, cells.col_labels)[cells.cols]
        known, wanted = cell_keys(table.rows, table.cols, n_cols), cell_keys(rows, cols, n_cols)
        found = np.searchsorted(known, wanted)
        match = (np.append(known, -1)[found] == wanted) & (rows >= 0) & (cols >= 0)
        return np.where(match, np.append(table.values, np.nan)[found], np.nan)


# `at` gives NaN for a cell whose amount is not known.
Amount = Constant | ByLabel | ByCell


def look_up(amount: Amount, cells: Cells, *, undirected: bool, context: str) -> np.ndarray:
    """Return each cell's amount; that of an undirected pair may stand on either side."""
    found = amount.at(cells)
    if not undirected or isinstance(amount, Constant):
        return found
    if isinstance(amount, ByLabel):
        raise ValueError(
            f"{context}: an undirected pair has no row end, so one amount per label is ambiguous. "
            "Pass a number, or one amount per pair."
        )
    mirrored = amount.at(replace(cells, rows=cells.cols, cols=cells.rows))
    if (conflict := np.abs(found - mirrored) > 0).any():
        first = int(conflict.argmax())
        raise ValueError(
            f"{context}: {cells.describe(first)} has {show(found[first])} but its mirror has "
            f"{show(mirrored[first])}. Make them equal, or pass directed=True."
        )
    return np.where(np.isnan(found), mirrored, found)


def read_amount(
    context: str,
    given: Any,
    cells: Cells,
    entities: tuple[str, str],
    names: tuple[Hashable, ...] = (),
) -> Amount:
    """Read a number, a Series by label, or a matrix that goes with `cells`.

    `names` are the label columns of a long table, which may also name a Series' index.
    """
    if isinstance(given, xr.DataArray) and given.ndim == 1:
        given = given.to_series()
    if isinstance(given, pd.Series):
        return _by_label(context, given, cells, entities, names)
    if has_labels(given):
        return ByCell(read_wide(context, given, *entities, keep_nan=False))
    if not sparse.issparse(given):
        given = np.array(given, dtype=object) if isinstance(given, list) else np.asanyarray(given)
        if given.ndim == 0:
            return Constant(float(as_numbers(given.reshape(1), context)[0]))
    if given.shape != cells.shape or names:
        raise ValueError(
            f"{context}: cannot align an array of shape {given.shape} with the relation's "
            f"{cells.shape} labels. Pass a number, a Series indexed by label, or a table like the "
            "relation's."
        )
    table = read_wide(context, given, *entities, keep_nan=False)
    return ByCell(replace(table, row_labels=cells.row_labels, col_labels=cells.col_labels))


def read_long_amount(
    context: str,
    given: Any,
    table: Any,
    cells: Cells,
    entities: tuple[str, str],
    names: tuple[Hashable, ...],
) -> Amount | np.ndarray:
    """Also accept a column's name or an array, and then return one amount per table row."""
    if isinstance(given, str):
        return as_numbers(get_column(table, given, context), context, cells.describe)
    if isinstance(given, pd.Series):
        aligned = _follows_table(context, given, table, cells, (*entities, *names))
    elif isinstance(given, xr.DataArray) or is_frame(given) or sparse.issparse(given):
        aligned = False
    else:
        aligned = np.ndim(given) == 1
    if not aligned:
        return read_amount(context, given, cells, entities, names)
    if len(given) != len(cells):
        raise ValueError(
            f"{context}: got {len(given)} values for a table of {len(cells)} rows. Pass one per "
            "row, a column's name, or a Series indexed by label."
        )
    return as_numbers(given, context, cells.describe)


def _follows_table(
    context: str, series: pd.Series, table: Any, cells: Cells, label_names: tuple[Hashable, ...]
) -> bool:
    """Tell `table["n"]` from a Series by label: row numbers look just like integer labels."""
    if series.index.name is not None and series.index.name in label_names:
        return False
    index = table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))
    same_index, is_column = series.index.equals(index), series.name in list(table.columns)
    if same_index:
        ambiguous = not is_column and any(
            len(labels) == len(index)
            and set(labels) == set(index)
            and list(labels[codes]) != list(index)
            for labels, codes in ((cells.row_labels, cells.rows), (cells.col_labels, cells.cols))
        )
    else:
        ambiguous = is_column and series.index.dtype.kind == index.dtype.kind == "i"
    if ambiguous:
        raise ValueError(
            f"{context}: cannot tell whether the Series is indexed by label or by the table's "
            f"rows. Name its index, as in .rename_axis({label_names[0]!r}), or name a column."
        )
    return same_index


def _by_label(
    context: str,
    series: pd.Series,
    cells: Cells,
    entities: tuple[str, str],
    names: tuple[Hashable, ...],
) -> ByLabel:
    labels = unique_labels(series.index, context)
    values = as_numbers(series, context, lambda at: f"label {show(labels[at])}")
    own, codes = (cells.row_labels, cells.col_labels), (cells.rows, cells.cols)
    named = [
        side
        for side, end in enumerate(end_names(*entities))
        if series.index.name is not None
        and series.index.name in (entities[side], end, *names[side:][:1])
    ]
    # Integer ids of one side often cover the other's too, so an exact match goes first.
    exact = [len(side) == len(labels) and (locate(labels, side) >= 0).all() for side in own]
    lacking = {}
    for side in named or ((1, 0) if exact[1] and not exact[0] else (0, 1)):
        used = own[side][np.unique(codes[side][~np.isnan(cells.values)])]
        lacking[side] = used[locate(labels, used) < 0]
        if len(lacking[side]) == 0:
            return ByLabel(side, labels, values)
    side = min(lacking, key=lambda side: len(lacking[side]) / len(own[side]))
    raise unknown_labels(
        context, entities[side], labels, lacking[side], "Add them to the index of the Series."
    )
