"""Which parts of a graph depend on some variables, and on which of their rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

try:
    from pytensor.compile.rewriting import inline_ofg_node
except ImportError:  # PyTensor 2
    from pytensor.tensor.rewriting.ofg import inline_ofg_node  # type: ignore[no-redef]

_INDEXING = (
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.Subtensor),  # PyTensor 2's
)


def dependents(graphs: Sequence[Any], sources: Iterable[Any]) -> set[Any]:
    """The sources, and the variables of the graphs whose values depend on theirs."""
    found = set(sources)
    for node in toposort(graphs):
        if found.intersection(node.inputs) and not isinstance(node.op, Shape | Shape_i):
            found.update(node.outputs)
    return found


def summands(term: Any, varying: Collection[Any]) -> list[Any]:
    """Tensors whose entries add up to those of ``term``, with its last sums undone."""
    if term.owner is None or term not in varying:
        return [term.astype("float64")]
    op, inputs = term.owner.op, term.owner.inputs
    kind = getattr(op, "scalar_op", None) if isinstance(op, Elemwise) and term.ndim == 0 else None
    if isinstance(op, Sum) or isinstance(kind, scalar.Add):
        return [part for each in inputs for part in summands(each, varying)]
    if isinstance(kind, scalar.Sub):
        return summands(inputs[0], varying) + [-each for each in summands(inputs[1], varying)]
    at = [number for number, each in enumerate(inputs) if each in varying]
    scaled = isinstance(kind, scalar.Mul | scalar.Neg) and len(at) == 1
    if scaled or (isinstance(kind, scalar.TrueDiv) and at == [0]):
        before, after = inputs[: at[0]], inputs[at[0] + 1 :]
        return [op(*before, each, *after) for each in summands(inputs[at[0]], varying)]
    return [term.astype("float64")]


def _unfolded(graphs: Sequence[Any], tables: Sequence[Any]) -> Sequence[Any]:
    """With each packaged operation on the tables, such as `einsum`, written out."""
    varying = dependents(graphs, tables)
    for node in toposort(graphs):
        if isinstance(node.op, OpFromGraph) and node.outputs[0] in varying:
            outputs = dict(zip(node.outputs, inline_ofg_node(node), strict=True))
            return _unfolded(graph_replace(list(graphs), outputs, strict=False), tables)
    return graphs


class RowsRead:
    """Which rows of the ``tables`` each entry of the graphs depends on.

    A number for each row is carried through the graph, and a minimum merges two entries. An
    operation without a rule here counts as reading every row, which is never wrong.
    """

    def __init__(
        self, model: Any, graphs: Sequence[Any], tables: Sequence[Any], point: Mapping[str, Any]
    ) -> None:
        self._graphs = graphs = _unfolded(graphs, tables)
        self._varying = dependents(graphs, tables)
        self._tables = {table: point[table.name].shape for table in tables}
        random = dependents(graphs, model.value_vars)
        nodes = [node for node in toposort(graphs) if node.outputs[0] in self._varying]
        fixed = {each for node in nodes for each in node.inputs} - self._varying
        constants = {each: each.data for each in fixed if isinstance(each, Constant)}
        computed = [*graphs, *(fixed - constants.keys())]
        options = {"inputs": model.value_vars, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        found = dict(zip(computed, model.compile_fn(computed, **options)(point), strict=True))
        self._shapes = [found[each].shape for each in graphs]
        self._values = constants | {each: found[each] for each in fixed - constants.keys()}
        self._nodes = [
            node
            for node in nodes
            if len(node.outputs) == 1
            and not (isinstance(node.op, _INDEXING) and random.intersection(node.inputs[1:]))
        ]

    def lowest(self, numbers: np.ndarray) -> np.ndarray:
        """The least of the ``numbers`` (row,) that each entry reads, or inf. Graph after graph."""
        least = {e: np.broadcast_to(numbers, shape[::-1]).T for e, shape in self._tables.items()}
        for node in self._nodes:
            passes = isinstance(node.op, CheckAndRaise | SpecifyShape | TypeCastingOp)
            read = node.inputs[:1] if passes else node.inputs
            if least.keys() & read and all(each in least or each in self._values for each in read):
                given = [least[e] if e in least else _unread(node, self._values[e]) for e in read]
                if (found := given[0] if passes else _through(node, given)) is not None:
                    least[node.outputs[0]] = found
        ends = (least.get(e, -np.inf if e in self._varying else np.inf) for e in self._graphs)
        pairs = zip(ends, self._shapes, strict=True)
        return np.concatenate([np.broadcast_to(*pair).ravel() for pair in pairs])


def _unread(node: Any, value: Any) -> Any:
    """The bounds of an input that reads no row. Indices, shapes and axes keep their values."""
    is_data = isinstance(node.op, Elemwise) or _is_dot(node.op)
    is_data |= isinstance(node.op, Join) and np.ndim(value) > 0
    return np.full(np.shape(value), np.inf) if is_data else value


def _is_dot(op: Any) -> bool:
    return isinstance(getattr(op, "core_op", op), Dot)


def _through(node: Any, given: list[Any]) -> np.ndarray | None:
    op = node.op
    if isinstance(op, Elemwise):
        return reduce(np.minimum, given)
    if isinstance(op, Alloc):
        return np.broadcast_to(given[0], given[1:])
    if isinstance(op, CAReduce):
        return np.min(given[0], op.axis, initial=np.inf)
    if isinstance(op, Softmax | LogSoftmax):
        return np.broadcast_to(np.min(given[0], op.axis, keepdims=True), given[0].shape)
    if _is_dot(op) and all(each.ndim > 1 for each in given):
        return np.minimum(given[0].min(-1, keepdims=True), given[1].min(-2, keepdims=True))
    if isinstance(op, (DimShuffle, Reshape, Join, *_INDEXING)):
        out: list[list[Any]] = [[None]]
        op.perform(node, [np.asarray(given[0]), *given[1:]], out)
        return out[0][0]
    return None
