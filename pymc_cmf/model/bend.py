"""Predictions under a log link, kept on the scale of the data.

The likelihood has the plain link. But rows and intercepts have heavy tails, so ``exp(eta)`` has no
mean for an entity of which little is known. A predicted mean is therefore ``exp(eta)`` only up to
a *knot*, and follows the tangent beyond it:

    mean = exp(knot) * (1 + eta - knot)

A cell's knot is about the log of its column's largest rate, or ``mean + 1 - 3 variance`` of its
own ``eta`` if that is higher. So a cell that is known to be large is predicted at its own level,
and only an uncertain one has its upper tail shortened. Offsets are added afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import locate
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families import Family
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.model.indexed_cells import IndexedCells

# A few cells say little of a column's range. With this many, its knot has come about two thirds of
# the way from the whole table's largest rate to its own.
FEW_CELLS = 5
# The share of the way to its column's average by which a knot is lowered, and the most. In patchy
# counts the effects spread widely to explain the zeros, which overstates their upper tails too.
_LOWERING, _PATCHY_LOWERING = (0.25, 0.5), (0.4, 1.0)
# A knot is at least so far above its cell's mean, less a multiple of the variance. A quantile would
# fall too slowly: covariates far from the data make a cell both uncertain and surely huge.
_HEADROOM, _PER_VARIANCE = 1.0, 3.0


def bent(eta: Any, knots: Any, library: Any = np) -> Any:
    """The log of the mean. It increases in both arguments, and shifts when both do."""
    return library.minimum(eta, knots) + library.log1p(library.maximum(eta - knots, 0))


@dataclass(frozen=True, eq=False)
class Bend:
    """The knots of a relation's columns.

    Attributes
    ----------
    labels : Index
        The columns that have cells.
    knots : array of shape (column,)
    highest : float
        The knot of any other column.
    follows_cells : bool
        Whether a knot rises with its cell's own draws. It does not in fits of file format 2,
        whose likelihood was bent at the same knots.
    """

    labels: pd.Index
    knots: np.ndarray
    highest: float
    follows_cells: bool = False

    @classmethod
    def settle(cls, data: RelationData, family: Family) -> Bend | None:
        """None unless the family has a log link."""
        if not family.log_link:
            return None
        cells, paired = data.cells, data.undirected and 1 in data.pair
        # An undirected pair has no columns, so its cells count as one.
        columns, width = (0 * cells.codes[1], 1) if paired else (cells.codes[1], cells.shape[1])
        counts = np.bincount(columns, minlength=width)
        if data.coverage.all_pairs:
            counts[:] = cells.shape[0] * cells.shape[1] // width
        knots = _largest_rates(family, cells.values, cells.total_offset, columns, counts)
        highest, own = float(knots.max()), np.flatnonzero(counts * (not paired))
        return cls(cells.labels[1][own], _pooled(knots, counts, highest)[own], highest, True)

    @classmethod
    def of_mixed(cls, family: Mixed, cells: Cells) -> Bend | None:
        """On each column's own scale. A column without a log link has an infinite knot."""
        largest, knots = np.zeros(len(family.columns)), np.full(len(family.columns), np.inf)
        np.maximum.at(largest, locate(family.labels, cells.labels[1])[cells.codes[1]], cells.values)
        for at, column in enumerate(family.columns):
            if column.family.log_link:
                top = column.family.latent(np.array(largest[at] or 1.0))
                knots[at] = (top - column.center) / column.unit
        return cls(family.labels, knots, np.inf, True) if np.isfinite(knots).any() else None

    def of_new_columns(self, family: Family, cells: IndexedCells, count: int) -> np.ndarray:
        """(count,): the knots that training would have given columns with these cells."""
        counts = np.bincount(cells.ends[1], minlength=count)
        knots = _largest_rates(family, cells.values, cells.offset, cells.ends[1], counts)
        return _pooled(np.where(counts, knots, self.highest), counts, self.highest)

    def at_cells(self, knots: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Each cell's own knot (...), from its column's and from its draws ``eta`` (draw, ...)."""
        knots = np.array(np.broadcast_to(knots, eta.shape[1:]))
        if self.follows_cells:
            large = (highest := eta.mean(axis=0) + _HEADROOM) > knots  # few are
            own = highest[large] - _PER_VARIANCE * eta[:, large].var(axis=0)
            knots[large] = np.maximum(knots[large], own)
        return knots

    def by_position(self, labels: pd.Index) -> np.ndarray:
        """The knots of these columns, and then that of any other."""
        return np.append(self.knots, self.highest)[np.append(locate(self.labels, labels), -1)]


def rise_above(knots: np.ndarray, cells: IndexedCells, end: int, count: int) -> np.ndarray:
    """(count,): the log of each entity's total over that of its cells' ``knots``, or else 0."""
    most = np.exp(knots + (0.0 if cells.offset is None else cells.offset))
    own, usual = (np.bincount(cells.ends[end], each, count) for each in (cells.values, most))
    return np.log(np.divide(own, usual, out=np.ones(count), where=own > usual))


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
    columns, rates = columns[positive], family.latent(values[positive]) - offset
    np.maximum.at(knots, columns, rates)
    if hasattr(family, "alpha"):
        # Overdispersed noise puts the largest value above its own mean: the more, the further
        # it stands above the column's average.
        shares = np.bincount(columns, np.exp(rates - knots[columns]), len(counts))
        excess = np.log(np.maximum(counts, 1) / np.maximum(shares, 1))
        share, most = _PATCHY_LOWERING if getattr(family, "typical", None) else _LOWERING
        knots -= np.minimum(share * excess.round(8), most)  # in any cell order
    if family.discrete:  # a column of zeros could have had a count of 1
        knots = np.maximum(knots, -np.median(offset) if len(offset) else 0.0)
    elif (only_zeros := np.isinf(knots) & (counts > 0)).any():
        knots[only_zeros] = family.latent(np.zeros(1))
    return knots


def _pooled(knots: np.ndarray, counts: np.ndarray, highest: float) -> np.ndarray:
    """Those of columns with few cells are raised toward the highest."""
    return np.maximum(knots, highest + (highest - knots) * np.expm1(-counts / FEW_CELLS))
