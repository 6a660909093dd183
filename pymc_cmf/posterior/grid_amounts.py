"""Offsets, trials and exposure for whole tables of cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.amounts import Amount, ByLabel, Constant, look_up, read_amount
from pymc_cmf.data.cells import Cells
from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import locate
from pymc_cmf.data.values import as_numbers
from pymc_cmf.data.wide import has_labels
from pymc_cmf.posterior.grid import Grid
from pymc_cmf.posterior.queries import read_amounts

_FORMS = "one number, a Series by row or column label, or a wide DataFrame like the relation's"


def read_grid_amounts(grid: Grid, given: Mapping[str, Any]) -> dict[str, Amount]:
    """Read the keywords that the relation needs, and refuse the others."""
    likelihood, amounts = grid.likelihood, {}
    needs = {
        "offsets": likelihood.has_offset,
        "trials": likelihood.cells.trials is not None,
        "exposure": likelihood.cells.log_exposure is not None,
    }
    context = f"relation {likelihood.name!r}"
    for keyword, needed in needs.items():
        value = given.get(keyword)
        if value is not None and not needed:
            raise ValueError(f"{context} was fitted without {keyword}. Leave {keyword}= out.")
        if value is None and needed:
            raise ValueError(f"{context} was fitted with {keyword}. Pass {keyword}=: {_FORMS}.")
        if needed:
            amounts[keyword] = _read(f"{context}, {keyword}", value, grid)
    return amounts


def with_amounts(grid: Grid, amounts: Mapping[str, Amount], wanted: np.ndarray) -> Grid:
    """Give the grid its amounts. Only the cells that ``wanted`` marks need any."""
    if not amounts:
        return grid
    likelihood, request = grid.likelihood, grid.request(*np.nonzero(wanted))
    cells, found = _cells(grid, request.rows, request.cols), {}
    for keyword, amount in amounts.items():
        context = f"relation {likelihood.name!r}, {keyword}"
        found[keyword] = look_up(amount, cells, undirected=likelihood.undirected, context=context)
        if (unknown := np.isnan(found[keyword])).any():
            raise ValueError(
                f"{context}: there is none for {cells.describe(int(unknown.argmax()))}. Give one "
                "for every cell that is to be predicted."
            )

    def as_table(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        table = np.ones(grid.shape)
        table[wanted] = values.ravel()
        return table

    offset, trials = read_amounts(likelihood, grid.posterior, len(cells), {}, **found)
    return replace(grid, offset=as_table(offset), trials=as_table(trials))


def _cells(grid: Grid, rows: np.ndarray, cols: np.ndarray) -> Cells:
    first, second = (grid.posterior.labels[entity] for entity in grid.likelihood.entities)
    return Cells(first, second, rows, cols, np.zeros(len(rows)))


def _read(context: str, given: Any, grid: Grid) -> Amount:
    if isinstance(given, xr.DataArray) and given.ndim == 1:
        given = given.to_series()
    if isinstance(given, pd.Series):
        labels = unique_labels(given.index, context)
        side = _side_of(context, given.index.name, labels, grid)
        return ByLabel(side, labels, as_numbers(given, context))
    if np.ndim(given) == 0 and not has_labels(given):
        return Constant(float(as_numbers(np.reshape(given, 1), context)[0]))
    if not has_labels(given):
        raise ValueError(f"{context}: an array has no labels to match. Pass {_FORMS}.")
    none = grid.own[:0]
    return read_amount(context, given, _cells(grid, none, none), grid.likelihood.entities)


def _side_of(context: str, name: Any, labels: pd.Index, grid: Grid) -> int:
    """The end of the relation that a Series is indexed by."""
    relation = grid.likelihood.relation
    for names in (relation.label_columns, relation._source_columns or ()):
        if name in names:
            return list(names).index(name)
    known = (grid.posterior.labels[entity] for entity in grid.likelihood.entities)
    matches = [bool((locate(each, labels) >= 0).any()) for each in known]
    if sum(matches) != 1:
        first, second = relation.label_columns
        raise ValueError(
            f"{context}: cannot tell whether the Series is by {first!r} or by {second!r}. Name "
            f"its index, as in .rename_axis({second!r})."
        )
    return matches.index(True)
