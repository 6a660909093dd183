"""Marks by which a step finds its variables in a graph.

A mark is a constant zero added to a parameter. It survives `pm.do`, `pm.observe`, cloning and
pickling, which drop attributes of the model, and PyTensor's rewrites remove it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import walk
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_cmf.model.schema import Schema


@dataclass(frozen=True, eq=False)
class Mark:
    schema: Schema
    prefix: str  # what a named model puts before the names of its variables
    name: str  # a free variable's or a relation's
    on_offset: bool = False

    def __call__(self, parameter: Any) -> Any:
        """The parameter, marked."""
        is_number = isinstance(parameter, int | float)
        tensor = pt.as_tensor(np.float64(parameter) if is_number else parameter)
        zero = pt.constant(np.zeros((1,) * tensor.ndim))
        zero.tag.pymc_cmf = self
        return tensor + zero


def is_random(variable: Any) -> bool:
    op = variable.owner and variable.owner.op
    return isinstance(op, RNGConsumerOp)


def upstream(graphs: Iterable[Any], ends: Callable[[Any], bool] = is_random) -> Iterator[Any]:
    """The variables that the graphs are computed from, up to and including the ends."""
    return walk(graphs, lambda each: None if ends(each) or not each.owner else each.owner.inputs)


def marks_in(variable: Any) -> list[tuple[Mark, Any]]:
    """The marks on a random variable's parameters, each with the parameter that it marks."""
    return [
        (each.owner.inputs[1].tag.pymc_cmf, each.owner.inputs[0])
        for each in upstream(variable.owner.inputs)
        if each.owner
        and len(each.owner.inputs) == 2
        and hasattr(each.owner.inputs[1].tag, "pymc_cmf")
    ]


def own_mark(variable: Any) -> Mark | None:
    """The mark of a variable that `cmf_model` made, or None for the user's own."""
    named = (mark for mark, _ in marks_in(variable) if mark.prefix + mark.name == variable.name)
    return next((mark for mark in named if not mark.on_offset), None)
