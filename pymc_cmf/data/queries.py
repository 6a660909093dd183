"""Read the cells that a user asks about."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.frames import get_column, has_column, is_frame
from pymc_cmf.data.label_types import as_labels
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
    """

    row_labels: pd.Index
    col_labels: pd.Index
    index: pd.Index
    extras: dict[str, np.ndarray]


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
    return Query(row_labels, col_labels, index, extras)


def _split_pairs(context: str, cells: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(cells, str | dict) or not isinstance(cells, Iterable):
        raise ValueError(f"{context}: cannot read cells from {type(cells).__name__}. {_FORMS}")
    pairs = list(cells)
    for pair in pairs:
        if not isinstance(pair, (tuple, list, np.ndarray)) or len(pair) != 2:
            raise ValueError(f"{context}: {show(pair)} is not a pair of labels. {_FORMS}")
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
