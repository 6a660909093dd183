"""Arrange a block's cells by row, as the row kernels read them. Nothing here ever changes."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from pymc_cmf.data.pairs import swapped
from pymc_cmf.kernels.simd import padded
from pymc_cmf.kernels.threads import balanced_slices
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.model.family_table import Slots
from pymc_cmf.model.implied_zeros import ImpliedZeros
from pymc_cmf.model.indexed_cells import IndexedCells, Partners
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.sampler.predictor import cell_pieces
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.term import Positions, Term

_LARGE = 50_000  # Normal cells


@dataclass(frozen=True, eq=False)
class Incidence:
    """Cells of one relation, seen from the end that a block's rows are at."""

    relation: RelationModel
    end: int
    cells: IndexedCells
    partners: Partners
    # The other end of an undirected pair, if each cell belongs to the rows at both.
    twin: int | None = None
    first: int = 0  # the position of the first row among its type's entities
    joint_terms: tuple[Term, ...] = ()  # the relation's cell terms that are updated with the rows
    # With these, every entity is a partner, and ``cells`` are the exceptions to a zero.
    zeros: ImpliedZeros | None = None
    slots: Slots | None = None  # if the cells' compiled density has parameters that vary

    @classmethod
    def with_zeros(
        cls, relation: RelationModel, end: int, size: int, zeros: ImpliedZeros, first: int = 0
    ) -> Incidence:
        """For rows of ``size`` unknowns."""
        cells = zeros.corrections() if relation.is_normal else zeros.merged(end, size)
        count = len(zeros.weights[1 - end])
        everyone = slice(None) if zeros is relation.zeros else np.arange(count)
        partners = Partners({1 - end: everyone}, cells.ends[1 - end], count)
        twin = 1 if zeros.undirected else None
        return cls(relation, end, cells, partners, twin, first, zeros=zeros)

    @classmethod
    def of(
        cls,
        relation: RelationModel,
        end: int,
        parts: Collection[Part],
        new_cells: IndexedCells | None = None,
        first: int = 0,
    ) -> Incidence:
        """For updating ``parts``, from the relation's own cells or from those of newcomers."""
        if relation.zeros is not None and new_cells is None:
            return cls.with_zeros(relation, end, sum(p.width for p in parts), relation.zeros)
        cells = relation.cells if new_cells is None else new_cells
        joint = tuple(
            t for t in relation.cell_terms if t.operands.get(end) in parts and not t.logged
        )
        ends, twin = list(cells.ends), None
        if new_cells is None and relation.undirected and end in relation.data.pair:
            twin = relation.data.pair[1]
            ends = list(
                map(np.concatenate, zip(ends, swapped(ends, relation.data.pair), strict=True))
            )
        if joint:
            partners = Partners.one_for_each(cells.axes, end)
        else:
            partners = Partners.of(ends, end, relation.shape if new_cells is None else (), twin)
        slots = relation.slots if new_cells is None else None
        return cls(relation, end, cells, partners, twin, first, joint, slots=slots)

    @property
    def mirrored(self) -> bool:
        return self.twin is not None

    @property
    def doubled(self) -> bool:
        """Whether each cell stands for its mirror too. Exceptions to zeros list both."""
        return self.mirrored and self.zeros is None

    @property
    def has_noise_by_partner(self) -> bool:
        return any(each.end not in (None, self.end) for each in self.relation.dispersions)

    @property
    def is_in_order(self) -> bool:
        """Whether its cells are the relation's own, which are sorted by row and then by partner."""
        own = self.cells is self.relation.cells and self.end == 0
        return own and self.partners.of_cell is self.cells.ends[1]

    @property
    def axes(self) -> Positions:
        """Of its cells, with the rows counted among all entities of their type."""
        return {**self.cells.axes, self.end: self.cells.ends[self.end] + self.first}

    def twins(self, count: int) -> np.ndarray:
        """The row that is a part of each partner. They are in order."""
        return np.arange(count)[self.partners.positions[self.twin]]

    def by_row(self, count: int) -> sparse.csr_array:
        """A (row, partner) matrix that holds the position of each cell."""
        own = self.cells.ends[self.end]
        positions = np.arange(len(own), dtype=np.int32)
        shape = count, self.partners.count
        if self.is_in_order and self.twin is None and count == self.relation.shape[0]:
            starts = self.relation.row_starts.astype(np.int32)
            return sparse.csr_array((positions, self.partners.of_cell, starts), shape=shape)
        if self.twin is not None and self.doubled:
            own, positions = (
                np.concatenate([own, self.cells.ends[self.twin]]),
                np.tile(positions, 2),
            )
        return sparse.csr_array((positions, (own, self.partners.of_cell)), shape=shape)


