"""A fit's model with more data, and its draws as starting points in that model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import any_labels, join_labels, locate
from pymc_cmf.data.messages import warn
from pymc_cmf.data.mixed_tables import as_given, in_model, joined, like_trained
from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import label_tables, labels_in
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import EntitySpec, as_relations, check_names, respecify
from pymc_cmf.new_data import merging
from pymc_cmf.new_data.newcomers import check_twin, encode_features, read_feature_table
from pymc_cmf.posterior.draws import Posterior, SeenCells


def grown_schema(
    posterior: Posterior,
    relations: Relation | Iterable[Relation],
    features: Mapping[str, Any],
    covariates: Mapping[str, Any],
    add: bool,
) -> Schema:
    """With the cells and the entities that were folded in, and then these."""
    schema, given = posterior.schema, list(map(data_of, as_relations(relations)))
    check_names("features", features, "entity type", schema.labels)
    described = {own.entity for own in schema.covariates.values() if own.entity}
    check_names("covariates", covariates, "entity type with slopes", sorted(described))
    old = {name: as_given(each.data).written_out() for name, each in schema.relations.items()}
    merged = dict(old)

    def describe(entity: str, tables: Any) -> None:
        merged.update(
            {k: merging.with_covariates(each, entity, tables) for k, each in merged.items()}
        )

    for name in merged:
        folded = [each for c in posterior.newcomers for each in c.cells if each.relation == name]
        merged[name] = _with_folded(posterior, merged[name], folded)
    for cohort in posterior.newcomers:
        describe(cohort.entity, cohort.covariate_tables)
    for data in given:
        family = check_twin(posterior, data, "update").family
        if add and isinstance(family, Mixed):
            raise ValueError(
                f"{data.context} has a family for each column, so its cells cannot add up."
            )
        data = like_trained(data, family)
        merged[data.name] = merging.with_relation(merged[data.name], data.written_out(), add)
        for entity in set(data.entities):
            describe(entity, data.covariate_tables(entity))
    for entity, tables in covariates.items():
        describe(entity, label_tables(f"update, covariates of {entity!r}", entity, tables))
    listed = [in_model(merging.completed(old[name], each)) for name, each in merged.items()]
    entities = {
        name: _entity(posterior, name, listed, features.get(name)) for name in schema.labels
    }
    return Schema(respecify(schema.specification, listed, entities))


def _with_folded(
    posterior: Posterior, data: RelationData, batches: list[SeenCells]
) -> RelationData:
    """The zeros that a fold-in wrote out say nothing against a cell that is known."""
    labels = tuple(posterior.labels[entity] for entity in data.entities)
    later = replace(data, listed=data.listed.take(np.empty(0, int)))
    for each in batches:
        cells = Cells(labels, each.ends, each.values, each.amounts, each.covariates)
        if isinstance(family := posterior.schema.relations[data.name].family, Mixed):
            cells = joined(family, cells)
        later = merging.with_cells(later, merging.without_spare_labels(cells, data.pair))
    if not batches:
        return data
    cells = later.listed
    if not data.zeros_are_unseen:
        return merging.with_cells(data, cells)
    data = merging.with_cells(data, cells.take(cells.values != 0))
    needed = data.absent == "missing" or cells.amounts
    return merging.with_cells(data, cells, gaps_only=True) if needed else data


def _entity(
    posterior: Posterior, name: str, relations: list[RelationData], features: Any
) -> EntitySpec:
    """Features keep the encoding that they were trained with, and bases reach further."""
    spec, known = posterior.schema.specification.entities[name], posterior.labels[name]
    table, own = (
        read_feature_table(posterior, name, features),
        [r for r in relations if name in r.entities],
    )
    sources = [known, *(each.listed.labels[each.entities.index(name)] for each in own)]
    sources += [labels_in(name, t) for each in own if (t := each.covariate_tables(name))]
    labels = join_labels(name, {"update": any_labels(sources + ([table.labels] if table else []))})
    if spec.encoder is None:
        return replace(spec, labels=labels)
    lacking = locate(any_labels([known, *([table.labels] if table else [])]), labels) < 0
    if lacking.any():
        warn(
            f"update: {name!r} was fitted with features, and {lacking.sum():,} new one(s) have "
            f"none, so they count as average. Pass features={{{name!r}: ...}}."
        )
    encoder, design = spec.encoder.grown(
        table, labels, *encode_features(posterior, name, labels, table)
    )
    return replace(spec, labels=labels, encoder=encoder, features=design)


def carried_values(posterior: Posterior, schema: Schema, draw: int) -> dict[str, np.ndarray]:
    """One draw as a state of another schema, matched by label. New rows are at their prior mean."""
    old, new, values, at = posterior.schema.variables, schema.variables, {}, slice(draw, draw + 1)
    entities = {dim: entity for entity, dim in old.dim.items()}
    coords = old.coords | {dim: posterior.labels[entity] for dim, entity in entities.items()}
    places = {
        dim: locate(pd.Index(coords[dim]), pd.Index(each))
        for dim, each in new.coords.items()
        if dim in coords and pd.Index(coords[dim]).is_unique
    }
    for name, variable in new.free.items():
        values[name], dims = np.array(variable.start), variable.dims
        if name not in old.free or old.free[name].dims != dims or not places.keys() >= set(dims):
            continue
        source = posterior.draws[name][draw]
        if dims and dims[0] in entities:
            everyone = np.arange(len(coords[dims[0]]))
            source = posterior.take(name, entities[dims[0]], everyone, at)[0]
        shared = [np.flatnonzero(places[dim] >= 0) for dim in dims]
        before = [places[dim][each] for dim, each in zip(dims, shared, strict=True)]
        values[name][np.ix_(*shared)] = source[np.ix_(*before)]
    for part in (part for part in schema.parts if part.entity in schema.labels):
        fresh, mean = places[new.dim[part.entity]] < 0, part.mean(values)
        if part.features is not None:
            mean = mean + part.features.matrix[fresh] @ part.as_matrix(values[part.named("beta")])
        part.as_matrix(values[part.name])[fresh] = mean
    return values
