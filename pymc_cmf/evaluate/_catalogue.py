"""Score the lists that a fit draws from the whole catalogue, beside the most popular."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_cmf.evaluate._estimates import Scores, Terms, entity_codes
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.retrieval import Retrieval
from pymc_cmf.predict.seen import seen_cells


def catalogue_terms(
    posterior: Posterior,
    relation: RelationModel,
    hits: Sequence[np.ndarray],
    n: int,
    coverage: bool,
) -> Scores:
    """Recall and NDCG by list, and if asked whether each partner is in any list."""
    retrieval = Retrieval.of(posterior, relation, hits, n)
    grid = retrieval.grid
    lists = retrieval.lists(), _most_popular(grid, n)
    owners, partners = (
        entity_codes(entity, posterior.labels[entity])[at]
        for entity, at in zip(relation.entities, (grid.rows[0], grid.partners), strict=True)
    )
    recall, ndcg = zip(*map(retrieval.scores, lists), strict=True)
    found = {f"recall_at_{n}": (owners, *recall), f"ndcg_at_{n}": (owners, *ndcg)}
    if coverage:
        shown = (np.isin(grid.partners, each).astype(float) for each in lists)
        found[f"coverage_at_{n}"] = partners, *shown
    # Ranking by the partners' means is ranking by popularity, so the two baselines are one.
    return {key: Terms(units, own, plain, plain) for key, (units, own, plain) in found.items()}


def _most_popular(grid: Grid, n: int) -> np.ndarray:
    """(own, n): the unseen partners with the most training cells that are not zero."""
    relation, cells = grid.relation, grid.relation.cells
    ends, size = cells.ends[1 - relation.undirected :], grid.partners[-1] + 1
    counts = np.sum([np.bincount(end, cells.values != 0, size)[:size] for end in ends], axis=0)
    order = grid.partners[np.argsort(-counts[grid.partners], kind="stable")]
    own, partners, values = map(np.concatenate, zip(*seen_cells(grid), strict=True))
    counted = (values != 0) | (not relation.data.coverage.zeros_are_unseen)
    seen = sparse.csr_array((np.ones(counted.sum()), (own[counted], partners[counted])), grid.shape)
    lists = np.full((grid.shape[0], n), -1)
    for row, barred in enumerate(np.split(grid.partners[seen.indices], seen.indptr[1:-1])):
        barred = np.append(barred, grid.rows[0][row]) if relation.data.pair else barred
        best = order[: n + len(barred)]
        best = best[~np.isin(best, barred)][:n]
        lists[row, : len(best)] = best
    return lists