@dataclass(frozen=True, eq=False)
class Batches:
    """Rows in eights, padded with -1, and the runs of batches that threads may share."""

    rows: np.ndarray
    pieces: list[slice]
    alone: list[slice]  # longer runs, for one thread


class Layout:
    """The cells of ``count`` rows, repeated for ``groups`` independent copies of those rows.

    The kernels update the rows in ``run``.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        incidences: Sequence[Incidence],
        count: int,
        groups: int = 1,
        run: slice = slice(None),
    ) -> None:
        self.parts, self.count, self.groups = list(parts), count, groups
        self._own = np.arange(groups * count)[run]
        self.incidences = sorted(incidences, key=lambda incidence: incidence.relation.is_normal)
        edges = list(accumulate((part.width for part in parts), initial=0))
        self.columns = {part.name: slice(*edges[i : i + 2]) for i, part in enumerate(parts)}
        self.size, self.width = edges[-1], padded(edges[-1])
        self.is_curved = np.array(
            [not incidence.relation.is_normal for incidence in self.incidences], bool
        )
        self.has_zeros = np.array([each.zeros is not None for each in self.incidences], bool)
        self.mirrored = any(incidence.mirrored for incidence in self.incidences)
        sizes = [
            len(incidence.cells) * (1 + incidence.doubled) * groups for incidence in self.incidences
        ]
        self.cell_edges = list(accumulate(sizes, initial=0))
        self.partner_edges = list(
            accumulate(
                (incidence.partners.count * groups for incidence in self.incidences), initial=0
            )
        )
        self.indptr = np.zeros((len(self.incidences), groups * count + 1), dtype=np.int64)
        # A lone matrix seen from its first end is in this order already, and needs no copy.
        self._borrows = groups == 1 and [each.is_in_order for each in incidences] == [True]
        if self._borrows:
            self.partner, self.value = incidences[0].partners.of_cell, incidences[0].cells.values
        else:
            self.partner = np.empty(self.cell_edges[-1], dtype=np.int32)
            self.value = np.empty(self.cell_edges[-1], np.float32 if self._is_short else float)
        with_trials = any(incidence.cells.trials is not None for incidence in self.incidences)
        unread = np.empty(0) if self._is_short else self.value
        self.trials = np.ones(len(self.value)) if with_trials else unread
        with_slots = any(incidence.slots for incidence in self.incidences)
        self.parameter_index = np.zeros_like(self.partner) if with_slots else self.partner
        self.from_gaps = np.zeros((len(self.incidences), groups * count), dtype=bool)
        self.gap_indptr = np.zeros_like(self.indptr)
        self.mirror_indptr = np.zeros_like(self.indptr)
        self.gap_partner = np.empty(0, dtype=np.int32)
        for number, incidence in enumerate(self.incidences):
            self._fill(number, incidence)

    @cached_property
    def is_large(self) -> bool:
        """Whether single precision is worth its checks."""
        count = sum(each.relation.size for each in self.incidences if each.relation.is_normal)
        return count >= _LARGE and self.groups == 1 and not self.mirrored

    @cached_property
    def _is_short(self) -> bool:
        """Whether its own copy of the values has single precision, which must lose nothing."""
        if self._borrows or not self.is_large or self.is_curved.any():
            return False
        with np.errstate(over="ignore"):
            pieces = (
                e.cells.values[at] for e in self.incidences for at in cell_pieces(len(e.cells))
            )
            return all(np.array_equal(each, each.astype(np.float32)) for each in pieces)

    def cells_of(self, number: int, array: np.ndarray) -> np.ndarray:
        """One incidence's share of an array of cells, as (group, cell)."""
        return array[slice(*self.cell_edges[number : number + 2])].reshape(self.groups, -1)

    def partners_of(self, number: int, array: np.ndarray) -> np.ndarray:
        """One incidence's share of an array of partners, as (group, partner, ...)."""
        share = array[slice(*self.partner_edges[number : number + 2])]
        return share.reshape(self.groups, self.incidences[number].partners.count, *array.shape[1:])

    def _fill(self, number: int, incidence: Incidence) -> None:
        table, first = incidence.by_row(self.count), self.partner_edges[number]
        counts = np.diff(table.indptr)
        self.indptr[number, 1:] = np.tile(counts, self.groups).cumsum()
        self.indptr[number] += self.cell_edges[number]
        starts = first + incidence.partners.count * np.arange(self.groups, dtype=np.int32)
        if not self._borrows:
            np.add(table.indices, starts[:, None], out=self.cells_of(number, self.partner))
            for piece in cell_pieces(table.nnz):
                self.cells_of(number, self.value)[:, piece] = incidence.cells.values[
                    table.data[piece]
                ]
        if incidence.cells.trials is not None:
            self.cells_of(number, self.trials)[:] = incidence.cells.trials[table.data]
        if incidence.mirrored:
            rows = np.arange(self.count + 1)
            self.mirror_indptr[number] = first + np.searchsorted(incidence.twins(self.count), rows)

        if incidence.slots:
            self.cells_of(number, self.parameter_index)[:] = incidence.slots.index[table.data]
        full = counts > 0.6 * incidence.partners.count
        if (
            incidence.relation.is_normal
            and not incidence.mirrored
            and incidence.zeros is None
            and self.groups == 1
            and full.any()
        ):
            seen = sparse.csr_array(
                (np.ones(table.nnz, bool), table.indices, table.indptr), table.shape
            )
            gaps = np.nonzero(~seen[np.flatnonzero(full)].toarray())[1] + first
            self.from_gaps[number] = full
            self.gap_indptr[number, 1:] = np.where(
                full, incidence.partners.count - counts, 0
            ).cumsum()
            self.gap_indptr[number] += len(self.gap_partner)
            self.gap_partner = np.concatenate([self.gap_partner, gaps], dtype=np.int32)

    @cached_property
    def positions(self) -> list[np.ndarray]:
        """For each incidence, where its cells here stand among its ``cells``."""
        return [incidence.by_row(self.count).data for incidence in self.incidences]

    @cached_property
    def ends(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each incidence, the row of each cell, and its place among its own partners."""
        rows = np.arange(self.groups * self.count, dtype=np.int32)
        return [
            (rows.repeat(np.diff(starts)), self.partner[starts[0] : starts[-1]] - np.int32(first))
            for starts, first in zip(self.indptr, self.partner_edges, strict=False)
        ]

    @cached_property
    def curvatures(self) -> int:
        """How many are stored: one for each curved cell, then the totals of rows with zeros."""
        curved = int(self.is_curved.sum())
        return self.cell_edges[curved] + curved * self.count * int(self.has_zeros[:curved].any())

    @cached_property
    def _visits(self) -> np.ndarray:
        """(incidence, row): the cells that an update of the row reads."""
        visits = np.diff(self.indptr)
        for number, each in enumerate(self.incidences):
            if each.zeros is not None and self.is_curved[number]:
                visits[number] = (each.zeros.weights[each.end] > 0) * each.partners.count
        return visits

    @cached_property
    def same_precision(self) -> bool:
        """Whether all rows have one precision, as in a complete Normal relation."""
        own_noise = any(
            d.end == each.end for each in self.incidences for d in each.relation.dispersions
        )
        complete = self.from_gaps.all() and len(self.gap_partner) == 0
        return bool(complete and self.groups == 1 and not own_noise)

    @cached_property
    def all_rows(self) -> Batches:
        return self._batch(self._own)

    @cached_property
    def by_kind(self) -> tuple[Batches, Batches]:
        """The rows that have a closed form, and the others."""
        curved = self._visits[self.is_curved].sum(axis=0)[self._own] > 0
        return self._batch(self._own[~curved]), self._batch(self._own[curved])

    def _batch(self, rows: np.ndarray) -> Batches:
        classes = [rows]
        if any(each.mirrored and each.zeros for each in self.incidences):
            # Every pair is a cell, so no two rows are independent, and each has its own batch.
            classes = [np.where(np.arange(LANES), -1, rows[:, None]).ravel()]
        elif self.mirrored:
            colours = self._colours[rows]
            classes = [rows[colours == colour] for colour in np.unique(colours)]
        filled = [np.pad(each, (0, -len(each) % LANES), constant_values=-1) for each in classes]
        batches = np.concatenate([np.empty(0, int), *filled]).reshape(-1, LANES)
        cost = np.append(self._visits.sum(axis=0) + self.size, 0)[batches].sum(axis=1)
        # Neighbours in an undirected relation must be updated one after another.
        count = 1 if self.mirrored else int(np.clip(cost.sum() // 30_000, 1, 64))
        return Batches(
            batches, *(balanced_slices(cost.cumsum(), n) for n in (count, -(-count // 4)))
        )

    @cached_property
    def _colours(self) -> np.ndarray:
        """A greedy colouring: rows that share an undirected cell differ."""
        graphs: list[Any] = []
        for each in (each for each in self.incidences if each.mirrored):
            graphs.append(each.by_row(self.count))
            graphs[-1].indices = each.twins(self.count)[graphs[-1].indices]
        colours = np.full(self.count, -1)
        for row in range(self.count):
            near = [graph.indices[graph.indptr[row] : graph.indptr[row + 1]] for graph in graphs]
            used = colours[np.concatenate(near)]
            free = np.ones(len(used) + 2, dtype=bool)
            free[used[used <= len(used)]] = False  # -1, for no colour yet, lands on the spare
            colours[row] = free.argmax()
        return colours
