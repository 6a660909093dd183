"""The conditional density of a row given everything else: a small GLM.

Sampling, MAP estimation and fold-in all use it. Rows come in batches of eight, where -1 marks
an empty lane. Normal cells and the prior form a quadratic; other cells are called curved.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.kernels import lanes
from pymc_cmf.kernels.accumulate import CHUNK, add_gram, add_products, add_rows
from pymc_cmf.kernels.cell_function import CURVATURE
from pymc_cmf.kernels.compiling import inner
from pymc_cmf.kernels.simd import (
    address,
    aligned_zeros,
    call,
    index_item,
    item,
    load,
    splat,
    store,
    with_lane,
)
from pymc_cmf.kernels.vector_ir import LANES


class Rows(NamedTuple):
    """Rows of ``size`` unknowns, padded to ``width``, and the incidences that hold their cells.

    An incidence is a relation seen from one end. The cell's linear predictor is
    ``x[row] @ design[partner] + partner_offset[partner] + offset[cell]``.
    Rows are split into equal groups, each with its own prior precision and family
    parameters: one group in a fit, and one for each stored draw in a fold-in.
    """

    size: int
    x: np.ndarray  # (row, width)
    precision: np.ndarray  # (group or row, width, width)
    prior_linear: np.ndarray  # (row, width): the prior precision times the prior mean
    function: np.ndarray  # (incidence,): the address of its cell function, or 0 if it is Normal
    parameters: np.ndarray  # (incidence, group, parameter)
    parameter_index: np.ndarray  # (cell,): where its own start, if its cell function is indexed
    indptr: np.ndarray  # (incidence, row + 1): positions in the arrays of cells
    partner: np.ndarray  # (cell,)
    value: np.ndarray  # (cell,)
    trials: np.ndarray  # (cell,)
    offset: np.ndarray  # (cell,), or empty
    curvature: np.ndarray  # (curved cell,): curved incidences come first
    design: np.ndarray  # (partner, width)
    partner_offset: np.ndarray  # (partner,)
    # A Normal cell's precision is the product of these two. A curved cell uses the first.
    row_weight: np.ndarray  # (incidence, row)
    partner_weight: np.ndarray  # (partner,)
    # A row that meets most partners of a Normal incidence starts from their total, and subtracts.
    from_gaps: np.ndarray  # (incidence, row)
    gram: np.ndarray  # (incidence, width, width)
    gap_indptr: np.ndarray  # (incidence, row + 1)
    gap_partner: np.ndarray  # (gap,)
    # With implied zeros, a row meets every partner. Of its predictor, the terms whose unknowns are
    # not in x are ``held[incidence, row] @ partner_held[partner]``. A Normal cell then stands for
    # ``trials`` observations that sum to ``value``, as a correction to the zero.
    has_zeros: np.ndarray  # (incidence,)
    zero_weight: np.ndarray  # (incidence, row)
    partner_zero_weight: np.ndarray  # (partner,)
    partner_edges: np.ndarray  # (incidence + 1,)
    held: np.ndarray  # (incidence, row, held width)
    partner_held: np.ndarray  # (partner, held width)
    # Weighted sums over all partners of design times design, and times (partner_held, its offset).
    zero_gram: np.ndarray  # (incidence, group, width, width)
    zero_cross: np.ndarray  # (incidence, group, held width + 1, width)
    # In an undirected incidence the rows are their own partners, so an update changes the design.
    mirror_indptr: np.ndarray  # (incidence, row + 1): the partners that a row is a part of
    mirror_scale: np.ndarray  # (partner, 2, width): how x enters the design, and partner_offset


class Work(NamedTuple):
    """Scratch space for one thread."""

    matrices: np.ndarray
    vectors: np.ndarray
    sums: np.ndarray
    quadratic: np.ndarray
    factor: np.ndarray
    linear: np.ndarray
    position: np.ndarray
    gradient: np.ndarray
    first: np.ndarray
    second: np.ndarray
    eta: np.ndarray
    slope: np.ndarray
    weight: np.ndarray
    value: np.ndarray
    partner: np.ndarray

    @classmethod
    def allocate(cls, width: int) -> Work:
        shapes = [
            (LANES, width, width),
            *[(LANES, width)] * 2,
            *[(width + 4, width, LANES)] * 2,
            *[(width, LANES)] * 5,
            *[(CHUNK,)] * 4,
        ]
        return cls._make([*(aligned_zeros(*shape) for shape in shapes), np.zeros(CHUNK, np.int32)])


@inner
def _group_of(rows: Rows, row: int, groups: int) -> int:
    return 0 if groups == 1 or row < 0 else row // (len(rows.x) // groups)


@inner
def _add_zero_gram(rows: Rows, incidence: int, row: int, lane: int, work: Work, by: float) -> None:
    width, own = rows.x.shape[1], splat(by)
    groups = rows.parameters.shape[1]
    source = (incidence * groups + _group_of(rows, row, groups)) * width * width
    target = lane * width * width
    for i in range(rows.size):
        for at in range(i * width, i * width + i + 1, LANES):
            added = own * load(rows.zero_gram, source + at)
            store(work.matrices, target + at, load(work.matrices, target + at) + added)


@inner
def _add_normal_zeros(
    rows: Rows, incidence: int, row: int, lane: int, work: Work, gram: bool
) -> None:
    """Add a zero at every partner. The row's cells then correct that."""
    own = rows.row_weight[incidence, row] * rows.zero_weight[incidence, row]
    group, held = _group_of(rows, row, rows.parameters.shape[1]), rows.held.shape[2]
    for term in range(held + 1):
        by = own * (rows.held[incidence, row, term] if term < held else 1.0)
        for i in range(rows.size):
            work.sums[lane, i] -= by * rows.zero_cross[incidence, group, term, i]
    if gram:
        _add_zero_gram(rows, incidence, row, lane, work, own)


