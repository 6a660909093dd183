"""Cells that a user lists, and how to line up with them the numbers that come in other forms."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cmf.data.amounts import by_cell
from pymc_cmf.data.cells import AMOUNTS, Cells, check_distinct, end_names
from pymc_cmf.data.label_types import factorize_labels, unique_labels
from pymc_cmf.data.labels import locate, unknown_labels
from pymc_cmf.data.messages import show, warn
from pymc_cmf.data.pairs import either_way
from pymc_cmf.data.readers.frames import factorize, get_column, has_column, is_frame
from pymc_cmf.data.readers.values import as_numbers
from pymc_cmf.data.readers.wide import has_labels, read_wide
from pymc_cmf.families.base import refuse_tensor
from pymc_cmf.families.known import Known


@dataclass(frozen=True, eq=False)
class Query:
    """The cells of a user's table, or those that a user asks about.

    It reads every form of trials, exposure, offsets and other numbers that go with cells.

    Attributes
    ----------
    cells : Cells
        Those whose value is not NaN need an amount. Cells to predict have the value 0.
    entities : tuple of str
    source_columns : tuple or None
        Other names for the ends.
    index : Index or None
        If the user listed the cells one by one, the index of that list.
    table : DataFrame or None
        That list, if it is a frame.
    undirected : tuple of int
        The two ends of an undirected pair, or none.
    """

    cells: Cells
    entities: tuple[str, ...]
    source_columns: tuple[Hashable, ...] | None = None
    index: Any = None
    table: Any = None
    undirected: tuple[int, ...] = ()

    @property
    def labels(self) -> list[pd.Index]:
        """For each end, the label of each cell."""
        ends = zip(self.cells.labels, self.cells.codes, strict=True)
        return [labels.take(codes) for labels, codes in ends]

    def read(self, context: str, given: Any) -> Known | np.ndarray:
        """Read an amount that goes by label, or else one number for each listed cell."""
        refuse_tensor(context, given)
        if isinstance(given, str) and self.table is not None:
            return as_numbers(get_column(self.table, given, context), context, self.cells.describe)
        if isinstance(given, xr.DataArray) and given.ndim == 1:
            given = given.to_series()
        if isinstance(given, pd.Series):
            return self._read_series(context, given)
        if has_labels(given):
            return self._read_table(context, given)
        if self.index is not None and np.ndim(given) == 1:
            return self._by_position(context, given)
        if not sparse.issparse(given):
            given = np.array(given, object) if isinstance(given, list) else np.asanyarray(given)
            if given.ndim == 0:
                return Known((), np.zeros(1, np.int64), as_numbers(given.reshape(1), context))
        if given.shape != self.cells.shape or self.index is not None or len(self.cells) == 0:
            raise ValueError(
                f"{context}: cannot align an array of shape {given.shape}, which has no labels, "
                "with these cells. Pass a number, a Series indexed by label, or a table like the "
                "relation's."
            )
        return replace(self._read_table(context, given), labels=self.cells.labels)

    def aligned(self, context: str, given: Any) -> Any:
        """Give each cell its number from a column's name or anything with labels.

        A cell that is left out is refused. Numbers and arrays, which have no labels, pass through.
        """
        if not isinstance(given, str | pd.Series | pd.DataFrame | Known):
            return given
        if len(self.cells) == 0:
            return np.empty(0)
        found = given if isinstance(given, Known) else self.read(context, given)
        return found if isinstance(found, np.ndarray) else self.look_up(context, found)

    def look_up(self, context: str, amount: Known | np.ndarray) -> np.ndarray:
        """Turn what `read` gave into a number for each cell, and refuse any gap."""
        if isinstance(amount, Known):
            amount = either_way(context, amount, self.cells, self.undirected)
        if (unknown := np.isnan(amount)).any():
            raise ValueError(
                f"{context}: there is none for {self.cells.describe(int(unknown.argmax()))}. Give "
                "one for every cell."
            )
        return amount

    def levels(self, context: str, given: Any) -> Any:
        """Do as `aligned` for values that may be text. Text that names no column is a value."""
        if isinstance(given, str):
            is_column = self.table is not None and has_column(self.table, given)
            return get_column(self.table, given, context) if is_column else given
        if not isinstance(given, pd.Series | pd.DataFrame):
            return given
        codes, levels = factorize(given.to_numpy(dtype=object).ravel())
        coded = type(given)(np.where(codes < 0, np.nan, codes).reshape(given.shape), *given.axes)
        return np.append(levels, np.nan)[
            np.nan_to_num(self.aligned(context, coded), nan=-1).astype(int)
        ]

    def _read_table(self, context: str, given: Any) -> Known:
        table = read_wide(context, given, self.entities, keep_nan=False)
        return by_cell(table.labels, table.codes, table.values)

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

    def _read_series(self, context: str, series: pd.Series) -> Known | np.ndarray:
        index = series.index
        if not self._ends_named(index.name) and self._goes_by_position(context, series):
            return self._by_position(context, series)
        if index.nlevels == len(self.entities):
            return self._by_cell(context, series)
        labels = unique_labels(index, context)
        values = as_numbers(series, context, lambda at: f"label {show(labels[at])}")
        return Known.by_label(self._end_of(context, labels, index.name), labels, values)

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

    def _by_cell(self, context: str, series: pd.Series) -> Known:
        named = [self._ends_named(name) for name in series.index.names]
        ordered = all(len(each) == 1 for each in named)
        levels: Sequence[int] = (
            np.argsort(np.ravel(named)).tolist() if ordered else range(len(named))
        )
        ends = [factorize_labels(series.index.get_level_values(at), context) for at in levels]
        codes, labels = zip(*ends, strict=True)
        table = Cells(labels, codes, as_numbers(series, context))
        check_distinct(context, table)
        return by_cell(labels, codes, table.values)

    def _end_of(self, context: str, labels: pd.Index, name: Hashable) -> int:
        """Find the end by which a Series is indexed. Equal labels beat a mere superset."""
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


def read_cells(
    name: str,
    entities: tuple[str, ...],
    source_columns: tuple[Hashable, ...] | None,
    cells: Any,
    amount_columns: Mapping[str, str] | None = None,
) -> Query:
    """Read tuples, an array, a MultiIndex, or a frame with either set of column names."""
    context, names, amounts = f"relation {name!r}, cells", end_names(*entities), {}
    choices: list[tuple[Hashable, ...]] = [names]
    # A table that has both sets holds the labels where the training table did.
    if source_columns is not None and set(source_columns) != set(names):
        choices.insert(0, source_columns)
    ends: list[Any]
    if is_frame(cells):
        chosen = max(choices, key=lambda each: sum(has_column(cells, key) for key in each))
        cure = f"It needs the columns {' or '.join(map(str, choices))}."
        blank = len(cells) == len(cells.columns) == 0
        ends = [[] if blank else get_column(cells, key, context, cure) for key in chosen]
        amounts = {
            key: as_numbers(get_column(cells, own, context), f"{context}, column {own!r}")
            for key, own in [*(amount_columns or {}).items(), *zip(AMOUNTS, AMOUNTS, strict=True)]
            if own in cells.columns and own not in chosen
        }
    elif isinstance(cells, pd.MultiIndex) and cells.nlevels == len(names):
        named = (each for each in choices if set(each) == set(cells.names))
        ends = [cells.get_level_values(level) for level in next(named, range(len(names)))]
    elif isinstance(cells, np.ndarray) and cells.shape[1:] == (len(names),):
        ends = list(np.asarray(cells).T)
    else:
        ends = _split_tuples(context, cells, names)
    pairs = zip(ends, names, strict=True)
    codes, labels = zip(*(factorize_labels(e, f"{context}, {n!r}") for e, n in pairs), strict=True)
    count, table = len(codes[0]), cells if is_frame(cells) else None
    index = cells.index if isinstance(cells, pd.DataFrame) else pd.RangeIndex(count)
    listed = Cells(labels, codes, np.zeros(count), amounts)
    return Query(listed, entities, source_columns, index, table)


def _split_tuples(context: str, cells: Any, names: tuple[str, ...]) -> list[Any]:
    kind = "pair" if len(names) == 2 else "tuple"
    forms = f"Pass a list of ({', '.join(names)}) {kind}s, or a DataFrame with the label columns."
    if isinstance(cells, str | dict) or not isinstance(cells, Iterable):
        raise ValueError(f"{context}: cannot read cells from {type(cells).__name__}. {forms}")
    listed = list(cells)
    for cell in listed:
        if not isinstance(cell, tuple | list | np.ndarray) or len(cell) != len(names):
            raise ValueError(f"{context}: {show(cell)} is not a {kind} of labels. {forms}")
    return [[cell[end] for cell in listed] for end in range(len(names))]
