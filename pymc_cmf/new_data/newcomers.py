"""Read what a user gives to fold-in, and index it against the entities that are known."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.amounts import known_at
from pymc_cmf.data.cells import Cells, appended, cell_keys
from pymc_cmf.data.coverage import Coverage
from pymc_cmf.data.labels import (
    any_labels,
    as_labels,
    check_label_types,
    extend_labels,
    join_labels,
    locate,
    positions_of,
)
from pymc_cmf.data.messages import examples
from pymc_cmf.data.mixed_tables import split
from pymc_cmf.data.queries import Query
from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import label_tables, labels_in, rows_with
from pymc_cmf.families import Implicit, Normal
from pymc_cmf.features.encoder import FeatureTable, implicit_features
from pymc_cmf.model.indexed_cells import IndexedCells
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import as_relations, check_names
from pymc_cmf.new_data.conforming import NewCells, conform
from pymc_cmf.new_data.descriptions import (
    encode_covariates,
    encode_features,
    feature_table,
    features_of_times,
)
from pymc_cmf.new_data.forecasting import forecast_times
from pymc_cmf.new_data.new_fibres import with_new_fibres
from pymc_cmf.posterior.draws import FOLDED_IN, Cohort, Posterior, SeenCells
from pymc_cmf.sampler.layout import Incidence
from pymc_cmf.terms.parts import Part


@dataclass(frozen=True, eq=False)
class Newcomers:
    """Entities of one type that are about to be drawn, with all that their conditionals read.

    Attributes
    ----------
    cohort : Cohort
        What the fit will keep of them, without the draws.
    incidences : tuple of Incidence
        Their cells, which count the newcomers from 0 and the partners among the known entities.
    given : dict of str to RelationData
        The user's relations, with whose cells any offsets are aligned.
    features : sparse array of shape (label, column), or None
        Their encoded features, followed by their implicit ones.
    fibres : mapping
        As `with_new_fibres` returns it.
    """

    cohort: Cohort
    incidences: tuple[Incidence, ...]
    given: dict[str, RelationData]
    features: sparse.csr_array | None
    fibres: Mapping[Part, np.ndarray]

    @property
    def entity(self) -> str:
        return self.cohort.entity

    @property
    def labels(self) -> pd.Index:
        return self.cohort.labels

    @property
    def leftover(self) -> np.ndarray | None:
        """Their features' share (label, group) outside the trained bases, if there is any."""
        described = self.cohort.features
        return described[1] if described and described[1].any() else None

    def offset_cells(self, offsets: Mapping[str, Any]) -> dict[str, Query]:
        """The cells that ``offsets`` go with, which must name just the relations that need them."""
        relations = {each.relation.name: each.relation for each in self.incidences}
        check_names("offsets", offsets, "folded-in relation", relations)
        for name, relation in relations.items():
            if _needs_offsets(relation, self.given[name]) == (name in offsets):
                continue
            if name not in offsets:
                raise ValueError(
                    f"relation {name!r} was fitted with offsets, so the new cells need them too. "
                    f"Pass offsets={{{name!r}: ...}}."
                )
            brought = "offset" in self.given[name].listed.amount_names
            reason = "has its offset already" if brought else "was fitted without offsets"
            raise ValueError(f"relation {name!r} {reason}. Leave offsets= out.")
        return {name: self.given[name].as_query() for name in offsets}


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
    """The arguments are those of `Fit.fold_in`, whose ``replace`` is ``redraw`` here."""
    schema, context = posterior.schema, f"fold-in of {entity!r}"
    schema.entity_parts(entity)
    given = list(map(data_of, as_relations(relations)))
    partners = {name: each for name, each in posterior.labels.items() if name != entity}
    only = partners if skip_unknown else None
    batches = [conform(schema, data, only=only, offsets_follow=True) for data in given]
    for data in (data for data in given if entity not in data.entities):
        raise ValueError(f"{data.context} does not involve {entity!r}. Leave it out of this call.")
    table = feature_table(schema, entity, features)
    tables = [each for data in given for each in data.covariate_tables(entity)]
    if covariates is not None:
        if not any(own.entity == entity for own in schema.covariates.values()):
            raise ValueError(f"{context}: no Slopes are of this type. Leave covariates= out.")
        tables = label_tables(f"{context}, covariates", entity, covariates)
    known = posterior.labels[entity]
    covered = None if covariates is None else labels_in(entity, tables)
    new = _new_labels(entity, known, given, labels, table, covered, redraw)
    if redraw and given and entity in schema.timelines:  # new cells outdate an older forecast
        new = join_labels(entity, {"fold-in": any_labels([new, forecast_times(posterior, entity)])})
    table = table or features_of_times(schema, entity, new)
    everyone, positions = extend_labels(known, new)
    found, seen, fixed = [], [], encode_covariates(posterior, entity, new, tables)
    for data, batch in zip(given, batches, strict=True):
        cells, to_keep = _with_zeros(posterior, entity, new, batch)
        cells, to_keep = (split(batch.trained.family, each) for each in (cells, to_keep))
        found += _incidences(posterior, entity, new, data, cells, fixed)
        ends = to_keep.positions_in([partners.get(each, everyone) for each in data.entities])
        is_edge_list = batch.coverage is Coverage.ALL_PAIRS
        is_edge_list &= not np.isnan(batch.listed.values).any()
        details = to_keep.values, to_keep.amounts, to_keep.covariates, is_edge_list
        seen.append(SeenCells(data.name, data.canonical(ends), *details))
    has_features = schema.specification.entities[entity].encoder is not None
    described = encode_features(posterior, entity, new, table) if has_features else None
    incidences, fibres = with_new_fibres(found, len(new))
    cohort = Cohort(
        entity,
        new,
        {},
        FOLDED_IN,
        tuple(seen),
        fixed | {part.name: each for part, each in fibres.items()},
        positions if (positions < len(known)).any() else None,
        described,
        tuple(rows_with(each, entity, new) for each in tables),
    )
    design = _design(schema, cohort, found)
    return Newcomers(cohort, incidences, {data.name: data for data in given}, design, fibres)


