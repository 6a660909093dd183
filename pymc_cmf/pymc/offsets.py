"""Line up the offsets that a user gives to `cmf_model` with a relation's cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cmf.data.labels import locate
from pymc_cmf.data.readers.values import as_numbers
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.posterior.arguments import per_cell
from pymc_cmf.pymc.marks import is_random, upstream


def by_dims(context: str, given: Any, *layouts: Sequence[str]) -> Any:
    """A `pymc.dims` variable as a tensor in the first layout that has all its dims.

    It has a length of 1 along the others. Anything else is returned as it is.
    """
    if not isinstance(given, Variable) or not hasattr(given.type, "dims"):
        return given
    for dims in layouts:
        if set(given.type.dims) <= set(dims) and len(set(dims)) == len(dims):
            axes = [given.type.dims.index(dim) if dim in given.type.dims else "x" for dim in dims]
            return given.values.dimshuffle(axes)
    allowed = " or ".join(str(tuple(dims)) for dims in layouts)
    raise ValueError(f"{context}: its dims are {given.type.dims}. Give it dims among {allowed}.")


def read_offset(
    data: RelationData, offset: Any, coords: Mapping[str, pd.Index]
) -> tuple[Any, np.ndarray | float]:
    """The offset as a tensor (cell,), and its value if no random variable enters it.

    ``coords`` holds the labels that the user has declared, by entity type.
    """
    count, context = len(data.cells), f"{data.context}, offset"
    if data.is_implicit:
        raise ValueError(
            f"{context}: the implicit family takes none, since every unlisted pair would need one "
            "too. Use features=, or 'bernoulli' with absent='zero'."
        )
    if isinstance(offset, np.ndarray) and offset.ndim > 1:
        offset = pt.as_tensor(as_numbers(offset.ravel(), context).reshape(offset.shape))
    if not isinstance(offset, Variable):
        ordered = np.atleast_1d(data.as_query().aligned(context, offset))
        known = per_cell(context, as_numbers(ordered, context), count)
        return pt.as_tensor(known), known
    tensor = pt.as_tensor(offset).astype("float64")
    if tensor.ndim == len(data.entities):
        tensor = _at_cells(context, data, tensor, coords)
    if tensor.ndim > 1 or tensor.type.shape not in ((), (None,), (1,), (count,)):
        raise ValueError(
            f"{context}: its shape is {tensor.type.shape}, but the relation has {count} cells. "
            f"Give one value for each row of relation.cells, or a table by {data.entities}."
        )
    if any(map(is_random, upstream([tensor]))):
        return tensor, 0.0
    return tensor, per_cell(context, tensor.eval(mode="FAST_COMPILE"), count)


def _at_cells(context: str, data: RelationData, table: Any, coords: Mapping[str, pd.Index]) -> Any:
    """An axis follows the model's coords, or else the relation's table. A length of 1 repeats."""
    cells, index = data.cells, []
    shape = tuple(map(int, table.shape.eval(mode="FAST_COMPILE")))
    for entity, own, codes, length in zip(
        data.entities, cells.labels, cells.codes, shape, strict=True
    ):
        axis = coords.get(entity, own)
        if length == 1:
            index.append(np.zeros_like(codes))
            continue
        if length != len(axis):
            source = "the model's coords" if entity in coords else "the relation"
            raise ValueError(
                f"{context}: its shape is {shape}, but {entity!r} has {len(axis)} labels in "
                f"{source}. Give a table by {data.entities}, or one value for each row of "
                "relation.cells."
            )
        if entity not in coords and data.source_columns and not own.is_monotonic_increasing:
            raise ValueError(
                f"{context}: a long table does not say in which order its axis lists the "
                f"{entity!r}. Declare that, with pm.Model(coords={{{entity!r}: ...}})."
            )
        index.append(locate(axis, own)[codes])
    return table[tuple(index)]
