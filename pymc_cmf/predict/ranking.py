"""The best partners of many entities: cheap bounds rule most out, and the rest are scored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cmf.families.base import row_quantiles
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.seen import possible_cells, seen_cells

_BLOCK = 12_000_000  # cells that are ranked at once


def best_partners(
    grid: Grid,
    n: int,
    exclude_seen: bool,
    quantile: float | None,
    given: Mapping[str, Any],
    draws: np.ndarray | None = None,
) -> list[np.ndarray]:
    """The row, partner, rank, mean and score of each line. Ties keep the grid's order.

    With ``draws``, each row of the grid is ranked by that one draw.
    """
    amounts = grid.read_amounts(given)
    found = [(*np.empty((3, 0), dtype=int), *np.empty((2, 0)))]
    # Amounts take several more tables.
    size = max(_BLOCK // (6 if amounts else 1) // max(len(grid.partners), 1), 1)
    for start in range(0, grid.shape[0] if len(grid.partners) else 0, size):
        block = grid.take(slice(start, start + size))
        allowed = allowed_cells(block, exclude_seen)
        block = block.with_amounts(amounts, allowed)
        chosen = None if draws is None else draws[start : start + size]
        if chosen is not None:
            allowed = _contenders_by_draw(block, allowed, n, chosen)
        else:
            allowed = _contenders(block, allowed, n, quantile)
        own, partners = np.nonzero(allowed)
        means, scores = _score(block, own, partners, quantile, chosen)
        order = np.lexsort((partners, -scores, own))
        ranks = np.arange(len(own)) - np.searchsorted(own, own) + 1
        best, ranks = order[ranks <= n], ranks[ranks <= n]
        found.append(
            (start + own[best], block.partners[partners[best]], ranks, means[best], scores[best])
        )
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def allowed_cells(grid: Grid, exclude_seen: bool) -> np.ndarray:
    """A mask of the cells that may be recommended. The latest value of each cell decides."""
    allowed, zeros_are_unseen = possible_cells(grid), grid.relation.data.coverage.zeros_are_unseen
    for own, partners, values in seen_cells(grid) if exclude_seen else ():
        allowed[own, partners] = (values == 0) & zeros_are_unseen
    return allowed


def _contenders(grid: Grid, allowed: np.ndarray, n: int, quantile: float | None) -> np.ndarray:
    """A mask of the cells that are not sure to be beaten by ``n`` others in their row."""
    if n >= len(grid.partners):
        return allowed
    lower, upper = _bounds(grid, quantile)
    lower[~allowed] = -np.inf
    lower.partition(-n, axis=1)
    return allowed & (upper >= lower[:, -n, None])


def _bounds(grid: Grid, quantile: float | None) -> tuple[np.ndarray, np.ndarray]:
    """A catalogue holds only the trained partners. The others are read from their draws."""
    listed = grid.posterior.is_trained(grid.relation.entities[grid.partner_end], grid.partners)
    if grid.catalogue is None or listed.all():
        return grid.bounds(quantile)
    lower, upper = np.empty((2, *grid.shape))
    for some, source in ((listed, grid), (~listed, replace(grid, catalogue=None))):
        if some.any():
            lower[:, some], upper[:, some] = source.take(slice(None), some).bounds(quantile)
    return lower, upper


def _contenders_by_draw(grid: Grid, allowed: np.ndarray, n: int, draws: np.ndarray) -> np.ndarray:
    found = np.empty_like(allowed)
    for draw in np.unique(draws):
        rows, posterior = draws == draw, grid.posterior.subset(slice(draw, draw + 1))
        alone = replace(grid.take(rows), posterior=posterior)
        found[rows] = _contenders(alone, allowed[rows], n, None)
    return found


def _score(
    grid: Grid,
    own: np.ndarray,
    partners: np.ndarray,
    quantile: float | None,
    draws: np.ndarray | None,
) -> np.ndarray:
    """The mean and the score (2, cell), computed as `predict` computes them."""
    table = np.empty((2, len(own)))
    for at, eta, keywords in grid.request(own, partners).chunks(grid.posterior):
        means = grid.relation.family.mean(eta, **keywords)
        table[:, at] = means.mean(axis=1)
        if quantile is not None:
            table[1, at] = row_quantiles(means, [quantile])[0]
        if draws is not None:
            table[1, at] = means[np.arange(len(at)), draws[own[at]]]
    return table
