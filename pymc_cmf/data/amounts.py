"""Line up a user's trials, exposure or offsets, in any form, with cells."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cmf.data.cells import Cells, cell_keys, check_distinct, end_names
from pymc_cmf.data.label_types import factorize_labels, unique_labels
from pymc_cmf.data.labels import locate, unknown_labels
from pymc_cmf.data.messages import show, warn
from pymc_cmf.data.pairs import swapped
from pymc_cmf.data.readers.frames import get_column
from pymc_cmf.data.readers.tensor import read_array
from pymc_cmf.data.readers.values import as_numbers
from pymc_cmf.data.readers.wide import has_labels, read_wide


@dataclass(frozen=True)
class Constant:
    """The same amount in every cell."""

    value: float

    def at(self, cells: Cells) -> np.ndarray:
        return np.full(len(cells), self.value)


@dataclass(frozen=True, eq=False)
class ByLabel:
    """An amount for each label at one end."""

    end: int
    labels: pd.Index
    values: np.ndarray

    def at(self, cells: Cells) -> np.ndarray:
        found = locate(self.labels, cells.labels[self.end])
        return np.append(self.values, np.nan)[found][cells.codes[self.end]]


@dataclass(frozen=True, eq=False)
class ByCell:
    """An amount for each cell of a table, which lists them in row-major order."""

    table: Cells

    def at(self, cells: Cells) -> np.ndarray:
        table, positions = self.table, cells.positions_in(self.table.labels)
        known, wanted = cell_keys(table.codes, table.shape), cell_keys(positions, table.shape)
        found = np.searchsorted(known, wanted)
        match = (np.append(known, -1)[found] == wanted) & (np.min(positions, axis=0) >= 0)
        return np.where(match, np.append(table.values, np.nan)[found], np.nan)


# `at` gives NaN for a cell whose amount is not known.
Amount = Constant | ByLabel | ByCell


def at_ends(amount: Amount, labels: Sequence[pd.Index]) -> list[np.ndarray]:
    """For each end of a matrix, factors whose product is the amount. NaN where there are none."""
    found = [np.ones(len(each)) for each in labels]
    if isinstance(amount, ByLabel):
        at = locate(amount.labels, labels[amount.end])
        found[amount.end] = np.append(amount.values, np.nan)[at]
    else:
        found[0] *= amount.value if isinstance(amount, Constant) else np.nan
    return found


@dataclass(frozen=True, eq=False)
class AmountReader:
    """Reads the amounts of some cells.

    Attributes
    ----------
    cells : Cells
        Those with a value need an amount.
    entities : tuple of str
    source_columns : tuple or None
        Other names for the ends.
    index : Index or None
        If the user listed the cells, the index of that list.
    table : DataFrame or None
        That list, if it is a frame.
    """

    cells: Cells
    entities: tuple[str, ...]
    source_columns: tuple[Hashable, ...] | None = None
    index: pd.Index | None = None
    table: Any = None

    def read(self, context: str, given: Any) -> Amount | np.ndarray:
        """An amount that goes by label, or one number for each listed cell."""
        if isinstance(given, str) and self.table is not None:
            return as_numbers(get_column(self.table, given, context), context, self.cells.describe)
        if isinstance(given, xr.DataArray) and given.ndim == 1:
            given = given.to_series()
        if isinstance(given, pd.Series):
            return self._read_series(context, given)
        if has_labels(given):
            return ByCell(self._read_table(context, given))
        if self.index is not None and np.ndim(given) == 1:
            return self._by_position(context, given)
        if not sparse.issparse(given):
            given = np.array(given, object) if isinstance(given, list) else np.asanyarray(given)
            if given.ndim == 0:
                return Constant(float(as_numbers(given.reshape(1), context)[0]))
        if given.shape != self.cells.shape or self.index is not None or len(self.cells) == 0:
            raise ValueError(
                f"{context}: cannot align an array of shape {given.shape}, which has no labels, "
                "with these cells. Pass a number, a Series indexed by label, or a table like the "
                "relation's."
            )
        table = self._read_table(context, given)
        return ByCell(replace(table, labels=self.cells.labels))

    def _read_table(self, context: str, given: Any) -> Cells:
        read = read_wide if len(self.entities) == 2 else read_array
        return read(context, given, self.entities, keep_nan=False)

    def _by_position(self, context: str, given: Any) -> np.ndarray:
        if len(given) != len(self.cells):
            raise ValueError(
                f"{context}: got {len(given)} values for a table of {len(self.cells)} rows. Pass "
                "one per row, a column's name, or a Series indexed by label."
            )
        return as_numbers(given, context, self.cells.describe)

    def _ends_named(self, name: Hashable) -> list[int]:
        choices = self.entities, end_names(*self.entities), self.source_columns or ()
        ends = range(len(self.entities))
        return [e for e in ends if name is not None and any(name in c[e:][:1] for c in choices)]

    def _read_series(self, context: str, series: pd.Series) -> Amount | np.ndarray:
        index = series.index
        if not self._ends_named(index.name) and self._goes_by_position(context, series):
            return self._by_position(context, series)
        if index.nlevels == len(self.entities):
            return self._by_cell(context, series)
        labels = unique_labels(index, context)
        values = as_numbers(series, context, lambda at: f"label {show(labels[at])}")
        return ByLabel(self._end_of(context, labels, index.name), labels, values)

    def _goes_by_position(self, context: str, series: pd.Series) -> bool:
        """Tell ``table["n"]`` from a Series by label: row numbers look like integer labels."""
        index, cells = series.index, self.cells
        if self.index is None or index.nlevels > 1 or index.dtype.kind not in "iu":
            return self.index is not None and index.equals(self.index)
        same, is_frame = index.equals(self.index), isinstance(self.table, pd.DataFrame)
        is_column = self.table is not None and series.name in list(self.table.columns)
        if same and is_column:
            return True
        if len(index) != len(cells) and not is_column:
            return False
        listed = [labels[codes] for labels, codes in zip(cells.labels, cells.codes, strict=True)]
        rivals = [each for each in [*listed, *[self.index] * is_frame] if not index.equals(each)]
        counted = same or index.equals(pd.RangeIndex(len(index)))
        if len(index) != len(cells) or any(
            each.isin(index).all() and (each.is_unique or not counted) for each in rivals
        ):
            raise ValueError(
                f"{context}: cannot tell whether the Series goes by label or by position, since "
                "its index holds the cells' labels or row numbers in another order. Pass "
                f".to_numpy(), or name its index, as in .rename_axis({self.entities[0]!r})."
            )
        return True

    def _by_cell(self, context: str, series: pd.Series) -> ByCell:
        named = [self._ends_named(name) for name in series.index.names]
        ordered = all(len(each) == 1 for each in named)
        levels: Sequence[int] = (
            np.argsort(np.ravel(named)).tolist() if ordered else range(len(named))
        )
        ends = [factorize_labels(series.index.get_level_values(at), context) for at in levels]
        codes, labels = zip(*ends, strict=True)
        table = Cells(labels, codes, as_numbers(series, context))
        check_distinct(context, table)
        return ByCell(table.take(np.argsort(cell_keys(table.codes, table.shape))))

    def _end_of(self, context: str, labels: pd.Index, name: Hashable) -> int:
        """The end whose labels a Series has. An exact match beats one that merely covers it."""
        cells, needed, merits = self.cells, ~np.isnan(self.cells.values), {}
        for end in self._ends_named(name) or range(len(self.entities)):
            known = locate(labels, cells.labels[end]) >= 0
            used = known[np.unique(cells.codes[end][needed])]
            exact = known.all() and len(known) == len(labels)
            merits[end] = used.mean() if len(used) else known.any(), exact
        end, *tied = (end for end in merits if merits[end] == max(merits.values()))
        names = end_names(*self.entities)
        cure = f"Name its index, as in .rename_axis({names[-1]!r}), to say which end it goes by."
        if (lacking := needed & (locate(labels, cells.labels[end]) < 0)[cells.codes[end]]).any():
            missing = cells.labels[end][np.unique(cells.codes[end][lacking])]
            cure = f"The Series has nothing for {cells.describe(int(lacking.argmax()))}. {cure}"
            raise unknown_labels(context, self.entities[end], labels, missing, cure)
        if tied:
            doubt = f"{context}: the Series could go by {names[end]!r} or by {names[tied[0]]!r}"
            if len(cells) == 0:
                raise ValueError(f"{doubt}. {cure}")
            if self.entities[end] != self.entities[tied[0]]:
                warn(f"{doubt}, and is read by {names[end]!r}. {cure}")
        return end


def look_up(context: str, amount: Amount, cells: Cells, undirected: Sequence[int]) -> np.ndarray:
    """Each cell's amount. At the ``undirected`` pair of ends, it may stand either way round."""
    found = amount.at(cells)
    if not undirected or isinstance(amount, Constant):
        return found
    if isinstance(amount, ByLabel):
        if amount.end not in undirected:
            return found
        raise ValueError(
            f"{context}: an undirected pair has no row end, so one amount per label is ambiguous. "
            "Pass a number, or one amount per pair."
        )
    mirrored = amount.at(
        replace(
            cells, labels=swapped(cells.labels, undirected), codes=swapped(cells.codes, undirected)
        )
    )
    if (conflict := np.abs(found - mirrored) > 0).any():
        first = int(conflict.argmax())
        raise ValueError(
            f"{context}: {cells.describe(first)} has {show(found[first])} but its mirror has "
            f"{show(mirrored[first])}. Make them equal, or pass directed=True."
        )
    return np.where(np.isnan(found), mirrored, found)


def require_known(context: str, amounts: np.ndarray, cells: Cells) -> np.ndarray:
    """Refuse amounts that leave a cell out."""
    if (unknown := np.isnan(amounts)).any():
        raise ValueError(
            f"{context}: there is none for {cells.describe(int(unknown.argmax()))}. Give one for "
            "every cell."
        )
    return amounts
