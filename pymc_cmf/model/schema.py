"""Lay out a specification as parts, blocks and relations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_cmf.data.left_out import LeftOut, left_out
from pymc_cmf.data.messages import examples, suggestion
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.features.encoder import implicit_features
from pymc_cmf.model.additive import transforms_of
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import RelationSpec, Specification
from pymc_cmf.model.time import over_time, timelines_of
from pymc_cmf.model.variables import Variables
from pymc_cmf.priors import Prior
from pymc_cmf.priors.autoregressive import Autoregressive, Timeline
from pymc_cmf.terms.parts import Features, Part
from pymc_cmf.terms.transforms import SIZE_PRIOR, Transform, dimension_names

_TRAIT_COLUMNS = 8


class Schema:
    """The structure of a model, shared by its PyMC graph, its samplers and its results."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.rank = specification.rank
        self.labels = {name: entity.labels for name, entity in specification.entities.items()}
        specs = specification.relations.values()
        self.has_data = not any(isinstance(each.data.listed, LeftOut) for each in specs)
        self.features = {entity: self._features_of(entity) for entity in self.labels}
        self.timelines = timelines_of(specification.entities)
        self.parts: list[Part] = []
        self.dims: dict[str, Sequence[Any]] = {"latent": range(self.rank)}  # besides entities'
        self.transforms = transforms = transforms_of(specification.entities, self.rank)
        self.dimension_names = dimension_names(e.prior for e in specification.entities.values())
        self.factors = {
            name: self.add_part(
                f"{name}_factor", name, name, entity.prior, "latent", True, transforms.get(name)
            )
            for name, entity in specification.entities.items()
        }
        for name, transform in transforms.items():
            self.add_part(transform.size, name, name, SIZE_PRIOR, None)
        self.relations = {name: self._lay_out(s) for name, s in specification.relations.items()}
        self.covariates = {own.name: own for r in self.relations.values() for own in r.covariates}
        self.fibres = {t.effects.name: t for r in self.relations.values() for t in r.fibres}
        self.serial = {r.serial.path: r.serial for r in self.relations.values() if r.serial}
        self.variables = Variables(self.labels, self.dims, self.parts, self.relations.values())

    def __reduce__(self) -> tuple[type, tuple[Specification]]:
        return Schema, (self.specification,)

    @cached_property
    def blocks(self) -> dict[str, list[Part]]:
        """The parts that have a row for each entity."""
        blocks: dict[str, list[Part]] = {}
        for part in (part for part in self.parts if part.entity in self.labels):
            blocks.setdefault(part.block, []).append(part)
        return blocks

    def ends(self, block: str) -> list[tuple[RelationModel, int]]:
        """The relations that a block's rows enter, each with their end. A pair counts once."""
        relations = (each for each in self.relations.values() if block in each.blocks)
        return [(relation, relation.blocks.index(block)) for relation in relations]

    def relation(self, name: str) -> RelationModel:
        _require("relation", name, self.relations)
        return self.relations[name]

    def entity_parts(self, entity: str) -> list[Part]:
        _require("entity type", entity, self.labels)
        return [part for part in self.parts if part.entity == entity]

    def parents(self, name: str) -> list[str]:
        """The names that a variable's prior may depend on."""
        by_name: dict[str, list[Any]] = {}
        for part in self.parts:
            by_name[part.name] = [*part.hyper_names.values(), part.named("beta")]
            if isinstance(part.prior, Autoregressive):
                by_name[part.name].append(part.prior.memory)
            by_name[part.named("beta")] = [part.cov_name, part.named("beta_sd")]
            by_name[part.named("mu")] = [part.cov_name]
        for relation in self.relations.values():
            by_name |= {each.name: [each.typical] for each in relation.dispersions}
        for term in self.serial.values():
            by_name |= {term.path: [term.sd, term.memory], term.sd: [term.typical_sd]}
        return by_name.get(name, [])

    def require_data(self) -> None:
        if not self.has_data:
            raise left_out("the training data")

    def require_proper_priors(self) -> None:
        for entity, part in self.factors.items():
            if not part.prior.proper:
                raise ValueError(
                    f"The prior of {entity!r} is Flat, which is improper and cannot be sampled. "
                    "Use fit(method='map'), or another prior."
                )

    def add_part(
        self,
        name: str,
        entity: str,
        block: str,
        prior: Prior,
        dim: str | None,
        in_rows: bool = True,
        transform: Transform | None = None,
        trait_scale: float | None = None,
    ) -> Part:
        count, width = len(self.labels[entity]), len(self.dims[dim]) if dim else 1
        prior = over_time(prior, entity, self.timelines.get(entity) if in_rows else None)
        if (features := self.features[entity]) and trait_scale:
            features = self._as_traits(entity, features, trait_scale)
        described = prior, features, dim, in_rows, transform
        self.parts.append(Part(name, entity, block, count, width, *described))
        return self.parts[-1]

    def _as_traits(self, entity: str, features: Features, scale: float) -> Features:
        """The features with the prior that they have for slopes.

        A group has one sd for all the covariates, so those that it does not affect pull that
        down, and shrink its effect on the others. Small groups can afford an sd that stays large.
        """
        encoder, (alpha, scales) = self.specification.entities[entity].encoder, features.sd_prior
        edges, in_table = features.group_edges, encoder.table_width if encoder else 0
        small = (np.diff(edges) <= _TRAIT_COLUMNS) & (edges[1:] <= in_table)
        scales = np.where(small, scale / max(small.sum(), 1), scales)
        return replace(features, sd_prior=(alpha, scales))

    def _lay_out(self, spec: RelationSpec) -> RelationModel:
        unknowns = _Unknowns(self, spec.data)
        terms = [term for each in spec.terms for term in each.lay_out(unknowns)]
        labels = tuple(self.labels[entity] for entity in spec.data.entities)
        return RelationModel(spec, labels, unknowns.factors, terms)

    def _features_of(self, entity: str) -> Features | None:
        spec = self.specification.entities[entity]
        names: list[str] = []
        group_names: list[str] = []
        matrices, groups, implicit = [], [], []
        if spec.encoder is not None:
            matrices.append(spec.features)
            names += spec.encoder.names
            groups.append(spec.encoder.groups)
            group_names += spec.encoder.group_names
        for data in (each.data for each in self.specification.relations.values()):
            for end, other in ((0, 1),) if data.undirected else ((0, 1), (1, 0)):
                if not data.implicit_features or data.entities[end] != entity:
                    continue
                partners = self.labels[data.entities[other]]
                matrices.append(self._pattern(data, end) if self.has_data else None)
                group = f"{data.name} pattern over {data.label_columns[other]}"
                names += [f"{group}: {label}" for label in partners]
                groups.append(np.full(len(partners), len(group_names)))
                group_names.append(group)
                implicit.append((data.name, end))
        if not matrices:
            return None
        matrix: Any = LeftOut(f"the features of {entity!r}", (len(spec.labels), len(names)))
        if self.has_data:
            matrix = sparse.csr_array(sparse.hstack(matrices))
        alpha, beta = spec.shrinkage
        described = tuple(names), np.concatenate(groups), tuple(group_names), tuple(implicit)
        return Features(
            matrix, *described, (alpha, np.full(len(group_names), beta / len(group_names)))
        )

    def _pattern(self, data: RelationData, end: int) -> sparse.csr_array:
        """The implicit features of the entities at one end of a matrix."""
        labels = [self.labels[each] for each in data.entities]
        ends = data.cells.positions_in(labels)
        pairs = np.array([ends[end], ends[1 - end]])
        own, partner = np.hstack([pairs, pairs[::-1]]) if data.undirected else pairs
        return implicit_features(own, partner, len(labels[end]), len(labels[1 - end]))


