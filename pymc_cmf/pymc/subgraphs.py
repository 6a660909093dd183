"""Which parts of a graph depend on some variables, and on which of their rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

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
    if term.owner is None:
        return [term]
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
    return [term]


def rows_read(
    model: Any, graphs: Sequence[Any], tables: Sequence[Any], point: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest row of the ``tables`` that each entry of the graphs depends on.

    Both are flat, graph after graph. An entry that reads no row has the bounds inf and -inf. The
    lowest row and the negated highest are carried through the graph, so that a minimum merges two
    entries. An operation without a rule here counts as reading every row, which is never wrong.
    """
    varying = dependents(graphs, tables)
    nodes = [node for node in toposort(graphs) if node.outputs[0] in varying]
    fixed = {each for node in nodes for each in node.inputs if each not in varying}
    values = {each: each.data for each in fixed if isinstance(each, Constant)}
    computed = [*graphs, *(fixed - values.keys())]
    options = {"inputs": model.value_vars, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    found = dict(zip(computed, model.compile_fn(computed, **options)(point), strict=True))
    values |= {each: value for each, value in found.items() if each not in varying}
    random = dependents(graphs, model.value_vars)
    bounds: dict[Any, Any] = {}
    for table in tables:
        rows = np.indices(point[table.name].shape, float)[0]
        bounds[table] = rows, -rows
    for node in nodes:
        passes = isinstance(node.op, CheckAndRaise | SpecifyShape | TypeCastingOp)
        read = node.inputs[:1] if passes else node.inputs
        by_chance = isinstance(node.op, _INDEXING) and random.intersection(node.inputs[1:])
        known = all(each in bounds or each in values for each in read)
        if by_chance or not known or not bounds.keys() & read or len(node.outputs) > 1:
            continue
        sides = []
        for side in range(2):
            given = [bounds[e][side] if e in bounds else _unread(node, values[e]) for e in read]
            sides.append(given[0] if passes else _through(node, given))
        if sides[0] is not None:
            bounds[node.outputs[0]] = sides
    ends = [bounds.get(e, (0, -np.inf) if e in varying else (np.inf, np.inf)) for e in graphs]
    flat = [
        [np.broadcast_to(x, found[e].shape).ravel() for x in own]
        for e, own in zip(graphs, ends, strict=True)
    ]
    low, negated = np.concatenate(flat, axis=1)
    return low, -negated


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
    if _is_dot(op) and all(each.ndim > 1 for each in given):
        return np.minimum(given[0].min(-1, keepdims=True), given[1].min(-2, keepdims=True))
    if isinstance(op, (DimShuffle, Reshape, Join, *_INDEXING)):
        out: list[list[Any]] = [[None]]
        op.perform(node, [np.asarray(given[0]), *given[1:]], out)
        return out[0][0]
    return None
