"""The priors under which a point estimate of clicks is weighted ALS."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from pymc_cmf.families import Implicit
from pymc_cmf.model.specification import Specification
from pymc_cmf.priors import FixedNormal


def has_clicks(specification: Specification) -> bool:
    return any(each.data.is_implicit for each in specification.relations.values())


def with_ridges(
    specification: Specification, types: Collection[str], target: str | None = None
) -> Specification:
    """Each of the ``types`` takes its ridge from the target, or its largest implicit relation."""
    entities, rank = dict(specification.entities), specification.rank
    relations = specification.relations.values()
    for spec in sorted(relations, key=lambda s: (s.data.name == target, len(s.data.listed))):
        if isinstance(spec.family, Implicit):
            cells = spec.data.cells
            clicks = len(cells) * (1 + spec.data.undirected)
            prior = FixedNormal(0.0, spec.family.ridge_variance(clicks, cells.shape, spec.unit))
            for name in set(spec.data.entities).intersection(types):
                entities[name] = replace(entities[name], prior=prior.at_rank(rank))
    return replace(specification, entities=entities)
