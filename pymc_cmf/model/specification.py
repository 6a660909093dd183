"""Check the arguments of a model, and settle everything that is read from the data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.amounts import at_ends, check_known
from pymc_cmf.data.cells import check_cells
from pymc_cmf.data.labels import any_labels, join_labels, locate
from pymc_cmf.data.messages import examples, suggestion
from pymc_cmf.data.mixed_tables import in_model
from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import labels_in
from pymc_cmf.data.stored_cells import StoredCells
from pymc_cmf.families import Bernoulli, Family, Implicit, Normal
from pymc_cmf.families.base import refuse_tensor
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.features.encoder import FeatureEncoder, read_features
from pymc_cmf.model.additive import after_settling, before_settling, check_frames
from pymc_cmf.model.bend import Bend
from pymc_cmf.model.column_parameters import ColumnParameters
from pymc_cmf.model.defaults import (
    counts_for,
    decide,
    levelled_ends,
    normal_for,
    ridge_prior,
    view_priors,
    wants_scales,
    with_decisions,
)
from pymc_cmf.model.dispersions import Dispersion, dispersions_of
from pymc_cmf.model.heterogeneity import fit_levels
from pymc_cmf.model.indexed_cells import spread_over
from pymc_cmf.model.linkage import require_linked
from pymc_cmf.model.time import with_time
from pymc_cmf.priors import NonNegative, NormalInverseWishart, Prior
from pymc_cmf.priors.autoregressive import TimeScale
from pymc_cmf.terms import TERMS
from pymc_cmf.terms.covariates import Levels
from pymc_cmf.terms.intercepts import level_names, with_level_priors
from pymc_cmf.terms.products import SharedProduct
from pymc_cmf.terms.regression import Regression, for_precise_data
from pymc_cmf.terms.term import TermContext, TermSpec

# Variances and their reciprocals must stay well inside the range of doubles.
_SMALLEST_UNIT = 1e-100


@dataclass(frozen=True, eq=False)
class RelationSpec:
    data: RelationData
    family: Family  # with what it reads from the data filled in
    center: float
    unit: float
    terms: tuple[TermSpec, ...]
    dispersions: tuple[Dispersion, ...]
    has_offset: bool  # from the user's own model, so the draws do not hold it
    bend: Bend | None = None
    priors: dict[str, Prior] = field(default_factory=dict)  # the user's, of base and intercepts
    probes: tuple[np.ndarray, ...] | None = None  # the positions of the cells to monitor, if chosen
    spread: float | None = None  # of the values, if ``unit`` is only that of what levels leave


@dataclass(frozen=True, eq=False)
class EntitySpec:
    labels: pd.Index
    prior: Prior
    encoder: FeatureEncoder | None = None
    features: sparse.csr_array | None = None  # (label, encoded column)
    # Each group's relative variance is InverseGamma(shrinkage[0], shrinkage[1] / groups).
    shrinkage: tuple[float, float] = (1.5, 0.1)
    time: TimeScale | None = None  # if its labels are the times of a relation


@dataclass(frozen=True, eq=False)
class Specification:
    """All that defines a model. It is what a saved file holds beside the draws."""

    rank: int
    relations: dict[str, RelationSpec]
    entities: dict[str, EntitySpec]
    ranks_tried: tuple[int, ...] = ()  # if the data chose the rank

    @property
    def has_clicks(self) -> bool:
        return any(each.data.is_implicit for each in self.relations.values())


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_relations(relations: Relation | Iterable[Relation]) -> list[Relation]:
    """A list of relations with distinct names."""
    listed = list(relations) if isinstance(relations, Iterable) else [relations]
    if not all(isinstance(relation, Relation) for relation in listed):
        raise ValueError(
            "relations must be a list of Relation objects. Wrap each table in Relation(...) or "
            "Relation.from_long(...)."
        )
    for name, count in Counter(relation.name for relation in listed).items():
        if count > 1:
            raise ValueError(f"{count} relations are named {name!r}. Give each its own name.")
    return listed


def check_names(argument: str, given: Any, kind: str, known: Iterable[str]) -> None:
    """Refuse an argument that is not a mapping from known names."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{argument} must be a dict keyed by {kind}, not {type(given).__name__}.")
    known = list(known)
    for name in given:
        if name not in known:
            raise ValueError(
                f"{argument}: there is no {kind} {name!r}.{suggestion(name, known)} "
                f"Choose from {examples(known, 10)}."
            )


