"""The cells of a relation that a fit has been given, in training or in a fold-in."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_cmf.posterior.grid import Grid


def seen_cells(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of their places in the grid, and their values. Mirror cells are included."""
    posterior, likelihood, side = grid.posterior, grid.likelihood, grid.side
    batches = [(likelihood.cells.ends, likelihood.cells.values)]
    for cohort in posterior.newcomers:
        own = (each for each in cohort.cells if each.relation == likelihood.name)
        batches += [((each.rows, each.cols), each.values) for each in own]
    places = []
    for end, positions in ((side, grid.own), (1 - side, grid.partners)):
        places.append(np.full(len(posterior.labels[likelihood.entities[end]]), -1, np.int32))
        places[-1][positions] = np.arange(len(positions))
    for ends, values in batches:
        for end in (0, 1) if likelihood.undirected else (side,):
            rows, cols = places[0][ends[end]], places[1][ends[1 - end]]
            inside = (rows >= 0) & (cols >= 0)
            yield rows[inside], cols[inside], values[inside]


def possible_cells(grid: Grid) -> np.ndarray:
    """A mask without the cells of an entity with itself."""
    if grid.likelihood.entities[0] == grid.likelihood.entities[1]:
        return grid.own[:, None] != grid.partners
    return np.ones(grid.shape, dtype=bool)
