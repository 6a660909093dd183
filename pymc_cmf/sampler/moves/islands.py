"""Reflect the factors of each block of entities that shares no observed cell with the rest.

Such an island fits its own cells equally well in any orientation. Updates of single rows cannot
turn it, so a chain would keep its first orientation, and predict the cells between the blocks with
false confidence. A reflection ``x -> x - 2 (x . b) a``, with ``a . b = 1``, at one end of each
product and its transpose at the other changes no observed cell, so the priors alone decide it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pymc_cmf.data.stored_cells import STORED_FROM
from pymc_cmf.model.relation_model import RelationModel, sharing_blocks
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part

# A smaller island has so few cells that the updates of its rows turn it.
_FEWEST_ROWS = 6
_REFLECTIONS = 4  # in one update


class Islands(Move):
    """The islands of some matrices that share factors, apart from the largest.

    Attributes
    ----------
    rows : dict of Part to (array, array)
        The rows that lie on an island, and the island of each.
    sizes : array of shape (island,)
    """

    kind = "islands"

    def __init__(self, relations: Sequence[RelationModel]) -> None:
        terms = [relation.products[0] for relation in relations]
        ends: list[list[Part]] = [list(term.operands.values()) for term in terms]
        parts = list(dict.fromkeys(part for pair in ends for part in pair))
        edges = np.cumsum([0, *(part.count for part in parts)])
        first, graph = dict(zip(parts, edges, strict=False)), sparse.csr_array((edges[-1],) * 2)
        for relation, pair in zip(relations, ends, strict=True):
            at = tuple(first[p] + end for p, end in zip(pair, relation.cells.ends, strict=True))
            graph += sparse.csr_array((np.ones(len(at[0]), bool), at), shape=graph.shape)
        component = connected_components(graph, directed=False)[1]
        sizes = np.bincount(component)
        sizes[sizes.argmax()] = 0
        kept = sizes >= _FEWEST_ROWS
        self.sizes, island = sizes[kept], np.where(kept, np.cumsum(kept) - 1, -1)[component]
        own = zip(parts, np.split(island, edges[1:-1]), strict=True)
        self.rows = {part: (np.flatnonzero(each >= 0), each[each >= 0]) for part, each in own}
        # Whoever holds the hyperparameters means to fix the orientation.
        names = [name for part in parts for name in (part.name, *part.hyper_names.values())]
        super().__init__(relations[0].name, {}, names)
        # Scales, or a prior with axes of its own, allow only the signs of dimensions to change.
        plain = all(term.coefficient is None for term in terms)
        self._sides = _sides(ends) if plain and not any(p.prior.has_axes for p in parts) else None
        self._pair = ends[0]

    def update(self, state: State) -> None:
        width = self._pair[0].width
        along = across = np.eye(width)
        if self._sides is not None:
            # These reflections keep both ends' covariances, so that most are accepted.
            one, other = self._pair
            across = linalg.eigh(one.cov(state.values), state.precision(other))[1]
            along = np.linalg.inv(across).T
        for axis in state.rng.permutation(width)[:_REFLECTIONS]:
            self._reflect(state, along[:, axis], across[:, axis])

    def _reflect(self, state: State, a: np.ndarray, b: np.ndarray) -> None:
        """A Gibbs step for each island, between its rows and their reflection."""
        log_odds, changes = np.zeros(len(self.sizes)), {}
        for part, (rows, island) in self.rows.items():
            along, across = (b, a) if self._sides and self._sides[part] else (a, b)
            amount = -2 * state.values[part.name][rows] @ across
            pull = state.precision(part) @ along
            gain = -amount * (state.residual(part)[rows] @ pull + amount * (along @ pull) / 2)
            log_odds += np.bincount(island, gain, len(log_odds))
            changes[part] = amount[:, None] * along
        taken = state.rng.logistic(size=len(log_odds)) < log_odds
        for part, (rows, island) in self.rows.items():
            state.values[part.name] = moved = state.values[part.name].copy()
            moved[rows] += changes[part] * taken[island, None]


def _sides(ends: Sequence[Sequence[Part]]) -> dict[Part, bool] | None:
    """Two colours such that each product has one factor of each, if that is possible."""
    sides = {ends[0][0]: False}
    for one, other in [pair for each in ends for pair in (each, each[::-1])] * len(ends):
        if one in sides and sides.setdefault(other, not sides[one]) == sides[one]:
            return None
    return sides


def islands_of(schema: Schema) -> list[Islands]:
    """Those of each group of relations that share factors."""
    # Implied zeros link every pair, and time links its rows.
    found = (
        Islands(group)
        for group in sharing_blocks(schema.relations.values())
        if not any(r.serial for r in group)
        and all(len(r.shape) == 2 and r.zeros is None and r.size <= STORED_FROM for r in group)
        and all(r.stored is None for r in group)
    )
    return [each for each in found if len(each.sizes)]
