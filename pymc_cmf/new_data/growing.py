"""A fit's model with more data, and its draws as starting points in that model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.coverage import Coverage
from pymc_cmf.data.labels import any_labels, join_labels, locate
from pymc_cmf.data.mixed_tables import as_given, in_model, joined
from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import label_tables, labels_in
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import EntitySpec, as_relations, check_names, respecify
from pymc_cmf.new_data.conforming import NewCells, conform
from pymc_cmf.new_data.descriptions import (
    encode_features,
    feature_table,
    features_of_times,
    with_covariates,
)
from pymc_cmf.new_data.merging import latest, merged
from pymc_cmf.new_data.row_numbers import renumbered
from pymc_cmf.posterior.draws import Posterior


def grown_schema(
    posterior: Posterior,
    relations: Relation | Iterable[Relation],
    features: Mapping[str, Any],
    covariates: Mapping[str, Any],
    repeated: str | None,
) -> Schema:
    """The model of the trained cells, then those that were folded in, and then these."""
    if repeated not in (None, "replace", "add"):
        raise ValueError(f"repeated must be 'replace' or 'add', not {repeated!r}.")
    schema, given = posterior.schema, list(map(data_of, as_relations(relations)))
    check_names("features", features, "entity type", schema.labels)
    described = {own.entity for own in schema.covariates.values() if own.entity}
    check_names("covariates", covariates, "entity type with slopes", sorted(described))
    batches = [conform(schema, data) for data in given]
    found = {name: _with_folded(posterior, name) for name in schema.relations}
    if repeated is None:
        batches = renumbered(posterior, found, given, batches, {*features, *covariates})
    for data, new in zip(given, batches, strict=True):
        add = repeated == "add" or (repeated is None and new.trained.is_implicit)
        if add:
            new.trained.family.require_one(data.context, "so its cells cannot add up.")
        found[data.name] = merged(found[data.name], new, add)
    tables = [(cohort.entity, cohort.covariate_tables) for cohort in posterior.newcomers]
    tables += [(e, tuple(data.covariate_tables(e))) for data in given for e in set(data.entities)]
    for entity, each in covariates.items():
        tables.append((entity, (*label_tables(f"update, covariates of {entity!r}", entity, each),)))
    for entity, each in tables:
        found = {name: with_covariates(data, entity, each) for name, data in found.items()}
    listed = [in_model(data.checked()) for data in found.values()]
    entities = {
        name: _entity(posterior, name, listed, features.get(name)) for name in schema.labels
    }
    return Schema(respecify(schema.specification, listed, entities))


def _with_folded(posterior: Posterior, name: str) -> RelationData:
    """A trained relation with the cells that fold-ins were given, which replace older ones."""
    relation = posterior.schema.relations[name]
    data = as_given(relation.data).written_out()
    labels = tuple(posterior.labels[entity] for entity in data.entities)
    # Thousands of fold-ins may have come one after the other, so each run is merged at once.
    for is_edge_list, run in groupby(posterior.seen(name), lambda each: each.is_edge_list):
        parts = [Cells(labels, e.ends, e.values, e.amounts, e.covariates) for e in run]
        cells = latest(data, [joined(relation.family, each) for each in parts])
        used = [cells.counts(end) > 0 for end in range(len(labels))]
        for end, other in zip(data.pair, data.pair[::-1], strict=True):
            used[end] = used[end] | used[other]
        coverage = Coverage.ALL_PAIRS if is_edge_list else Coverage.LISTED
        data = merged(data, NewCells(data, cells.keeping(used), coverage), add=False)
    return data


def _entity(
    posterior: Posterior, name: str, relations: list[RelationData], features: Any
) -> EntitySpec:
    """An entity type with its new labels. Features keep the encoding that training gave them."""
    spec = posterior.schema.specification.entities[name]
    table = feature_table(posterior.schema, name, features)
    sources = [posterior.labels[name], *([table.labels] if table else [])]
    for data in (data for data in relations if name in data.entities):
        sources.append(data.listed.labels[data.entities.index(name)])
        if covariates := data.covariate_tables(name):
            sources.append(labels_in(name, covariates))
    labels = join_labels(name, {"update": any_labels(sources)})
    if spec.encoder is None:
        return replace(spec, labels=labels)
    table = table or features_of_times(posterior.schema, name, labels)
    encoded = encode_features(posterior, name, labels, table)
    encoder, design = spec.encoder.grown(table, labels, *encoded)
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
