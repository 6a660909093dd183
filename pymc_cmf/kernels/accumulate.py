"""Sums over a run of cells, each of which names one row of a padded table."""

from __future__ import annotations

import numpy as np

from pymc_cmf.kernels.compiling import inner
from pymc_cmf.kernels.simd import load, splat, store
from pymc_cmf.kernels.tiles import add_moments, add_row, dot_rows
from pymc_cmf.kernels.vector_ir import LANES

# Cells are taken this many at a time, so that their table rows stay in the first-level cache.
CHUNK = 96
# The rows of a larger table are prefetched, since it does not stay in the second-level cache.
CACHED_DOUBLES = 60_000


@inner
def _ahead(table: np.ndarray, index: np.ndarray, stop: int) -> int:
    large = table.size * table.itemsize > 8 * CACHED_DOUBLES
    return min(CHUNK, len(index) - stop) if large else 0


@inner
def add_gram(
    matrix: np.ndarray,
    at: int,
    size: int,
    table: np.ndarray,
    index: np.ndarray,
    start: int,
    count: int,
    weight: np.ndarray,
) -> None:
    """Add ``X.T @ diag(weight) @ X`` to the lower triangle of the matrix at ``at``."""
    width, ahead = table.shape[1], _ahead(table, index, start + count)
    add_moments(matrix, at, width, size, table, width, index, start, count, ahead, weight)


@inner
def add_rough_moments(
    matrices: np.ndarray,
    vectors: np.ndarray,
    lane: int,
    size: int,
    table: np.ndarray,
    index: np.ndarray,
    start: int,
    count: int,
    weight: np.ndarray,
    slope: np.ndarray,
) -> None:
    """`add_gram` and `add_rows` for one lane, in single precision, at twice their speed."""
    width, stride, ahead = vectors.shape[1], table.shape[1], _ahead(table, index, start + count)
    at, to = lane * width * width, lane * width
    add_moments(
        matrices,
        at,
        width,
        size,
        table,
        stride,
        index,
        start,
        count,
        ahead,
        weight,
        vectors,
        to,
        slope,
    )


@inner
def add_rows(
    vector: np.ndarray,
    at: int,
    table: np.ndarray,
    index: np.ndarray,
    start: int,
    count: int,
    weight: np.ndarray,
) -> None:
    """Add ``X.T @ weight`` to the vector at ``at``."""
    width = table.shape[1]
    whole = count - count % 4
    for left in range(0, width, LANES):
        a, b, c, d = load(vector, at + left), splat(0.0), splat(0.0), splat(0.0)
        for i in range(0, whole, 4):
            a = add_row(a, table, width, left, index, start, weight, i)
            b = add_row(b, table, width, left, index, start, weight, i + 1)
            c = add_row(c, table, width, left, index, start, weight, i + 2)
            d = add_row(d, table, width, left, index, start, weight, i + 3)
        for i in range(whole, count):
            a = add_row(a, table, width, left, index, start, weight, i)
        store(vector, at + left, (a + b) + (c + d))


@inner
def add_products(
    out: np.ndarray,
    vector: np.ndarray,
    at: int,
    table: np.ndarray,
    index: np.ndarray,
    start: int,
    count: int,
) -> None:
    """Add ``X @ vector`` to ``out``, eight cells at a time."""
    width = table.shape[1]
    last = start + count - 1
    for i in range(0, count, LANES):
        products = dot_rows(vector, at, width, table, width, index, start + i, last)
        store(out, i, load(out, i) + products)
