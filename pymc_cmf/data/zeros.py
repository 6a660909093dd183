"""Write out the zeros that absent="zero" stands for."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells, cell_keys, seal
from pymc_cmf.data.labels import extend_labels, locate

# A model leaves the zeros of a table of more pairs implied, if most of its cells are absent.
IMPLIED_FROM = 1_000_000
# The most that are ever written out; and that a sweep visits, where no Gram matrix can sum them.
MAX_CELLS, MAX_VISITED = 20_000_000, 500_000_000
_MOST_TYPICAL = 4_000_000


def pair_count(shape: tuple[int, ...], directed: bool | None) -> int:
    """The number of cells that a matrix could have."""
    pairs = shape[0] * (shape[1] - (directed is not None))
    return pairs // 2 if directed is False else pairs


def own_zeros(context: str, listed: Cells, directed: bool | None) -> Cells:
    """Return the cells that are not listed, over the relation's own labels."""
    _check_size(context, pair_count(listed.shape, directed))
    absent = np.ones(listed.shape, dtype=bool)
    absent[listed.codes] = False
    if directed is False:
        absent = np.triu(absent & absent.T, 1)
    elif directed:
        np.fill_diagonal(absent, False)
    return _zeros(listed, np.nonzero(absent))


def zeros_against(
    context: str, listed: Cells, directed: bool | None, side: int, partners: pd.Index
) -> tuple[Cells, Cells]:
    """Return the listed cells and the zeros between new entities and all `partners`.

    Both have the same labels, which now include every partner.
    """
    if directed is None:
        labels = list(listed.labels)
        new = np.arange(len(labels[side]))
        labels[1 - side], old = extend_labels(labels[1 - side], partners)
        listed = replace(listed, labels=tuple(labels))
        blocks = [(new, old) if side == 0 else (old, new)]
    else:
        new = np.flatnonzero(locate(partners, listed.labels[0]) < 0)
        union, old = extend_labels(listed.labels[0], partners)
        listed = replace(listed, labels=(union, union))
        # Among the new, or among the old, a written zero says no more than an absent one.
        across = np.isin(listed.codes[0], new) != np.isin(listed.codes[1], new)
        listed = listed.take(across | (listed.values != 0))
        blocks = [(new, old), (old, new)] if directed else [(new, old) if side == 0 else (old, new)]
    _check_size(context, len(blocks) * len(new) * len(old))
    n_cols = listed.shape[1]
    keys = np.concatenate([(rows[:, None] * n_cols + cols).ravel() for rows, cols in blocks])
    taken = cell_keys(listed.codes, listed.shape)
    if directed is False:
        taken = np.concatenate([taken, cell_keys(listed.codes[::-1], listed.shape)])
    return listed, _zeros(listed, np.divmod(keys[~np.isin(keys, taken)], max(n_cols, 1)))


def with_zeros(listed: Cells, zeros: Cells, *, row_major: bool) -> Cells:
    """Put the zeros after the listed cells that have a value, or sort the two together."""
    listed = listed.take(~np.isnan(listed.values))

    def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return seal(np.concatenate([first, second]))

    cells = Cells(
        listed.labels,
        tuple(map(joined, listed.codes, zeros.codes)),
        joined(listed.values, zeros.values),
        {key: joined(each, zeros.amounts[key]) for key, each in listed.amounts.items()},
    )
    if row_major:
        return cells.take(np.argsort(cell_keys(cells.codes, cells.shape), kind="stable"))
    return cells


def _zeros(like: Cells, codes: tuple[np.ndarray, ...]) -> Cells:
    return Cells(like.labels, codes, seal(np.zeros(len(codes[0]))))


def check_time(context: str, n_cells: int) -> None:
    if n_cells > MAX_VISITED:
        raise ValueError(
            f"{context}: under absent='zero' this family visits every pair in every sweep, "
            f"{n_cells:,} here, and the limit is {MAX_VISITED:,}. For clicks or counts use "
            "family='implicit', whose cost follows the listed cells. Or keep fewer entities."
        )


def with_some_zeros(values: np.ndarray, count: int) -> np.ndarray:
    """Stands in for ``count`` values, of which those that are not given are zeros."""
    thinning = max(count / _MOST_TYPICAL, 1)
    some = ((np.arange(math.ceil(len(values) / thinning)) + 0.5) * thinning).astype(int)
    zeros = np.zeros(math.ceil((count - len(values)) / thinning))
    return np.append(np.sort(values)[np.minimum(some, len(values) - 1)], zeros)


def _check_size(context: str, n_cells: int) -> None:
    if n_cells > MAX_CELLS:
        raise ValueError(
            f"{context}: absent='zero' makes every pair a cell, {n_cells:,} here. Fitting stores "
            f"none of the zeros, but listing or splitting the cells, or giving each its own amount "
            f"or covariate, writes them out, and the limit for that is {MAX_CELLS:,}. For clicks "
            "or counts use family='implicit', which has no limit. Or keep fewer entities, or list "
            "a sample of the zeros and pass absent='missing'."
        )
