"""A product of two sides at listed cells, for one state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.kernels.predictor import sorted_cell_products
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.kernels.tables import copy_columns
from pymc_cmf.kernels.threads import Team
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Lookup, Positions, Side, Term, sum_of


class Table(NamedTuple):
    """A side as the kernels read it."""

    columns: np.ndarray  # (item, padded width)
    level: np.ndarray  # (item,)

    @classmethod
    def of(cls, side: Side, shape: tuple[int, ...]) -> Table:
        return cls(side_by_side(side.columns, shape), np.full(shape, side.level).ravel())


class TableWriter:
    """Writes one side into a table that it keeps, so that a sweep allocates no such table.

    Each of the ``products`` goes into its own columns of the ``table`` (..., item, width), and the
    sum of the other ``terms`` into its level. Without a ``center``, this side is not weighted.
    """

    def __init__(
        self,
        table: Table,
        products: Mapping[Term, int],
        terms: Sequence[Term],
        positions: Positions,
        unit: float,
        center: float | None,
    ) -> None:
        self.table, self._terms, self._positions, self._unit = table, terms, positions, unit
        self._center, self._weighted = center or 0.0, center is not None
        self._products = []
        for term, first in products.items():
            scale = np.full(term.width, unit if self._weighted else 1.0)
            if term.coefficient or term.operands.keys() & positions.keys():
                self._products.append((term, first, scale))
            else:  # an intercept's column never changes
                table.columns[..., first : first + term.width] = scale

    @classmethod
    def with_table(
        cls,
        terms: Sequence[Term],
        positions: Positions,
        count: int,
        unit: float,
        center: float | None,
    ) -> TableWriter:
        """For one side of a linear predictor, in a table of its own."""
        shared, whole = Side.split(terms, positions, center is not None)
        edges = list(accumulate((term.width for term in shared), initial=0))
        table = Table(aligned_zeros(count, padded(edges[-1], 4)), np.empty(count))
        return cls(table, dict(zip(shared, edges, strict=False)), whole, positions, unit, center)

    def write(self, values: Values, lookup: Lookup) -> None:
        positions, unit, (columns, level) = self._positions, self._unit, self.table
        for term, first, scale in self._products:
            if self._weighted and term.coefficient:
                scale = term.weights(values, unit)
            write_columns(term.product(lookup, positions), scale, columns, first)
        np.add(sum_of(self._terms, values, lookup, positions, unit), self._center, out=level)


def write_columns(rows: Any, scale: np.ndarray, table: np.ndarray, first: int) -> None:
    """Put ``rows * scale`` into a table (..., item, width), from its column ``first`` on."""
    width = scale.shape[-1]
    plain = np.shape(rows) == (table.shape[-2], width) and rows.flags.carray and rows.dtype == float
    if plain and scale.size == width and table.size == len(rows) * table.shape[-1]:
        copy_columns(rows, 0, scale.reshape(-1), table.reshape(len(rows), table.shape[-1]), first)
    else:
        np.multiply(rows, scale, out=table[..., first : first + width])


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


def fill_piece(
    tables: Sequence[Table],
    ends: Sequence[np.ndarray],
    offset: np.ndarray | None,
    piece: slice,
    out: np.ndarray,
) -> None:
    """``ends`` hold each cell's item on the two sides, and are sorted by the first."""
    (left, first), (right, second) = tables
    sorted_cell_products(left, right, first, second, ends[0][piece], ends[1][piece], out)
    if offset is not None:
        out += offset[piece]


def fill_products(
    tables: Sequence[Table],
    ends: Sequence[np.ndarray],
    offset: np.ndarray | None,
    team: Team,
    out: np.ndarray,
) -> None:
    team.map(lambda _, at: fill_piece(tables, ends, offset, at, out[at]), cell_pieces(len(out)))
