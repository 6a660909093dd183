"""Check what a user gives to fold-in, and index it against the entities already known."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.cells import Cells, cell_keys, check_cells
from pymc_cmf.data.clicks import counted
from pymc_cmf.data.labels import (
    any_labels,
    as_labels,
    check_label_types,
    extend_labels,
    join_labels,
    locate,
)
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.data.mixed_tables import like_trained, split
from pymc_cmf.data.pairs import swapped
from pymc_cmf.data.queries import Query
from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import label_tables, labels_in, rows_with
from pymc_cmf.families import Implicit
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.features.encoder import FeatureTable, implicit_features, read_features
from pymc_cmf.model.indexed_cells import IndexedCells
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import as_relations, check_names
from pymc_cmf.new_data.new_fibres import with_new_fibres
from pymc_cmf.posterior.draws import FOLDED_IN, TRAINED, Cohort, Posterior, SeenCells
from pymc_cmf.predict.requests import positions_of
from pymc_cmf.sampler.layout import Incidence
from pymc_cmf.terms.parts import Part, Values


@dataclass(frozen=True, eq=False)
class Newcomers:
    entity: str
    labels: pd.Index
    # Their cells count the newcomers from 0, and the partners among the known entities.
    incidences: tuple[Incidence, ...]
    given: dict[str, RelationData]  # offsets are aligned with their cells
    features: sparse.csr_array | None
    seen: tuple[SeenCells, ...]
    covariates: dict[str, np.ndarray]  # encoded, by operand
    covariate_tables: tuple[Any, ...]
    # Their encoded features, and their share (label, group) outside the trained bases.
    described: tuple[sparse.csr_array, np.ndarray] | None
    positions: np.ndarray | None  # as in Cohort
    fibres: Mapping[Part, np.ndarray]  # as in `with_new_fibres`

    @property
    def leftover(self) -> np.ndarray | None:
        """The share outside the bases, which widens their prior, unless there is none."""
        return self.described[1] if self.described and self.described[1].any() else None

    def cohort(self, draws: Values) -> Cohort:
        tables = self.covariates | {part.name: each for part, each in self.fibres.items()}
        known = self.seen, tables, self.positions, self.described, self.covariate_tables
        return Cohort(self.entity, self.labels, draws, FOLDED_IN, *known)


def read_newcomers(
    posterior: Posterior,
    entity: str,
    relations: Relation | Iterable[Relation] = (),
    features: Any = None,
    labels: Any = None,
    covariates: Any = None,
    redraw: bool = False,
    skip_unknown: bool = False,
) -> Newcomers:
    """With ``redraw``, they may be known already."""
    schema = posterior.schema
    schema.entity_parts(entity)
    given = [
        (each, _checked_twin(posterior, entity, each))
        for each in map(data_of, as_relations(relations))
    ]
    table = read_feature_table(posterior, entity, features)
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
    if table is not None and redraw and sources:  # a table of everyone must not redraw everyone
        unknown = locate(known, table.labels) < 0
        featured["features"] = table.labels[
            unknown | (locate(any_labels(sources.values()), table.labels) >= 0)
        ]
    tables = _covariate_tables(posterior, entity, covariates, [data for data, _ in given])
    if covariates is not None:
        covered = labels_in(entity, tables)
        featured["covariates"] = covered[locate(known, covered) < 0]
    new = join_new_labels(entity, known, sources | featured, redraw)
    if featured and given:  # refuse features that describe none of the others
        join_labels(entity, {" or ".join(sources): any_labels(sources.values()), **featured})
    everyone, positions = extend_labels(known, new)
    found, seen, knots = [], [], dict[str, np.ndarray]()
    for data, relation in given:
        cells = _cells_of(posterior, entity, new, data, relation, skip_unknown)
        found += _incidences(posterior, entity, new, data, relation, cells, knots)
        ends = cells.positions_in(
            [everyone if e == entity else posterior.labels[e] for e in data.entities]
        )
        seen.append(
            SeenCells(data.name, tuple(ends), cells.values, cells.amounts, cells.covariates)
        )
    encoded = _encode_covariates(posterior, entity, new, tables)
    described = _describe(posterior, entity, new, table)
    incidences, fibres = with_new_fibres(found, len(new))
    return Newcomers(
        entity,
        new,
        incidences,
        {data.name: data for data, _ in given},
        _design(posterior, entity, new, described, found),
        tuple(seen),
        encoded | knots,
        tuple(rows_with(each, entity, new) for each in tables),
        described,
        positions if (positions < len(known)).any() else None,
        fibres,
    )


def offset_cells(newcomers: Newcomers, offsets: Mapping[str, Any]) -> dict[str, Query]:
    """The cells that ``offsets`` go with. They must be just those of relations that need them."""
    relations = {each.relation.name: each.relation for each in newcomers.incidences}
    check_names("offsets", offsets, "folded-in relation", relations)
    for name, relation in relations.items():
        known, brought = (
            "offset" in d.listed.amount_names for d in (relation.data, newcomers.given[name])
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


def check_twin(posterior: Posterior, data: RelationData, action: str) -> RelationModel:
    """`trained_twin`, whose family and weight hold whatever ``data`` says."""
    relation, context = trained_twin(posterior, data), data.context
    trained = relation.data
    if data.is_implicit and not trained.is_implicit:
        raise ValueError(f"{context} was not fitted as 'implicit'. Declare these cells as it was.")
    mixed = isinstance(data.family, Mixed)  # its choices only serve to read the new table
    other_family = data.family_given and not mixed and data.family.name != trained.family.name
    if other_family or data.weight not in (1, trained.weight):
        warn(
            f"{context}: {action} uses the trained family ({trained.family.name}) and weight "
            f"({trained.weight:g}), not those given here. Leave them out."
        )
    return relation


def _checked_twin(posterior: Posterior, entity: str, data: RelationData) -> RelationModel:
    relation, context = check_twin(posterior, data, "fold-in"), data.context
    trained = relation.data
    if entity not in relation.entities:
        raise ValueError(f"{context} does not involve {entity!r}. Leave it out of this fold-in.")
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


def read_feature_table(posterior: Posterior, entity: str, features: Any) -> FeatureTable | None:
    if isinstance(features, Mapping):
        check_names("features", features, "folded-in entity type", [entity])
        features = features.get(entity)
    encoder = posterior.schema.specification.entities[entity].encoder
    if features is None:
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
    if covariates is not None and not needed:
        raise ValueError(f"{context}: no Slopes are of this type. Leave covariates= out.")
    return tables


def _encode_covariates(
    posterior: Posterior, entity: str, new: pd.Index, tables: list[Any]
) -> dict[str, np.ndarray]:
    """By operand. Entities that had covariates keep them."""
    context, encoded = f"fold-in of {entity!r}", {}
    positions = locate(posterior.labels[entity], new)
    for own in (own for own in posterior.schema.covariates.values() if own.entity == entity):
        table, had = posterior.covariates(own.name, positions.clip(0))
        had &= positions >= 0
        if not (tables or had.all()):
            raise ValueError(
                f"{context}: there are slopes on its covariates. Pass them as covariates=."
            )
        if tables and (read := ~had | (locate(labels_in(entity, tables), new) >= 0)).any():
            before = table.copy()
            table[read] = own.coding.encode(f"{context}, covariates", tables, new[read])
            if (
                changed := had & ~np.isclose(table, before).reshape(len(new), -1).all(axis=1)
            ).any():
                raise ValueError(
                    f"{context}: the covariates of {examples(new[changed])} differ from those that "
                    "the fit knows. Change them with update(), or leave them out."
                )
        encoded[own.name] = table
    return encoded


def join_new_labels(
    entity: str, known: pd.Index, sources: Mapping[str, pd.Index], redraw: bool = False
) -> pd.Index:
    new = pd.Index([], dtype=object)
    for source, labels in sources.items():
        if not redraw and (old := locate(known, labels) >= 0).any():
            raise ValueError(
                f"fold-in of {entity!r}: {source} names {old.sum()} label(s) that the fit already "
                f"knows: {examples(labels[old])}. Pass new entities only, or replace=True to draw "
                "these again from the cells given."
            )
        new = extend_labels(new, labels)[0]
    if len(new) == 0:
        raise ValueError(
            f"fold-in of {entity!r}: there is no new entity. Name some in relations, features "
            "or labels."
        )
    check_label_types(f"fold-in of {entity!r}", extend_labels(known, new)[0])
    return join_labels(entity, {"fold-in": new})


def _cells_of(
    posterior: Posterior,
    entity: str,
    new: pd.Index,
    data: RelationData,
    relation: RelationModel,
    skip_unknown: bool,
) -> Cells:
    """The newcomers' cells, with their absent zeros unless those are implicit."""
    context, trained = data.context, relation.data.listed
    own_ends = [end for end, each in enumerate(data.entities) if each == entity]
    over = trained.labels[own_ends[0] == 0]  # the partners of a matrix's absent zeros
    if len(own_ends) > 1:
        listed = data.listed.labels[own_ends[0]]
        over = extend_labels(over, listed[locate(posterior.labels[entity], listed) >= 0])[0]
        over = over[locate(new, over) < 0]
    if relation.data.is_implicit:
        cells = data.listed.take(~np.isnan(data.listed.values))
        if not data.is_implicit:
            cells = counted(context, cells, zeros_fill=data.row_major)
    else:
        cells = data.cells_against(own_ends[0], over)
    for end, other in enumerate(data.entities):
        if skip_unknown and other != entity:
            known = locate(posterior.labels[other], cells.labels[end]) >= 0
            cells = cells.take(known[cells.codes[end]])
    if isinstance(relation.family, Mixed) or isinstance(data.family, Mixed):
        cells = like_trained(replace(data, listed=cells, absent="missing"), relation.family).cells
    if isinstance(relation.family, Mixed):
        cells = split(relation.family, cells)
    check_cells(data.name, cells, relation.family)
    if ("exposure" in cells.amounts) != (needed := "exposure" in trained.amounts):
        verb = "with exposure, so give" if needed else "without exposure, so omit"
        raise ValueError(f"{context} was fitted {verb} exposure= for the new cells.")
    return cells


