"""The innermost loops, unrolled by hand so that their sums stay in registers."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

from llvmlite import ir
from llvmlite.binding import get_host_cpu_features
from numba import types
from numba.core import cgutils

from pymc_cmf.kernels import vector_ir
from pymc_cmf.kernels.simd import instruction, lanes_type
from pymc_cmf.kernels.vector_ir import DOUBLE, INT64, LANES, VECTOR

# The larger tiles need 32 registers of 512 bits.
_WIDE_REGISTERS = bool(get_host_cpu_features().get("avx512f"))


def _plus(builder: Any, value: Any, number: int) -> Any:
    return builder.add(value, INT64(number))


def _element(builder: Any, array: Any, position: Any) -> Any:
    return builder.load(builder.gep(array, [position]))


def _table_row(builder: Any, table: Any, width: Any, index: Any, cell: Any) -> Any:
    number = builder.sext(_element(builder, index, cell), INT64)
    return builder.gep(table, [builder.mul(number, width)])


class _Gram(NamedTuple):
    """The arguments of `add_moments`."""

    matrix: Any
    at: Any
    width: Any
    size: Any
    table: Any
    stride: Any
    index: Any
    start: Any
    count: Any
    ahead: Any
    weight: Any
    vector: Any = None
    to: Any = None
    slope: Any = None

    @property
    def lanes(self) -> int:
        return LANES if self.table.type.pointee == DOUBLE else 2 * LANES


def _add_to(builder: Any, array: Any, at: Any, room: Any, sums: Sequence[Any]) -> None:
    """Add vectors of either precision to those doubles of a row for which it has ``room``."""
    vectors = [builder.load(each) for each in sums]
    starts = ((each, first) for each in vectors for first in range(0, each.type.count, LANES))
    for number, (vector, first) in enumerate(starts):
        with builder.if_then(builder.icmp_signed(">", room, INT64(number * LANES))):
            if vector.type != VECTOR:
                half = vector_ir.shuffle(builder, vector, vector, range(first, first + LANES))
                vector = builder.fpext(half, VECTOR)
            place = _plus(builder, at, number * LANES)
            added = builder.fadd(vector_ir.load(builder, array, place), vector)
            vector_ir.store(builder, array, place, added)


def _tile(builder: Any, of: _Gram, top: Any, left: Any, height: int, vectors: int) -> None:
    """Add to ``height`` rows of so many ``vectors``, which stay in registers throughout.

    Meanwhile it prefetches one line of the row of the cell that is ``ahead`` places on.
    """
    lanes, linear = of.lanes, of.slope is not None
    zero = ir.VectorType(of.table.type.pointee, lanes)(None)
    sums = [
        [cgutils.alloca_once_value(builder, zero) for _ in range(vectors)]
        for _ in range(height + linear)
    ]

    def entry(array: Any, position: Any) -> Any:
        return vector_ir.broadcast(builder, _element(builder, array, position), lanes)

    def accumulate(into: Sequence[Any], scale: Any, operands: Sequence[Any]) -> None:
        for summed, operand in zip(into, operands, strict=True):
            builder.store(vector_ir.fma(builder, scale, operand, builder.load(summed)), summed)

    with cgutils.for_range(builder, of.count) as loop:
        cell = builder.add(of.start, loop.index)
        with builder.if_then(builder.icmp_signed(">", of.ahead, INT64(0))):
            later = _table_row(builder, of.table, of.stride, of.index, builder.add(cell, of.ahead))
            vector_ir.prefetch(builder, later, top)
        row = _table_row(builder, of.table, of.stride, of.index, cell)
        across, down = builder.gep(row, [left]), builder.gep(row, [top])
        places = (vector_ir.vector_at(builder, across, INT64(j * lanes), lanes) for j in range(2))
        plain = [builder.load(next(places), align=4) for _ in range(vectors)]
        scale = entry(of.weight, loop.index)
        weighted = [builder.fmul(scale, each) for each in plain]
        for i in range(height):
            accumulate(sums[i], entry(down, INT64(i)), weighted)
        if linear:
            accumulate(sums[-1], entry(of.slope, loop.index), plain)
    room, first = builder.sub(of.width, left), builder.add(of.at, left)
    for i in range(height):
        at = builder.add(first, builder.mul(_plus(builder, top, i), of.width))
        _add_to(builder, of.matrix, at, room, sums[i])
    if linear:  # only the last rows' tiles span all columns
        with builder.if_then(builder.icmp_signed(">=", _plus(builder, top, height), of.size)):
            _add_to(builder, of.vector, builder.add(of.to, left), room, sums[-1])


@instruction(types.void)
def add_moments(builder: Any, *arguments: Any) -> None:
    """Add ``X.T @ diag(weight) @ X`` to a lower triangle and, given a slope, ``X.T @ slope``.

    The sums have the table's precision until they are added. See `_Gram` for the arguments.
    """
    of = _Gram(*arguments)
    lanes, (band, most) = of.lanes, (8, 2) if _WIDE_REGISTERS else (4, 1)
    tallest = lanes if _WIDE_REGISTERS else band  # of the first band, which is one vector wide
    top = cgutils.alloca_once_value(builder, INT64(0))

    def smaller(first: Any, second: Any) -> Any:
        return builder.select(builder.icmp_signed("<", first, second), first, second)

    with cgutils.for_range_slice(builder, INT64(0), of.size, INT64(band)) as (row, _):  # noqa: SIM117
        with builder.if_then(builder.icmp_signed("==", row, builder.load(top))):
            limit = builder.select(cgutils.is_null(builder, row), INT64(tallest), INT64(band))
            height = smaller(
                limit, builder.and_(_plus(builder, builder.sub(of.size, row), 3), INT64(-4))
            )
            builder.store(builder.add(row, height), top)
            stop, step = _plus(builder, row, 1), INT64(most * lanes)
            with cgutils.for_range_slice(builder, INT64(0), stop, step) as (left, _):
                across = builder.sdiv(builder.sub(row, left), INT64(lanes))
                vectors = smaller(_plus(builder, across, 1), INT64(most))
                ahead = builder.select(cgutils.is_null(builder, left), of.ahead, INT64(0))
                for shape in product(range(4, tallest + 1, 4), range(1, most + 1)):
                    if shape[0] <= band or shape[1] == 1:
                        pairs = zip((height, vectors), map(INT64, shape), strict=True)
                        same = builder.and_(*(builder.icmp_signed("==", *each) for each in pairs))
                        with builder.if_then(same):
                            _tile(builder, of._replace(ahead=ahead), row, left, *shape)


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
    builder: Any,
    vector: Any,
    at: Any,
    size: Any,
    table: Any,
    width: Any,
    index: Any,
    start: Any,
    last: Any,
) -> Any:
    """The products of a vector with the rows of eight cells; the last cell fills spare lanes.

    Entries beyond ``size`` must be zero. Four columns at a time keep all the sums in registers.
    """
    rows = []
    for lane in range(LANES):
        cell = _plus(builder, start, lane)
        cell = builder.select(builder.icmp_signed("<", cell, last), cell, last)
        rows.append(_table_row(builder, table, width, index, cell))

    def four(array: Any, position: Any) -> Any:
        return builder.load(vector_ir.vector_at(builder, array, position, 4), align=8)

    def fold(vectors: Sequence[Any], *orders: Sequence[int]) -> list[Any]:
        return [
            builder.fadd(*(vector_ir.shuffle(builder, a, b, order) for order in orders))
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]

    sums = [cgutils.alloca_once_value(builder, ir.VectorType(DOUBLE, 4)(None)) for _ in rows]
    with cgutils.for_range_slice(builder, INT64(0), size, INT64(4)) as (left, _):
        own = four(vector, builder.add(at, left))
        for row, summed in zip(rows, sums, strict=True):
            added = vector_ir.fma(builder, own, four(row, left), builder.load(summed))
            builder.store(added, summed)
    # Adding neighbouring lanes, and then halves, leaves each cell's total in its own lane.
    pairs = fold([builder.load(summed) for summed in sums], (0, 4, 2, 6), (1, 5, 3, 7))
    low, high = fold(pairs, (0, 1, 4, 5), (2, 3, 6, 7))
    return vector_ir.shuffle(builder, low, high, range(LANES))
