"""Options of a family that are fixed, but differ from column to column or from cell to cell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Known:
    """Numbers by label. A family's methods get those of their cells as a keyword.

    Attributes
    ----------
    labels : tuple of Index
        Of one end, or of each end.
    keys : int64 array of shape (n,)
        The row-major position of each value in the table that the labels span.
    values : float64 array of shape (n,)
    default : float
        For what is not listed. If it is NaN, such a cell is refused.
    end : int
        The end that the labels are of, if they are of one.
    """

    labels: tuple[pd.Index, ...]
    keys: np.ndarray
    values: np.ndarray
    default: float = np.nan
    end: int = 1

    @classmethod
    def by_column(cls, labels: pd.Index, values: Any, default: float = np.nan) -> Known:
        return cls((labels,), np.arange(len(labels)), np.asarray(values, dtype=float), default)

    @classmethod
    def read(
        cls, what: str, given: Mapping[Any, float] | pd.Series | pd.DataFrame, default: float
    ) -> Known:
        """Read a mapping or Series by column, a Series by cell, or a wide table."""
        table = pd.Series(given) if isinstance(given, Mapping) else given
        if not all(axis.is_unique for axis in table.axes):
            raise ValueError(f"{what} lists a label or a cell twice. Keep one number for each.")
        try:
            values = table.to_numpy(dtype=float, na_value=np.nan).ravel()
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} must hold numbers: {error}") from None
        labels, keys = tuple(table.axes), np.arange(len(values))
        if table.ndim == 1 and isinstance(index := table.index, pd.MultiIndex):
            labels, keys = tuple(index.levels), np.ravel_multi_index(index.codes, index.levshape)
        listed = ~np.isnan(values)
        return cls(labels, keys[listed], values[listed], default)

    def with_labels(self, labels: pd.Index, values: np.ndarray) -> Known:
        """Add numbers for more labels at its one end. They replace any that those labels had."""
        every = pd.Series(self.values, self.labels[0][self.keys])
        every = pd.concat([every, pd.Series(values, labels).dropna()])
        every = every[~every.index.duplicated(keep="last")]
        return replace(self.by_column(every.index, every, self.default), end=self.end)

    @property
    def ends(self) -> tuple[int, ...]:
        return (self.end,) if len(self.labels) == 1 else tuple(range(len(self.labels)))

    def __repr__(self) -> str:
        return f"<{len(self.values):,} values by {'column' if len(self.labels) == 1 else 'cell'}>"


# Stands for any numbers, where only the form of a density matters.
ANY = Known.by_column(pd.Index([]), [])
