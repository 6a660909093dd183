"""The cells of a relation of an entity type with itself."""

from dataclasses import replace

import numpy as np

from pymc_cmf.data.cells import Cells, cell_keys
from pymc_cmf.data.labels import extend_labels
from pymc_cmf.data.messages import show, warn


def share_labels(cells: Cells) -> Cells:
    """Give both ends the same labels: the rows', then those that only columns have."""
    labels, positions = extend_labels(cells.row_labels, cells.col_labels)
    return replace(cells, row_labels=labels, col_labels=labels, cols=positions[cells.cols])


def drop_diagonal(context: str, cells: Cells, *, zeros_are_listed: bool) -> Cells:
    """Leave out each entity's cell with itself, with a warning if that loses data."""
    diagonal = cells.rows == cells.cols
    lost = diagonal & ~np.isnan(cells.values)
    if not zeros_are_listed:
        lost &= cells.values != 0
    if lost.any():
        warn(
            f"{context}: {lost.sum()} cell(s) on the diagonal are left out, such as "
            f"{cells.describe(int(lost.argmax()))}, because an entity is not related to itself. "
            "Remove them, or set them to NaN, to silence this warning."
        )
    return cells.take(~diagonal)


def merge_mirrors(context: str, cells: Cells, *, zero_is_absent: bool) -> Cells:
    """Keep one cell per undirected pair: the first listed, unless only the other has a value."""
    low, high = np.minimum(cells.rows, cells.cols), np.maximum(cells.rows, cells.cols)
    keys = cell_keys(low, high, cells.shape[1])
    order = np.argsort(keys, kind="stable")
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[twice], order[twice + 1]

    # A value outranks a zero that only fills the matrix, which outranks NaN.
    rank = np.where(np.isnan(cells.values), 0, 2 - (zero_is_absent & (cells.values == 0)))
    tied = (rank[first] == rank[second]) & (rank[first] > 0)
    compared = {"value": cells.values, "trials": cells.trials, "exposure": cells.exposure}
    for what, array in compared.items():
        if array is not None and (differ := tied & (array[first] != array[second])).any():
            a, b = first[differ][0], second[differ][0]
            raise ValueError(
                f"{context}: the relation is undirected, but {cells.describe(a)} has the {what} "
                f"{show(array[a])} and {cells.describe(b)} has {show(array[b])}. Make them equal, "
                "keep one of them, or pass directed=True."
            )
    keep = np.ones(len(cells), dtype=bool)
    keep[np.where(rank[second] > rank[first], first, second)] = False
    return cells.take(keep)