@inner
def _add_normal_cells(
    rows: Rows, incidence: int, row: int, lane: int, work: Work, gram: bool
) -> None:
    size, width = rows.size, rows.x.shape[1]
    design, partner, weight, slope = rows.design, rows.partner, work.weight, work.slope
    own, at = rows.row_weight[incidence, row], lane * width * width
    from_gaps, has_offset = rows.from_gaps[incidence, row], len(rows.offset) > 0
    stop, has_zeros = rows.indptr[incidence, row + 1], rows.has_zeros[incidence]
    if has_zeros:
        _add_normal_zeros(rows, incidence, row, lane, work, gram)
    for start in range(rows.indptr[incidence, row], stop, CHUNK):
        count = min(CHUNK, stop - start)
        for i in range(count):
            other = index_item(partner, start + i)
            trials = item(rows.trials, start + i) if has_zeros else 1.0
            residual = item(rows.value, start + i) - trials * item(rows.partner_offset, other)
            if has_offset:
                residual -= trials * item(rows.offset, start + i)
            precision = own * item(rows.partner_weight, other)
            weight[i], slope[i] = precision * trials, precision * residual
        if gram and not from_gaps:
            add_gram(work.matrices, at, size, design, partner, start, count, weight)
        add_rows(work.sums, lane * width, design, partner, start, count, slope)
    if gram and from_gaps:
        for i in range(0, size * width, LANES):
            whole = splat(own) * load(rows.gram, incidence * width * width + i)
            store(work.matrices, at + i, load(work.matrices, at + i) + whole)
        stop = rows.gap_indptr[incidence, row + 1]
        for start in range(rows.gap_indptr[incidence, row], stop, CHUNK):
            count = min(CHUNK, stop - start)
            for i in range(count):
                weight[i] = -own * rows.partner_weight[rows.gap_partner[start + i]]
            add_gram(work.matrices, at, size, design, rows.gap_partner, start, count, weight)


@inner
def assemble_quadratic(rows: Rows, batch: np.ndarray, work: Work, gram: bool) -> None:
    """Sum the prior and the Normal cells into ``linear`` and, if asked, into ``matrices``."""
    size, width = rows.size, rows.x.shape[1]
    for lane in range(LANES):
        row = batch[lane]
        for left in range(0, width, LANES):
            store(
                work.sums, lane * width + left, load(rows.prior_linear, max(row, 0) * width + left)
            )
        if gram:
            prior, own = (
                _group_of(rows, row, len(rows.precision)) * width * width,
                lane * width * width,
            )
            for i in range(size):
                for at in range(i * width, i * width + i + 1, LANES):
                    store(work.matrices, own + at, load(rows.precision, prior + at))
        for incidence in range(len(rows.function)):
            if row >= 0 and rows.function[incidence] == 0:
                _add_normal_cells(rows, incidence, row, lane, work, gram)
    lanes.vectors_to_lanes(work.sums, work.linear)


@inner
def assemble(rows: Rows, batch: np.ndarray, work: Work) -> None:
    """Fill ``linear`` and ``quadratic``, which `evaluate` needs."""
    assemble_quadratic(rows, batch, work, rows.size > 0)
    lanes.matrices_to_lanes(work.matrices, work.quadratic, rows.size)


