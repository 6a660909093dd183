"""Passes over the rows of narrow tables, where NumPy would pay for each row."""

from __future__ import annotations

import numpy as np

from pymc_cmf.kernels.compiling import kernel
from pymc_cmf.kernels.simd import fma, item, load_first, splat, store_first
from pymc_cmf.kernels.vector_ir import LANES

_BLOCK = 128  # rows that stay in the first-level cache


@kernel
def copy_columns(
    source: np.ndarray, first: int, scale: np.ndarray, target: np.ndarray, at: int
) -> None:
    """``target[:, at:] = source[:, first:] * scale``, for as many columns as ``scale`` has."""
    for row in range(len(source)):
        start, to = row * source.shape[1] + first, row * target.shape[1] + at
        for left in range(0, len(scale), LANES):
            count = len(scale) - left
            found = load_first(source, start + left, count) * load_first(scale, left, count)
            store_first(target, to + left, found, count)


@kernel
def _add_moments(rows: np.ndarray, center: np.ndarray, out: np.ndarray) -> None:
    count, width = rows.shape
    for block in range(0, count, _BLOCK):
        stop = min(block + _BLOCK, count) * width
        for top in range(0, width, 4):
            i, j, k = min(top + 1, width - 1), min(top + 2, width - 1), min(top + 3, width - 1)
            for left in range(0, top + 1, LANES):
                some, middle = width - left, load_first(center, left, width - left)
                a = b = c = d = summed = splat(0.0)
                for at in range(block * width, stop, width):
                    own = load_first(rows, at + left, some) - middle
                    a = fma(splat(item(rows, at + top) - item(center, top)), own, a)
                    b = fma(splat(item(rows, at + i) - item(center, i)), own, b)
                    c = fma(splat(item(rows, at + j) - item(center, j)), own, c)
                    d = fma(splat(item(rows, at + k) - item(center, k)), own, d)
                    summed = summed + own
                for row, found in enumerate((a, b, c, d, summed)):
                    if (top + row < width and row < 4) or (row == 4 and top == left):
                        at = (top + row if row < 4 else width) * width + left
                        store_first(out, at, load_first(out, at, some) + found, some)
    for row in range(width):
        for column in range(row):
            out[column, row] = out[row, column]


def moments_about(rows: np.ndarray, center: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With ``d = rows - center``: ``d.sum(0)`` and ``d.T @ d``."""
    out = np.zeros((len(center) + 1, len(center)))
    _add_moments(np.ascontiguousarray(rows, float), np.ascontiguousarray(center, float), out)
    return out[-1], out[:-1]
