"""A family's log density and derivatives as one C function that row kernels can call.

``function(kind, count, eta, value, trials, parameters, out, index)`` takes the addresses of arrays.
It fills ``out`` as its kind says, and returns a sum over the cells. An indexed function finds a
cell's own parameters at ``parameters[index[cell]:]``; the others ignore ``index``, which is int32.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import count as counter
from itertools import product
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from pytensor.compile.mode import Mode
from pytensor.graph import ancestors, rewrite_graph, vectorize_graph

from pymc_cmf.kernels import vector_ir
from pymc_cmf.kernels.callbacks import keeping_errors, raising_kept_errors
from pymc_cmf.kernels.compiling import kernel, machine_code
from pymc_cmf.kernels.lowering import NoVectorForm, lower
from pymc_cmf.kernels.simd import address, call
from pymc_cmf.kernels.vector_ir import DOUBLE, INT32, INT64, LANES, VECTOR, Vector

SLOPE = 0  # out: the first derivative in eta
SLOPE_AND_LOGP = 1  # the same; sum: the log density, without the terms that are free of eta
CURVATURE = 2  # out: minus the second derivative, never negative
DENSITY = 3  # out and sum: the whole log density

_ARGUMENTS = 8
C_TYPE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * _ARGUMENTS)
SIGNATURE = types.float64(*[types.int64] * _ARGUMENTS)
# Each (eta, value, trials) at which vector instructions are compared with PyTensor. Some of
# these values lie in the support of any family.
_PROBES = list(product((-2.6, 0.4, 3.1), (-1.7, 0.0, 0.3, 1.0, 4.0), (6.0,)))
_INVALID_PARAMETER = ValueError, AssertionError
_numbers = counter()
_NO_INDEX = np.empty(0, np.int32)


def _terms_with(eta: Any, graph: Any) -> Any:
    """Drop the added terms that do not depend on ``eta``."""
    if eta not in ancestors([graph]):
        return pt.constant(np.float64(0))
    name = type(getattr(graph.owner and graph.owner.op, "scalar_op", None)).__name__
    if name == "Switch" and eta not in ancestors(graph.owner.inputs[:1]):
        condition, *branches = graph.owner.inputs
        return pt.switch(condition, *(_terms_with(eta, branch) for branch in branches))
    if name not in ("Add", "Sub"):
        return graph
    return graph.owner.op(*(_terms_with(eta, term) for term in graph.owner.inputs))


def _graphs(eta: Any, logp: Any) -> list[tuple[Any, Any]]:
    """The graphs of (out, summed) for each kind."""
    varying = _terms_with(eta, logp)
    slope = pytensor.grad(varying, eta)
    bend = -pytensor.grad(slope, eta, disconnected_inputs="ignore")
    # A density with kinks, like the Laplace, has no second derivative.
    curvature = pt.switch(pt.eq(bend, 0), slope * slope, pt.switch(bend > 0, bend, 0))
    nothing = pt.constant(np.float64(0))
    return [(slope, nothing), (slope, varying), (curvature, nothing), (logp, logp)]


def _gather(builder: Any, table: Any, index: Any, at: Any, count: Any, width: int) -> list[Any]:
    """The parameters of eight cells. Lanes beyond the last cell repeat it."""
    vectors, last = [VECTOR(ir.Undefined)] * width, builder.sub(count, INT64(1))
    for lane in range(LANES):
        cell = builder.add(at, INT64(lane))
        cell = builder.select(builder.icmp_signed("<", cell, last), cell, last)
        own = builder.gep(table, [builder.load(builder.gep(index, [cell]))])
        for position, vector in enumerate(vectors):
            entry = builder.load(builder.gep(own, [INT64(position)]))
            vectors[position] = builder.insert_element(vector, entry, INT32(lane))
    return vectors


def _emit(
    builder: Any, arguments: Sequence[Any], symbols: Sequence[Any], graphs: Any, indexed: bool
) -> Any:
    kind, count = arguments[:2]
    *cells, parameters, out = (builder.inttoptr(a, DOUBLE.as_pointer()) for a in arguments[2:-1])
    index, width = builder.inttoptr(arguments[-1], INT32.as_pointer()), len(symbols) - len(cells)
    zeros = VECTOR([0.0] * LANES)
    total = cgutils.alloca_once_value(builder, zeros)
    shared = [
        vector_ir.broadcast(builder, builder.load(builder.gep(parameters, [INT64(position)])))
        for position in range(0 if indexed else width)
    ]
    for number, (filled, summed) in enumerate(graphs):
        with (
            builder.if_then(builder.icmp_signed("==", kind, INT64(number))),
            cgutils.for_range_slice(builder, INT64(0), count, INT64(LANES)) as (at, _),
        ):
            mask = vector_ir.first_lanes(builder, builder.sub(count, at))
            values = [vector_ir.load(builder, array, at, mask) for array in cells]
            values += _gather(builder, parameters, index, at, count, width) if indexed else shared
            inputs = {s: Vector(builder, x) for s, x in zip(symbols, values, strict=True)}
            done: dict[Any, Any] = {}
            vector_ir.store(builder, out, at, lower(filled, inputs, done).value, mask)
            added = builder.select(mask, lower(summed, inputs, done).value, zeros)
            builder.store(builder.fadd(builder.load(total), added), total)
    return vector_ir.total(builder, builder.load(total))


def _vectorised(symbols: Sequence[Any], graphs: Any, indexed: bool) -> tuple[Any, int]:
    """The compiled code, and the function's address in it."""
    name = f"pymc_cmf_cells_{next(_numbers)}"
    function = ir.Function(ir.Module(name), ir.FunctionType(DOUBLE, [INT64] * _ARGUMENTS), name)
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(_emit(builder, function.args, symbols, graphs, indexed))
    compiled = machine_code(function.module)
    return compiled, compiled.get_pointer_to_function(name)


