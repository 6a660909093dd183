"""Set aside the parameters that one cell alone informs, since they cannot be told from noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.terms.parts import Part

# With more entities of several cells, those tell the spread of the parameters from the noise.
_SHARE_OF_CELLS = 0.9


def single_cell_parts(schema: Schema, relation: RelationModel) -> list[Part]:
    """The parts that only this relation uses, at ends where nearly every entity has one cell."""
    found: list[Part] = []
    for end, positions in enumerate(
        () if relation.undirected or relation.zeros else relation.cells.ends
    ):
        if (np.bincount(positions) == 1).sum() < _SHARE_OF_CELLS * len(positions):
            continue
        shared, *private = (product.operands[end] for product in relation.products)
        found += [shared] * (len(schema.ends(shared.block)) == 1) + private
        found += [relation.intercepts[end]] if end in relation.intercepts else []
    return found


def without_noise(posterior: Posterior, relation: RelationModel, draws: np.ndarray) -> Posterior:
    """In the given draws, those parts keep only their mean and what features predict of them."""
    replaced = {}
    for part in single_cell_parts(posterior.schema, relation):
        replaced[part.name] = kept = np.zeros(posterior.draws[part.name].shape)
        for draw in draws:
            values = {name: array[draw] for name, array in posterior.draws.items()}
            rows = part.as_matrix(values[part.name])
            own = rows
            if part.features is not None:
                own = rows - part.features.matrix @ part.as_matrix(values[part.named("beta")])
            kept[draw] = part.from_matrix(rows - own + own.mean(axis=0))
    return replace(posterior, draws={**posterior.draws, **replaced})