def specify(
    relations: Relation | Iterable[Relation],
    rank: int,
    *,
    features: Mapping[str, Any] | None = None,
    prior: Prior | Mapping[str, Prior] | None = None,
    scales: bool | None = None,
    offsets: Mapping[str, np.ndarray | float] | None = None,
    coords: Mapping[str, pd.Index] | None = None,
) -> Specification:
    """``offsets`` holds the known part of each relation's offset, in the order of its cells.

    ``coords`` holds the labels of some entity types in the user's order. Others are sorted.
    """
    listed, rank = list(map(data_of, as_relations(relations))), whole_number("rank", rank, 1)
    if not listed:
        raise ValueError("relations is empty. Give at least one Relation.")
    if scales not in (None, True, False):
        raise ValueError(f"scales must be True, False or None, not {scales!r}.")
    for each in listed:
        each.require_cells()
        for key, tensor in each.family.given().items():
            refuse_tensor(f"{each.context}: its family's {key}", tensor)
    listed = list(map(with_decisions, listed))
    listed = [in_model(each, listed) for each in listed]
    names = list(dict.fromkeys(end for r in listed for end in r.entities))
    features = {} if features is None else features
    check_names("features", features, "entity type", names)
    if isinstance(prior, Mapping):
        levels = (name for relation in listed for name in level_names(relation))
        check_names("prior", prior, "entity type, base or intercept", [*names, *levels])
    priors: Any = prior if isinstance(prior, Mapping) else dict.fromkeys(names, prior)
    entities = {
        name: _settle_entity(name, listed, features.get(name), priors.get(name), rank)
        for name in names
    }
    entities |= {name: _ordered(name, entities[name], own) for name, own in (coords or {}).items()}
    listed, entities = with_time(listed, entities)
    check_frames(entities, rank)
    require_linked(listed, [name for name, entity in entities.items() if entity.encoder])
    settled, labels = {}, {name: entity.labels for name, entity in entities.items()}
    sample, held = view_priors(listed, {name: len(own) for name, own in labels.items()}, rank)
    wanted = scales is None and sample is not None and priors.get(sample) is None
    held = {name: each for name, each in held.items() if wanted and priors.get(name) is None}
    entities |= {name: replace(entities[name], prior=each) for name, each in held.items()}
    chosen = {name: entity.prior for name, entity in entities.items()}
    for relation in listed:
        scaled = wants_scales(relation, listed, chosen) if scales is None else bool(scales)
        scaled |= held.keys() >= set(relation.entities)
        # A scale could be negative, so a non-negative factor gets none by default.
        scaled &= bool(scales) or not any(
            isinstance(chosen[e], NonNegative) for e in relation.entities
        )
        spec = _settle_among(relation, listed, scaled, offsets or {}, entities, rank)
        settled[relation.name] = with_priors(spec, {k: priors[k] for k in priors if k not in names})
    return Specification(rank, settled, entities)


def with_priors(spec: RelationSpec, priors: Mapping[str, Prior]) -> RelationSpec:
    """With those of the user's priors that are for its base and intercepts."""
    own = {name: priors[name] for name in level_names(spec.data) if name in priors}
    terms, shift = with_level_priors(spec.data, spec.terms, own)
    return replace(spec, terms=terms, center=spec.center + spec.unit * shift, priors=own)


def with_ridges(
    specification: Specification,
    types: Collection[str],
    target: str | None = None,
    sampled: bool = False,
) -> Specification:
    """Each of the ``types`` takes its ridge from the target, or its largest implicit relation."""
    entities, relations = dict(specification.entities), specification.relations.values()
    for spec in sorted(relations, key=lambda s: (s.data.name == target, len(s.data.listed))):
        for end, name in enumerate(spec.data.entities):
            if isinstance(spec.family, Implicit) and name in types:
                given = spec.data, spec.family, spec.unit, specification.rank
                prior = ridge_prior(*given, end if sampled else None)
                entities[name] = replace(entities[name], prior=prior)
    return replace(specification, entities=entities)


