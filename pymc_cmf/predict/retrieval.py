"""How many held-out cells come first when each entity's whole catalogue is ranked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.ranking import best_partners
from pymc_cmf.predict.requests import needed_amounts


@dataclass(frozen=True, eq=False)
class Retrieval:
    """Held-out hits. Each row that has any gets a list of ``n`` partners from the catalogue."""

    grid: Grid  # of those rows and the catalogue
    hits: tuple[np.ndarray, np.ndarray]  # each one's place among the rows, and its partner
    n: int

    @classmethod
    def of(
        cls, posterior: Posterior, relation: RelationModel, hits: Sequence[np.ndarray], n: int
    ) -> Retrieval:
        """Rank all partners, or only the untrained ones if every hit is with one of those."""
        own, partners = hits
        if relation.undirected:
            own, partners = np.append(own, partners), np.append(partners, own)
        catalogue = np.arange(len(posterior.labels[relation.entities[1]]))
        if not relation.undirected and not np.isin(partners, relation.cells.ends[1]).any():
            catalogue = np.setdiff1d(catalogue, relation.cells.ends[1])
        owners, which = np.unique(own, return_inverse=True)
        return cls(Grid(posterior, relation, {0: owners}, catalogue), (which, partners), n)

    def lists(self) -> np.ndarray:
        """(list, n): the partners that `top_n` gives, with -1 where it runs out of them."""
        # Amounts are not known for the whole catalogue, so it is ranked as if they were the same.
        needed, grid = needed_amounts(self.grid.relation, {}), self.grid
        own, partners, ranks, *_ = best_partners(grid, self.n, True, None, dict.fromkeys(needed, 1))
        lists = np.full((grid.shape[0], self.n), -1)
        lists[own, ranks - 1] = partners
        return lists

    def scores(self, lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The recall and the NDCG of each list."""
        which, partners = self.hits
        hit, place = np.nonzero(lists[which] == partners[:, None])
        discounts, wanted = 1 / np.log2(np.arange(self.n) + 2), np.bincount(which)
        found = np.bincount(which[hit], minlength=len(lists))
        gain = np.bincount(which[hit], discounts[place], len(lists))
        return found / wanted, gain / discounts.cumsum()[np.minimum(wanted, self.n) - 1]
