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
from pymc_cmf.data.features import FeatureTable, implicit_features, read_features
from pymc_cmf.data.labels import as_labels, check_label_types, extend_labels, join_labels, locate
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.data.relation import Relation
from pymc_cmf.posterior.draws import Posterior, SeenCells
from pymc_cmf.posterior.queries import positions_of
from pymc_cmf.schema.likelihood import IndexedCells, Likelihood
from pymc_cmf.schema.specification import as_relations, check_names
from pymc_cmf.sweep.layout import Link


@dataclass(frozen=True, eq=False)
class NewLink:
    link: Link  # its cells count the new entities from 0, and the partners among ``partners``
    partners: np.ndarray  # their positions among the known entities
    given: Relation  # offsets are aligned with its cells


@dataclass(frozen=True, eq=False)
class Newcomers:
    entity: str
    labels: pd.Index
    links: tuple[NewLink, ...]
    features: sparse.csr_array | None
    first: int  # the position that the first of them will have

    def seen_cells(self) -> tuple[SeenCells, ...]:
        seen = []
        for new in self.links:
            side, cells = new.link.side, new.link.cells
            ends = cells.ends[side] + self.first, new.partners[cells.ends[1 - side]]
            rows, cols = ends[::-1] if side else ends
            seen.append(SeenCells(new.link.likelihood.name, rows, cols, cells.values))
        return tuple(seen)


def read_newcomers(
    posterior: Posterior,
    entity: str,
    relations: Relation | Iterable[Relation] = (),
    features: Any = None,
    labels: Any = None,
) -> Newcomers:
    schema = posterior.schema
    schema.entity_parts(entity)
    given = [(each, _trained_twin(posterior, entity, each)) for each in as_relations(relations)]
    table = _read_feature_table(posterior, entity, features)
    known, sources = posterior.labels[entity], {}
    for relation, _ in given:
        own = (
            relation._listed.row_labels if relation.rows == entity else relation._listed.col_labels
        )
        is_self = relation.rows == relation.cols
        sources[f"relation {relation.name!r}"] = own[locate(known, own) < 0] if is_self else own
    if labels is not None:
        listed = [labels] if np.isscalar(labels) else labels
        sources["labels"] = as_labels(listed, f"fold-in of {entity!r}, labels").unique()
    featured = {} if table is None else {"features": table.labels}
    new = join_new_labels(entity, known, sources | featured)
    if featured and given:  # refuse features that describe none of the others
        others = reduce(lambda first, second: extend_labels(first, second)[0], sources.values())
        join_labels(entity, {" or ".join(sources): others, **featured})
    links = [link for pair in given for link in _links(posterior, entity, new, *pair)]
    design = _encode(posterior, entity, new, table, links)
    return Newcomers(entity, new, tuple(links), design, len(known))


def offset_cells(newcomers: Newcomers, offsets: Mapping[str, Any]) -> dict[str, Relation]:
    """The given relations that have offsets, which must be just those fitted with them."""
    likelihoods = {new.link.likelihood.name: new.link.likelihood for new in newcomers.links}
    check_names("offsets", offsets, "folded-in relation", likelihoods)
    for name, likelihood in likelihoods.items():
        if likelihood.has_offset and name not in offsets:
            raise ValueError(
                f"relation {name!r} was fitted with offsets, so the new cells need them too. "
                f"Pass offsets={{{name!r}: ...}}."
            )
        if name in offsets and not likelihood.has_offset:
            raise ValueError(f"relation {name!r} was fitted without offsets. Leave them out.")
    return {new.given.name: new.given for new in newcomers.links if new.given.name in offsets}


def _trained_twin(posterior: Posterior, entity: str, relation: Relation) -> Likelihood:
    likelihood, context = posterior.schema.likelihood(relation.name), f"relation {relation.name!r}"
    trained = likelihood.relation
    shapes = [(each.rows, each.cols, each.directed) for each in (relation, trained)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{context} was trained with (rows, cols, directed) = {shapes[1]}, not {shapes[0]}. "
            "Declare the new cells in the same way."
        )
    if entity not in likelihood.entities:
        raise ValueError(f"{context} does not involve {entity!r}. Leave it out of this fold-in.")
    other_family = relation._family_given and relation.family.name != trained.family.name
    if other_family or relation.weight not in (1, trained.weight):
        warn(
            f"{context}: fold-in uses the trained family ({trained.family.name}) and weight "
            f"({trained.weight:g}), not those given here. Leave them out."
        )
    if trained.absent == "zero" and relation.absent != "zero" and relation.values.all():
        warn(
            f"{context} was fitted with absent='zero', but the new cells hold no zero and leave "
            "the others missing. Pass absent='zero' if those are zeros here too."
        )
    return likelihood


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
    return read_features(entity, features)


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


