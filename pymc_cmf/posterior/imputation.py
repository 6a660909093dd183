"""Complete a relation's table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cmf.posterior.grid import Grid
from pymc_cmf.posterior.grid_amounts import read_grid_amounts, with_amounts
from pymc_cmf.posterior.seen import places_in, possible_cells, seen_cells
from pymc_cmf.schema.implied_zeros import ImpliedZeros

_BLOCK = 2_000_000  # cells that are completed at once


def complete(grid: Grid, given: Mapping[str, Any]) -> np.ndarray:
    """Observed values where there are any, NaN for an entity with itself, else posterior means."""
    amounts = read_grid_amounts(grid, given)
    table = np.full(grid.shape, np.nan)
    if (zeros := grid.relation.zeros) is not None and not grid.relation.data.is_implicit:
        _fill_zeros(table, grid, zeros)
    for own, partners, values in seen_cells(grid):
        table[own, partners] = values
    size = max(_BLOCK // max(len(grid.partners), 1), 1)
    for start in range(0, len(grid.own), size):
        block, part = replace(grid, own=grid.own[start : start + size]), table[start : start + size]
        missing = np.isnan(part) & possible_cells(block)
        if missing.any():
            part[missing] = with_amounts(block, amounts, missing).means()[missing]
    return table


def _fill_zeros(table: np.ndarray, grid: Grid, zeros: ImpliedZeros) -> None:
    own, partners = (np.flatnonzero(zeros.named[end]) for end in (grid.end, grid.partner_end))
    table[np.ix_(np.isin(grid.own, own), np.isin(grid.partners, partners))] = 0
    for rows, cols, _ in places_in(grid, [(zeros.gaps, zeros.gaps[0])]):
        table[rows, cols] = np.nan
