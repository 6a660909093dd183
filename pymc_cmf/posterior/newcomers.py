"""Check what a user gives to fold-in, and index it against the entities already known."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.cells import Cells, cell_keys, check_cells
from pymc_cmf.data.clicks import counted
from pymc_cmf.data.features import FeatureTable, implicit_features, read_features
from pymc_cmf.data.labels import as_labels, check_label_types, extend_labels, join_labels, locate
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.data.pairs import swapped
from pymc_cmf.data.queries import Query
from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import label_tables, labels_in
from pymc_cmf.families import Implicit
from pymc_cmf.posterior.draws import FOLDED_IN, Cohort, Posterior, SeenCells
from pymc_cmf.posterior.requests import positions_of
from pymc_cmf.schema.indexed_cells import IndexedCells
from pymc_cmf.schema.parts import Values
from pymc_cmf.schema.relation_model import RelationModel
from pymc_cmf.schema.specification import as_relations, check_names
from pymc_cmf.sweep.layout import Incidence


@dataclass(frozen=True, eq=False)
class Newcomers:
    entity: str
    labels: pd.Index
    # Their cells count the newcomers from 0, and the partners among the known entities.
    incidences: tuple[Incidence, ...]
    given: dict[str, RelationData]  # offsets are aligned with their cells
    features: sparse.csr_array | None
    first: int  # the position that the first of them will have
    covariates: dict[str, np.ndarray]  # encoded, by operand
    # (label, group): their share outside the trained bases, which widens their prior.
    leftover: np.ndarray | None = None

    def cohort(self, draws: Values) -> Cohort:
        seen = []
        for each in self.incidences:
            cells = each.cells if each.zeros is None else each.zeros.listed
            ends = (at + self.first * (end == each.end) for end, at in enumerate(cells.ends))
            seen.append(SeenCells(each.relation.name, tuple(ends), cells.values))
        return Cohort(self.entity, self.labels, draws, FOLDED_IN, tuple(seen), self.covariates)


def read_newcomers(
    posterior: Posterior,
    entity: str,
    relations: Relation | Iterable[Relation] = (),
    features: Any = None,
    labels: Any = None,
    covariates: Any = None,
) -> Newcomers:
    schema = posterior.schema
    schema.entity_parts(entity)
    given = [
        (each, _checked_twin(posterior, entity, each))
        for each in map(data_of, as_relations(relations))
    ]
    table = _read_feature_table(posterior, entity, features)
    known, sources = posterior.labels[entity], {}
    for data, _ in given:
        own = data.listed.labels[data.entities.index(entity)]
        sources[data.context] = (
            own if data.entities.count(entity) == 1 else own[locate(known, own) < 0]
        )
    if labels is not None:
        listed = [labels] if np.isscalar(labels) else labels
        sources["labels"] = as_labels(listed, f"fold-in of {entity!r}, labels").unique()
    featured = {} if table is None else {"features": table.labels}
    tables = _covariate_tables(posterior, entity, covariates, [data for data, _ in given])
    if covariates is not None:
        described = labels_in(entity, tables)
        featured["covariates"] = described[locate(known, described) < 0]
    new = join_new_labels(entity, known, sources | featured)
    if featured and given:  # refuse features that describe none of the others
        others = reduce(lambda first, second: extend_labels(first, second)[0], sources.values())
        join_labels(entity, {" or ".join(sources): others, **featured})
    found = tuple(each for pair in given for each in _incidences(posterior, entity, new, *pair))
    context = f"fold-in of {entity!r}, covariates"
    needed = (own for own in schema.covariates.values() if own.entity == entity)
    encoded = {own.name: own.coding.encode(context, tables, new) for own in needed}
    design, leftover = _encode(posterior, entity, new, table, found)
    by_name = {data.name: data for data, _ in given}
    return Newcomers(entity, new, found, by_name, design, len(known), encoded, leftover)


def offset_cells(newcomers: Newcomers, offsets: Mapping[str, Any]) -> dict[str, Query]:
    """The cells that ``offsets`` go with. They must be just those of relations that need them."""
    relations = {each.relation.name: each.relation for each in newcomers.incidences}
    check_names("offsets", offsets, "folded-in relation", relations)
    for name, relation in relations.items():
        known, brought = (
            "offset" in d.listed.amounts for d in (relation.data, newcomers.given[name])
        )
        if brought and not known:
            raise ValueError(f"relation {name!r} was fitted without offset=. Leave it out.")
        needed = relation.has_offset or known > brought
        if needed and name not in offsets:
            raise ValueError(
                f"relation {name!r} was fitted with offsets, so the new cells need them too. "
                f"Pass offsets={{{name!r}: ...}}."
            )
        if name in offsets and not needed:
            reason = "has its offset already" if known else "was fitted without offsets"
            raise ValueError(f"relation {name!r} {reason}. Leave offsets= out.")
    return {name: newcomers.given[name].as_query() for name in offsets}


def trained_twin(posterior: Posterior, data: RelationData) -> RelationModel:
    """The trained relation of the same name, which must have the same ends."""
    relation = posterior.schema.relation(data.name)
    shapes = [(*each.entities, each.directed) for each in (data, relation.data)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{data.context} was trained with (rows, cols, directed) = {shapes[1]}, not "
            f"{shapes[0]}. Declare these cells in the same way."
        )
    return relation


def _checked_twin(posterior: Posterior, entity: str, data: RelationData) -> RelationModel:
    relation, context = trained_twin(posterior, data), data.context
    trained = relation.data
    if entity not in relation.entities:
        raise ValueError(f"{context} does not involve {entity!r}. Leave it out of this fold-in.")
    other_family = data.family_given and data.family.name != trained.family.name
    if other_family or data.weight not in (1, trained.weight):
        warn(
            f"{context}: fold-in uses the trained family ({trained.family.name}) and weight "
            f"({trained.weight:g}), not those given here. Leave them out."
        )
    if data.is_implicit and not trained.is_implicit:
        raise ValueError(f"{context} was not fitted as 'implicit'. Declare these cells as it was.")
    if (
        trained.absent == "zero"
        and not trained.is_implicit
        and data.absent != "zero"
        and data.cells.values.all()
    ):
        warn(
            f"{context} was fitted with absent='zero', but the new cells hold no zero and leave "
            "the others missing. Pass absent='zero' if those are zeros here too."
        )
    return relation


def _read_feature_table(posterior: Posterior, entity: str, features: Any) -> FeatureTable | None:
    if isinstance(features, Mapping):
        check_names("features", features, "folded-in entity type", [entity])
        features = features.get(entity)
    encoder = posterior.schema.specification.entities[entity].encoder
    if features is None:
        if encoder is not None:
            warn(
                f"fold-in of {entity!r}: it was fitted with features, and these have none, so "
                "they count as average and their intervals may be too narrow. Pass features=."
            )
        return None
    if encoder is None:
        raise ValueError(f"{entity!r} was fitted without features. Leave features= out.")
    return read_features(entity, features, trained=encoder.columns)


def _covariate_tables(
    posterior: Posterior, entity: str, covariates: Any, given: Iterable[RelationData]
) -> list[Any]:
    """Those that were passed, or else those in the Slopes of the newcomers' relations."""
    context = f"fold-in of {entity!r}"
    tables = [table for data in given for table in data.covariate_tables(entity)]
    if covariates is not None:
        tables = label_tables(f"{context}, covariates", entity, covariates)
    needed = any(own.entity == entity for own in posterior.schema.covariates.values())
    if needed and not tables:
        raise ValueError(
            f"{context}: there are slopes on its covariates. Pass them as covariates=."
        )
    if covariates is not None and not needed:
        raise ValueError(f"{context}: no Slopes are of this type. Leave covariates= out.")
    return tables