def _new_labels(
    entity: str,
    known: pd.Index,
    given: list[RelationData],
    labels: Any,
    features: FeatureTable | None,
    covered: pd.Index | None,
    redraw: bool,
) -> pd.Index:
    """The entities to draw. A network, or a table of covariates, also names known ones."""
    named, described = {}, {}
    for data in given:
        own = data.listed.labels[data.entities.index(entity)]
        named[data.context] = (
            own[locate(known, own) < 0] if data.entities.count(entity) > 1 else own
        )
    if labels is not None:
        listed = [labels] if np.isscalar(labels) else labels
        named["labels"] = as_labels(listed, f"fold-in of {entity!r}, labels").unique()
    if features is not None:
        described["features"] = own = features.labels
        if redraw and named:  # a table of everyone's features must not draw everyone again
            wanted = locate(any_labels(named.values()), own) >= 0
            described["features"] = own[wanted | (locate(known, own) < 0)]
    if covered is not None:
        described["covariates"] = covered[locate(known, covered) < 0]
    new = join_new_labels(entity, known, named | described, redraw)
    if described and given:  # refuse a description that fits none of the entities with cells
        join_labels(entity, {" or ".join(named): any_labels(named.values()), **described})
    return new


def join_new_labels(
    entity: str, known: pd.Index, sources: Mapping[str, pd.Index], redraw: bool = False
) -> pd.Index:
    """The sorted union of some labels, none of which is known unless they are drawn again."""
    context = f"fold-in of {entity!r}"
    for source, labels in sources.items():
        if not redraw and (old := locate(known, labels) >= 0).any():
            raise ValueError(
                f"{context}: {source} names {old.sum()} label(s) that the fit already knows: "
                f"{examples(labels[old])}. Give new entities labels of their own, or pass "
                "replace=True to draw known ones again from the cells given."
            )
    if len(new := any_labels(sources.values())) == 0:
        raise ValueError(
            f"{context}: there is no new entity. Name some in relations, features or labels=. To "
            "draw a member of a network again, pass it in labels=, with replace=True."
        )
    if known.dtype != new.dtype or known.dtype == object:  # else their types cannot clash
        check_label_types(context, extend_labels(known, new)[0])
    return join_labels(entity, {"fold-in": new})


