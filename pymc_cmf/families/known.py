"""Numbers that are known by label: trials, exposure, offsets, and a family's fixed options."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Known:
    """A table of numbers over some ends. `data.amounts` looks cells up in it.

    Attributes
    ----------
    labels : tuple of Index
        Of no end for a constant, of one end, or of each end.
    keys : int64 array of shape (n,)
        The row-major position of each value in the table that the labels span, in rising order.
    values : float64 array of shape (n,)
    default : float
        A family's option where none is listed. If it is NaN, such a cell is refused.
    end : int
        The end that the labels are of, if they are of one.
    """

    labels: tuple[pd.Index, ...]
    keys: np.ndarray
    values: np.ndarray
    default: float = np.nan
    end: int = 1

    def __post_init__(self) -> None:
        if (np.diff(self.keys) < 0).any():
            order = np.argsort(self.keys, kind="stable")
            vars(self).update(keys=self.keys[order], values=self.values[order])

    @classmethod
    def by_label(cls, end: int, labels: pd.Index, values: Any, default: float = np.nan) -> Known:
        return cls((labels,), np.arange(len(labels)), np.asarray(values, dtype=float), default, end)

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
        return self.by_label(self.end, every.index, every, self.default)

    @property
    def ends(self) -> tuple[int, ...]:
        return (self.end,) if len(self.labels) == 1 else tuple(range(len(self.labels)))

    def __repr__(self) -> str:
        return f"<{len(self.values):,} values by {'column' if len(self.labels) == 1 else 'cell'}>"


# Stands for any numbers, where only the form of a density matters.
ANY = Known.by_label(1, pd.Index([]), [])
