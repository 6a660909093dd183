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

from pymc_cmf.kernels.accumulate import CHUNK, add_products, add_rows
from pymc_cmf.kernels.compiling import inner, kernel
from pymc_cmf.kernels.conditional import _weigh_cells
from pymc_cmf.kernels.noise import random_numbers
from pymc_cmf.kernels.records import Record
from pymc_cmf.kernels.rows import Rows, Work
from pymc_cmf.kernels.simd import (
    aligned_zeros,
    item,
    lane_of,
    load,
    padded,
    splat,
    store,
)
from pymc_cmf.kernels.threads import Team
from pymc_cmf.kernels.tiles import add_moments, dot_rows
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.kernels.zeros import add_normal_zeros, count_among_zeros
from pymc_cmf.sampler.layout import Layout
from pymc_cmf.sampler.rows import RowConditional
from pymc_cmf.sampler.tuning import Tuning

# Below the first number of unknowns, a joint update costs little more. Below the second, a joint
# draw repays its cost if a relation has no zeros, since its cells tie the coordinates together.
LEAST_SIZE, LEAST_DRAWN_SIZE = 40, 96
_CLIMBING_PASSES = 2
_NO_NOISE = np.empty((0, 0, LANES))


@dataclass(frozen=True, eq=False)
class _Basis(Record):
    """In it, the prior precision is the identity, and one incidence's Gram matrix is diagonal."""

    vectors: np.ndarray  # (width, width), as columns
    incidence: int  # beyond the last, if that matrix changes with each row
    diagonal: np.ndarray  # (width,)
    lines: np.ndarray  # 0, 1, 2, ...: the rows of a matrix, named as cells name their partners


@dataclass(frozen=True, eq=False)
class _Cells(Record):
    """One row's cells, from all incidences."""

    partner: np.ndarray
    weight: np.ndarray
    slope: np.ndarray  # of the cell's log density, at the row's present value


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
    return count


@inner
def _scan(
    rows: Rows,
    row: int,
    basis: _Basis,
    work: Work,
    cells: _Cells,
    count: int,
    kept: float,
    noise: np.ndarray,
    noise_at: int,
    backward: int,
) -> float:
    """Update each coordinate in turn. Returns the sum of their Newton decrements."""
    width, decrement, fresh = rows.x.shape[1], 0.0, np.sqrt(1 - kept * kept)
    tile, changes = work.factor, work.eta
    zeros: Any = rows.zeros
    for block in range(0, width, LANES):
        left = width - LANES - block if backward else block
        # The slopes and the precision of eight coordinates. `flat` adds to the tile's diagonal.
        slopes, flat = load(work.sums, left), splat(1.0)
        for i in range(LANES):
            store(tile, i * LANES, splat(0.0))
        for incidence in range(len(rows.function)):
            own = splat(rows.row_weight[incidence, row] * zeros.weight[incidence, row])
            if incidence == basis.incidence:
                flat = flat + own * load(basis.diagonal, left)
            elif rows.has_zeros[incidence]:
                top = incidence * width + left
                lines = zeros.gram, width, basis.lines, top, top + LANES - 1
                slopes = slopes - own * dot_rows(rows.x, row * width, width, *lines)
                for i in range(LANES):
                    added = own * load(zeros.gram, (top + i) * width + left)
                    store(tile, i * LANES, load(tile, i * LANES) + added)
        store(work.gradient, 0, slopes - flat * load(rows.x, row * width + left))
        columns = rows.design[0, left:], width, cells.partner
        sums = cells.weight, work.gradient, 0, cells.slope
        add_moments(tile, 0, LANES, LANES, *columns, 0, count, 0, *sums)
        slopes = load(work.gradient, 0)
        store(changes, 0, splat(0.0))
        for turn in range(LANES):
            i = LANES - 1 - turn if backward else turn
            if left + i >= rows.size:
                continue
            variance = 1 / (lane_of(flat, i) + item(tile, i * (LANES + 1)))
            slope = lane_of(slopes, i)
            change = slope * ((1 - kept) * variance)
            if len(noise):
                change += fresh * np.sqrt(variance) * item(noise, noise_at + (left + i) * LANES)
            decrement += slope * slope * variance
            changes[i] = change
            slopes = slopes - splat(change) * load(tile, i * LANES)
        store(rows.x, row * width + left, load(rows.x, row * width + left) + load(changes, 0))
        for at in range(0, count, LANES):
            moved = dot_rows(changes, 0, LANES, *columns, at, count - 1)
            store(cells.slope, at, load(cells.slope, at) - moved * load(cells.weight, at))
    return decrement