def _through_pytensor(symbols: Sequence[Any], graphs: Any, indexed: bool) -> Any:
    """The slow, general route: PyTensor compiles the graphs, and kernels call back into them."""
    vectors = [pt.dvector() for _ in (symbols if indexed else symbols[:3])]
    replaced, width = dict(zip(symbols, vectors, strict=False)), len(symbols) - 3
    functions = [
        pytensor.function(
            [*vectors, *symbols[len(vectors) :]],
            vectorize_graph(list(pair), replaced),
            on_unused_input="ignore",
        )
        for pair in graphs
    ]
    turn = threading.Lock()

    def view(start: int, count: int, item: Any = ctypes.c_double) -> np.ndarray:
        return np.ctypeslib.as_array((item * count).from_address(start))

    def cells(kind: int, n: int, eta: int, y: int, m: int, theta: int, out: int, at: int) -> float:
        arrays = [view(address, n) for address in (eta, y, m)]
        places = np.add.outer(np.arange(width), view(at, n, ctypes.c_int32) if indexed else 0)
        parameters = view(theta, places.max(initial=-1) + 1)[places]
        with turn:
            try:
                filled, summed = functions[kind](*arrays, *parameters)
            except _INVALID_PARAMETER:  # as in the vector form
                filled = summed = np.nan
            view(out, n)[:] = filled
            return float(np.sum(summed))

    return C_TYPE(keeping_errors(cells))


@cache
def _caller() -> Any:
    """ctypes would take longer over the arrays' addresses than a small table's cells do."""

    @kernel
    def call_cells(
        function: int, kind: int, eta: Any, y: Any, m: Any, theta: Any, out: Any, index: Any
    ) -> float:
        cells = address(eta, 0), address(y, 0), address(m, 0), address(theta, 0), address(out, 0)
        return call(function, kind, len(out), *cells, address(index, 0))

    doubles, ints = (
        types.Array(each, 1, "C", readonly=True) for each in (types.float64, types.int32)
    )
    call_cells.compile((types.int64, types.int64, *[doubles] * 5, ints))
    call_cells.disable_compile()  # so that any other kind of array is refused
    return call_cells


class CellFunction:
    """Differentiate and compile ``logp(value, eta, trials, parameters)``.

    Parameters
    ----------
    logp : callable
        Builds the log density from scalar tensors; ``parameters`` is a list of them.
    parameter_count : int
    stabilize : bool
        Apply PyTensor's rewrites for numerical stability first.
    indexed : bool
        Whether cells have parameters of their own.

    Attributes
    ----------
    obstacle : str
        What kept it from being ``vectorised``, if anything.
    """

    def __init__(
        self,
        logp: Callable[..., Any],
        parameter_count: int,
        stabilize: bool,
        indexed: bool = False,
    ) -> None:
        self.indexed = indexed
        symbols = [pt.dscalar() for _ in range(3 + parameter_count)]
        eta, value, trials = symbols[:3]
        graph = logp(value, eta, trials, symbols[3:])
        if stabilize:
            graph = rewrite_graph(graph, include=("canonicalize", "stabilize"), clone=False)
        graphs = _graphs(eta, graph)
        try:
            self._compiled, self.address = _vectorised(symbols, graphs, indexed)
            self.vectorised, self.obstacle = True, ""
            self._check(symbols, graphs)
        except NoVectorForm as error:
            self._compiled = _through_pytensor(symbols, graphs, indexed)
            self.address = ctypes.cast(self._compiled, ctypes.c_void_p).value or 0
            self.vectorised, self.obstacle = False, str(error)

    def _check(self, symbols: Sequence[Any], graphs: Any) -> None:
        """Compare the density and its slope with PyTensor's, wherever those are finite."""
        kinds, parameters = (DENSITY, SLOPE), 0.7 + 0.45 * np.arange(len(symbols) - 3)
        outputs, python = [graphs[kind][0] for kind in kinds], Mode("py", None)
        reference = pytensor.function(symbols, outputs, python, on_unused_input="ignore")
        expected, found = np.full((2, len(kinds), len(_PROBES)), np.nan)
        for number, probe in enumerate(_PROBES):
            with suppress(*_INVALID_PARAMETER), np.errstate(all="ignore"):
                expected[:, number] = reference(*probe, *parameters)
        eta, values, trials = np.transpose(_PROBES).copy()
        index = np.zeros(len(eta), np.int32) if self.indexed else None
        for kind, out in zip(kinds, found, strict=True):
            self(kind, eta, values, trials, parameters, out, index)
        finite = np.isfinite(expected)
        # No tighter, since PyTensor works out small constants in single precision.
        if not np.allclose(found[finite], expected[finite], rtol=1e-5, atol=1e-5):
            raise NoVectorForm("an operation on which they and PyTensor disagree")

    def __call__(
        self,
        kind: int,
        eta: np.ndarray,
        values: np.ndarray,
        trials: np.ndarray | None,
        parameters: np.ndarray,
        out: np.ndarray,
        index: np.ndarray | None = None,
    ) -> float:
        """Evaluate on contiguous arrays. An indexed function needs ``index``."""
        assert self.indexed == (index is not None)
        cells = eta, values, values if trials is None else trials
        assert len(eta) == len(values) == len(cells[2]) == len(out)
        assert index is None or len(index) == len(out)
        arguments = (
            self.address,
            kind,
            *cells,
            parameters.ravel(),
            out,
            _NO_INDEX if index is None else index,
        )
        if self.vectorised:
            return _caller()(*arguments)
        with raising_kept_errors():
            return _caller()(*arguments)
