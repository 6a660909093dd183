"""Offsets, trials and exposure for whole tables of cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.queries import Query
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.requests import needed_amounts, read_amounts


def read_grid_amounts(grid: Grid, given: Mapping[str, Any]) -> dict[str, Any]:
    """Read the keywords that the relation needs, and refuse the others."""
    grid.require_covariates()
    data, amounts = grid.relation.data, {}
    query = _query(grid, [grid.own[:0]] * len(data.entities))
    for keyword in needed_amounts(grid.relation, given):
        if given.get(keyword) is None:
            raise ValueError(
                f"{data.context} was fitted with {keyword}. Pass {keyword}=: one number, a Series "
                "by row or column label, or a wide DataFrame like the relation's."
            )
        amounts[keyword] = query.read(f"{data.context}, {keyword}", given[keyword])
    return amounts


def with_amounts(grid: Grid, amounts: Mapping[str, Any], wanted: np.ndarray) -> Grid:
    """Give the grid its amounts. Only the cells that ``wanted`` marks need any."""
    if not amounts:
        return grid
    relation, query = grid.relation, _query(grid, grid.ends(*np.nonzero(wanted)))
    context = relation.data.context
    found = {key: query.look_up(f"{context}, {key}", each) for key, each in amounts.items()}

    def as_table(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        table = np.ones(grid.shape)
        table[wanted] = values.ravel()
        return table

    offset, trials = read_amounts(relation, grid.posterior, len(query.cells), {}, **found)
    return replace(grid, offset=as_table(offset), trials=as_table(trials))


def _query(grid: Grid, ends: Sequence[np.ndarray]) -> Query:
    labels = tuple(grid.posterior.labels[entity] for entity in grid.relation.entities)
    return grid.relation.data.query(Cells(labels, tuple(ends), np.zeros(len(ends[0]))))
