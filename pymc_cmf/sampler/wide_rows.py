"""Wide rows with implied Normal zeros, at a cost in proportion to cells x rank.

Such a row's precision is ``prior + weight * gram + sum(c * outer(v, v))`` over its few cells. One
basis makes the first two terms diagonal for every row, so that its coordinates depend on each
other only through those cells. They are updated one at a time, and no matrix is factorised.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from pymc_cmf.kernels.accumulate import CHUNK, add_products
from pymc_cmf.kernels.compiling import inner, kernel
from pymc_cmf.kernels.conditional import _weigh_cells
from pymc_cmf.kernels.noise import random_numbers
from pymc_cmf.kernels.records import Record
from pymc_cmf.kernels.rows import Rows, Work
from pymc_cmf.kernels.simd import (
    aligned_zeros,
    fma,
    index_item,
    item,
    load,
    padded,
    splat,
    store,
    total,
    transpose,
)
from pymc_cmf.kernels.threads import Team
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.kernels.zeros import add_normal_zeros
from pymc_cmf.sampler.layout import Layout
from pymc_cmf.sampler.rows import RowConditional
from pymc_cmf.sampler.tuning import Tuning

# Below these numbers of unknowns, a joint Newton step, or a joint draw, costs little more.
LEAST_SIZE, LEAST_DRAWN_SIZE = 40, 96
_CLIMBING_PASSES = 2
_NO_NOISE = np.empty((0, 0, LANES))


@dataclass(frozen=True, eq=False)
class _Cells(Record):
    """One row's cells, from all incidences, padded to whole vectors with cells of no weight."""

    partner: np.ndarray
    weight: np.ndarray
    slope: np.ndarray  # of the cell's log density, at the row's present value
    columns: np.ndarray  # (8, cell): eight columns of the partners' design
    tile: np.ndarray  # (8, 8)

    @classmethod
    def allocate(cls, most: int) -> _Cells:
        shapes = (most,), (most,), (LANES, most), (LANES, LANES)
        return cls(np.zeros(most, np.int32), *(aligned_zeros(*shape) for shape in shapes))


@inner
def _gather(rows: Rows, row: int, work: Work, cells: _Cells) -> int:
    """Fill ``cells``, and return their number. The prior and zeros go into ``work.sums[0]``."""
    width, count, first = rows.x.shape[1], 0, np.int64(0)
    pull = row * width if len(rows.prior_linear) > 1 else 0
    for left in range(0, width, LANES):
        store(work.sums, left, load(rows.prior_linear, pull + left))
    for incidence in range(len(rows.function)):
        if rows.has_zeros[incidence]:
            add_normal_zeros(rows.zeros, rows, incidence, row, first, work, False)
        stop = rows.indptr[incidence, row + 1]
        for start in range(rows.indptr[incidence, row], stop, CHUNK):
            some = min(CHUNK, stop - start)
            _weigh_cells(rows, incidence, row, start, some, work)
            for i in range(0, some, LANES):
                store(work.eta, i, splat(0.0))
            add_products(work.eta, rows.x, row * width, rows.design, rows.partner, start, some)
            for i in range(some):
                cells.partner[count], cells.weight[count] = rows.partner[start + i], work.weight[i]
                cells.slope[count] = work.slope[i] - work.weight[i] * work.eta[i]
                count += 1
    while count % LANES:
        cells.partner[count], cells.weight[count], cells.slope[count] = cells.partner[0], 0.0, 0.0
        count += 1
    return count


@inner
def _read_columns(design: np.ndarray, left: int, cells: _Cells, count: int) -> None:
    for at in range(0, count, LANES):
        for i in range(LANES):
            source = index_item(cells.partner, at + i) * design.shape[1] + left
            store(cells.tile, i * LANES, load(design, source))
        transpose(cells.tile, 0, LANES, cells.columns, at * LANES, LANES)


@inner
def _scan(
    rows: Rows,
    row: int,
    work: Work,
    cells: _Cells,
    count: int,
    diagonal: int,
    kept: float,
    noise: np.ndarray,
    noise_at: int,
    backward: int,
) -> float:
    """Update each coordinate in turn. Returns the sum of their Newton decrements."""
    width, decrement, fresh = rows.x.shape[1], 0.0, np.sqrt(1 - kept * kept)
    zeros: Any = rows.zeros
    for block in range(0, width, LANES):
        left = width - LANES - block if backward else block
        _read_columns(rows.design, left, cells, count)
        for turn in range(LANES):
            within = LANES - 1 - turn if backward else turn
            i = left + within
            if i >= rows.size:
                continue
            old = item(rows.x, row * width + i)
            slope, bend = item(work.sums, i) - old, 1.0
            for incidence in range(len(rows.function)):
                if not rows.has_zeros[incidence]:
                    continue
                own = rows.row_weight[incidence, row] * zeros.weight[incidence, row]
                line = (incidence * width + i) * width
                bend += own * item(zeros.gram, line + i)
                if incidence == diagonal:
                    slope -= own * item(zeros.gram, line + i) * old
                else:
                    dot = splat(0.0)
                    for at in range(0, width, LANES):
                        dot = fma(load(zeros.gram, line + at), load(rows.x, row * width + at), dot)
                    slope -= own * total(dot)
            slopes, bends = splat(0.0), splat(0.0)
            for at in range(0, count, LANES):
                column = load(cells.columns, (at + within) * LANES)
                slopes = fma(column, load(cells.slope, at), slopes)
                bends = fma(column * column, load(cells.weight, at), bends)
            slope, variance = slope + total(slopes), 1 / (bend + total(bends))
            change = (1 - kept) * slope * variance
            if len(noise):
                change += fresh * np.sqrt(variance) * item(noise, noise_at + i * LANES)
            decrement += slope * slope * variance
            rows.x[row, i] = old + change
            for at in range(0, count, LANES):
                column = load(cells.columns, (at + within) * LANES) * load(cells.weight, at)
                store(cells.slope, at, fma(column, splat(-change), load(cells.slope, at)))
    return decrement


