"""Match the dimensions of separate alignments: of a fit's own chains, or of two fits."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_cmf.interpret.axes.alignment import Alignment
from pymc_cmf.interpret.axes.latent import LatentSpace
from pymc_cmf.posterior.draws import Posterior

# A dimension is called stable from here on.
STABLE = 0.9
# Two chains would often agree by chance on axes that the data leave free. Four pieces rarely do.
_FEWEST_PIECES, _MOST_DRAWS = 4, 100

Means = Mapping[str, np.ndarray]  # (entity, dimension) by block


def stability(alignment: Alignment) -> np.ndarray:
    """(dimension,): its least agreement between pieces of the run that are each aligned alone."""
    space, width = alignment.space, alignment.space.width
    pieces = _pieces(space.posterior)
    if not pieces:
        return np.full(width, np.nan)
    whole, found = {block: alignment.mean(block) for block in space.blocks}, []
    for piece in pieces:
        own = type(alignment)(LatentSpace(piece))
        means = {block: own.mean(block) for block in space.blocks}
        order = linear_sum_assignment(agreement(alignment, whole, means), maximize=True)[1]
        found.append({block: each[:, order] for block, each in means.items()})
    pairs = combinations(found, 2)
    return np.min([agreement(alignment, *pair).diagonal() for pair in pairs], axis=0)


def agreement(alignment: Alignment, own: Means, other: Means) -> np.ndarray:
    """(own dimension, other dimension): the size of their cosine.

    Each is judged in the relation that uses it most, at the end where they agree least. Blocks
    that ``other`` lacks are passed over.
    """
    found = {block: np.abs(cosines(own[block], other[block])) for block in other}
    relations = [each for each in alignment.space.relations if set(each.blocks) & set(found)]
    least = [np.min([found[b] for b in each.blocks if b in found], axis=0) for each in relations]
    strongest = np.argmax([alignment.strengths(each) for each in relations], axis=0)
    return np.array(least)[strongest, np.arange(len(strongest))]


def cosines(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Between the columns of two tables. For centred columns, they are correlations."""
    lengths = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))
    return np.clip(left.T @ right / np.where(lengths > 0, lengths, 1.0), -1, 1)


def _pieces(posterior: Posterior) -> list[Posterior]:
    """The chains, cut into halves or quarters if they are few. None if they are too short."""
    count = posterior.chains * -(-_FEWEST_PIECES // posterior.chains)
    length = posterior.count // count
    if length < 2:
        return []
    step, starts = -(-length // _MOST_DRAWS), np.arange(count) * posterior.count // count
    return [posterior.selected(slice(at, at + length, step), 1) for at in starts]
