"""The conditional density of a row given everything else: a small GLM.

Sampling, MAP estimation and fold-in all use it. Rows come in batches of eight, where -1 marks
an empty lane. Normal cells and the prior form a quadratic; other cells are called curved.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_cmf.kernels import lanes
from pymc_cmf.kernels.accumulate import (
    CACHED_DOUBLES,
    CHUNK,
    add_gram,
    add_rough_moments,
    add_rows,
)
from pymc_cmf.kernels.cell_function import CURVATURE
from pymc_cmf.kernels.compiling import inner
from pymc_cmf.kernels.rows import Rows, Work, group_of
from pymc_cmf.kernels.simd import (
    address,
    call,
    gather,
    index_item,
    load,
    load_first,
    prefetch,
    splat,
    store,
    with_lane,
)
from pymc_cmf.kernels.tiles import dot_rows
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.kernels.zeros import (
    add_normal_zeros,
    add_zeros_curvature,
    count_among_zeros,
    visit_all_partners,
)


@inner
def _weigh_cells(rows: Rows, incidence: int, row: int, start: int, count: int, work: Work) -> None:
    """Each Normal cell's precision, and that times its value less what the row does not set."""
    own = splat(rows.row_weight[incidence, row])
    if len(rows.partner_offset) > CACHED_DOUBLES:
        for later in range(start + count, min(start + 2 * count, len(rows.partner))):
            prefetch(rows.partner_offset, index_item(rows.partner, later))
    for i in range(0, count, LANES):
        at, left = start + i, count - i
        known = gather(rows.partner_offset, rows.partner, at, left)
        if len(rows.offset):
            known = known + load_first(rows.offset, at, left)
        if len(rows.value):
            value = load_first(rows.value, at, left)
        else:
            value = load_first(rows.short_value, at, left)
        trials = load_first(rows.trials, at, left) if rows.has_zeros[incidence] else splat(1.0)
        precision = own
        if rows.partners_differ[incidence]:
            precision = own * gather(rows.partner_weight, rows.partner, at, left)
        weight, slope = precision * trials, precision * (value - trials * known)
        store(work.weight, i, weight)
        store(work.slope, i, slope)
        store(work.rough_weight, i, weight)
        store(work.rough_slope, i, slope)


@inner
def _add_roughly(
    design: np.ndarray | None, rows: Rows, lane: int, start: int, count: int, work: Work
) -> None:
    if design is not None:
        sums, cells = (work.matrices, work.sums), (rows.partner, start, count)
        add_rough_moments(
            *sums, lane, rows.size, design, *cells, work.rough_weight, work.rough_slope
        )


@inner
def _add_normal_cells(
    rows: Rows, incidence: int, row: int, lane: int, work: Work, gram: bool, rough: bool
) -> None:
    size, width = rows.size, rows.x.shape[1]
    design, partner, weight, at = rows.design, rows.partner, work.weight, lane * width * width
    from_gaps, stop = rows.from_gaps[incidence, row], rows.indptr[incidence, row + 1]
    if rows.has_zeros[incidence]:
        add_normal_zeros(rows.zeros, rows, incidence, row, lane, work, gram)
    for start in range(rows.indptr[incidence, row], stop, CHUNK):
        count = min(CHUNK, stop - start)
        _weigh_cells(rows, incidence, row, start, count, work)
        if gram and not from_gaps:
            if rough:
                _add_roughly(rows.rough_design, rows, lane, start, count, work)
                continue
            add_gram(work.matrices, at, size, design, partner, start, count, weight)
        add_rows(work.sums, lane * width, design, partner, start, count, work.slope)
    own = rows.row_weight[incidence, row]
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
def assemble_quadratic(rows: Rows, batch: np.ndarray, work: Work, gram: bool, rough: int) -> None:
    """Sum the prior and the Normal cells into ``linear`` and, if asked, into ``matrices``.

    ``rough`` has a bit for each lane whose cells may be summed in single precision.
    """
    size, width = rows.size, rows.x.shape[1]
    for lane in range(LANES):
        row = batch[lane]
        pull = group_of(rows, row, len(rows.prior_linear)) * width
        for left in range(0, width, LANES):
            store(work.sums, lane * width + left, load(rows.prior_linear, pull + left))
        if gram:
            prior, own = (
                group_of(rows, row, len(rows.precision)) * width * width,
                lane * width * width,
            )
            for i in range(size):
                for at in range(i * width, i * width + i + 1, LANES):
                    store(work.matrices, own + at, load(rows.precision, prior + at))
        for incidence in range(len(rows.function)):
            if row >= 0 and rows.function[incidence] == 0:
                _add_normal_cells(rows, incidence, row, lane, work, gram, (rough >> lane) & 1 > 0)
    lanes.vectors_to_lanes(work.sums, work.linear)


