"""PyTensor operations over listed cells.

Indexing and multiplying would make two (cell, rank) arrays: gigabytes for large relations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import (
    numba_funcify,
    numba_njit,
    register_funcify_and_cache_key,
)

from pymc_cmf.compat import DifferentiableOp
from pymc_cmf.kernels.compiling import VERSION
from pymc_cmf.kernels.predictor import add_scaled_rows, cell_products


def _inputs(arrays: Sequence[Any], indices: Sequence[Any]) -> list[Any]:
    return [
        *(pt.as_tensor(array).astype("float64") for array in arrays),
        *(pt.as_tensor(index).astype("int32") for index in indices),
    ]


def _products(left: Any, right: Any, rows: Any, cols: Any) -> np.ndarray:
    if left.shape[1] != right.shape[1] or rows.max() >= len(left) or cols.max() >= len(right):
        raise ValueError("A factor does not have the shape that the model gave it.")
    out = np.empty(len(rows))
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    cell_products(left, right, np.ascontiguousarray(rows), np.ascontiguousarray(cols), out)
    return out


def _sums(weight: Any, table: Any, sources: Any, targets: Any, count: Any) -> np.ndarray:
    if len(sources) and sources.max() >= len(table):
        raise ValueError("A factor does not have the shape that the model gave it.")
    out = np.zeros((count.item(), table.shape[1]))
    add_scaled_rows(
        np.ascontiguousarray(weight), np.ascontiguousarray(table), sources, targets, out
    )
    return out


class CellProducts(DifferentiableOp):
    """``(left[rows] * right[cols]).sum(axis=1)``."""

    __props__ = ()

    def make_node(self, left: Any, right: Any, rows: Any, cols: Any) -> Any:
        inputs = _inputs([left, right], [rows, cols])
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=inputs[2].type.shape)])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _products(*inputs)

    def infer_shape(self, *arguments: Any) -> Any:
        return [arguments[-1][2]]  # the shapes come last on both stacks

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [True], [False], [False]]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        (left, right, rows, cols), (weight,) = inputs, cotangents
        return [
            pt.specify_shape(RowSums()(weight, right, cols, rows, left.shape[0]), left.type.shape),
            pt.specify_shape(RowSums()(weight, left, rows, cols, right.shape[0]), right.type.shape),
            *(DisconnectedType()() for _ in range(2)),
        ]


class RowSums(DifferentiableOp):
    """``count`` rows, each the sum of ``weight * table[sources]`` over the cells that target it."""

    __props__ = ()

    def make_node(self, weight: Any, table: Any, sources: Any, targets: Any, count: Any) -> Any:
        inputs = _inputs([weight, table], [sources, targets, count])
        shape = None, inputs[1].type.shape[1]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _sums(*inputs)

    def infer_shape(self, *arguments: Any) -> Any:
        node, shapes = arguments[-2:]
        return [(node.inputs[4].astype("int64"), shapes[1][1])]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [True], [False], [False], [False]]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        (weight, table, sources, targets, _), (rows,) = inputs, cotangents
        back = RowSums()(weight, rows, targets, sources, table.shape[0])
        return [
            CellProducts()(rows, table, targets, sources),
            pt.specify_shape(back, table.type.shape),
            *(DisconnectedType()() for _ in range(3)),
        ]


@register_funcify_and_cache_key(CellProducts)
def _products_in_numba(op: Any, node: Any = None, **options: Any) -> tuple[Any, str]:
    return numba_njit(_products), f"pymc_cmf_products_{VERSION}"


@register_funcify_and_cache_key(RowSums)
def _sums_in_numba(op: Any, node: Any = None, **options: Any) -> tuple[Any, str]:
    return numba_njit(_sums), f"pymc_cmf_sums_{VERSION}"


class PythonCall(Op):
    """``function(vector)`` for a Python function that returns a vector of known length."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], length: int) -> None:
        self.function, self.length = function, length

    def make_node(self, vector: Any) -> Any:
        return Apply(
            self, _inputs([vector], []), [pt.tensor(dtype="float64", shape=(self.length,))]
        )

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.function(inputs[0])


@numba_funcify.register(PythonCall)
def _python_call_in_numba(op: PythonCall, node: Any = None, **options: Any) -> Any:
    """The same as PyTensor's own fallback, without its warning."""

    def function(vector: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(op.function(vector))

    @numba_njit
    def call(vector: np.ndarray) -> np.ndarray:
        with numba.objmode(result="float64[::1]"):
            result = function(vector)
        return result

    return call
