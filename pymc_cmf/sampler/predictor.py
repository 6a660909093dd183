"""A product of two sides at listed cells, for one state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.kernels.predictor import sorted_cell_products
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.kernels.tables import copy_columns
from pymc_cmf.kernels.threads import Team
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import Lookup, Positions, Side, Term


class Table(NamedTuple):
    """A side as the kernels read it."""

    columns: np.ndarray  # (item, padded width)
    level: np.ndarray  # (item,)

    @classmethod
    def of(cls, side: Side, shape: tuple[int, ...]) -> Table:
        return cls(side_by_side(side.columns, shape), np.full(shape, side.level).ravel())


class TableWriter:
    """Does the work of `Side.of` in place, with all its choices made once.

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
        self.table, self._positions, self._unit = table, positions, unit
        self._center, self._weighted = center or 0.0, center is not None
        self._products = []
        for term, first in products.items():
            operands = [(o, positions[end]) for end, o in term.operands.items() if end in positions]
            scale = np.full(term.width, unit if self._weighted else 1.0)
            if operands or term.coefficient:
                self._products.append((term, operands, first, scale))
            else:
                table.columns[..., first : first + term.width] = scale
        self._scalars: list[str] = []
        self._intercepts: list[tuple[str, str, Any]] = []
        self._others: list[Term] = []
        for term in terms:
            (end, part), *more = term.operands.items() or [(None, None)]
            if part is None and term.coefficient and not term.coefficient.dim:
                self._scalars.append(term.coefficient.name)
            elif isinstance(part, Part) and not (more or part.dim or term.coefficient):
                self._intercepts.append((part.name, part.entity, positions[end]))
            else:
                self._others.append(term)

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
        here = {term: [end in positions for end in term.operands] for term in terms}
        whole = [t for t in terms if all(here[t]) and (here[t] or center is not None)]
        shared = [term for term in terms if any(here[term]) and term not in whole]
        edges = list(accumulate((term.width for term in shared), initial=0))
        table = Table(aligned_zeros(count, padded(edges[-1])), np.empty(count))
        return cls(table, dict(zip(shared, edges, strict=False)), whole, positions, unit, center)

    def write(self, values: Values, lookup: Lookup) -> None:
        unit, (columns, level) = self._unit, self.table
        for term, operands, first, scale in self._products:
            if self._weighted and term.coefficient:
                scale = term.weights(values, unit)
            tables = [operand.rows(lookup, at) for operand, at in operands]
            write_columns(reduce(np.multiply, tables) if tables else 1.0, scale, columns, first)
        parts = [values[name][..., None] for name in self._scalars]
        parts += [lookup(*each) for each in self._intercepts]
        parts += [term.total(values, lookup, self._positions, 1.0) for term in self._others]
        np.multiply(sum(parts[1:], parts[0]) if parts else 0.0, unit, out=level)
        if self._center:
            level += self._center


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
