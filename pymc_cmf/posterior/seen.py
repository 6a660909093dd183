"""The cells of a relation that a fit has been given, in training or in a fold-in."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from pymc_cmf.posterior.grid import Grid


def seen_cells(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of their places in the grid, and their values. Mirror cells are included."""
    posterior, relation = grid.posterior, grid.relation
    batches = [(relation.cells.ends, relation.cells.values)]
    for cohort in posterior.newcomers:
        given = (each for each in cohort.cells if each.relation == relation.name)
        batches += [(each.ends, each.values) for each in given]
    return places_in(grid, batches)


def places_in(
    grid: Grid, batches: Iterable[tuple[tuple[np.ndarray, ...], np.ndarray]]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The same for any batches of ends and values."""
    posterior, relation, places = grid.posterior, grid.relation, []
    for end, positions in ((grid.end, grid.own), (grid.partner_end, grid.partners)):
        places.append(np.full(len(posterior.labels[relation.entities[end]]), -1, np.int32))
        places[-1][positions] = np.arange(len(positions))
    for ends, values in batches:
        pair = ends[grid.end], ends[grid.partner_end]
        for own, partners in (pair, pair[::-1]) if relation.undirected else (pair,):
            rows, cols = places[0][own], places[1][partners]
            inside = (rows >= 0) & (cols >= 0)
            yield rows[inside], cols[inside], values[inside]


def possible_cells(grid: Grid) -> np.ndarray:
    """A mask without the cells of an entity with itself."""
    if grid.relation.entities[0] == grid.relation.entities[1]:
        return grid.own[:, None] != grid.partners
    return np.ones(grid.shape, dtype=bool)