def _incidences(
    posterior: Posterior,
    entity: str,
    new: pd.Index,
    data: RelationData,
    relation: RelationModel,
    cells: Cells,
    knots: dict[str, np.ndarray],
) -> list[Incidence]:
    """One for each end that the newcomers are at. New columns' knots are added to ``knots``."""
    context, trained = data.context, relation.data.listed
    own_ends = [end for end, each in enumerate(data.entities) if each == entity]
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
        if not needs_offsets:  # an undirected pair gives a newcomer's at both of its ends
            for name, found_knots in posterior.knots_of_newcomers(
                relation, end, indexed, len(new)
            ).items():
                knots[name] = np.maximum(knots.get(name, -np.inf), found_knots)
        indexed = replace(indexed, places=places[chosen[indexed.order]])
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
            if len(own_ends) > 1:  # one that is drawn again has no zero with its old self
                weights = list(zeros.weights)
                weights[1 - end] = weights[1 - end] * (locate(new, posterior.labels[entity]) < 0)
                zeros = replace(zeros, weights=tuple(weights))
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
    cure = f"Drop those cells with skip_unknown=True, or fold in the {entity!r} first."
    labels = cells.labels[end][used]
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


def _describe(
    posterior: Posterior, entity: str, new: pd.Index, table: FeatureTable | None
) -> tuple[sparse.csr_array, np.ndarray] | None:
    if posterior.schema.specification.entities[entity].encoder is None:
        return None
    if table is None and (locate(posterior.labels[entity], new) < 0).any():
        warn(
            f"fold-in of {entity!r}: it was fitted with features, and these have none, so "
            "they count as average and their intervals may be too narrow. Pass features=."
        )
    return encode_features(posterior, entity, new, table)


