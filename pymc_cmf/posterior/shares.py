"""Split the variance of a relation's linear predictor, at its observed cells, among its terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_cmf.posterior.alignment import Alignment
from pymc_cmf.posterior.latent import blocks_of, spaced_draws
from pymc_cmf.schema.likelihood import Likelihood

# Large relations are read at fewer draws.
_CELL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 20_000_000, 50, 400


@dataclass(frozen=True, eq=False)
class Shares:
    draws: np.ndarray
    dimensions: np.ndarray  # (draw, dimension)
    intercepts: np.ndarray  # (draw, end). With the dimensions they sum to one.
    steadiness: np.ndarray  # (dimension,): the part of its variance that the mean over draws keeps


def effect_weights(alignment: Alignment, likelihood: Likelihood, side: int) -> np.ndarray:
    """(draw, width): how a row's factors move its mean eta over all partners."""
    partner = blocks_of(likelihood)[1 - side]
    return alignment.space.coefficients(likelihood) * alignment.centres[partner]


def term_shares(alignment: Alignment, likelihood: Likelihood) -> Shares:
    space, cells, blocks = alignment.space, likelihood.cells, blocks_of(likelihood)
    most = int(np.clip(_CELL_DRAWS // len(cells), _FEWEST_DRAWS, _MOST_DRAWS))
    draws = spaced_draws(space.posterior, most)
    shape = tuple(map(len, likelihood.labels))
    pattern = sparse.csr_array((np.full(len(cells), 1 / len(cells)), cells.ends), shape=shape)
    if likelihood.undirected:
        pattern = (pattern + pattern.T) / 2
    weights = pattern.sum(axis=1), pattern.sum(axis=0)

    def variance(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        square = (left**2 * (pattern @ right**2)).sum(axis=0)
        return np.maximum(square - (left * (pattern @ right)).sum(axis=0) ** 2, 0)

    # Between two hubs, the signal is split along each one's axes, and the two are averaged.
    views = []
    for side in (0,) if likelihood.undirected else (0, 1):
        if blocks[side] in alignment.hubs:
            maps = alignment.map(blocks[side]), alignment.loading_map(likelihood, side)
            views.append((maps[side], maps[1 - side]))
    means = [[np.zeros((size, space.width)) for size in shape] for _ in views]
    effects = [effect_weights(alignment, likelihood, side) for side in (0, 1)]
    dimensions, intercepts = np.zeros((len(draws), space.width)), np.zeros((len(draws), 2))
    for at, draw in enumerate(draws):
        rows = [space.trained(block, draw) - alignment.centres[block][draw] for block in blocks]
        for maps, mean in zip(views, means, strict=True):
            aligned = [rows[side] @ maps[side][draw] for side in (0, 1)]
            dimensions[at] += variance(*aligned) / len(views)
            for side in (0, 1):
                mean[side] += aligned[side] / len(draws)
        for side in (0, 1):
            effect = rows[side] @ effects[side][draw]
            if likelihood.intercepts:
                name = likelihood.intercepts[side].name
                effect += likelihood.spread * space.posterior.draws[name][draw]
            intercepts[at, side] = weights[side] @ (effect - weights[side] @ effect) ** 2
    steady = np.mean([variance(*mean) for mean in means], axis=0)
    total = (dimensions.sum(axis=1) + intercepts.sum(axis=1))[:, None]
    steadiness = _ratio(steady, dimensions.mean(axis=0))
    return Shares(draws, _ratio(dimensions, total), _ratio(intercepts, total), steadiness)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
