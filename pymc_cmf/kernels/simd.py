"""A vector type and its instructions for use inside numba kernels.

Arrays are C-contiguous, and are addressed by flat index, with no bounds checks.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_cmf.kernels import vector_ir
from pymc_cmf.kernels.vector_ir import DOUBLE, INT64, LANES, VECTOR


def padded(size: int, lanes: int = LANES) -> int:
    """The next multiple of the vector length."""
    return -(-size // lanes) * lanes


def aligned_zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    count = math.prod(shape)
    buffer: np.ndarray = np.zeros(count + 2 * LANES, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + count].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pymc_cmf.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


lanes_type = _LanesType()


def instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make ``emit(builder, *values)`` callable from kernels.

    It sees an array as a pointer to its data, and any integer as 64 bits.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = []
            for position, kind in enumerate(signature.args[0]):
                value = builder.extract_value(packed[0], position)
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value).data
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                values.append(value)
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else emitted

        def typed(typing_context: Any, *arguments: Any) -> Any:
            if any(getattr(kind, "layout", "C") != "C" for kind in arguments):
                return None
            plain = [types.unliteral(kind) for kind in arguments]
            return result(types.StarArgTuple.from_types(plain)), generate

        typed.__name__ = typed.__qualname__ = emit.__name__
        return intrinsic(typed)

    return decorate


load = instruction(lanes_type)(vector_ir.load)
store = instruction(types.void)(vector_ir.store)
splat = instruction(lanes_type)(vector_ir.broadcast)
fma = instruction(lanes_type)(vector_ir.fma)
prefetch = instruction(types.void)(vector_ir.prefetch)
gather = instruction(lanes_type)(vector_ir.gather)
total = instruction(types.float64)(vector_ir.total)


@instruction(types.float64)
def item(builder: Any, array: Any, index: Any) -> Any:
    """``array[index]`` without numba's test for a negative index."""
    return builder.load(builder.gep(array, [index]))


@instruction(types.int64)
def index_item(builder: Any, array: Any, index: Any) -> Any:
    """The same for an array of 32-bit indices."""
    return builder.sext(builder.load(builder.gep(array, [index])), INT64)


@instruction(lanes_type)
def load_first(builder: Any, array: Any, index: Any, count: Any) -> Any:
    """Load up to ``count`` lanes, and zeros after them."""
    return vector_ir.load(builder, array, index, vector_ir.first_lanes(builder, count))


@instruction(lanes_type)
def ones_first(builder: Any, count: Any) -> Any:
    return builder.uitofp(vector_ir.first_lanes(builder, count), VECTOR)


@instruction(types.void)
def store_first(builder: Any, array: Any, index: Any, vector: Any, count: Any) -> None:
    vector_ir.store(builder, array, index, vector, vector_ir.first_lanes(builder, count))


@instruction(lanes_type)
def sqrt(builder: Any, vector: Any) -> Any:
    return vector_ir.Vector(builder, vector).apply("sqrt").value


@instruction(types.float64)
def lane_of(builder: Any, vector: Any, lane: Any) -> Any:
    return builder.extract_element(vector, lane)


@instruction(lanes_type)
def with_lane(builder: Any, vector: Any, lane: Any, value: Any) -> Any:
    return builder.insert_element(vector, value, lane)


@instruction(types.void)
def transpose(
    builder: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, target_stride: Any
) -> None:
    """Copy an 8 x 8 tile, transposed in registers."""

    def row(start: Any, step: Any, number: int) -> Any:
        return builder.add(start, builder.mul(step, INT64(number)))

    tile = [vector_ir.load(builder, source, row(at, stride, i)) for i in range(LANES)]
    for bit in (1, 2, 4):
        low = [LANES + (j ^ bit) if j & bit else j for j in range(LANES)]
        high = [LANES + j if j & bit else j ^ bit for j in range(LANES)]
        tile = [
            vector_ir.shuffle(builder, tile[i & ~bit], tile[i | bit], high if i & bit else low)
            for i in range(LANES)
        ]
    for i, vector in enumerate(tile):
        vector_ir.store(builder, target, row(to, target_stride, i), vector)


@instruction(types.int64)
def address(builder: Any, array: Any, index: Any) -> Any:
    return builder.ptrtoint(builder.gep(array, [index]), INT64)


@instruction(types.float64)
def call(builder: Any, function: Any, *arguments: Any) -> Any:
    """Call the C function at an address with integer arguments."""
    signature = ir.FunctionType(DOUBLE, [INT64] * len(arguments))
    return builder.call(builder.inttoptr(function, signature.as_pointer()), arguments)


def _define_operator(python_operator: Any, name: str) -> None:
    @type_callable(python_operator)
    def result_type(context: Any) -> Any:
        return lambda left, right: lanes_type if left == right == lanes_type else None

    @lower_builtin(python_operator, _LanesType, _LanesType)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(*values, flags=("contract",))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