@kernel
def _scan_rows(
    rows: Rows,
    work: Work,
    cells: _Cells,
    diagonal: int,
    correlation: float,
    batches: np.ndarray,
    noise: np.ndarray,
    uniform: np.ndarray,
    decrement: np.ndarray,
) -> None:
    """In ``rows``, the prior precision is the identity, and one incidence's Gram is ``diagonal``.

    A draw scans in a random direction, which makes it reversible. Without ``noise``, rows climb.
    """
    for number in range(len(batches)):
        for lane in range(LANES):
            row = batches[number, lane]
            if row < 0:
                continue
            count, at = _gather(rows, row, work, cells), number * noise.shape[1] * LANES + lane
            backward, gained = np.int64(len(noise) > 0 and uniform[number, 0, lane] < 0.5), 0.0
            for _ in range(1 if len(noise) else _CLIMBING_PASSES):
                gained += _scan(
                    rows, row, work, cells, count, diagonal, correlation, noise, at, backward
                )
            decrement[row] = gained


class WideConditional(RowConditional):
    """It is loaded as any other, and moved one coordinate at a time."""

    @staticmethod
    def suits(layout: Layout, own_priors: bool) -> bool:
        plain = all(part.prior.proper and part.transform is None for part in layout.parts)
        apart = not (own_priors or layout.mirrored or layout.is_curved.any())
        return plain and apart and layout.size >= LEAST_SIZE and bool(layout.has_zeros.any())

    def __init__(self, layout: Layout, team: Team) -> None:
        super().__init__(layout, team)
        counts = np.diff(layout.indptr)
        self._diagonal = int(np.argmax(layout.has_zeros * (1 + counts.sum(axis=1))))
        most = padded(int(counts.sum(axis=0).max()) + 1)
        self._cells = [_Cells.allocate(most) for _ in range(team.size)]
        self._design = aligned_zeros(*self.rows.design.shape)

    def move(
        self, proposal: str, key: int, step: np.ndarray, tuning: Tuning, correlation: float
    ) -> None:
        if proposal != "leapfrog" or self.layout.size < LEAST_DRAWN_SIZE:
            super().move(proposal, key, step, tuning, correlation)
        else:
            self._scan(key, correlation)

    def climb(self) -> np.ndarray:
        self._scan(None, 0.0)
        return self.decrement

    def _bases(self) -> tuple[np.ndarray, np.ndarray]:
        """What turns the design, and what turns the rows, so that their products stay."""
        rows, size = self.rows, self.layout.size
        assert rows.zeros is not None
        gram, prior = rows.zeros.gram[self._diagonal, 0], rows.precision[0]
        if not np.isfinite(gram).all() or not np.isfinite(prior).all():
            raise FloatingPointError(f"The partners of {self.layout.parts[0].name!r} overflowed.")
        basis = np.zeros_like(prior)
        basis[:size, :size] = linalg.eigh(gram[:size, :size], prior[:size, :size])[1]
        return basis, prior @ basis

    def _scan(self, key: int | None, correlation: float) -> None:
        rows, batches, (basis, dual) = self.rows, self.layout.all_rows, self._bases()
        zeros = rows.zeros
        assert zeros is not None
        turned = replace(
            rows,
            design=np.matmul(rows.design, basis, out=self._design),
            prior_linear=rows.prior_linear @ basis,
            zeros=replace(zeros, gram=basis.T @ zeros.gram @ basis, cross=zeros.cross @ basis),
        )

        def task(member: int, piece: slice) -> None:
            own, noise, uniform = batches.rows[piece], _NO_NOISE, _NO_NOISE
            if key is not None:
                noise, uniform = random_numbers(key, own, self.layout.size)
            x, scratch = rows.x[own[0, 0] : own.max() + 1], self._cells[member]
            x[:] = x @ dual
            settings = self._diagonal, correlation, own, noise, uniform
            _scan_rows(turned, self._work[member], scratch, *settings, self.decrement)
            x[:] = x @ basis.T

        # The same pieces for any number of threads, since BLAS rounds by the shape.
        self._team.map(task, batches.pieces)