def join_new_labels(entity: str, known: pd.Index, sources: Mapping[str, pd.Index]) -> pd.Index:
    new = pd.Index([], dtype=object)
    for source, labels in sources.items():
        if (old := locate(known, labels) >= 0).any():
            raise ValueError(
                f"fold-in of {entity!r}: {source} names {old.sum()} label(s) that the fit already "
                f"knows: {examples(labels[old])}. Pass new entities only; to fold one in again, "
                "give it another label."
            )
        new = extend_labels(new, labels)[0]
    if len(new) == 0:
        raise ValueError(
            f"fold-in of {entity!r}: there is no new entity. Name some in relations, features "
            "or labels."
        )
    check_label_types(f"fold-in of {entity!r}", extend_labels(known, new)[0])
    return join_labels(entity, {"fold-in": new})


def _incidences(
    posterior: Posterior, entity: str, new: pd.Index, data: RelationData, relation: RelationModel
) -> list[Incidence]:
    """One for each end that the newcomers are at."""
    context, trained = data.context, relation.data.listed
    own_ends = [end for end, each in enumerate(data.entities) if each == entity]
    over = trained.labels[own_ends[0] == 0]  # the partners of a matrix's absent zeros
    if len(own_ends) > 1:
        listed = data.listed.labels[own_ends[0]]
        over = extend_labels(over, listed[locate(posterior.labels[entity], listed) >= 0])[0]
    if relation.data.is_implicit:
        cells = data.listed.take(~np.isnan(data.listed.values))
        if not data.is_implicit:
            cells = counted(context, cells, zeros_fill=data.row_major)
    else:
        cells = data.cells_against(own_ends[0], over)
    check_cells(data.name, cells, relation.family)
    if ("exposure" in cells.amounts) != (needed := "exposure" in trained.amounts):
        verb = "with exposure, so give" if needed else "without exposure, so omit"
        raise ValueError(f"{context} was fitted {verb} exposure= for the new cells.")
    own = {end: locate(new, cells.labels[end])[cells.codes[end]] for end in own_ends}
    if (stray := np.sum([each >= 0 for each in own.values()], axis=0) != 1).any():
        raise ValueError(
            f"{context}: {cells.describe(int(stray.argmax()))} does not join a new {entity!r} to "
            "a known one. Fold in one after the other, or fit again with this cell."
        )
    needs_offsets = relation.has_offset or "offset" in set(trained.amounts) - set(cells.amounts)
    found, places = [], _places(data, cells) if needs_offsets else np.arange(len(cells))
    for end in own_ends:
        chosen = np.flatnonzero(own[end] >= 0)
        some = cells.take(chosen)
        ends = [
            own[end][chosen] if other == end else _known(posterior, data, some, other)
            for other in range(len(data.entities))
        ]
        posterior.require_covariates(relation, {e: at for e, at in enumerate(ends) if e != end})
        indexed = IndexedCells.sort(some, ends, relation.encode_covariates(some))
        relation.check_density(indexed, some.describe)
        indexed = replace(indexed, order=places[chosen[indexed.order]])
        parts = posterior.schema.blocks[relation.blocks[end]]
        first = len(posterior.labels[entity])
        if relation.zeros is None or not isinstance(relation.family, Implicit):
            found.append(Incidence.of(relation, end, parts, indexed, first))
        elif not (relation.undirected and found):
            if relation.undirected:  # a newcomer is one row, at whichever end it is listed
                indexed = _from_the_new_end(posterior, data, cells, own)
            named = locate(cells.labels[end], new) >= 0
            known = len(posterior.labels[data.entities[1 - end]])
            zeros = relation.zeros.of_newcomers(relation.family, indexed, end, named, known)
            found.append(Incidence.with_zeros(relation, end, 0, zeros, first))
    return found


