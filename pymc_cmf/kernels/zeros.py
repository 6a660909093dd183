"""The share of implied zeros in a row's conditional density.

Without any, numba compiles nothing past each function's first test.
"""

from __future__ import annotations

import numpy as np

from pymc_cmf.kernels.accumulate import CHUNK, add_gram, add_products, add_rows
from pymc_cmf.kernels.cell_function import CURVATURE
from pymc_cmf.kernels.compiling import inner
from pymc_cmf.kernels.rows import Rows, Work, Zeros, group_of
from pymc_cmf.kernels.simd import (
    address,
    call,
    index_item,
    item,
    load,
    splat,
    store,
)
from pymc_cmf.kernels.vector_ir import LANES


@inner
def _add_gram(
    zeros: Zeros, rows: Rows, incidence: int, row: int, lane: int, work: Work, by: float
) -> None:
    width, own = rows.x.shape[1], splat(by)
    groups = rows.parameters.shape[1]
    source = (incidence * groups + group_of(rows, row, groups)) * width * width
    target = lane * width * width
    for i in range(rows.size):
        for at in range(i * width, i * width + i + 1, LANES):
            added = own * load(zeros.gram, source + at)
            store(work.matrices, target + at, load(work.matrices, target + at) + added)


@inner
def add_normal_zeros(
    zeros: Zeros | None, rows: Rows, incidence: int, row: int, lane: int, work: Work, gram: bool
) -> None:
    """Add a zero at every partner. The row's cells then correct that."""
    if zeros is None:
        return
    own = rows.row_weight[incidence, row] * zeros.weight[incidence, row]
    group, held = group_of(rows, row, rows.parameters.shape[1]), zeros.held.shape[2]
    for term in range(held + 1):
        by = own * (zeros.held[incidence, row, term] if term < held else 1.0)
        for i in range(rows.size):
            work.sums[lane, i] -= by * zeros.cross[incidence, group, term, i]
    if gram:
        _add_gram(zeros, rows, incidence, row, lane, work, own)


@inner
def _total_at(rows: Rows, incidence: int, row: int) -> int:
    """With implied zeros, only each row's total curvature is stored, after that of the cells."""
    return len(rows.curvature) - (incidence + 1) * len(rows.x) + row


@inner
def visit_all_partners(
    zeros: Zeros | None,
    rows: Rows,
    incidence: int,
    row: int,
    lane: int,
    work: Work,
    kind: int,
    rate: float,
) -> float:
    """Run the cell function on every partner. The zeros are written out a chunk at a time.

    The zero weights multiply to a pair's trials. A cell that has no share is a gap.
    """
    if zeros is None:
        return 0.0
    width, held, logp = rows.x.shape[1], zeros.held.shape[2], 0.0
    partner, eta, slope, trials = work.partner, work.eta, work.slope, work.weight
    own, own_trials = rows.row_weight[incidence, row], zeros.weight[incidence, row]
    cell, stop = rows.indptr[incidence, row], rows.indptr[incidence, row + 1]
    other, last = zeros.partner_edges[incidence], zeros.partner_edges[incidence + 1]
    parameters, total = address(rows.parameters, incidence * rows.parameters.shape[2]), 0.0
    while other < last and own_trials > 0:
        count = 0
        while other < last and count < CHUNK:
            value, weight = 0.0, item(zeros.partner_weight, other)
            if cell < stop and index_item(rows.partner, cell) == other:
                value, weight = rows.value[cell], weight if rows.trials[cell] > 0 else 0.0
                cell += 1
            partner[count], work.value[count], trials[count] = other, value, own_trials * weight
            eta[count] = item(rows.partner_offset, other)
            count, other = count + (weight > 0), other + 1
        if held:
            at = (incidence * len(rows.x) + row) * held
            add_products(eta, zeros.held, at, zeros.partner_held, partner, np.int64(0), count)
        add_products(eta, work.vectors, lane * width, rows.design, partner, np.int64(0), count)
        inputs, values, out = address(eta, 0), address(work.value, 0), address(slope, 0)
        function = rows.function[incidence]
        logp += own * call(
            function, kind, count, inputs, values, address(trials, 0), parameters, out, 0
        )
        if kind == CURVATURE:
            for i in range(count):
                total += slope[i]
        else:
            for i in range(0, count, LANES):
                store(slope, i, splat(own) * load(slope, i))
            add_rows(work.sums, lane * width, rows.design, partner, np.int64(0), count, slope)
    if kind == CURVATURE and np.isfinite(total):
        at = _total_at(rows, incidence, row)
        rows.curvature[at] = (1 - rate) * rows.curvature[at] + rate * total
    return logp


@inner
def count_among_zeros(
    zeros: Zeros | None, rows: Rows, incidence: int, twin: int, sign: float
) -> None:
    """Add a partner to the sums over all partners, or take it out."""
    if zeros is None:
        return
    weights = rows.partner_weight if rows.function[incidence] else zeros.partner_weight
    held, width, by = zeros.held.shape[2], rows.x.shape[1], sign * weights[twin]
    for i in range(rows.size):
        weighted, at = by * rows.design[twin, i], (incidence * width + i) * width
        zeros.cross[incidence, 0, held, i] += weighted * rows.partner_offset[twin]
        for term in range(held):
            zeros.cross[incidence, 0, term, i] += weighted * zeros.partner_held[twin, term]
        for left in range(0, width, LANES):
            added = splat(weighted) * load(rows.design, twin * width + left)
            store(zeros.gram, at + left, load(zeros.gram, at + left) + added)


@inner
def add_zeros_curvature(
    zeros: Zeros | None, rows: Rows, incidence: int, row: int, lane: int, work: Work
) -> None:
    """A row's cells take shares of its total curvature, and all its partners the rest."""
    if zeros is None:
        return
    size, width, weight, left = rows.size, rows.x.shape[1], work.weight, 1.0
    own = rows.row_weight[incidence, row] * rows.curvature[_total_at(rows, incidence, row)]
    at, stop = lane * width * width, rows.indptr[incidence, row + 1]
    for start in range(rows.indptr[incidence, row], stop, CHUNK):
        count = min(CHUNK, stop - start)
        for i in range(count):
            weight[i], left = (
                own * item(rows.trials, start + i),
                left - item(rows.trials, start + i),
            )
        add_gram(work.matrices, at, size, rows.design, rows.partner, start, count, weight)
    _add_gram(zeros, rows, incidence, row, lane, work, own * left)
    # A mass matrix must not depend on the row, which may be one of the partners.
    twin = rows.mirror_indptr[incidence, row]
    if twin < rows.mirror_indptr[incidence, row + 1]:
        work.partner[0], weight[0] = twin, -own * left * rows.partner_weight[twin]
        none, one = np.int64(0), np.int64(1)
        add_gram(work.matrices, at, size, rows.design, work.partner, none, one, weight)
