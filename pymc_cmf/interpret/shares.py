"""Split the variance of a relation's linear predictor, at its observed cells, among its terms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from pymc_cmf.interpret.axes.additive import PartAxes
from pymc_cmf.interpret.axes.alignment import Alignment
from pymc_cmf.interpret.axes.latent import LatentSpace, spaced_draws
from pymc_cmf.interpret.single_cells import without_noise
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.terms.term import Positions, Term, rows_in

# Large relations are read at fewer draws.
_CELL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 20_000_000, 50, 400
_MOST_CELLS = 20_000  # at which terms that are no product of two tables are read
OTHER_TERMS = ("row_intercept", "col_intercept", "other_intercepts", "slopes")


@dataclass(frozen=True, eq=False)
class Shares:
    """The shares of a relation's terms in the variance of its predictor, at some ``draws``."""

    draws: np.ndarray
    dimensions: np.ndarray  # (draw, dimension)
    intercepts: np.ndarray  # (draw, OTHER_TERMS). With the dimensions they sum to one.
    steadiness: np.ndarray  # (dimension,): the part of its variance that the mean over draws keeps


def effect_weights(alignment: Alignment, relation: RelationModel, end: int) -> np.ndarray:
    """(draw, width): how a row's factors move its mean eta over all partners."""
    space, weights = alignment.space, alignment.space.coefficients(relation)
    if len(relation.blocks) == 2:
        return weights * alignment.centres[relation.blocks[1 - end]]
    for block in relation.blocks[:end] + relation.blocks[end + 1 :]:
        weights = weights * space.join(
            block, lambda part: part.of(space.posterior.draws).mean(axis=1)
        )
    return weights


def term_shares(alignment: Alignment, relation: RelationModel) -> Shares:
    posterior, cells = alignment.space.posterior, relation.representative.cells
    draws = spaced_draws(
        posterior, int(np.clip(_CELL_DRAWS // len(cells), _FEWEST_DRAWS, _MOST_DRAWS))
    )
    if isinstance(alignment, PartAxes) and relation.is_additive:
        shares, certain = alignment.shares(relation, draws)
        others = np.zeros((len(draws), len(OTHER_TERMS)))
        return Shares(draws, shares, others, certain)
    space = LatentSpace(without_noise(posterior, relation, draws))
    some = np.random.default_rng(0).permutation(len(cells))[:_MOST_CELLS]
    axes = {axis: each[some] for axis, each in cells.axes.items()}
    others = np.zeros((len(draws), len(OTHER_TERMS)))
    if len(relation.blocks) == 2:
        dimensions, others[:, :2], steady = _of_matrix(alignment, space, relation, draws)
    else:
        dimensions, steady = _of_tensor(alignment, space, relation, draws, axes)
    kinds: dict[int, list[Term]] = {}
    for term in relation.all_terms:
        if term.has_covariates:
            kinds.setdefault(3, []).append(term)
        elif (term.is_intercept or term in relation.fibres) and len(relation.blocks) > 2:
            kinds.setdefault(min([*term.operands, 2]), []).append(term)
    for (at, draw), (kind, terms) in product(enumerate(draws), kinds.items()):
        values = {name: array[draw] for name, array in space.posterior.draws.items()}
        others[at, kind] = relation.sum_of(terms, values, rows_in(values), axes).var()
    total = (dimensions.sum(axis=1) + others.sum(axis=1))[:, None]
    steadiness = _ratio(steady, dimensions.mean(axis=0))
    return Shares(draws, _ratio(dimensions, total), _ratio(others, total), steadiness)


def _of_tensor(
    alignment: Alignment,
    space: LatentSpace,
    relation: RelationModel,
    draws: np.ndarray,
    axes: Positions,
) -> tuple[np.ndarray, np.ndarray]:
    """The dimensions' variances (draw, dimension), and those that their means keep.

    They need not be orthogonal, so the variance of their sum is split in proportion to their own.
    """
    blocks = relation.blocks
    scaled = max(range(len(blocks)), key=lambda end: (blocks[end] not in alignment.hubs, end))
    maps = [
        alignment.loadings(relation, end) if end == scaled else alignment.map(block)
        for end, block in enumerate(blocks)
    ]
    dimensions, whole = np.empty((len(draws), space.width)), np.empty((len(draws), 1))
    mean = np.zeros((len(axes[0]), space.width))
    for at, draw in enumerate(draws):
        rows = (
            (space.trained(block, draw) @ maps[end][draw])[axes[end]]
            for end, block in enumerate(blocks)
        )
        cells = reduce(np.multiply, rows)
        dimensions[at], whole[at] = cells.var(axis=0), cells.sum(axis=1).var()
        mean += cells / len(draws)
    factor = _ratio(whole, dimensions.sum(axis=1, keepdims=True))
    return dimensions * factor, mean.var(axis=0) * factor.mean()


def _of_matrix(
    alignment: Alignment, space: LatentSpace, relation: RelationModel, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variances of the dimensions, of each end's intercepts, and of the dimensions' means."""
    cells, blocks, shape = relation.representative.cells, relation.blocks, relation.shape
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
            maps = alignment.map(blocks[end]), alignment.loadings(relation, 1 - end)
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
    return dimensions, intercepts, np.mean([variance(*mean) for mean in means], axis=0)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