@inner
def _move_twins(rows: Rows, row: int, basis: _Basis, work: Work) -> None:
    """Change the partners that a row is a part of. It has moved from ``work.vectors[0]``."""
    width, plain, scaled = rows.x.shape[1], work.vectors[1], work.vectors[2]
    vectors = basis.vectors, basis.lines, np.int64(0), width
    for at in range(0, width, LANES):
        store(scaled, at, load(rows.x, row * width + at) - load(work.vectors, at))
        store(plain, at, splat(0.0))
    add_products(plain, scaled, np.int64(0), *vectors)
    for incidence in range(len(rows.function)):
        twins = rows.mirror_indptr[incidence]
        for twin in range(twins[row], twins[row + 1]):
            if rows.has_zeros[incidence]:
                count_among_zeros(rows.zeros, rows, incidence, twin, -1.0)
            for i in range(width):
                scaled[i] = rows.mirror_scale[twin, 0, i] * plain[i]
                rows.partner_offset[twin] += rows.mirror_scale[twin, 1, i] * plain[i]
            add_rows(rows.design, twin * width, *vectors, scaled)
            if rows.has_zeros[incidence]:
                count_among_zeros(rows.zeros, rows, incidence, twin, 1.0)


@kernel
def _scan_rows(
    rows: Rows,
    basis: _Basis,
    work: Work,
    cells: _Cells,
    correlation: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
    uniform: np.ndarray,
    decrement: np.ndarray,
) -> None:
    """``rows`` are in the ``basis``. Without ``noise``, they climb.

    A draw scans in a random direction, which makes it reversible.
    """
    width = rows.x.shape[1]
    for number in range(len(batches)):
        for lane in range(LANES):
            row = batches[number, lane]
            if row < 0:
                continue
            count, at = _gather(rows, row, work, cells), number * noise.shape[1] * LANES + lane
            backward, gained = np.int64(len(noise) > 0 and uniform[number, 0, lane] < 0.5), 0.0
            for left in range(0, width, LANES):
                store(work.vectors, left, load(rows.x, row * width + left))
            for _ in range(1 if len(noise) else _CLIMBING_PASSES):
                gained += _scan(
                    rows, row, basis, work, cells, count, correlation[row], noise, at, backward
                )
            decrement[row] = gained
            if len(rows.mirror_scale):
                _move_twins(rows, row, basis, work)


class WideConditional(RowConditional):
    """It moves one coordinate at a time. An undirected relation must be loaded for each move."""

    @staticmethod
    def suits(layout: Layout, own_priors: bool) -> bool:
        plain = all(part.prior.proper and part.transform is None for part in layout.parts)
        apart = not (own_priors or layout.is_curved.any())
        return plain and apart and layout.size >= LEAST_SIZE and bool(layout.has_zeros.any())

    def __init__(self, layout: Layout, team: Team) -> None:
        super().__init__(layout, team)
        counts = np.diff(layout.indptr)
        self._diagonal = int(np.argmax(layout.has_zeros * (1 + counts.sum(axis=1))))
        most = padded(int(counts.sum(axis=0).max()) + 1)
        self._cells = [
            _Cells(np.zeros(most, np.int32), *aligned_zeros(2, most)) for _ in range(team.size)
        ]
        self._design = aligned_zeros(*self.rows.design.shape)

    def move(
        self, proposal: str, key: int, step: np.ndarray, tuning: Tuning, correlation: Any
    ) -> None:
        tied = self.layout.size < LEAST_DRAWN_SIZE and not self.layout.has_zeros.all()
        if proposal != "leapfrog" or tied:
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

    def _scan(self, key: int | None, correlation: Any) -> None:
        rows, batches, (basis, dual) = self.rows, self.layout.all_rows, self._bases()
        zeros, kept = rows.zeros, np.full(len(rows.x), correlation)
        assert zeros is not None
        gram = basis.T @ zeros.gram @ basis
        turned = replace(
            rows,
            design=np.matmul(rows.design, basis, out=self._design),
            prior_linear=rows.prior_linear @ basis,
            zeros=replace(zeros, gram=gram, cross=zeros.cross @ basis),
        )
        steady = len(gram) if self.layout.incidences[self._diagonal].mirrored else self._diagonal
        lines = np.arange(gram.size // len(basis), dtype=np.int32)
        frame = _Basis(basis, steady, gram[self._diagonal, 0].diagonal().copy(), lines)

        def task(member: int, piece: slice) -> None:
            own, noise, uniform = batches.rows[piece], _NO_NOISE, _NO_NOISE
            if key is not None:
                noise, uniform = random_numbers(key, own, self.layout.size)
            x, scratch = rows.x[own[0, 0] : own.max() + 1], self._cells[member]
            x[:] = x @ dual
            settings = kept, own, noise, uniform, self.decrement
            _scan_rows(turned, frame, self._work[member], scratch, *settings)
            x[:] = x @ basis.T

        # The same pieces for any number of threads, since BLAS rounds by the shape.
        self._team.map(task, batches.pieces)
