"""Simulated problems, for sizes and shapes that no real data set here has."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, special

from benchmarks.tasks import SideTable, Task, read_wide, split_by_position, to_long

_CHUNK = 100_000


def _factors(rng: np.random.Generator, size: int, rank: int) -> np.ndarray:
    """Draw factors whose inner products have unit variance."""
    return rng.normal(scale=rank**-0.25, size=(size, rank))


def _cells(rng: np.random.Generator, u: np.ndarray, v: np.ndarray, count: int) -> pd.DataFrame:
    row, col = np.divmod(rng.choice(len(u) * len(v), count, replace=False), len(v))
    value = rng.normal(scale=0.5, size=count)
    # In chunks, so that simulating does not set the job's peak memory.
    for start in range(0, count, _CHUNK):
        part = slice(start, start + _CHUNK)
        value[part] += np.einsum("ck,ck->c", u[row[part]], v[col[part]])
    return pd.DataFrame({"row": row, "col": col, "value": value})


def low_rank(rows: int, cols: int, cells: int, rank: int) -> Task:
    """Return Normal cells at uniformly random positions, with no test set."""
    rng = np.random.default_rng(0)
    train = _cells(rng, _factors(rng, rows, rank), _factors(rng, cols, rank), cells)
    return Task(train, train.iloc[:0], "user", "item", rank)


def binary_table(labels: pd.Index, columns: int, rank: int) -> pd.DataFrame:
    """Return a complete binary table with strong factors of its own."""
    rng = np.random.default_rng(1)
    eta = 2 * _factors(rng, len(labels), rank) @ _factors(rng, columns, rank).T
    return pd.DataFrame(rng.binomial(1, special.expit(eta)), index=labels)


def small() -> Task:
    """Return 2,000 Normal cells of a 100 x 50 matrix, beside a 100 x 10 binary table."""
    tags = SideTable("tags", "user", binary_table(pd.RangeIndex(100), 10, rank=4), "bernoulli")
    return replace(low_rank(100, 50, 2000, rank=4), side_tables=(tags,))


def paper_size(data: Path, with_voxels: bool) -> Task:
    """Return the real 20,000 x 60 binary matrix, optionally beside 500 simulated voxels."""
    table = read_wide(data, "mitchell2008/dictionary_cooccurrence") > 0
    # By position, because pandas reads words such as "null" as missing labels.
    train = to_long(table.reset_index(drop=True))
    task = Task(train, train.iloc[:0], "word", "noun", rank=25, family="bernoulli")
    if not with_voxels:
        return task
    rng = np.random.default_rng(0)
    voxels = rng.normal(_factors(rng, table.shape[1], 25) @ _factors(rng, 500, 25).T, 0.5)
    side = SideTable("voxels", "noun", pd.DataFrame(voxels, index=table.columns), "normal")
    return replace(task, side_tables=(side,))


def fingerprints(bits_set: int) -> tuple[Task, sparse.csr_matrix]:
    """Return 5,000 compounds whose factors depend on 100,000 sparse bits, and those bits."""
    compounds, bits, rank = 5000, 100_000, 4
    rng = np.random.default_rng(0)
    # As in real fingerprints, a few bits are common and most are rare.
    frequency = 1 / (10 + np.arange(bits))
    drawn = rng.choice(bits, compounds * bits_set, p=frequency / frequency.sum())
    owners = np.repeat(np.arange(compounds), bits_set)
    matrix = sparse.csr_matrix((np.ones(len(drawn)), (owners, drawn)), (compounds, bits)).sign()
    explained = matrix @ _factors(rng, bits, rank) / np.sqrt(matrix.nnz / compounds)
    u = explained + 0.5 * _factors(rng, compounds, rank)
    train, test = split_by_position(_cells(rng, u, _factors(rng, 100, rank), 50_000), fold=0)
    return Task(train, test, "compound", "protein", rank), matrix
