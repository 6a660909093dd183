"""The cells of a relation in which one entity type is at two ends, which are called its pair."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.amounts import values_at
from pymc_cmf.data.cells import Cells, cell_keys
from pymc_cmf.data.labels import extend_labels
from pymc_cmf.data.messages import show, warn
from pymc_cmf.families.known import Known


def pair_of(entities: Sequence[str]) -> tuple[int, ...]:
    """The ends whose type is repeated: two, or none."""
    return tuple(end for end, entity in enumerate(entities) if entities.count(entity) > 1)


def with_pair(ends: Sequence[Any], pair: Sequence[int], new: Sequence[Any]) -> tuple[Any, ...]:
    """Replace the pair's two entries in a sequence that has one entry for each end."""
    replaced = dict(zip(pair, new, strict=True))
    return tuple(replaced.get(end, each) for end, each in enumerate(ends))


def swapped(ends: Sequence[Any], pair: Sequence[int]) -> tuple[Any, ...]:
    return with_pair(ends, pair, [ends[end] for end in pair[::-1]])


def unordered(ends: Sequence[np.ndarray], pair: Sequence[int]) -> tuple[np.ndarray, ...]:
    """The ends of undirected cells, with the pair's lower position first."""
    first, second = (ends[end] for end in pair)
    return with_pair(ends, pair, [np.minimum(first, second), np.maximum(first, second)])


def share_labels(cells: Cells, pair: Sequence[int]) -> Cells:
    """Give both ends the same labels: the first's, then those that only the second has."""
    labels, positions = extend_labels(*(cells.labels[end] for end in pair))
    codes = with_pair(cells.codes, pair[1:], [positions[cells.codes[pair[1]]]])
    return replace(cells, labels=with_pair(cells.labels, pair, [labels, labels]), codes=codes)


def drop_diagonal(
    context: str, cells: Cells, pair: Sequence[int], *, zeros_are_listed: bool
) -> Cells:
    """Leave out each entity's cell with itself, with a warning if that loses data."""
    diagonal = cells.codes[pair[0]] == cells.codes[pair[1]]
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


def merge_mirrors(
    context: str, cells: Cells, pair: Sequence[int], *, zero_is_absent: bool
) -> Cells:
    """Keep one cell per undirected pair: the first listed, unless only the other has a value."""
    keys = cell_keys(unordered(cells.codes, pair), cells.shape)
    order = np.argsort(keys, kind="stable")
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[twice], order[twice + 1]

    # A value outranks a zero that only fills the matrix, which outranks NaN.
    rank = np.where(np.isnan(cells.values), 0, 2 - (zero_is_absent & (cells.values == 0)))
    tied = (rank[first] == rank[second]) & (rank[first] > 0)
    for what, array in {"value": cells.values, **cells.amounts, **cells.covariates}.items():
        if (differ := tied & _differ(array[first], array[second])).any():
            a, b = first[differ][0], second[differ][0]
            raise ValueError(
                f"{context}: the relation is undirected, but {cells.describe(a)} has the {what} "
                f"{show(array[a])} and {cells.describe(b)} has {show(array[b])}. Make them equal, "
                "keep one of them, or pass directed=True."
            )
    keep = np.ones(len(cells), dtype=bool)
    keep[np.where(rank[second] > rank[first], first, second)] = False
    return cells.take(keep)


def _differ(first: Any, second: Any) -> np.ndarray:
    """Elementwise, where a gap equals a gap."""
    codes = pd.factorize(np.concatenate([first, second]))[0]
    return codes[: len(first)] != codes[len(first) :]


def either_way(context: str, amount: Known, cells: Cells, pair: Sequence[int]) -> np.ndarray:
    """Look up each cell's amount, or NaN. An undirected ``pair`` may be listed in either order."""
    found = values_at(amount, cells.labels, cells.codes)
    if not set(pair) & set(amount.ends):
        return found
    if len(amount.ends) == 1:
        raise ValueError(
            f"{context}: an undirected pair has no row end, so one amount per label is ambiguous. "
            "Pass a number, or one amount per pair."
        )
    mirrored = values_at(amount, swapped(cells.labels, pair), swapped(cells.codes, pair))
    if (conflict := np.abs(found - mirrored) > 0).any():
        first = int(conflict.argmax())
        raise ValueError(
            f"{context}: {cells.describe(first)} has {show(found[first])} but its mirror has "
            f"{show(mirrored[first])}. Make them equal, or pass directed=True."
        )
    return np.where(np.isnan(found), mirrored, found)