def encode_features(
    posterior: Posterior, entity: str, labels: pd.Index, table: FeatureTable | None
) -> tuple[sparse.csr_array, np.ndarray]:
    """The design and the leftover. A known entity that the table lacks keeps what it had."""
    spec, positions = (
        posterior.schema.specification.entities[entity],
        locate(posterior.labels[entity], labels),
    )
    assert spec.encoder is not None and spec.features is not None
    kept = np.flatnonzero((positions >= 0) & (table is None or locate(table.labels, labels) < 0))
    pieces, places = [], []
    for cohort, inside, rows in posterior.split(entity, positions[kept]) if len(kept) else ():
        own = cohort.features
        if cohort.source == TRAINED:
            own = (
                spec.features,
                np.broadcast_to(0.0, (len(spec.labels), len(spec.encoder.group_names))),
            )
        if own is not None:  # older files hold no features of folded-in entities
            pieces.append((own[0][rows[inside]], own[1][rows[inside]]))
            places.append(kept[inside])
    if len(rest := np.setdiff1d(np.arange(len(labels)), np.concatenate([kept[:0], *places]))):
        pieces.append(spec.encoder.encode_with_leftover(table, labels[rest]))
        places.append(rest)
    order, (designs, leftovers) = np.argsort(np.concatenate(places)), zip(*pieces, strict=True)
    return sparse.csr_array(sparse.vstack(designs, format="csr"))[order], np.vstack(leftovers)[
        order
    ]


def _design(
    posterior: Posterior,
    entity: str,
    new: pd.Index,
    described: tuple[sparse.csr_array, np.ndarray] | None,
    incidences: Iterable[Incidence],
) -> sparse.csr_array | None:
    """Their encoded features, followed by their implicit ones."""
    schema = posterior.schema
    if (features := schema.features[entity]) is None:
        return None
    matrices = [] if described is None else [described[0]]
    for name, end in features.implicit:
        relation, pairs = schema.relations[name], [np.empty((2, 0), dtype=int)]
        for each in incidences:
            if each.relation is relation and (each.end == end or relation.undirected):
                pairs.append(np.array(each.cells.ends[::-1] if each.end else each.cells.ends))
        joined, trained = np.hstack(pairs), relation.shape[1 - end]
        own, other = joined[:, joined[1] < trained]
        matrices.append(implicit_features(own, other, len(new), trained))
    return sparse.csr_array(sparse.hstack(matrices))
