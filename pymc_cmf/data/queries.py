"""Read the cells that a user asks about."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import describe_cell
from pymc_cmf.data.frames import get_column, has_column, is_frame
from pymc_cmf.data.label_types import as_labels, unique_labels
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import show
from pymc_cmf.data.values import as_numbers

_FORMS = "Pass a list of (row label, column label) pairs, or a DataFrame with the label columns."


@dataclass(frozen=True, eq=False)
class Query:
    """Cells to predict.

    Attributes
    ----------
    row_labels, col_labels : Index of shape (n_cells,)
    index : Index of shape (n_cells,)
        The index for a table of answers.
    extras : dict of str to float64 array of shape (n_cells,)
        The columns "trials", "exposure" and "offset", where given. They may hold NaN.
    names : list of pair
        What the two ends may be called.
    table : DataFrame or None
        The cells as they came, if that was a frame.
    """

    row_labels: pd.Index
    col_labels: pd.Index
    index: pd.Index
    extras: dict[str, np.ndarray]
    names: list[tuple[Hashable, ...]]
    table: Any

    def aligned(self, context: str, given: Any) -> Any:
        """A column of the cells by its name, or a Series in their order. Others pass through."""
        if isinstance(given, str) and self.table is not None:
            return as_numbers(get_column(self.table, given, context), context)
        if not isinstance(given, pd.Series):
            return given
        index = given.index
        numbered = index.nlevels == 1 and index.dtype.kind in "iu" and not self._named_ends(index)
        if not numbered and index.equals(self.index):
            return given.to_numpy()
        if not numbered:
            return given.to_numpy()[self._find(context, index)]
        # Row numbers look just like integer labels.
        rivals = [self.row_labels, self.col_labels]
        rivals += [self.index] * isinstance(self.table, pd.DataFrame)
        if any(_same_in_another_order(index, rival) for rival in rivals):
            raise ValueError(
                f"{context}: the Series' index holds the cells' row numbers or labels in another "
                "order, so it is unclear how to match them. Pass .to_numpy() to go by position, "
                f"or name the index, as in .rename_axis({self.names[-1][0]!r}), to go by label."
            )
        return given.to_numpy()

    def _named_ends(self, index: pd.Index) -> list[int]:
        return [end for end in (0, 1) if any(index.name == pair[end] for pair in self.names)]

    def _find(self, context: str, index: pd.Index) -> np.ndarray:
        """Each cell's position in an index of pairs, of row labels or of column labels."""
        ends = self.row_labels, self.col_labels
        if index.nlevels == 2 and index.is_unique:
            swapped = index.swaplevel() if tuple(index.names[::-1]) in self.names else index
            options = [swapped.get_indexer(pd.MultiIndex.from_arrays(ends))]
        else:
            labels = unique_labels(index, context)
            options = [locate(labels, ends[end]) for end in self._named_ends(index) or (0, 1)]
        best = min(options, key=lambda found: np.count_nonzero(found < 0))
        if (best < 0).any():
            cell = describe_cell(*(labels[best.argmin()] for labels in ends))
            raise ValueError(
                f"{context}: the Series has nothing for {cell}. Index it by the cells' row labels, "
                "column labels or pairs of labels; or pass .to_numpy() to go by position."
            )
        return best


def _same_in_another_order(index: pd.Index, other: pd.Index) -> bool:
    return len(index) == len(other) and not index.equals(other) and set(index) == set(other)


def read_cells(
    relation_name: str,
    label_columns: Sequence[Hashable],
    source_columns: Sequence[Hashable] | None,
    cells: Any,
) -> Query:
    """Read pairs, an (n, 2) array, a MultiIndex, or a frame with either pair of column names."""
    context = f"relation {relation_name!r}, cells"
    choices = [tuple(label_columns)]
    # A table that has both pairs holds the labels where the training table did.
    if source_columns is not None and set(source_columns) != set(label_columns):
        choices.insert(0, tuple(source_columns))
    extras = {}
    if is_frame(cells):
        names = max(choices, key=lambda pair: sum(has_column(cells, name) for name in pair))
        cure = f"It needs the columns {' or '.join(map(str, choices))}."
        if len(cells) or len(cells.columns):
            rows, cols = (get_column(cells, name, context, cure) for name in names)
        else:
            rows, cols = [], []
        extras = {
            name: as_numbers(get_column(cells, name, context), f"{context}, column {name!r}")
            for name in ("trials", "exposure", "offset")
            if name in cells.columns and name not in names
        }
    elif isinstance(cells, pd.MultiIndex) and cells.nlevels == 2:
        levels = (1, 0) if tuple(cells.names[::-1]) in choices else (0, 1)
        rows, cols = map(cells.get_level_values, levels)
    elif isinstance(cells, np.ndarray) and cells.shape[1:] == (2,):
        rows, cols = np.asarray(cells).T
    else:
        rows, cols = _split_pairs(context, cells)
    row_labels = as_labels(rows, f"{context}, {label_columns[0]!r}")
    col_labels = as_labels(cols, f"{context}, {label_columns[1]!r}")
    index = cells.index if isinstance(cells, pd.DataFrame) else pd.RangeIndex(len(row_labels))
    return Query(row_labels, col_labels, index, extras, choices, cells if is_frame(cells) else None)


def _split_pairs(context: str, cells: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(cells, str | dict) or not isinstance(cells, Iterable):
        raise ValueError(f"{context}: cannot read cells from {type(cells).__name__}. {_FORMS}")
    pairs = list(cells)
    for pair in pairs:
        if not isinstance(pair, (tuple, list, np.ndarray)) or len(pair) != 2:
            raise ValueError(f"{context}: {show(pair)} is not a pair of labels. {_FORMS}")
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
