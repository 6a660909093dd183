"""Lay out a specification as parts, blocks and likelihoods."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_cmf.data.features import implicit_features
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, suggestion
from pymc_cmf.priors import Flat, NormalInverseWishart, Prior, Spherical
from pymc_cmf.schema.likelihood import Likelihood, Product
from pymc_cmf.schema.parts import Features, Part
from pymc_cmf.schema.specification import RelationSettings, Specification
from pymc_cmf.schema.variables import Variables

_INTERCEPT_PRIOR = Spherical(alpha=2.0, beta=0.1)


class Schema:
    """The structure of a model, shared by its PyMC graph, its samplers and its results."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.rank = specification.rank
        self.labels = {name: entity.labels for name, entity in specification.entities.items()}
        self.features = {entity: self._features_of(entity) for entity in self.labels}
        self.parts: list[Part] = []
        self.factors = {
            name: self._add(f"{name}_factor", name, name, self.rank, entity.prior, "latent")
            for name, entity in specification.entities.items()
        }
        self.likelihoods = {
            name: self._lay_out(settings) for name, settings in specification.relations.items()
        }
        self.variables = Variables(self.labels, self.parts, list(self.likelihoods.values()))
        for likelihood in self.likelihoods.values():
            likelihood.check_density(likelihood.cells, likelihood.relation._observed.describe)

    def __reduce__(self) -> tuple[type, tuple[Specification]]:
        return Schema, (self.specification,)

    @cached_property
    def blocks(self) -> dict[str, list[Part]]:
        blocks: dict[str, list[Part]] = {}
        for part in self.parts:
            blocks.setdefault(part.block, []).append(part)
        return blocks

    def ends(self, block: str) -> list[tuple[Likelihood, int]]:
        """The relations that a block's rows enter, each with the side that they are on."""
        return [
            (likelihood, side)
            for likelihood in self.likelihoods.values()
            for side in ((0,) if likelihood.undirected else (0, 1))
            if likelihood.products[0].parts[side].block == block
        ]

    def likelihood(self, name: str) -> Likelihood:
        _require("relation", name, self.likelihoods)
        return self.likelihoods[name]

    def entity_parts(self, entity: str) -> list[Part]:
        _require("entity type", entity, self.labels)
        return [part for part in self.parts if part.entity == entity]

    def parents(self, name: str) -> list[str]:
        """The names that a variable's prior may depend on."""
        for part in self.parts:
            spread, shrinkage = list(part.hyperparameters[-1:]), part.named("beta_sd")
            by_name = {
                part.name: [*part.hyperparameters, part.named("beta")],
                part.named("beta"): [*spread, shrinkage],
                part.named("mu"): spread,
            }
            if name in by_name:
                return by_name[name]
        noisy = (each for each in self.likelihoods.values() if each.noise == name)
        return [each.named("typical_sigma") for each in noisy]

    def require_proper_priors(self) -> None:
        for entity, part in self.factors.items():
            if isinstance(part.prior, Flat):
                raise ValueError(
                    f"The prior of {entity!r} is Flat, which is improper and cannot be sampled. "
                    "Use fit(method='map'), or another prior."
                )

    def _add(
        self, name: str, entity: str, block: str, width: int, prior: Prior, dim: str | None
    ) -> Part:
        count = len(self.labels[entity])
        self.parts.append(
            Part(name, entity, block, count, width, prior, self.features[entity], dim)
        )
        return self.parts[-1]

    def _lay_out(self, settings: RelationSettings) -> Likelihood:
        relation = settings.relation
        name = relation.name
        shared = [self.factors[relation.rows], self.factors[relation.cols]]
        if relation.directed:
            receiver, prior = f"{name}_receiver", shared[0].prior
            shared[1] = self._add(
                f"{receiver}_factor", relation.cols, receiver, self.rank, prior, "latent"
            )

        def pair(suffix: str, width: int, prior: Prior, dim: str | None) -> tuple[Part, Part]:
            stems = [name] if relation.directed is False else [f"{name}_row", f"{name}_col"]
            added = [
                self._add(f"{stem}_{suffix}", end.entity, end.block, width, prior, dim)
                for stem, end in zip(stems, shared, strict=False)
            ]
            return added[0], added[-1]

        products = [Product((shared[0], shared[1]), f"{name}_scale" if settings.scaled else None)]
        if width := relation.private:
            prior = NormalInverseWishart()._at_rank(width)
            products.append(Product(pair("private_factor", width, prior, f"{name}_latent"), None))
        intercepts = pair("intercept", 1, _INTERCEPT_PRIOR, None) if relation.intercepts else None
        labels = self.labels[relation.rows], self.labels[relation.cols]
        return Likelihood(settings, labels, products, intercepts)

    def _features_of(self, entity: str) -> Features | None:
        settings = self.specification.entities[entity]
        names: list[str] = []
        group_names: list[str] = []
        matrices, groups, implicit = [], [], []
        if settings.encoder is not None:
            matrices.append(settings.features)
            names += settings.encoder.names
            groups.append(settings.encoder.groups)
            group_names += settings.encoder.group_names
        for relation in (each.relation for each in self.specification.relations.values()):
            types, cells = (relation.rows, relation.cols), relation._observed
            for side in (0,) if relation.directed is False else (0, 1):
                if not relation.implicit_features or types[side] != entity:
                    continue
                ends = (
                    locate(self.labels[types[0]], cells.row_labels)[cells.rows],
                    locate(self.labels[types[1]], cells.col_labels)[cells.cols],
                )
                own, other = ends[side], ends[1 - side]
                if relation.directed is False:
                    own, other = np.concatenate([own, other]), np.concatenate([other, own])
                partners = self.labels[types[1 - side]]
                matrices.append(implicit_features(own, other, len(settings.labels), len(partners)))
                group = f"{relation.name} pattern over {relation.label_columns[1 - side]}"
                names += [f"{group}: {label}" for label in partners]
                groups.append(np.full(len(partners), len(group_names)))
                group_names.append(group)
                implicit.append((relation.name, side))
        if not matrices:
            return None
        matrix = sparse.csr_array(sparse.hstack(matrices))
        return Features(
            matrix, tuple(names), np.concatenate(groups), tuple(group_names), tuple(implicit)
        )


def _require(kind: str, name: str, known: Iterable[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"There is no {kind} {name!r}.{suggestion(name, known)} "
            f"Choose from {examples(known, 10)}."
        )