def _with_zeros(
    posterior: Posterior, entity: str, new: pd.Index, batch: NewCells
) -> tuple[Cells, Cells]:
    """The newcomers' cells with their absent zeros written out, and those that the fit keeps.

    It keeps no absent zero of an entity that it knew, since that would erase the older cells.
    """
    trained, cells = batch.trained, batch.listed
    _require_trained_options(batch)
    if batch.coverage in (Coverage.LISTED, Coverage.CLICKS):
        return (cells := cells.take(~np.isnan(cells.values))), cells
    own_ends = [end for end, each in enumerate(trained.entities) if each == entity]
    if is_edge_list := batch.coverage is Coverage.ALL_PAIRS:
        labels = [
            own if own_ends == [end] else extend_labels(own, trained.listed.labels[end])[0]
            for end, own in enumerate(cells.labels)
        ]
        cells = replace(cells, labels=tuple(labels))
    is_new = locate(new, cells.labels[own_ends[0]]) >= 0
    blocks = []
    for end in own_ends[: 1 if trained.undirected else 2]:
        block = list(map(np.arange, cells.shape))
        for other in own_ends:
            block[other] = np.flatnonzero(is_new == (other == end))
        blocks.append(block)
    zeros = batch.zeros(cells, blocks)
    # In a network, a zero between two newcomers or two known entities is of no use here.
    joins = sum(is_new[cells.codes[end]] for end in own_ends) == 1
    cells = cells.take(~np.isnan(cells.values) & (joins | (cells.values != 0)))
    own = cells.labels[own_ends[0]]
    had_cells = locate(trained.listed.labels[own_ends[0]], own) >= 0
    had_cells |= locate(posterior.labels[entity], own) >= len(posterior.schema.labels[entity])
    again = np.any([(is_new & had_cells)[zeros.codes[end]] for end in own_ends], axis=0)
    return appended(cells, zeros), appended(cells, zeros.take(~(again & is_edge_list)))


def _require_trained_options(batch: NewCells) -> None:
    """Refuse detection limits and the like that differ from those that the fit would use."""
    trained, cells = batch.trained, batch.listed
    if batch.family is None and not isinstance(trained.family, Normal):
        return
    cells = cells.take(~np.isnan(cells.values))
    where = cells.labels, dict(enumerate(cells.codes))
    ours, theirs = (
        known_at(trained.context, f, *where) for f in (trained.family, batch.family or Normal())
    )
    for key, values in theirs.items():
        if not np.all(values == ours.get(key, getattr(trained.family, key))):
            raise ValueError(
                f"{trained.context}: fold-in takes the family's {key} from the fit, and these "
                "cells bring another. Use update(), or fit with a family that lists them too."
            )


def _needs_offsets(relation: RelationModel, data: RelationData) -> bool:
    lacking = relation.data.listed.amount_names - data.listed.amount_names
    return relation.has_offset or "offset" in lacking


