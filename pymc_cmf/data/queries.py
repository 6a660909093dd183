"""Read the cells that a user asks about."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.amounts import AmountReader, require_known
from pymc_cmf.data.cells import AMOUNTS, Cells, end_names
from pymc_cmf.data.label_types import factorize_labels
from pymc_cmf.data.messages import show
from pymc_cmf.data.readers.frames import factorize, get_column, has_column, is_frame
from pymc_cmf.data.readers.values import as_numbers


@dataclass(frozen=True, eq=False)
class Query(AmountReader):
    """Cells to predict. Their values are zero, and their amounts, if any, may hold NaN."""

    index: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))

    @property
    def labels(self) -> list[pd.Index]:
        """For each end, the label of each cell."""
        ends = zip(self.cells.labels, self.cells.codes, strict=True)
        return [labels.take(codes) for labels, codes in ends]

    def aligned(self, context: str, given: Any) -> Any:
        """A column's name, a Series or a wide frame as (cell,). Anything else passes through."""
        if not isinstance(given, str | pd.Series | pd.DataFrame):
            return given
        found = self.read(context, given) if len(self.cells) else np.empty(0)
        if isinstance(found, np.ndarray):
            return found
        return require_known(context, found.at(self.cells), self.cells)

    def levels(self, context: str, given: Any) -> Any:
        """`aligned`, for values that may be text. Text that names no column is a value."""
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


def read_cells(
    name: str, entities: tuple[str, ...], source_columns: tuple[Hashable, ...] | None, cells: Any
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
            key: as_numbers(get_column(cells, key, context), f"{context}, column {key!r}")
            for key in AMOUNTS
            if key in cells.columns and key not in chosen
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
