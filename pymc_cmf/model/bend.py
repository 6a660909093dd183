"""A log link that turns into a straight line beyond the data.

Rows and intercepts have heavy tails, so ``exp(eta)`` has no mean for an entity of which little is
known. Up to a *knot*, the mean is ``exp(eta)``. Beyond it, it follows the tangent there:

    mean = exp(knot) * (1 + eta - knot)

Known offsets and the log exposure add to both ``eta`` and the knot, so a mean stays in proportion
to its exposure. Kernels read each cell's *ceiling*, ``exp(knot)``, in the place of its trials.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families import Family
from pymc_cmf.model.indexed_cells import IndexedCells

# A few cells say little of a column's range. With this many, its knot has come about two thirds of
# the way from the whole table's largest rate to its own.
_FEW_CELLS = 5
_NOISE_SHARE, _MOST_NOISE = 0.25, 0.5


@dataclass(frozen=True, eq=False)
class Bend:
    """The knots: about the log of each column's largest rate, and the highest for others."""

    labels: pd.Index
    knots: np.ndarray
    highest: float

    @classmethod
    def settle(cls, data: RelationData, family: Family) -> Bend:
        cells, paired = data.cells, data.undirected and 1 in data.pair
        # An undirected pair has no columns, so its cells count as one.
        columns, width = (0 * cells.codes[1], 1) if paired else (cells.codes[1], cells.shape[1])
        counts = np.bincount(columns, minlength=width)
        if data.absent == "zero":
            counts[:] = cells.shape[0] * cells.shape[1] // width
        knots = _largest_rates(family, cells.values, cells.total_offset, columns, counts)
        highest, own = float(knots.max()), np.flatnonzero(counts * (not paired))
        return cls(cells.labels[1][own], _pooled(knots, counts, highest)[own], highest)

    def of_new_columns(self, family: Family, cells: IndexedCells, count: int) -> np.ndarray:
        """(count,): the knots that training would have given columns with these cells."""
        counts = np.bincount(cells.ends[1], minlength=count)
        knots = _largest_rates(family, cells.values, cells.offset, cells.ends[1], counts)
        return _pooled(np.where(counts, knots, self.highest), counts, self.highest)

    def by_position(self, labels: pd.Index) -> np.ndarray:
        """The knots of these columns, and then that of any other."""
        return np.append(self.knots, self.highest)[np.append(locate(self.labels, labels), -1)]


def _largest_rates(
    family: Family,
    values: np.ndarray,
    offset: np.ndarray | None,
    columns: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """(column,): on the log scale."""
    positive, knots = values > 0, np.full(len(counts), -np.inf)
    offset = np.zeros(positive.sum()) if offset is None else offset[positive]
    columns, rates = columns[positive], np.log(values[positive]) - offset
    np.maximum.at(knots, columns, rates)
    if hasattr(family, "alpha"):
        # Overdispersed noise puts the largest value above its own mean: the more, the further
        # it stands above the column's average.
        shares = np.bincount(columns, np.exp(rates - knots[columns]), len(counts))
        excess = np.log(np.maximum(counts, 1) / np.maximum(shares, 1))
        knots -= np.minimum(_NOISE_SHARE * excess.round(8), _MOST_NOISE)  # in any cell order
    if family.discrete:  # a column of zeros could have had a count of 1
        knots = np.maximum(knots, -np.median(offset) if len(offset) else 0.0)
    return knots


def _pooled(knots: np.ndarray, counts: np.ndarray, highest: float) -> np.ndarray:
    """Those of columns with few cells are raised toward the highest."""
    return np.maximum(knots, highest + (highest - knots) * np.expm1(-counts / _FEW_CELLS))