def _incidences(
    posterior: Posterior,
    entity: str,
    new: pd.Index,
    data: RelationData,
    cells: Cells,
    knots: dict[str, np.ndarray],
) -> list[Incidence]:
    """Index the cells for each end that newcomers are at, and add their knots to ``knots``."""
    relation, first = posterior.schema.relations[data.name], len(posterior.labels[entity])
    own_ends = [end for end, each in enumerate(data.entities) if each == entity]
    own = {end: locate(new, cells.labels[end])[cells.codes[end]] for end in own_ends}
    if (stray := np.sum([each >= 0 for each in own.values()], axis=0) != 1).any():
        raise ValueError(
            f"{data.context}: {cells.describe(int(stray.argmax()))} does not join a new "
            f"{entity!r} to a known one. Fold in one after the other, or use update()."
        )
    if relation.undirected and data.pair == (*own_ends,) and relation.data.is_implicit:
        # A newcomer's clicks are one row, at whichever end it is listed.
        codes = np.where(own[0] >= 0, cells.codes, cells.codes[::-1])
        cells, own = replace(cells, codes=tuple(codes)), {0: np.maximum(own[0], own[1])}
    needs_offsets = _needs_offsets(relation, data)
    found, places = [], _places(data, cells) if needs_offsets else np.arange(len(cells))
    for end, rows in own.items():
        some = cells.take(chosen := np.flatnonzero(rows >= 0))
        ends = [
            rows[chosen] if other == end else _known(posterior, data, some, other)
            for other in range(len(data.entities))
        ]
        posterior.require_covariates(relation, {e: at for e, at in enumerate(ends) if e != end})
        indexed = IndexedCells.sort(some, ends, relation.encode_covariates(some))
        relation.check_density(indexed, some.describe)
        if not needs_offsets:  # in an undirected pair, a newcomer has a knot from either end
            for name, at in posterior.knots_of_newcomers(relation, end, indexed, len(new)).items():
                knots[name] = np.maximum(knots.get(name, -np.inf), at)
        read = relation.family.known_of_newcomers(end, indexed.ends[end], indexed.values, len(new))
        knots |= {relation.named(key): each for key, each in read.items()}
        relation = posterior.with_known(relation).knowing(new, knots)
        indexed = replace(indexed, places=places[chosen[indexed.order]])
        if relation.zeros is None or not isinstance(relation.family, Implicit):
            parts = posterior.schema.blocks[relation.blocks[end]]
            found.append(Incidence.of(relation, end, parts, indexed, first))
            continue
        named = locate(cells.labels[end], new) >= 0
        known = len(posterior.labels[data.entities[1 - end]])
        zeros = relation.zeros.of_newcomers(relation.family, indexed, end, named, known)
        if data.pair:  # one that is drawn again has no zero with its old self
            weights = list(zeros.weights)
            weights[1 - end] = weights[1 - end] * (locate(new, posterior.labels[entity]) < 0)
            zeros = replace(zeros, weights=tuple(weights))
        found.append(Incidence.with_zeros(relation, end, 0, zeros, first))
    return found


def _known(posterior: Posterior, data: RelationData, cells: Cells, end: int) -> np.ndarray:
    """Each cell's position among the known entities at one end."""
    entity, used = data.entities[end], cells.counts(end) > 0
    places = (used.cumsum() - 1)[cells.codes[end]]
    cure = f"Drop those cells with skip_unknown=True, or fold in the {entity!r} first."
    labels = cells.labels[end][used]
    return positions_of(data.context, entity, posterior.labels[entity], labels, cure)[places]


def _places(data: RelationData, cells: Cells) -> np.ndarray:
    """Where each of the cells stands in ``Relation.cells``, with which offsets are aligned."""
    own, ends = data.cells, cells.positions_in(data.cells.labels)
    keys = pd.Index(cell_keys(data.canonical(own.codes), own.shape))
    places = keys.get_indexer(cell_keys(data.canonical(ends), own.shape))
    if (unlisted := np.min([places, *ends], axis=0) < 0).any():
        raise ValueError(
            f"{data.context}: the absent {cells.describe(int(unlisted.argmax()))} needs an offset "
            "too. Pass absent='zero', and list all trained partners in row_labels= or col_labels=."
        )
    return places


def _design(
    schema: Schema, cohort: Cohort, incidences: Iterable[Incidence]
) -> sparse.csr_array | None:
    """The newcomers' encoded features, followed by their implicit ones."""
    if (features := schema.features[cohort.entity]) is None:
        return None
    matrices = [] if cohort.features is None else [cohort.features[0]]
    for name, end in features.implicit:
        relation, pairs = schema.relations[name], [np.empty((2, 0), dtype=int)]
        for each in incidences:
            if each.relation is relation and (each.end == end or relation.undirected):
                pairs.append(np.array(each.cells.ends[::-1] if each.end else each.cells.ends))
        joined, trained = np.hstack(pairs), relation.shape[1 - end]
        own, other = joined[:, joined[1] < trained]
        matrices.append(implicit_features(own, other, len(cohort.labels), trained))
    return sparse.csr_array(sparse.hstack(matrices))
