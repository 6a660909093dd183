"""The linear predictor at listed cells, and sums over cells that differentiate it."""

from __future__ import annotations

import numpy as np

from pymc_cmf.kernels.accumulate import CACHED_DOUBLES, CHUNK, add_gram, add_rows
from pymc_cmf.kernels.compiling import kernel
from pymc_cmf.kernels.rows import Work
from pymc_cmf.kernels.simd import (
    fma,
    gather,
    index_item,
    item,
    load,
    load_first,
    ones_first,
    prefetch,
    splat,
    store,
    store_first,
    total,
)
from pymc_cmf.kernels.tiles import dot_rows
from pymc_cmf.kernels.vector_ir import LANES

_AHEAD = 48


@kernel
def cell_products(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray, cols: np.ndarray, out: np.ndarray
) -> None:
    """``out = (left[rows] * right[cols]).sum(1)``, for any width and any order of cells."""
    width = left.shape[1]
    whole = width - width % LANES
    prefetched = len(out) - _AHEAD if right.size > CACHED_DOUBLES else 0
    for cell in range(len(out)):
        if cell < prefetched:
            later = index_item(cols, cell + _AHEAD) * width
            for at in range(0, width + LANES - 1, LANES):
                prefetch(right, later + at)
        row, col = index_item(rows, cell), index_item(cols, cell)
        a, b, rest = row * width, col * width, width - whole
        summed = load_first(left, a + whole, rest) * load_first(right, b + whole, rest)
        for at in range(0, whole, LANES):
            summed = fma(load(left, a + at), load(right, b + at), summed)
        out[cell] = total(summed)


@kernel
def sorted_cell_products(
    left: np.ndarray,
    right: np.ndarray,
    left_shift: np.ndarray,
    right_shift: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    out: np.ndarray,
) -> None:
    """`cell_products` plus ``left_shift[rows] + right_shift[cols]``, eight cells at a time.

    The tables must be padded to a multiple of four, and the cells sorted by row.
    """
    width, count, start = left.shape[1], len(out), 0
    prefetched = count - _AHEAD - LANES if right.size > CACHED_DOUBLES else 0
    while start < count:
        row, stop = index_item(rows, start), min(start + LANES, count)
        while index_item(rows, stop - 1) != row:
            stop -= 1
        if start < prefetched:
            for later in range(start + _AHEAD, stop + _AHEAD):
                prefetch(right_shift, index_item(cols, later))
                for at in range(0, width, LANES):
                    prefetch(right, index_item(cols, later) * width + at)
        products = dot_rows(left, row * width, width, right, width, cols, start, stop - 1)
        shifts = splat(item(left_shift, row)) + gather(right_shift, cols, start, stop - start)
        store_first(out, start, products + shifts, stop - start)
        start = stop


@kernel
def normal_sums(
    values: np.ndarray,
    eta: np.ndarray,
    direction: np.ndarray,
    precision: np.ndarray,
    groups: np.ndarray,
    squares: np.ndarray,
) -> tuple[float, float]:
    """The sums of ``precision[groups] * direction`` times the error, and times ``direction``.

    Squared errors are added to ``squares[groups]``. Without ``direction`` it is 1, and without
    ``groups`` all cells are in the first. ``squares`` may be empty too.
    """
    slope, bend, squared = splat(0.0), splat(0.0), splat(0.0)
    for at in range(0, len(eta), LANES):
        left = len(eta) - at
        error = load_first(values, at, left) - load_first(eta, at, left)
        along = load_first(direction, at, left) if len(direction) else ones_first(left)
        own = gather(precision, groups, at, left) if len(groups) else splat(item(precision, 0))
        slope, bend = fma(own * along, error, slope), fma(own * along, along, bend)
        squared = fma(error, error, squared)
    if len(squares) and not len(groups):
        squares[0] += total(squared)
    for cell in range(len(groups) if len(squares) else 0):
        squares[index_item(groups, cell)] += (item(values, cell) - item(eta, cell)) ** 2
    return total(slope), total(bend)


@kernel
def add_draw_terms(
    tables: tuple[np.ndarray, ...], indices: np.ndarray, coefficient: np.ndarray, out: np.ndarray
) -> None:
    """Add ``sum(coefficient * prod(table[:, index]))`` to ``out`` (cell, draw).

    Tables are (draw or 1, row, width), ``indices`` (table, cell), ``coefficient`` (draw, width).
    """
    draws, width = coefficient.shape
    cells = indices.shape[1]
    # Eight draws fill one cache line of the result.
    for first in range(0, draws, LANES):
        for cell in range(cells):
            for draw in range(first, min(first + LANES, draws)):
                if width == 1 and len(tables) == 1:
                    row = min(draw, len(tables[0]) - 1) * tables[0].shape[1] + index_item(
                        indices, cell
                    )
                    out[cell, draw] += item(coefficient, draw) * item(tables[0], row)
                    continue
                summed = splat(0.0)
                for at in range(0, width, LANES):
                    product = load_first(coefficient, draw * width + at, width - at)
                    for k in range(len(tables)):
                        row = min(draw, len(tables[k]) - 1) * tables[k].shape[1]
                        row += index_item(indices, k * cells + cell)
                        product = product * load_first(tables[k], row * width + at, width - at)
                    summed = summed + product
                out[cell, draw] += total(summed)


@kernel
def add_scaled_rows(
    weight: np.ndarray, table: np.ndarray, sources: np.ndarray, targets: np.ndarray, out: np.ndarray
) -> None:
    """``out[targets] += weight[:, None] * table[sources]``, summing over repeated targets."""
    for cell in range(len(weight)):
        source, target = table[sources[cell]], out[targets[cell]]
        for i in range(len(source)):
            target[i] += weight[cell] * source[i]


@kernel
def add_scale_moments(
    left: np.ndarray,
    right: np.ndarray,
    size: int,
    indptr: np.ndarray,
    cols: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    work: Work,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    """With ``z = left[row] * right[col]``, add ``slope * z`` and ``curvature * outer(z, z)``.

    Cells are sorted by row, and the tables are padded. Only the lower triangle of the Hessian
    is filled, and none of it if ``curvature`` is empty.
    """
    width, gram, summed = left.shape[1], work.matrices, work.sums
    entries, here = size * width if len(curvature) else 0, np.int64(0)
    for row in range(len(left)):
        for at in range(0, entries, LANES):
            store(gram, at, splat(0.0))
        for at in range(0, width, LANES):
            store(summed, at, splat(0.0))
        for start in range(indptr[row], indptr[row + 1], CHUNK):
            count = min(CHUNK, indptr[row + 1] - start)
            if entries:
                add_gram(gram, here, size, right, cols, start, count, curvature[start:])
            add_rows(summed, here, right, cols, start, count, slope[start:])
        for at in range(0, width, LANES):
            own = load(left, row * width + at)
            store(gradient, at, fma(own, load(summed, at), load(gradient, at)))
            for i in range(at, size if entries else 0):
                pair, place = splat(left[row, i]) * own, i * width + at
                store(hessian, place, fma(pair, load(gram, place), load(hessian, place)))