@inner
def _total_at(rows: Rows, incidence: int, row: int) -> int:
    """With implied zeros, only each row's total curvature is stored, after that of the cells."""
    return len(rows.curvature) - (incidence + 1) * len(rows.x) + row


@inner
def factorise(rows: Rows, batch: np.ndarray, work: Work, ridge: float) -> None:
    """After `assemble`, add the stored curvature and factorise the Hessian into ``factor``."""
    size, width, weight = rows.size, rows.x.shape[1], work.weight
    for lane in range(LANES):
        row, at = batch[lane], lane * width * width
        for incidence in range(len(rows.function)):
            if row < 0 or rows.function[incidence] == 0:
                continue
            own, stop = rows.row_weight[incidence, row], rows.indptr[incidence, row + 1]
            has_zeros, shares, left = rows.has_zeros[incidence], rows.curvature, 1.0
            if has_zeros:  # its cells take shares of the row's total, and all partners the rest
                own, shares = own * rows.curvature[_total_at(rows, incidence, row)], rows.trials
            for start in range(rows.indptr[incidence, row], stop, CHUNK):
                count = min(CHUNK, stop - start)
                for i in range(count):
                    weight[i] = own * item(shares, start + i)
                add_gram(work.matrices, at, size, rows.design, rows.partner, start, count, weight)
            if has_zeros:
                for cell in range(rows.indptr[incidence, row], stop):
                    left -= shares[cell]
                _add_zero_gram(rows, incidence, row, lane, work, own * left)
                # A mass matrix must not depend on the row, which may be one of the partners.
                twin = rows.mirror_indptr[incidence, row]
                if twin < rows.mirror_indptr[incidence, row + 1]:
                    work.partner[0], weight[0] = twin, -own * left * rows.partner_weight[twin]
                    none, one = np.int64(0), np.int64(1)
                    add_gram(work.matrices, at, size, rows.design, work.partner, none, one, weight)
        if ridge > 0:
            for i in range(size):
                work.matrices[lane, i, i] += ridge * (1 + work.matrices[lane, i, i])
    lanes.matrices_to_lanes(work.matrices, work.factor, size)
    lanes.cholesky(work.factor, size)


@inner
def _visit_all_partners(
    rows: Rows, incidence: int, row: int, lane: int, work: Work, kind: int, rate: float
) -> float:
    """`_visit_curved` with implied zeros, which are written out a chunk at a time.

    The zero weights multiply to a pair's trials. A cell that has no share is a gap.
    """
    width, held, logp = rows.x.shape[1], rows.held.shape[2], 0.0
    partner, eta, slope, trials = work.partner, work.eta, work.slope, work.weight
    own, own_trials = rows.row_weight[incidence, row], rows.zero_weight[incidence, row]
    cell, stop = rows.indptr[incidence, row], rows.indptr[incidence, row + 1]
    other, last = rows.partner_edges[incidence], rows.partner_edges[incidence + 1]
    parameters, total = address(rows.parameters, incidence * rows.parameters.shape[2]), 0.0
    while other < last and own_trials > 0:
        count = 0
        while other < last and count < CHUNK:
            value, weight = 0.0, item(rows.partner_zero_weight, other)
            if cell < stop and index_item(rows.partner, cell) == other:
                value, weight = rows.value[cell], weight if rows.trials[cell] > 0 else 0.0
                cell += 1
            partner[count], work.value[count], trials[count] = other, value, own_trials * weight
            eta[count] = item(rows.partner_offset, other)
            count, other = count + (weight > 0), other + 1
        if held:
            at = (incidence * len(rows.x) + row) * held
            add_products(eta, rows.held, at, rows.partner_held, partner, np.int64(0), count)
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
def _visit_curved(rows: Rows, row: int, lane: int, work: Work, kind: int, rate: float) -> float:
    """Run the cell functions at ``vectors[lane]``: add to ``sums``, or average the curvature."""
    width, logp = rows.x.shape[1], 0.0
    design, partner, eta, slope = rows.design, rows.partner, work.eta, work.slope
    has_offset, group = len(rows.offset) > 0, _group_of(rows, row, rows.parameters.shape[1])
    for incidence in range(len(rows.function)):
        if rows.function[incidence] == 0:
            continue
        if rows.has_zeros[incidence]:
            logp += _visit_all_partners(rows, incidence, row, lane, work, kind, rate)
            continue
        own, stop = rows.row_weight[incidence, row], rows.indptr[incidence, row + 1]
        _, groups, each = rows.parameters.shape
        parameters = address(rows.parameters, (incidence * groups + group) * each)
        for start in range(rows.indptr[incidence, row], stop, CHUNK):
            count = min(CHUNK, stop - start)
            for i in range(count):
                eta[i] = item(rows.partner_offset, index_item(partner, start + i))
                if has_offset:
                    eta[i] += item(rows.offset, start + i)
            add_products(eta, work.vectors, lane * width, design, partner, start, count)
            value, trials = address(rows.value, start), address(rows.trials, start)
            inputs, out = address(eta, 0), address(slope, 0)
            function, at = rows.function[incidence], address(rows.parameter_index, start)
            logp += own * call(function, kind, count, inputs, value, trials, parameters, out, at)
            if kind == CURVATURE:
                for i in range(count):
                    if np.isfinite(slope[i]):
                        kept = (1 - rate) * rows.curvature[start + i]
                        rows.curvature[start + i] = kept + rate * slope[i]
            else:
                for i in range(0, count, LANES):
                    store(slope, i, splat(own) * load(slope, i))
                add_rows(work.sums, lane * width, design, partner, start, count, slope)
    return logp


