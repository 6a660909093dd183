"""Sums over a run of cells, each of which names one row of a padded table."""

from __future__ import annotations

import numpy as np
from llvmlite.binding import get_host_cpu_features

from pymc_cmf.kernels.compiling import inner
from pymc_cmf.kernels.simd import load, splat, store
from pymc_cmf.kernels.tiles import add_row, dot_rows, gram_tile
from pymc_cmf.kernels.vector_ir import LANES

# Cells are taken this many at a time, so that their table rows stay in the first-level cache.
CHUNK = 96
# The rows of a larger table are prefetched, since it does not stay in the second-level cache.
CACHED_DOUBLES = 60_000

# The larger tiles need 32 registers of 512 bits.
_WIDE_REGISTERS = bool(get_host_cpu_features().get("avx512f"))
_tile_8x2, _tile_8x1 = gram_tile(8, 2), gram_tile(8, 1)
_tile_4x2, _tile_4x1 = gram_tile(4, 2), gram_tile(4, 1)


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
    width = table.shape[1]
    later = min(CHUNK, len(index) - start - count) if table.size > CACHED_DOUBLES else 0
    top = 0
    while top < size:
        tall = _WIDE_REGISTERS and size - top > 4
        left = 0
        while left <= top:
            double = _WIDE_REGISTERS and left + LANES <= top
            ahead = later if left == 0 else 0
            if tall and double:
                _tile_8x2(matrix, at, width, top, left, table, index, start, count, weight, ahead)
            elif tall:
                _tile_8x1(matrix, at, width, top, left, table, index, start, count, weight, ahead)
            elif double:
                _tile_4x2(matrix, at, width, top, left, table, index, start, count, weight, ahead)
            else:
                _tile_4x1(matrix, at, width, top, left, table, index, start, count, weight, ahead)
            left += 2 * LANES if double else LANES
        top += 8 if tall else 4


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
        products = dot_rows(vector, at, table, width, index, start + i, last)
        store(out, i, load(out, i) + products)