@inner
def assemble(rows: Rows, batch: np.ndarray, work: Work) -> None:
    """Fill ``linear`` and ``quadratic``, which `evaluate` needs."""
    assemble_quadratic(rows, batch, work, rows.size > 0, np.int64(0))
    lanes.matrices_to_lanes(work.matrices, work.quadratic, rows.size)


@inner
def factorise(rows: Rows, batch: np.ndarray, work: Work, ridge: float) -> None:
    """After `assemble`, add the stored curvature and factorise the Hessian into ``factor``."""
    size, width, weight = rows.size, rows.x.shape[1], work.weight
    for lane in range(LANES):
        row, at = batch[lane], lane * width * width
        for incidence in range(len(rows.function)):
            if row < 0 or rows.function[incidence] == 0:
                continue
            if rows.has_zeros[incidence]:
                add_zeros_curvature(rows.zeros, rows, incidence, row, lane, work)
                continue
            own, stop = splat(rows.row_weight[incidence, row]), rows.indptr[incidence, row + 1]
            for start in range(rows.indptr[incidence, row], stop, CHUNK):
                count = min(CHUNK, stop - start)
                for i in range(0, count, LANES):
                    store(weight, i, own * load_first(rows.curvature, start + i, count - i))
                add_gram(work.matrices, at, size, rows.design, rows.partner, start, count, weight)
        if ridge > 0:
            for i in range(size):
                work.matrices[lane, i, i] += ridge * (1 + work.matrices[lane, i, i])
    lanes.matrices_to_lanes(work.matrices, work.factor, size)
    lanes.cholesky(work.factor, size)


@inner
def _visit_curved(rows: Rows, row: int, lane: int, work: Work, kind: int, rate: float) -> float:
    """Run the cell functions at ``vectors[lane]``: add to ``sums``, or average the curvature."""
    size, width, vectors, logp = rows.size, rows.x.shape[1], work.vectors, 0.0
    design, partner, eta, slope = rows.design, rows.partner, work.eta, work.slope
    has_offset, group = len(rows.offset) > 0, group_of(rows, row, rows.parameters.shape[1])
    for incidence in range(len(rows.function)):
        if rows.function[incidence] == 0:
            continue
        if rows.has_zeros[incidence]:
            logp += visit_all_partners(rows.zeros, rows, incidence, row, lane, work, kind, rate)
            continue
        own, stop = rows.row_weight[incidence, row], rows.indptr[incidence, row + 1]
        _, groups, each = rows.parameters.shape
        parameters = address(rows.parameters, (incidence * groups + group) * each)
        for start in range(rows.indptr[incidence, row], stop, CHUNK):
            count = min(CHUNK, stop - start)
            for i in range(start, start + count, LANES):
                known = gather(rows.partner_offset, partner, i, stop - i)
                if has_offset:
                    known = known + load_first(rows.offset, i, stop - i)
                rest = dot_rows(vectors, lane * width, size, design, width, partner, i, stop - 1)
                store(eta, i - start, known + rest)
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
                for i in range(0, count if own != 1 else 0, LANES):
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
def write_row(rows: Rows, row: int, vectors: np.ndarray, lane: int) -> None:
    """Replace a row by ``vectors[lane]``."""
    width = rows.x.shape[1]
    for incidence in range(len(rows.function)):
        for twin in range(
            rows.mirror_indptr[incidence, row], rows.mirror_indptr[incidence, row + 1]
        ):
            if rows.has_zeros[incidence]:
                count_among_zeros(rows.zeros, rows, incidence, twin, -1.0)
            for i in range(rows.size):
                change = vectors[lane, i] - rows.x[row, i]
                rows.design[twin, i] += rows.mirror_scale[twin, 0, i] * change
                rows.partner_offset[twin] += rows.mirror_scale[twin, 1, i] * change
            if rows.has_zeros[incidence]:
                count_among_zeros(rows.zeros, rows, incidence, twin, 1.0)
    for left in range(0, width, LANES):
        store(rows.x, row * width + left, load(vectors, lane * width + left))