def _settle_entity(
    name: str, relations: Sequence[RelationData], features: Any, prior: Prior | None, rank: int
) -> EntitySpec:
    prior = NormalInverseWishart() if prior is None else prior
    if not isinstance(prior, Prior):
        raise ValueError(
            f"prior of {name!r}: give an object from pymc_cmf.priors, such as "
            f"NormalInverseWishart(), not {prior!r}."
        )
    try:
        prior = prior.at_rank(rank)
    except ValueError as error:
        raise ValueError(f"prior of {name!r}: {error}") from None
    own = [relation for relation in relations if name in relation.entities]
    if not prior.proper and (features is not None or any(r.implicit_features for r in own)):
        raise ValueError(f"{name!r} has features, which shift a prior mean. Flat has none.")
    if prior.sparse and (features is not None or any(r.implicit_features for r in own)):
        raise ValueError(
            f"{name!r} has features, which would shift its rows away from the zeros of Horseshoe. "
            "Give it another prior, or give its features as a relation of their own."
        )
    tables = {each.context: each.listed.labels[each.entities.index(name)] for each in own}
    for each in own:
        if covariates := each.covariate_tables(name):
            tables[f"the slopes of {each.context}"] = labels_in(name, covariates)
    if features is None:
        return EntitySpec(join_labels(name, tables), prior)
    table = read_features(name, features, any_labels(tables.values()))
    labels = join_labels(name, {**tables, "features": table.labels})
    encoder = FeatureEncoder.learn(name, table, labels)
    return EntitySpec(labels, prior, encoder, encoder.encode(table, labels))


def _ordered(name: str, entity: EntitySpec, labels: pd.Index) -> EntitySpec:
    """With these labels. One that no table has is an entity without cells or features."""
    if (lacking := locate(labels, entity.labels) < 0).any():
        raise ValueError(
            f"features of {name!r}: {lacking.sum()} label(s) are not among the model's coords: "
            f"{examples(entity.labels[lacking])}. Add them there, or drop those rows."
        )
    if entity.encoder is None:
        return replace(entity, labels=labels)
    rows = sparse.vstack([entity.features, entity.encoder.encode(None, labels[:1])], format="csr")
    return replace(entity, labels=labels, features=rows[locate(entity.labels, labels)])


def _settle_among(
    relation: RelationData,
    relations: Sequence[RelationData],
    scaled: bool,
    offsets: Mapping[str, np.ndarray | float],
    entities: Mapping[str, EntitySpec],
    rank: int,
) -> RelationSpec:
    """With what the priors at its ends change."""
    labels = {name: entity.labels for name, entity in entities.items()}
    described = {name for name, entity in entities.items() if entity.encoder is not None}
    described.update(*(each.entities for each in relations if each.implicit_features))
    relation = before_settling(relation, entities, scaled)
    spec = _settle_relation(relation, scaled, offsets, labels, described)
    return after_settling(spec, entities, rank)


