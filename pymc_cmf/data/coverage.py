"""Which cells a relation covers, and the zeros that it covers without listing them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import StrEnum

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells, appended, cell_keys, seal
from pymc_cmf.data.pairs import unordered

# A model leaves the zeros of a table of more pairs implied, if most of its cells are absent.
IMPLIED_FROM = 1_000_000
# The most that are ever written out; and that a sweep visits, where no Gram matrix can sum them.
MAX_CELLS, MAX_VISITED = 20_000_000, 500_000_000
_MOST_TYPICAL = 4_000_000


class Coverage(StrEnum):
    """What a relation says about the cells that its table does not list."""

    LISTED = "listed"
    """Nothing: they are missing."""
    FILLED = "filled"
    """Nothing, but its listed zeros stand for unlisted pairs, as in a tensor or a split's parts."""
    ALL_PAIRS = "all_pairs"
    """They are zeros, even with partners that only an earlier table names, as in an edge list."""
    MEASURED = "measured"
    """They are zeros among its own labels. Other partners were not measured, as in an AnnData."""
    IMPLIED = "implied"
    """They are zeros, and so many that the model sums over them without writing them out."""
    CLICKS = "clicks"
    """They are the uncertain zeros of the implicit family. A listed zero is a dislike."""

    @property
    def all_pairs(self) -> bool:
        """Whether every pair of the relation's labels is a cell, unless it is listed as NaN."""
        return self not in (Coverage.LISTED, Coverage.FILLED)

    @property
    def implied(self) -> bool:
        """Whether the zeros of unlisted pairs are left out of the relation's ``cells``."""
        return self in (Coverage.IMPLIED, Coverage.CLICKS)

    @property
    def zeros_are_unseen(self) -> bool:
        """Whether a zero records that nothing happened, so that it may still be recommended."""
        return self not in (Coverage.LISTED, Coverage.CLICKS)


def pair_count(shape: tuple[int, ...], directed: bool | None) -> int:
    """The number of cells that a matrix could have."""
    pairs = shape[0] * (shape[1] - (directed is not None))
    return pairs // 2 if directed is False else pairs


def unlisted(context: str, listed: Cells, pair: Sequence[int], undirected: bool) -> Cells:
    """List a zero for each unlisted combination of labels, except an entity with itself."""
    _check_size(context, math.prod(listed.shape) // (1 + undirected))
    absent = np.ones(listed.shape, dtype=bool)
    absent[listed.codes] = False
    codes = np.nonzero(absent & absent.swapaxes(*pair) if undirected else absent)
    if pair:
        kept = (np.less if undirected else np.not_equal)(codes[pair[0]], codes[pair[1]])
        codes = tuple(each[kept] for each in codes)
    return _zeros(listed, codes)


def unlisted_in(
    context: str,
    listed: Cells,
    blocks: Sequence[Sequence[np.ndarray]],
    pair: Sequence[int],
    undirected: bool,
) -> Cells:
    """Do as `unlisted` within some blocks. A block holds positions among each end's labels."""
    _check_size(context, sum(math.prod(map(len, block)) for block in blocks))

    def keys_of(codes: Sequence[np.ndarray]) -> np.ndarray:
        return cell_keys(unordered(codes, pair) if undirected else codes, listed.shape)

    every = [keys_of([e.ravel() for e in np.meshgrid(*block, indexing="ij")]) for block in blocks]
    keys = np.concatenate([np.empty(0, np.int64), *every])
    keys = pd.unique(keys) if undirected else keys
    codes = np.unravel_index(keys[~np.isin(keys, keys_of(listed.codes))], listed.shape)
    zeros = _zeros(listed, codes)
    return zeros.take(codes[pair[0]] != codes[pair[1]]) if pair else zeros


def as_gaps(cells: Cells) -> Cells:
    """The same cells, marked as missing."""
    return replace(cells, values=seal(np.full(len(cells), np.nan)))


def with_zeros(listed: Cells, zeros: Cells) -> Cells:
    """The listed cells that have a value, and then the zeros."""
    return appended(listed.take(~np.isnan(listed.values)), zeros)


def _zeros(like: Cells, codes: tuple[np.ndarray, ...]) -> Cells:
    """Make zero cells at these codes. Their amounts are NaN until they are looked up."""
    unknown = {key: seal(np.full(len(codes[0]), np.nan)) for key in like.amounts}
    return Cells(like.labels, codes, seal(np.zeros(len(codes[0]))), unknown)


def with_some_zeros(values: np.ndarray, count: int) -> np.ndarray:
    """Pad the values with zeros up to ``count``, and thin both in proportion if that is many."""
    thinning = max(count / _MOST_TYPICAL, 1)
    some = ((np.arange(math.ceil(len(values) / thinning)) + 0.5) * thinning).astype(int)
    zeros = np.zeros(math.ceil((count - len(values)) / thinning))
    return np.append(np.sort(values)[np.minimum(some, len(values) - 1)], zeros)


def check_time(context: str, n_cells: int) -> None:
    if n_cells > MAX_VISITED:
        raise ValueError(
            f"{context}: under absent='zero' this family visits every pair in every sweep, "
            f"{n_cells:,} here, and the limit is {MAX_VISITED:,}. For clicks or counts use "
            "family='implicit', whose cost follows the listed cells. Or keep fewer entities."
        )


def _check_size(context: str, n_cells: int) -> None:
    if n_cells > MAX_CELLS:
        raise ValueError(
            f"{context}: absent='zero' makes every combination of labels a cell, {n_cells:,} here, "
            f"and the limit for writing them out is {MAX_CELLS:,}. Fitting a matrix stores none "
            "of its zeros, but a tensor does, and so does listing or splitting the cells, or "
            "giving each its own amount or covariate. For clicks use family='implicit', which has "
            "no limit. Or keep fewer entities, or list some of the zeros with absent='missing'."
        )