@inner
def evaluate(rows: Rows, batch: np.ndarray, work: Work, kind: int) -> Any:
    """Put the gradient at ``position`` into ``gradient``, and return the log density."""
    size, one = rows.size, splat(1.0)
    lanes.multiply_symmetric(work.quadratic, work.position, work.gradient, size)
    bend = lanes.dot(work.position, work.gradient, size)
    logp = lanes.dot(work.position, work.linear, size) - splat(0.5) * bend
    lanes.combine(work.gradient, one, work.linear, splat(-1.0), work.gradient, size)
    lanes.lanes_to_vectors(work.position, work.vectors)
    lanes.lanes_to_vectors(work.gradient, work.sums)
    curved = splat(0.0)
    for lane in range(LANES):
        if batch[lane] >= 0:
            curved = with_lane(
                curved, lane, _visit_curved(rows, batch[lane], lane, work, kind, 0.0)
            )
    lanes.vectors_to_lanes(work.sums, work.gradient)
    return logp + curved


@inner
def average_curvature(rows: Rows, batch: np.ndarray, work: Work, rate: float) -> None:
    """Move the stored curvature this fraction of the way to its value at ``position``."""
    lanes.lanes_to_vectors(work.position, work.vectors)
    for lane in range(LANES):
        if batch[lane] >= 0:
            _visit_curved(rows, batch[lane], lane, work, np.int64(CURVATURE), rate)


@inner
def read_position(rows: Rows, batch: np.ndarray, work: Work) -> None:
    width = rows.x.shape[1]
    for lane in range(LANES):
        for left in range(0, width, LANES):
            store(
                work.vectors, lane * width + left, load(rows.x, max(batch[lane], 0) * width + left)
            )
    lanes.vectors_to_lanes(work.vectors, work.position)


@inner
def _count_among_zeros(rows: Rows, incidence: int, twin: int, sign: float) -> None:
    """Add a partner to the sums over all partners, or take it out."""
    weights = rows.partner_weight if rows.function[incidence] else rows.partner_zero_weight
    held, width, by = rows.held.shape[2], rows.x.shape[1], sign * weights[twin]
    for i in range(rows.size):
        weighted, at = by * rows.design[twin, i], (incidence * width + i) * width
        rows.zero_cross[incidence, 0, held, i] += weighted * rows.partner_offset[twin]
        for term in range(held):
            rows.zero_cross[incidence, 0, term, i] += weighted * rows.partner_held[twin, term]
        for left in range(0, i + 1, LANES):
            added = splat(weighted) * load(rows.design, twin * width + left)
            store(rows.zero_gram, at + left, load(rows.zero_gram, at + left) + added)


@inner
def write_row(rows: Rows, row: int, vectors: np.ndarray, lane: int) -> None:
    """Replace a row by ``vectors[lane]``."""
    width = rows.x.shape[1]
    for incidence in range(len(rows.function)):
        for twin in range(
            rows.mirror_indptr[incidence, row], rows.mirror_indptr[incidence, row + 1]
        ):
            if rows.has_zeros[incidence]:
                _count_among_zeros(rows, incidence, twin, -1.0)
            for i in range(rows.size):
                change = vectors[lane, i] - rows.x[row, i]
                rows.design[twin, i] += rows.mirror_scale[twin, 0, i] * change
                rows.partner_offset[twin] += rows.mirror_scale[twin, 1, i] * change
            if rows.has_zeros[incidence]:
                _count_among_zeros(rows, incidence, twin, 1.0)
    for left in range(0, width, LANES):
        store(rows.x, row * width + left, load(vectors, lane * width + left))
