"""Numbers that go with cells by their labels: trials, exposure, offsets and a family's limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import extend_labels, locate
from pymc_cmf.families.known import Known

# For each end, the position of every cell among that end's labels.
Codes = Sequence[np.ndarray] | Mapping[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class Amount:
    """A table of numbers over some ends: none for a constant, one, or all for a number by cell.

    Attributes
    ----------
    ends : tuple of int
    labels : tuple of Index
        One for each of those ends.
    keys : int64 array of shape (n,)
        The row-major position of each value in the table that the labels span, in rising order.
    values : float64 array of shape (n,)
    """

    ends: tuple[int, ...]
    labels: tuple[pd.Index, ...]
    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def constant(cls, value: float) -> Amount:
        return cls((), (), np.zeros(1, np.int64), np.array([value]))

    @classmethod
    def by_label(cls, end: int, labels: pd.Index, values: np.ndarray) -> Amount:
        return cls((end,), (labels,), np.arange(len(labels)), values)

    @classmethod
    def by_cell(
        cls, labels: Sequence[pd.Index], codes: Sequence[np.ndarray], values: np.ndarray
    ) -> Amount:
        """Tabulate a number for each cell. If a cell is listed twice, its first value counts."""
        keys, first = np.unique(_keys(labels, codes), return_index=True)
        return cls(tuple(range(len(labels))), tuple(labels), keys, values[first])

    @classmethod
    def of_known(cls, known: Known) -> Amount:
        """Tabulate the numbers that a family fixes by column or by cell, without their default."""
        order = np.argsort(known.keys, kind="stable")
        return cls(known.ends, known.labels, known.keys[order], known.values[order])

    def at(self, labels: Sequence[pd.Index], codes: Codes) -> np.ndarray:
        """The amount (cell,) of some cells, or NaN where it has none."""
        if not self.ends:
            return np.full(len(codes[0]), self.values[0])
        places = [locate(own, labels[end]) for end, own in zip(self.ends, self.labels, strict=True)]
        if len(self.ends) == 1:  # one search for each label, and not for each cell
            return self._find(places)[codes[self.ends[0]]]
        return self._find([at[codes[end]] for end, at in zip(self.ends, places, strict=True)])

    def updated(self, later: Amount) -> Amount:
        """Merge in a later table over the same ends. Where both have a number, the later wins."""
        labels, places = zip(*map(extend_labels, self.labels, later.labels), strict=True)
        own, new = (np.unravel_index(x.keys, list(map(len, x.labels))) for x in (self, later))
        codes = [np.append(at[b], a) for a, b, at in zip(own, new, places, strict=True)]
        table = Amount.by_cell(labels, codes, np.append(later.values, self.values))
        return Amount(self.ends, table.labels, table.keys, table.values)

    def _find(self, places: Sequence[np.ndarray]) -> np.ndarray:
        wanted = np.where(np.min(places, axis=0) < 0, -2, _keys(self.labels, places))
        found = np.searchsorted(self.keys, wanted)
        listed = np.append(self.keys, -1)[found] == wanted
        return np.where(listed, np.append(self.values, np.nan)[found], np.nan)


def at_ends(amount: Amount, labels: Sequence[pd.Index]) -> list[np.ndarray]:
    """Split a matrix's amount into a row factor and a column factor, or NaN if it is by cell."""
    found, end = [np.ones(len(each)) for each in labels], max(amount.ends, default=0)
    every = [np.arange(len(labels[end]))] * 2
    found[end] *= amount.at(labels, every) if len(amount.ends) < 2 else np.nan
    return found


def _keys(labels: Sequence[pd.Index], codes: Sequence[np.ndarray]) -> np.ndarray:
    keys = np.zeros(1, np.int64)
    for own, each in zip(labels, codes, strict=True):
        keys = keys * len(own) + each
    return keys
