"""Complete a relation's table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import locate
from pymc_cmf.data.mixed_tables import joined
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.model.implied_zeros import ImpliedZeros
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.grid_amounts import read_grid_amounts, with_amounts
from pymc_cmf.predict.prediction import best_guesses, cell_draws
from pymc_cmf.predict.seen import places_in, possible_cells, seen_cells

_BLOCK = 2_000_000  # cells that are completed at once


def complete(
    grid: Grid, given: Mapping[str, Any], keep: bool, rng: np.random.Generator | None = None
) -> np.ndarray:
    """(table, own, partner): one table of predictions, or with ``rng`` one for each draw.

    With ``keep``, observed cells have their values. That of an entity with itself is NaN.
    """
    amounts, posterior = read_grid_amounts(grid, given), grid.posterior
    tables = (_observed(grid) if keep else np.full(grid.shape, np.nan))[None]
    tables = tables if rng is None else tables.repeat(posterior.count, axis=0)
    size = max(_BLOCK // max(len(grid.partners) * len(tables), 1), 1)
    for start in range(0, len(grid.own), size):
        block = replace(grid, own=grid.own[start : start + size])
        part = tables[:, start : start + size]
        if not (missing := np.isnan(part[0]) & possible_cells(block)).any():
            continue
        block = with_amounts(block, amounts, missing)
        if rng is None and not isinstance(grid.relation.family, Mixed):
            part[:, missing] = block.means()[missing]
            continue
        block.require_covariates()
        request = block.request(*np.nonzero(missing))
        if rng is None:
            part[:, missing] = best_guesses(posterior, request)
        else:
            part[:, missing] = cell_draws(posterior, request, rng)
    if rng is not None and grid.relation.undirected:  # a cell and its mirror are one observation
        ends = grid.relation.data.canonical(grid.ends(*np.indices(grid.shape).reshape(2, -1)))
        _, first, places = np.unique(ends, axis=1, return_index=True, return_inverse=True)
        tables = tables.reshape(len(tables), -1)[:, first[places.ravel()]].reshape(tables.shape)
    return tables


def _observed(grid: Grid) -> np.ndarray:
    table = np.full(grid.shape, np.nan)
    if (zeros := grid.relation.zeros) is not None and not grid.relation.data.is_implicit:
        _fill_zeros(table, grid, zeros)
    for own, partners, values in (
        _whole_cells(grid) if isinstance(grid.relation.family, Mixed) else seen_cells(grid)
    ):
        table[own, partners] = values
    return table


def _whole_cells(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """`seen_cells` of a mixed table, with the choices of each category put together."""
    relation, posterior = grid.relation, grid.posterior
    labels = tuple(posterior.labels[entity] for entity in relation.entities)
    assert isinstance(relation.family, Mixed)
    batches: list[Any] = [relation.cells, *posterior.seen(relation.name)]
    for each in batches:
        cells = joined(relation.family, Cells(labels, each.ends, each.values))
        columns = locate(labels[1], cells.labels[1])[cells.codes[1]]
        yield from places_in(grid, [((cells.codes[0], columns), cells.values)])


def _fill_zeros(table: np.ndarray, grid: Grid, zeros: ImpliedZeros) -> None:
    own, partners = (np.flatnonzero(zeros.named[end]) for end in (grid.end, grid.partner_end))
    table[np.ix_(np.isin(grid.own, own), np.isin(grid.partners, partners))] = 0
    for rows, cols, _ in places_in(grid, [(zeros.gaps, zeros.gaps[0])]):
        table[rows, cols] = np.nan
