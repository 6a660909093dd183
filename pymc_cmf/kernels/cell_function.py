"""A family's log density and derivatives as one C function that row kernels can call.

``function(kind, count, eta, value, trials, parameters, out)`` takes the addresses of arrays of
doubles. It fills ``out`` as its kind says, and returns a sum over the cells.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.graph import ancestors, rewrite_graph, vectorize_graph

from pymc_cmf.kernels import vector_ir
from pymc_cmf.kernels.lowering import NoVectorForm, lower
from pymc_cmf.kernels.vector_ir import DOUBLE, INT64, LANES, VECTOR, Vector

SLOPE = 0  # out: the first derivative in eta
SLOPE_AND_LOGP = 1  # the same; sum: the log density, without the terms that are free of eta
CURVATURE = 2  # out: minus the second derivative, never negative
DENSITY = 3  # out and sum: the whole log density

_ARGUMENTS = 7
_C_TYPE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * _ARGUMENTS)


def _terms_with(eta: Any, graph: Any) -> Any:
    """Drop the added terms that do not depend on ``eta``."""
    if eta not in ancestors([graph]):
        return pt.constant(np.float64(0))
    name = type(getattr(graph.owner and graph.owner.op, "scalar_op", None)).__name__
    if name not in ("Add", "Sub"):
        return graph
    return graph.owner.op(*(_terms_with(eta, term) for term in graph.owner.inputs))


def _graphs(eta: Any, logp: Any) -> list[tuple[Any, Any]]:
    """The graphs of (out, summed) for each kind."""
    varying = _terms_with(eta, logp)
    slope = pytensor.grad(varying, eta)
    bend = -pytensor.grad(slope, eta, disconnected_inputs="ignore")
    # A density with kinks, like the Laplace, has no second derivative: use the squared score.
    curvature = pt.switch(pt.eq(bend, 0), slope * slope, pt.switch(bend > 0, bend, 0))
    nothing = pt.constant(np.float64(0))
    return [(slope, nothing), (slope, varying), (curvature, nothing), (logp, logp)]


def _emit(builder: Any, arguments: Sequence[Any], symbols: Sequence[Any], graphs: Any) -> Any:
    kind, count = arguments[:2]
    *cells, parameters, out = (builder.inttoptr(a, DOUBLE.as_pointer()) for a in arguments[2:])
    zeros = VECTOR([0.0] * LANES)
    total = cgutils.alloca_once_value(builder, zeros)
    shared = [
        vector_ir.broadcast(builder, builder.load(builder.gep(parameters, [INT64(position)])))
        for position in range(len(symbols) - len(cells))
    ]
    for number, (filled, summed) in enumerate(graphs):
        with (
            builder.if_then(builder.icmp_signed("==", kind, INT64(number))),
            cgutils.for_range_slice(builder, INT64(0), count, INT64(LANES)) as (at, _),
        ):
            mask = vector_ir.first_lanes(builder, builder.sub(count, at))
            values = [vector_ir.load(builder, array, at, mask) for array in cells] + shared
            inputs = {s: Vector(builder, x) for s, x in zip(symbols, values, strict=True)}
            done: dict[Any, Any] = {}
            vector_ir.store(builder, out, at, lower(filled, inputs, done).value, mask)
            added = builder.select(mask, lower(summed, inputs, done).value, zeros)
            builder.store(builder.fadd(builder.load(total), added), total)
    return vector_ir.total(builder, builder.load(total))


def _vectorised(symbols: Sequence[Any], graphs: Any) -> Any:
    # A dry run, because numba would wrap NoVectorForm in an error of its own.
    trial = ir.Function(ir.Module(), ir.FunctionType(DOUBLE, [INT64] * _ARGUMENTS), "trial")
    _emit(ir.IRBuilder(trial.append_basic_block()), trial.args, symbols, graphs)

    @intrinsic
    def body(typing_context: Any, packed: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _emit(builder, cgutils.unpack_tuple(builder, values[0]), symbols, graphs)

        return types.float64(packed), generate

    @numba.cfunc(types.float64(*[types.int64] * _ARGUMENTS), _nrt=False)
    def cells(kind: int, count: int, eta: int, y: int, trials: int, theta: int, out: int) -> float:
        return body((kind, count, eta, y, trials, theta, out))

    return cells


def _through_pytensor(symbols: Sequence[Any], graphs: Any) -> Any:
    """The slow, general route: PyTensor compiles the graphs, and kernels call back into them."""
    vectors = [pt.dvector() for _ in range(3)]
    replaced = dict(zip(symbols, vectors, strict=False))
    functions = [
        pytensor.function(
            [*vectors, *symbols[3:]],
            vectorize_graph(list(pair), replaced),
            on_unused_input="ignore",
        )
        for pair in graphs
    ]
    turn = threading.Lock()

    def view(address: int, count: int) -> np.ndarray:
        buffer: Any = (ctypes.c_double * count).from_address(address)
        return np.frombuffer(buffer)

    def cells(kind: int, count: int, eta: int, y: int, trials: int, theta: int, out: int) -> float:
        arrays = [view(address, count) for address in (eta, y, trials)]
        with turn:
            try:
                filled, summed = functions[kind](*arrays, *view(theta, len(symbols) - 3))
            except (ValueError, AssertionError):  # an invalid parameter, as in the vector form
                filled = summed = np.nan
            view(out, count)[:] = filled
            return float(np.sum(summed))

    return _C_TYPE(cells)


class CellFunction:
    """Differentiate and compile ``logp(value, eta, trials, parameters)``.

    Parameters
    ----------
    logp : callable
        Builds the log density from scalar tensors; ``parameters`` is a list of them.
    parameter_count : int
    stabilize : bool
        Apply PyTensor's rewrites for numerical stability first.
    """

    def __init__(self, logp: Callable[..., Any], parameter_count: int, stabilize: bool) -> None:
        symbols = [pt.dscalar() for _ in range(3 + parameter_count)]
        eta, value, trials = symbols[:3]
        graph = logp(value, eta, trials, symbols[3:])
        if stabilize:
            graph = rewrite_graph(graph, include=("canonicalize", "stabilize"), clone=False)
        graphs = _graphs(eta, graph)
        try:
            self._compiled = _vectorised(symbols, graphs)
            self.address, self.vectorised = self._compiled.address, True
        except NoVectorForm:
            self._compiled = _through_pytensor(symbols, graphs)
            self.address = ctypes.cast(self._compiled, ctypes.c_void_p).value
            self.vectorised = False
        self._call = _C_TYPE(self.address)

    def __call__(
        self,
        kind: int,
        eta: np.ndarray,
        values: np.ndarray,
        trials: np.ndarray | None,
        parameters: np.ndarray,
        out: np.ndarray,
    ) -> float:
        """Evaluate on contiguous vectors of doubles. ``parameters`` is shared by all cells."""
        cells = (eta, values, values if trials is None else trials)
        assert all(len(array) == len(out) for array in cells)
        arrays = (*cells, parameters, out)
        assert all(array.dtype == float and array.flags.c_contiguous for array in arrays)
        return self._call(kind, len(out), *(array.ctypes.data for array in arrays))
