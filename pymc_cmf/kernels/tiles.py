"""The innermost loops, unrolled by hand so that their sums stay in registers."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils

from pymc_cmf.kernels import vector_ir
from pymc_cmf.kernels.simd import instruction, lanes_type
from pymc_cmf.kernels.vector_ir import INT64, LANES, VECTOR


def _plus(builder: Any, value: Any, number: int) -> Any:
    return builder.add(value, INT64(number))


def _element(builder: Any, array: Any, position: Any) -> Any:
    return builder.load(builder.gep(array, [position]))


def _table_row(builder: Any, table: Any, width: Any, index: Any, cell: Any) -> Any:
    number = builder.sext(_element(builder, index, cell), INT64)
    return builder.gep(table, [builder.mul(number, width)])


def gram_tile(height: int, vectors: int) -> Any:
    """An instruction that adds ``sum(weight * outer(row, row))`` to one tile of a matrix.

    The tile has ``height`` rows of ``vectors`` vectors, and stays in registers throughout.
    Meanwhile it prefetches one line of the row of the cell that is ``ahead`` places on.
    """

    def tile(
        builder: Any,
        matrix: Any,
        at: Any,
        width: Any,
        top: Any,
        left: Any,
        table: Any,
        index: Any,
        start: Any,
        count: Any,
        weight: Any,
        ahead: Any,
    ) -> None:
        places, sums = {}, {}
        for i in range(height):
            row = builder.add(at, builder.add(builder.mul(_plus(builder, top, i), width), left))
            for j in range(vectors):
                places[i, j] = _plus(builder, row, j * LANES)
                initial = vector_ir.load(builder, matrix, places[i, j])
                sums[i, j] = cgutils.alloca_once_value(builder, initial)
        with cgutils.for_range(builder, count) as loop:
            cell = builder.add(start, loop.index)
            with builder.if_then(builder.icmp_signed(">", ahead, INT64(0))):
                later = _table_row(builder, table, width, index, builder.add(cell, ahead))
                vector_ir.prefetch(builder, later, top)
            row = _table_row(builder, table, width, index, cell)
            scale = vector_ir.broadcast(builder, _element(builder, weight, loop.index))
            weighted = [
                builder.fmul(scale, vector_ir.load(builder, row, _plus(builder, left, j * LANES)))
                for j in range(vectors)
            ]
            for i in range(height):
                entry = vector_ir.broadcast(builder, _element(builder, row, _plus(builder, top, i)))
                for j in range(vectors):
                    added = vector_ir.fma(builder, entry, weighted[j], builder.load(sums[i, j]))
                    builder.store(added, sums[i, j])
        for key, place in places.items():
            vector_ir.store(builder, matrix, place, builder.load(sums[key]))

    tile.__name__ = f"gram_tile_{height}x{vectors}"
    return instruction(types.void)(tile)


@instruction(lanes_type)
def add_row(
    builder: Any,
    summed: Any,
    table: Any,
    width: Any,
    left: Any,
    index: Any,
    start: Any,
    weight: Any,
    i: Any,
) -> Any:
    """``summed + weight[i] * table[index[start + i], left : left + 8]``."""
    row = _table_row(builder, table, width, index, builder.add(start, i))
    scale = vector_ir.broadcast(builder, _element(builder, weight, i))
    return vector_ir.fma(builder, scale, vector_ir.load(builder, row, left), summed)


@instruction(lanes_type)
def dot_rows(
    builder: Any, vector: Any, at: Any, table: Any, width: Any, index: Any, start: Any, last: Any
) -> Any:
    """The products of a vector with the rows of eight cells; the last cell fills spare lanes."""
    rows = []
    for lane in range(LANES):
        cell = _plus(builder, start, lane)
        cell = builder.select(builder.icmp_signed("<", cell, last), cell, last)
        rows.append(_table_row(builder, table, width, index, cell))
    sums = [cgutils.alloca_once_value(builder, VECTOR([0.0] * LANES)) for _ in rows]
    with cgutils.for_range_slice(builder, INT64(0), width, INT64(LANES)) as (left, _):
        own = vector_ir.load(builder, vector, builder.add(at, left))
        for row, summed in zip(rows, sums, strict=True):
            entries = vector_ir.load(builder, row, left)
            builder.store(vector_ir.fma(builder, own, entries, builder.load(summed)), summed)
    # Adding neighbouring lanes three times over leaves each cell's total in its own lane.
    vectors = [builder.load(summed) for summed in sums]
    even, odd = range(0, 2 * LANES, 2), range(1, 2 * LANES, 2)
    while len(vectors) > 1:
        vectors = [
            builder.fadd(*(vector_ir.shuffle(builder, a, b, order) for order in (even, odd)))
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return vectors[0]