class _Unknowns:
    """Declares the unknowns of one relation's terms in a schema."""

    def __init__(self, schema: Schema, data: RelationData) -> None:
        self._schema, self.data = schema, data
        self.timelines: Mapping[str, Timeline] = schema.timelines
        self._parts: dict[tuple[str, str], Part] = {}
        factors = [schema.factors[entity] for entity in data.entities]
        if data.directed:
            sender, block = factors[data.pair[0]], self.named("receiver")
            factors[data.pair[1]] = schema.add_part(
                f"{block}_factor", sender.entity, block, sender.prior, "latent"
            )
        self.factors: Sequence[Part] = factors
        self.labels: Sequence[Any] = [schema.labels[entity] for entity in data.entities]

    def named(self, suffix: str) -> str:
        return f"{self.data.name}_{suffix}"

    def dim(self, suffix: str, coordinate: Sequence[Any]) -> str:
        self._schema.dims[self.named(suffix)] = coordinate
        return self.named(suffix)

    def levels(self, suffix: str, prior: Prior, dim: str, across: str | None = None) -> Part:
        """An effect for each level that ``dim`` lists, or each pair with those of ``across``."""
        dims, name = self._schema.dims, self.named(suffix)
        shape = len(dims[dim]), len(dims[across]) if across else 1
        self._schema.parts.append(Part(name, dim, dim, *shape, prior, None, across, False))
        return self._schema.parts[-1]

    def part(
        self,
        end: int,
        suffix: str,
        prior: Prior,
        dim: str | None = None,
        in_rows: bool = True,
        trait_scale: float | None = None,
    ) -> Part:
        """Both ends of an undirected pair get the same one."""
        entity, block = self.factors[end].entity, self.factors[end].block
        if (block, suffix) not in self._parts:
            name = self.named(self.data.end_prefix(end) + suffix)
            self._parts[block, suffix] = self._schema.add_part(
                name, entity, block, prior, dim, in_rows, trait_scale=trait_scale
            )
        return self._parts[block, suffix]


def _require(kind: str, name: str, known: Iterable[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"There is no {kind} {name!r}.{suggestion(name, known)} "
            f"Choose from {examples(known, 10)}."
        )
