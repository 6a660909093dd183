"""The best partners of many entities: cheap bounds rule most out, and the rest are scored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cmf.families.base import row_quantiles
from pymc_cmf.posterior.grid import Grid
from pymc_cmf.posterior.grid_amounts import read_grid_amounts, with_amounts
from pymc_cmf.posterior.seen import possible_cells, seen_cells

_BLOCK = 12_000_000  # cells that are ranked at once


def best_partners(
    grid: Grid, n: int, exclude_seen: bool, quantile: float | None, given: Mapping[str, Any]
) -> list[np.ndarray]:
    """Positions of both ends, ranks, means and scores. Ties keep the order of the grid."""
    amounts = read_grid_amounts(grid, given)
    found = [(*np.empty((3, 0), dtype=int), *np.empty((2, 0)))]
    # Amounts take several more tables.
    size = max(_BLOCK // (6 if amounts else 1) // max(len(grid.partners), 1), 1)
    for start in range(0, len(grid.own) if len(grid.partners) else 0, size):
        block = replace(grid, own=grid.own[start : start + size])
        allowed = _allowed(block, exclude_seen)
        block = with_amounts(block, amounts, allowed)
        own, partners = _contenders(block, allowed, n, quantile)
        means, scores = _score(block, own, partners, quantile)
        order = np.lexsort((partners, -scores, own))
        ranks = np.arange(len(own)) - np.searchsorted(own, own) + 1
        best, ranks = order[ranks <= n], ranks[ranks <= n]
        found.append(
            (block.own[own[best]], block.partners[partners[best]], ranks, means[best], scores[best])
        )
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def _allowed(grid: Grid, exclude_seen: bool) -> np.ndarray:
    allowed = possible_cells(grid)
    for own, partners, values in seen_cells(grid) if exclude_seen else ():
        counted = values != 0 if grid.relation.data.zeros_are_unseen else slice(None)
        allowed[own[counted], partners[counted]] = False
    return allowed


def _contenders(
    grid: Grid, allowed: np.ndarray, n: int, quantile: float | None
) -> tuple[np.ndarray, ...]:
    """The cells that are not sure to be beaten by ``n`` others in their row."""
    if n >= len(grid.partners):
        return np.nonzero(allowed)
    lower, upper = grid.bounds(quantile)
    lower[~allowed] = -np.inf
    lower.partition(-n, axis=1)
    return np.nonzero(allowed & (upper >= lower[:, -n, None]))


def _score(grid: Grid, own: np.ndarray, partners: np.ndarray, quantile: float | None) -> np.ndarray:
    """The mean and the score (2, cell), computed as `predict` computes them."""
    table = np.empty((2, len(own)))
    for at, eta, keywords in grid.request(own, partners).chunks(grid.posterior):
        means = grid.relation.family.mean(eta, **keywords)
        table[:, at] = means.mean(axis=1)
        if quantile is not None:
            table[1, at] = row_quantiles(means, [quantile])[0]
    return table
