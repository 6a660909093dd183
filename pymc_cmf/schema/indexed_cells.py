"""Cells by position among a model's entities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_cmf.data.cells import Cells, add_offsets, cell_keys
from pymc_cmf.schema.parts import Values
from pymc_cmf.schema.terms.term import Positions


@dataclass(frozen=True, eq=False)
class IndexedCells:
    """Cells sorted by their ends, so that the order of the input has no effect."""

    ends: tuple[np.ndarray, ...]  # positions among the entities at each end
    values: np.ndarray
    trials: np.ndarray | None  # or under a bent link, the ceilings
    offset: np.ndarray | None  # the known offset, with the log exposure
    order: np.ndarray  # each cell's position in the user's order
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

    def __len__(self) -> int:
        return len(self.values)

    @property
    def axes(self) -> Positions:
        """All that a term can read of each cell."""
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
        """Those that have a cell, in order of the end ``first``.

        Given ``sizes``, a matrix has all the entities of its other end, which needs no gather.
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
        """With covariates of their own, no two cells need have the same partner."""
        count = len(axes[end])
        positions = {axis: each for axis, each in axes.items() if axis != end}
        return cls(positions, np.arange(count, dtype=np.int32), count)
