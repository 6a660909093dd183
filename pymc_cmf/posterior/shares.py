"""Split the variance of a relation's linear predictor, at its observed cells, among its terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_cmf.posterior.alignment import Alignment
from pymc_cmf.posterior.latent import LatentSpace, spaced_draws
from pymc_cmf.posterior.single_cells import without_noise
from pymc_cmf.schema.relation_model import RelationModel

# Large relations are read at fewer draws.
_CELL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 20_000_000, 50, 400


@dataclass(frozen=True, eq=False)
class Shares:
    draws: np.ndarray
    dimensions: np.ndarray  # (draw, dimension)
    intercepts: np.ndarray  # (draw, end). With the dimensions they sum to one.
    steadiness: np.ndarray  # (dimension,): the part of its variance that the mean over draws keeps


def effect_weights(alignment: Alignment, relation: RelationModel, end: int) -> np.ndarray:
    """(draw, width): how a row's factors move its mean eta over all partners."""
    partner = relation.blocks[1 - end]
    return alignment.space.coefficients(relation) * alignment.centres[partner]


def term_shares(alignment: Alignment, relation: RelationModel) -> Shares:
    space, cells, blocks = alignment.space, relation.representative.cells, relation.blocks
    most = int(np.clip(_CELL_DRAWS // len(cells), _FEWEST_DRAWS, _MOST_DRAWS))
    draws = spaced_draws(space.posterior, most)
    space, shape = LatentSpace(without_noise(space.posterior, relation, draws)), relation.shape
    pattern = sparse.csr_array((np.full(len(cells), 1 / len(cells)), cells.ends), shape=shape)
    if relation.undirected:
        pattern = (pattern + pattern.T) / 2
    weights = pattern.sum(axis=1), pattern.sum(axis=0)

    def variance(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        square = (left**2 * (pattern @ right**2)).sum(axis=0)
        return np.maximum(square - (left * (pattern @ right)).sum(axis=0) ** 2, 0)

    # Between two hubs, the signal is split along each one's axes, and the two are averaged.
    views = []
    for end in (0,) if relation.undirected else (0, 1):
        if blocks[end] in alignment.hubs:
            maps = alignment.map(blocks[end]), alignment.loading_map(relation, end)
            views.append((maps[end], maps[1 - end]))
    means = [[np.zeros((size, space.width)) for size in shape] for _ in views]
    effects = [effect_weights(alignment, relation, end) for end in (0, 1)]
    dimensions, intercepts = np.zeros((len(draws), space.width)), np.zeros((len(draws), 2))
    for at, draw in enumerate(draws):
        rows = [space.trained(block, draw) - alignment.centres[block][draw] for block in blocks]
        for maps, mean in zip(views, means, strict=True):
            aligned = [rows[end] @ maps[end][draw] for end in (0, 1)]
            dimensions[at] += variance(*aligned) / len(views)
            for end in (0, 1):
                mean[end] += aligned[end] / len(draws)
        for end in (0, 1):
            effect = rows[end] @ effects[end][draw]
            if end in relation.intercepts:
                name = relation.intercepts[end].name
                effect += relation.unit * space.posterior.draws[name][draw]
            intercepts[at, end] = weights[end] @ (effect - weights[end] @ effect) ** 2
    steady = np.mean([variance(*mean) for mean in means], axis=0)
    total = (dimensions.sum(axis=1) + intercepts.sum(axis=1))[:, None]
    steadiness = _ratio(steady, dimensions.mean(axis=0))
    return Shares(draws, _ratio(dimensions, total), _ratio(intercepts, total), steadiness)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