def _links(
    posterior: Posterior, entity: str, new: pd.Index, relation: Relation, likelihood: Likelihood
) -> list[NewLink]:
    context, is_self = f"relation {relation.name!r}", relation.rows == relation.cols
    side = 0 if relation.rows == entity else 1
    partner_type, trained = likelihood.entities[1 - side], likelihood.relation._listed
    known, over = posterior.labels[partner_type], (trained.col_labels, trained.row_labels)[side]
    if is_self:
        listed = relation._listed.row_labels
        over = extend_labels(over, listed[locate(known, listed) >= 0])[0]
    cells = relation._observed_against(side, over)
    check_cells(relation.name, cells, likelihood.family)
    if (cells.exposure is None) != (trained.exposure is None):
        verb = "with exposure, so give" if cells.exposure is None else "without exposure, so omit"
        raise ValueError(f"{context} was fitted {verb} exposure= for the new cells.")
    labels, ends = (cells.row_labels, cells.col_labels), (cells.rows, cells.cols)
    own = [locate(new, labels[each])[ends[each]] for each in (0, 1)]
    if is_self and (stray := (own[0] >= 0) == (own[1] >= 0)).any():
        raise ValueError(
            f"{context}: {cells.describe(int(stray.argmax()))} does not join a new {entity!r} to "
            "a known one. Fold in one after the other, or fit again with this cell."
        )
    links, places = [], _places(relation, cells) if likelihood.has_offset else None
    for end in (0, 1) if is_self else (side,):
        chosen = np.flatnonzero(own[end] >= 0)
        used, partner = np.unique(ends[1 - end][chosen], return_inverse=True)
        cure = f"Drop those cells, or fold in the {partner_type!r} first."
        positions = positions_of(context, partner_type, known, labels[1 - end][used], cure)
        rank = np.argsort(np.argsort(positions))  # so that the order of the input has no effect
        pair = own[end][chosen], rank[partner]
        indexed = _index(cells, chosen, *(pair[::-1] if end else pair))
        likelihood.check_density(indexed, cells.describe)
        if places is not None:
            indexed = replace(indexed, order=places[indexed.order])
        link = Link(likelihood, end, indexed, len(used))
        links.append(NewLink(link, np.sort(positions), relation))
    return links


def _places(relation: Relation, cells: Cells) -> np.ndarray:
    """Where each of the cells stands in ``relation.cells``, with which offsets are aligned."""
    own = relation._observed
    keys = pd.Index(cell_keys(own.rows, own.cols, own.shape[1]))
    rows = locate(own.row_labels, cells.row_labels)[cells.rows]
    cols = locate(own.col_labels, cells.col_labels)[cells.cols]
    places = keys.get_indexer(cell_keys(rows, cols, own.shape[1]))
    if relation.directed is False:
        places = np.maximum(places, keys.get_indexer(cell_keys(cols, rows, own.shape[1])))
    if (unlisted := (places < 0) | (rows < 0) | (cols < 0)).any():
        raise ValueError(
            f"relation {relation.name!r}: the absent {cells.describe(int(unlisted.argmax()))} "
            "needs an offset too. List all trained partners in row_labels= or col_labels=."
        )
    return places


def _index(cells: Cells, chosen: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> IndexedCells:
    indexed = IndexedCells.sort(cells.take(chosen), rows, cols)
    return replace(indexed, order=chosen[indexed.order])


def _encode(
    posterior: Posterior,
    entity: str,
    new: pd.Index,
    table: FeatureTable | None,
    links: list[NewLink],
) -> sparse.csr_array | None:
    schema = posterior.schema
    features, encoder = schema.features[entity], schema.specification.entities[entity].encoder
    if features is None:
        return None
    matrices = [] if encoder is None else [encoder.encode(table, new)]
    for name, side in features.implicit:
        likelihood = schema.likelihoods[name]
        pairs = [np.empty((2, 0), dtype=int)]
        for each in links:
            link = each.link
            if link.likelihood is likelihood and (link.side == side or likelihood.undirected):
                own, other = link.cells.ends[link.side], link.cells.ends[1 - link.side]
                pairs.append(np.stack([own, each.partners[other]]))
        joined, trained = np.hstack(pairs), len(likelihood.labels[1 - side])
        own, other = joined[:, joined[1] < trained]
        matrices.append(implicit_features(own, other, len(new), trained))
    return sparse.csr_array(sparse.hstack(matrices))
