"""Predict whole rows and columns: completed tables, and vectors that stand for them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.labels import locate
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.inference.capacity import available_memory
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import check_names, whole_number
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.predict.embedding import Embedding
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.imputation import complete
from pymc_cmf.predict.predicting import seeded_generator


def impute(
    record: FitRecord,
    name: str,
    rows: Any,
    cols: Any,
    labels: Any,
    amounts: dict[str, Any],
    observed: str,
    draws: int | None,
    random_seed: Any,
) -> Any:
    relation = record.schema.relation(name)
    if not isinstance(observed, str) or observed not in ("keep", "predict"):
        raise ValueError(f"observed must be 'keep' or 'predict', not {observed!r}.")
    posterior = record.posterior if draws is None else _some_draws(record, relation, draws)
    ends = _table_ends(record, relation, rows, cols, labels or {})
    shape = list(map(len, ends))
    size, room = 8 * (draws or 1) * math.prod(shape), available_memory()
    if size > room / 2:
        raise ValueError(
            f"relation {name!r}: a table of {' x '.join(f'{n:,}' for n in shape)} cells needs "
            f"{size / 1e9:,.1f} GB, over half of the {room / 1e9:,.1f} GB free. Take a part "
            "at a time with rows= or cols=, or use predict() or top_n()."
        )
    grid = replace(_table_grid(record, relation, ends), posterior=posterior)
    rng = None if draws is None else seeded_generator(random_seed, name, *ends)
    found = complete(grid, amounts, observed == "keep", rng)
    tables = [_as_table(record, relation, ends, each) for each in found]
    return tables[0] if draws is None else tables


def _some_draws(record: FitRecord, relation: RelationModel, count: int) -> Posterior:
    """Spread evenly over the chains, so that they are as good as independent."""
    posterior, context = record.posterior, relation.data.context
    count = whole_number("draws", count, 1)
    if posterior.is_point:
        raise ValueError(
            f"{context}: a MAP fit has no uncertainty, so its imputations would vary too little. "
            "Leave draws= out, or use MCMC."
        )
    if relation.data.is_implicit or not relation.family.can_draw:
        raise ValueError(
            f"{context}: the {relation.family.name} family cannot draw values. Leave draws= out."
        )
    if count > posterior.count:
        raise ValueError(
            f"{context}: each table needs a draw of its own, and the fit has {posterior.count}. "
            "Lower draws=, or call extend()."
        )
    return posterior.subset((2 * np.arange(count) + 1) * posterior.count // (2 * count))


def _table_ends(
    record: FitRecord, relation: RelationModel, rows: Any, cols: Any, labels: Mapping[str, Any]
) -> list[np.ndarray]:
    """The positions at each end: those chosen, or the relation's own and then the folded-in."""
    data, ends = relation.data, []
    check_names("labels", labels, "end", dict.fromkeys(data.label_columns + data.entities))
    for end, (entity, column) in enumerate(zip(data.entities, data.label_columns, strict=True)):
        known, trained = record.labels(entity), record.schema.labels[entity]
        keyword, chosen = "labels", labels.get(column, labels.get(entity))
        if end < 2 and (rows, cols)[end] is not None:
            if chosen is not None:
                raise ValueError(f"{data.context}: {column!r} is chosen twice. Leave one out.")
            keyword, chosen = ("rows", "cols")[end], (rows, cols)[end]
        if chosen is None and end == 1 and isinstance(relation.family, Mixed):
            ends.append(locate(known, relation.family.declared.labels))
        elif chosen is None:
            own = locate(known, data.listed.labels[end])
            ends.append(np.append(own, np.arange(len(trained), len(known))))
        else:
            ends.append(pd.unique(record.positions(f"{data.context}, {keyword}", entity, chosen)))
    return ends


def _table_grid(record: FitRecord, relation: RelationModel, ends: list[np.ndarray]) -> Grid:
    """A tensor is unfolded along its last end."""
    if len(ends) == 2:
        return Grid(record.posterior, relation, 0, ends[0], ends[1])
    fibres = dict(enumerate(each.ravel() for each in np.meshgrid(*ends[:-1], indexing="ij")))
    return Grid(record.posterior, relation, 0, np.arange(len(fibres[0])), ends[-1], fibres=fibres)


def _as_table(
    record: FitRecord, relation: RelationModel, ends: list[np.ndarray], values: np.ndarray
) -> pd.DataFrame | xr.DataArray:
    axes = [
        record.labels(relation.entities[end])[ends[end]].rename(column).infer_objects()
        for end, column in enumerate(relation.data.label_columns)
    ]
    if isinstance(family := relation.family, Mixed):
        own = (family.columns[at] for at in locate(family.labels, axes[1]))
        columns = {at: each.restored(values[:, at]) for at, each in enumerate(own)}
        return pd.DataFrame(columns, range(len(values))).set_axis(axes[0]).set_axis(axes[1], axis=1)
    if len(axes) == 2:
        return pd.DataFrame(values, axes[0], axes[1], copy=False)
    return xr.DataArray(values.reshape(list(map(len, axes))), axes, name=relation.name)


def embeddings(
    record: FitRecord, name: str, dimensions: int | None, rows: Any, cols: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    relation = record.schema.relation(name)
    context, entities = relation.data.context, relation.entities
    if len(entities) > 2:
        raise ValueError(
            f"{context} is a tensor, so its cells are no inner products of two vectors. Use "
            "top_n(), or factors()."
        )
    if dimensions is not None:
        dimensions = whole_number("dimensions", dimensions, 3) - 2
    ends = [
        np.arange(len(record.labels(entity)))
        if chosen is None
        else pd.unique(record.positions(f"{context}, {keyword}", entity, chosen))
        for entity, keyword, chosen in zip(entities, ("rows", "cols"), (rows, cols), strict=True)
    ]
    grid = Grid(record.posterior, relation, 0, ends[0], ends[1])
    grid.require_covariates()
    found = record.cached(("embedding", name, dimensions), lambda: Embedding(grid, dimensions))

    def frame(end: int) -> pd.DataFrame:
        vectors = found.vectors(grid, end == 0)
        names = [f"dim_{number + 1}" for number in range(vectors.shape[1] - 2)]
        index = record.labels(entities[end])[ends[end]].rename(relation.data.label_columns[end])
        return pd.DataFrame(vectors, index, [*names, "row_level", "col_level"])

    return frame(0), frame(1)