def _settle_relation(
    relation: RelationData,
    scaled: bool,
    offsets: Mapping[str, np.ndarray | float],
    labels: Mapping[str, pd.Index],
    described: Collection[str],
) -> RelationSpec:
    if isinstance(relation.listed, StoredCells) and relation.name not in offsets:
        return _settle_stored(relation, relation.listed, scaled, labels, described)
    if relation.name not in offsets and not _has_cell_terms(
        implied := relation.with_zeros_implied(), labels
    ):
        relation = implied
    elif relation.is_implicit:
        raise ValueError(
            f"{relation.context}: the implicit family takes no random effect, or slopes on a "
            "category of many levels. Give it as features=."
        )
    cells, context = relation.cells, relation.context
    values, family = relation.typical_values(), relation.bound_family(relation.family)
    check_cells(relation.name, cells, family)
    if isinstance(family, Implicit):
        family = _settle_clicks(relation, family)
    if isinstance(family, Bernoulli) and values.all():
        raise ValueError(
            f"{context} is Bernoulli but holds only ones, so there is nothing to tell them from. "
            "If a cell that is not listed means 0, pass absent='zero'. For clicks, use the family "
            "'implicit'."
        )
    if relation.implicit_features and relation.coverage.all_pairs:
        raise ValueError(
            f"{context}: with absent='zero' every cell is observed, so their pattern says "
            "nothing. Leave implicit_features out."
        )
    center, unit, has_offset = 0.0, 1.0, relation.name in offsets
    if isinstance(family, Normal) and family.conjugate:
        family = normal_for(relation, labels, has_offset)
    family = counts_for(relation, family)
    if relation.standardize:
        known = offsets.get(relation.name, 0.0)
        if (own := cells.total_offset) is not None:
            if relation.coverage.implied:  # its zeros have an exposure too
                factors = at_ends(relation.amounts["exposure"], cells.labels)
                own = np.log([each.mean() for each in factors]).sum()
            known = known + own
        center, unit = family.location_scale(values, known, bool(relation.intercepts))
    if unit < _SMALLEST_UNIT:
        raise ValueError(
            f"{context}: its values vary by less than {_SMALLEST_UNIT:g}, and their variance "
            "would underflow. Rescale them, for example by dividing by the largest."
        )
    spread, levels = None, dict[int, float]()
    if isinstance(family, Normal) and not has_offset and decide(relation).levelled:
        rest, levels = fit_levels(cells, levelled_ends(relation))
        spread, unit = unit, rest or unit
    # Where the user's own model adds to eta, its values say nothing of the factorization's share.
    bends = relation.standardize and not has_offset
    if has_offset:
        family.require_one(context, "so it takes no offsets.")
    if isinstance(family, Mixed):
        dispersions = ColumnParameters.of(relation.name, family, labels[relation.entities[1]])
        bend = Bend.of_mixed(family, cells) if bends else None
    else:
        dispersions = dispersions_of(relation, family, unit, spread)
        bend = Bend.settle(relation, family) if bends else None
    check_known(context, relation.family, relation.label_columns, cells.labels, relation.undirected)
    wide = {end: sd / unit for end, sd in levels.items()}
    given = TermContext(relation, family, scaled, labels, has_offset, described, wide)
    terms = tuple(for_precise_data(given, [term for kind in TERMS for term in kind.settle(given)]))
    settled = center, unit, terms, dispersions, has_offset, bend
    return RelationSpec(relation, family, *settled, spread=spread)


def _settle_stored(
    relation: RelationData,
    cells: StoredCells,
    scaled: bool,
    labels: Mapping[str, pd.Index],
    described: Collection[str],
) -> RelationSpec:
    """From a sample of its cells."""
    extremes = replace(relation, listed=cells.with_extremes)
    family = extremes.bound_family(relation.family)
    spec = _settle_relation(
        replace(relation, listed=cells.sample, family=family), scaled, {}, labels, described
    )
    bend = spec.bend and Bend.settle(extremes, family)
    ends = cells.sample.positions_in([labels[entity] for entity in relation.entities])
    chosen = np.lexsort(ends[::-1])[spread_over(len(cells.sample))]
    return replace(spec, data=relation, bend=bend, probes=tuple(end[chosen] for end in ends))


def _has_cell_terms(relation: RelationData, labels: Mapping[str, pd.Index]) -> bool:
    """Whether implied zeros would meet a term that is no product of their two ends."""
    if not (relation.coverage.implied and relation.slopes):
        return False
    found = Regression.settle(TermContext(relation, relation.family, False, labels))
    return any(each.of is None or isinstance(each.coding, Levels) for each in found)


def _settle_clicks(relation: RelationData, family: Implicit) -> Implicit:
    (rows, cols), values = relation.cells.codes, relation.cells.values
    if not values.any():
        raise ValueError(
            f"{relation.context} is implicit, but lists no count above 0 to learn from."
        )
    if relation.undirected:
        rows, cols, values = np.append(rows, cols), np.append(cols, rows), np.tile(values, 2)
    return family.settled(rows, cols, values)


def respecify(
    old: Specification, relations: Sequence[RelationData], entities: dict[str, EntitySpec]
) -> Specification:
    """The same model for more data. Its decisions stay, and its centres and units are new."""
    settled = {}
    for data in relations:
        products = (t for t in old.relations[data.name].terms if isinstance(t, SharedProduct))
        scaled = any(each.scale_sd is not None for each in products)
        decided = with_decisions(data, old.relations[data.name].data)
        spec = _settle_among(decided, relations, scaled, {}, entities, old.rank)
        settled[data.name] = with_priors(spec, old.relations[data.name].priors)
    return replace(old, relations=settled, entities=entities)