def _from_the_new_end(
    posterior: Posterior, data: RelationData, cells: Cells, own: Mapping[int, np.ndarray]
) -> IndexedCells:
    """Undirected cells with the newcomer first."""
    partners = np.where(own[0] >= 0, cells.codes[1], cells.codes[0])
    turned = replace(cells, codes=(partners, partners))
    return IndexedCells.sort(
        cells, [np.maximum(own[0], own[1]), _known(posterior, data, turned, 1)], {}
    )


def _known(posterior: Posterior, data: RelationData, cells: Cells, end: int) -> np.ndarray:
    """Each cell's position among the known entities at one end."""
    entity, (used, places) = data.entities[end], np.unique(cells.codes[end], return_inverse=True)
    cure, labels = f"Drop those cells, or fold in the {entity!r} first.", cells.labels[end][used]
    return positions_of(data.context, entity, posterior.labels[entity], labels, cure)[places]


def _places(data: RelationData, cells: Cells) -> np.ndarray:
    """Where each of the cells stands in ``Relation.cells``, with which offsets are aligned."""
    own = data.cells
    keys, ends = pd.Index(cell_keys(own.codes, own.shape)), cells.positions_in(own.labels)
    places = keys.get_indexer(cell_keys(ends, own.shape))
    if data.undirected:
        places = np.maximum(
            places, keys.get_indexer(cell_keys(swapped(ends, data.pair), own.shape))
        )
    if (unlisted := np.min([places, *ends], axis=0) < 0).any():
        raise ValueError(
            f"{data.context}: the absent {cells.describe(int(unlisted.argmax()))} "
            "needs an offset too. List all trained partners in row_labels= or col_labels=."
        )
    return places


def _encode(
    posterior: Posterior,
    entity: str,
    new: pd.Index,
    table: FeatureTable | None,
    incidences: Iterable[Incidence],
) -> tuple[sparse.csr_array | None, np.ndarray | None]:
    schema = posterior.schema
    features, encoder = schema.features[entity], schema.specification.entities[entity].encoder
    if features is None:
        return None, None
    matrices, leftover = [], None
    if encoder is not None:
        design, outside = encoder.encode_with_leftover(table, new)
        matrices, leftover = [design], outside if outside.any() else None
    for name, end in features.implicit:
        relation, pairs = schema.relations[name], [np.empty((2, 0), dtype=int)]
        for each in incidences:
            if each.relation is relation and (each.end == end or relation.undirected):
                pairs.append(np.array(each.cells.ends[::-1] if each.end else each.cells.ends))
        joined, trained = np.hstack(pairs), relation.shape[1 - end]
        own, other = joined[:, joined[1] < trained]
        matrices.append(implicit_features(own, other, len(new), trained))
    return sparse.csr_array(sparse.hstack(matrices)), leftover
