"""A product of two sides at listed cells, for one state."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_cmf.kernels.predictor import sorted_cell_products
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.kernels.threads import Team
from pymc_cmf.schema.terms.term import Side


def cell_pieces(count: int) -> list[slice]:
    """Runs of cells for threads. They do not depend on the threads, so neither do sums."""
    size = max(-(-count // 64), 50_000)
    return [slice(start, start + size) for start in range(0, count, size)]


def side_by_side(columns: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """One padded table (item, width), from arrays (*shape, width)."""
    table, start = aligned_zeros(*shape, padded(sum(each.shape[-1] for each in columns))), 0
    for each in columns:
        table[..., start : (start := start + each.shape[-1])] = each
    return table.reshape(math.prod(shape), table.shape[-1])


def fill_products(
    sides: Sequence[Side],
    shapes: Sequence[tuple[int, ...]],
    ends: Sequence[np.ndarray],
    offset: np.ndarray | None,
    team: Team,
    out: np.ndarray,
) -> None:
    """``ends`` hold each cell's item on the two sides, and are sorted by the first."""
    tables, levels = [], []
    for side, shape in zip(sides, shapes, strict=True):
        tables.append(side_by_side(side.columns, shape))
        levels.append(np.full(shape, side.level).ravel())

    def task(member: int, piece: slice) -> None:
        sorted_cell_products(*tables, *levels, ends[0][piece], ends[1][piece], out[piece])
        if offset is not None:
            out[piece] += offset[piece]

    team.map(task, cell_pieces(len(out)))
