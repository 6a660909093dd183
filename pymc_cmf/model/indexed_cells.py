"""Cells by position among a model's entities."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells, add_offsets, cell_keys, describe_cell, duplicate_cells
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Positions

_PROBES = 3


def spread_over(count: int) -> np.ndarray:
    """The positions, among ``count`` sorted cells, of the few whose predictor is monitored."""
    return np.unique(((np.arange(_PROBES) + 0.5) * count / _PROBES).astype(int))[:count]


@dataclass(frozen=True, eq=False)
class IndexedCells:
    """Cells sorted by their ends, so that the order of the input has no effect."""

    ends: tuple[np.ndarray, ...]  # positions among the entities at each end
    values: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray | None  # the known offset, with the log exposure
    places: np.ndarray | Callable[[], np.ndarray]  # `order`, or how to find it
    covariates: dict[str, np.ndarray] = field(default_factory=dict)  # (cell, ...) by operand

    @classmethod
    def sort(cls, cells: Cells, ends: Sequence[np.ndarray], covariates: Values) -> IndexedCells:
        sizes = [int(end.max(initial=0)) + 1 for end in ends]
        order = np.argsort(cell_keys(ends, sizes)).astype(np.int32)
        trials, offset = (a if a is None else a[order] for a in (cells.trials, cells.total_offset))
        ordered = tuple(end[order].astype(np.int32, copy=False) for end in ends)
        return cls(
            ordered,
            cells.values[order],
            trials,
            offset,
            order,
            {name: each[order] for name, each in covariates.items()},
        )

    @classmethod
    def gather(
        cls,
        context: str,
        pieces: Iterable[Cells],
        count: int,
        labels: Sequence[pd.Index],
        places: Callable[[], np.ndarray],
    ) -> IndexedCells:
        """Sort ``count`` cells that come in pieces, whose codes are positions among ``labels``.

        The pieces are copied straight into the result, so that a large table is held only once.
        """
        ends, start = [np.empty(count, np.int32) for _ in labels], 0
        numbers: dict[str, np.ndarray] = {}
        for piece in pieces:
            at = slice(start, start := start + len(piece))
            for end, own in zip(ends, piece.codes, strict=True):
                end[at] = own
            found = {"values": piece.values, "trials": piece.trials, "offset": piece.total_offset}
            for key, each in found.items():
                if each is not None:
                    numbers.setdefault(key, np.empty(count))[at] = each
        order = np.argsort(cell_keys(ends, list(map(len, labels))))
        for array in (*ends, *numbers.values()):
            array[:] = array[order]
        repeated = reduce(np.logical_and, (end[1:] == end[:-1] for end in ends))
        if repeated.any():
            first = (own[end[repeated.argmax()]] for own, end in zip(labels, ends, strict=True))
            raise duplicate_cells(context, repeated.sum(), describe_cell(*first))
        values, others = numbers["values"], (numbers.get("trials"), numbers.get("offset"))
        return cls(tuple(ends), values, *others, places)

    @cached_property
    def order(self) -> np.ndarray:
        """Each cell's position in the user's order."""
        return self.places() if callable(self.places) else self.places

    def __len__(self) -> int:
        return len(self.values)

    @property
    def axes(self) -> Positions:
        """All that a term reads of a cell: its position at each end, and its covariates."""
        return {**dict(enumerate(self.ends)), **self.covariates}

    def total_offset(self, offset: np.ndarray | None) -> np.ndarray | None:
        """The known offset plus another (..., cell) that comes in the user's order."""
        return add_offsets(None if offset is None else offset[..., self.order], self.offset)

    def unsorted(self, array: np.ndarray) -> np.ndarray:
        """Put an array of these cells back into the user's order."""
        result = np.empty_like(array)
        result[self.order] = array
        return result


@dataclass(frozen=True, eq=False)
class Partners:
    """Seen from one end, a cell's partner is what stands at its other ends."""

    positions: Positions  # of each partner
    of_cell: np.ndarray  # (cell,)
    count: int

    @classmethod
    def of(
        cls,
        ends: Sequence[np.ndarray],
        end: int,
        sizes: Sequence[int] = (),
        first: int | None = None,
    ) -> Partners:
        """The distinct partners of the cells, sorted by the end ``first``.

        If ``sizes`` is given, a matrix's partners are all the entities of its other end.
        """
        order = sorted(set(range(len(ends))) - {end}, key=lambda other: other != first)
        others = {other: ends[other] for other in order}
        if sizes and len(others) == 1:
            ((other, codes),) = others.items()
            return cls({other: slice(None)}, codes, sizes[other])
        keys = cell_keys(
            list(others.values()), [int(e.max(initial=0)) + 1 for e in others.values()]
        )
        _, chosen, of_cell = np.unique(keys, return_index=True, return_inverse=True)
        positions = {other: each[chosen] for other, each in others.items()}
        return cls(positions, of_cell.astype(np.int32), len(chosen))

    @classmethod
    def one_for_each(cls, axes: Positions, end: int) -> Partners:
        """A partner for each cell, as cells that have covariates of their own need."""
        count = len(axes[end])
        positions = {axis: each for axis, each in axes.items() if axis != end}
        return cls(positions, np.arange(count, dtype=np.int32), count)
