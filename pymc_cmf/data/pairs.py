"""The cells of a relation of an entity type with itself."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_cmf.data.cells import Cells, cell_keys
from pymc_cmf.data.labels import extend_labels
from pymc_cmf.data.messages import show, warn


def share_labels(cells: Cells) -> Cells:
    """Give both ends the same labels: the rows', then those that only columns have."""
    labels, positions = extend_labels(*cells.labels)
    return replace(
        cells, labels=(labels, labels), codes=(cells.codes[0], positions[cells.codes[1]])
    )


def unordered(ends: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The ends of undirected pairs, with the lower position first."""
    return [np.minimum(*ends), np.maximum(*ends)]


def drop_diagonal(context: str, cells: Cells, *, zeros_are_listed: bool) -> Cells:
    """Leave out each entity's cell with itself, with a warning if that loses data."""
    diagonal = np.equal(*cells.codes)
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
    keys = cell_keys(unordered(cells.codes), cells.shape)
    order = np.argsort(keys, kind="stable")
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[twice], order[twice + 1]

    # A value outranks a zero that only fills the matrix, which outranks NaN.
    rank = np.where(np.isnan(cells.values), 0, 2 - (zero_is_absent & (cells.values == 0)))
    tied = (rank[first] == rank[second]) & (rank[first] > 0)
    for what, array in {"value": cells.values, **cells.amounts}.items():
        if (differ := tied & (array[first] != array[second])).any():
            a, b = first[differ][0], second[differ][0]
            raise ValueError(
                f"{context}: the relation is undirected, but {cells.describe(a)} has the {what} "
                f"{show(array[a])} and {cells.describe(b)} has {show(array[b])}. Make them equal, "
                "keep one of them, or pass directed=True."
            )
    keep = np.ones(len(cells), dtype=bool)
    keep[np.where(rank[second] > rank[first], first, second)] = False
    return cells.take(keep)
