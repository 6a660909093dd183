"""Exact updates of rows: one closed form and three Metropolis-Hastings proposals.

They take ``noise`` (batch, size or more, 8) of standard normals, and ``uniform`` (batch, 2, 8).
Each row's acceptance probability goes into ``acceptance``: NaN if its proposal was not finite.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_cmf.kernels import lanes
from pymc_cmf.kernels.cell_function import SLOPE, SLOPE_AND_LOGP
from pymc_cmf.kernels.compiling import inner, kernel
from pymc_cmf.kernels.conditional import (
    assemble,
    assemble_quadratic,
    average_curvature,
    evaluate,
    factorise,
    read_position,
    write_row,
)
from pymc_cmf.kernels.rows import Rows, Work
from pymc_cmf.kernels.simd import item, lane_of, load, splat, sqrt, store, with_lane
from pymc_cmf.kernels.vector_ir import LANES

# As int64, since numba would compile `evaluate` anew for each literal.
_SLOPE, _SLOPE_AND_LOGP = np.int64(SLOPE), np.int64(SLOPE_AND_LOGP)

# What `update_rows` can do, and then what `propose_as_in_the_paper` can.
NORMAL, LEAPFROG, TRACK_CURVATURE, CLIMB, NEWTON, WALK = range(6)
LEAPFROG_STEPS = 3
# Of what its slope promises. With less, a huge count can throw a row to where it overflows.
_LEAST_RISE = 0.25
# Single precision moves a row's mean by about 1e-7 standard deviations times `_doubts`' measure.
_MOST_DOUBT = 1e4


@inner
def _decide(
    rows: Rows,
    batch: np.ndarray,
    work: Work,
    log_ratio: Any,
    uniform: Any,
    acceptance: np.ndarray,
) -> None:
    """Accept or reject ``position``, row by row."""
    lanes.lanes_to_vectors(work.position, work.vectors)
    # Adding zero times the position makes the ratio NaN if any entry is not finite.
    log_ratio = log_ratio + splat(0.0) * lanes.dot(work.position, work.position, rows.size)
    for lane in range(LANES):
        row, ratio = batch[lane], lane_of(log_ratio, lane)
        if row >= 0:
            chance = (1.0 if ratio >= 0 else np.exp(ratio)) if np.isfinite(ratio) else np.nan
            acceptance[row] = chance
            if lane_of(uniform, lane) < chance:
                write_row(rows, row, work.vectors, lane)


@inner
def _of_batch(values: np.ndarray, batch: np.ndarray) -> Any:
    gathered = splat(0.0)
    for lane in range(LANES):
        gathered = with_lane(gathered, lane, values[max(batch[lane], 0)])
    return gathered


@inner
def _doubts(design: np.ndarray | None, rows: Rows, work: Work) -> int:
    """A bit for each lane whose solution is too sensitive for sums in single precision.

    That is the conditioning of its cells' sums, whose diagonal is in ``first``, times the distance
    of its mean from zero. Neither depends on the row's own value.
    """
    if design is None:
        return 0
    conditioning, step = splat(0.0), (rows.x.shape[1] + 1) * LANES
    for i in range(rows.size):
        pivot = load(work.factor, i * step)
        conditioning = conditioning + load(work.first, i * LANES) * pivot * pivot
    doubt, bits = (
        conditioning * sqrt(splat(1.0) + lanes.dot(work.linear, work.linear, rows.size)),
        0,
    )
    for lane in range(LANES):
        bits |= (not lane_of(doubt, lane) < _MOST_DOUBT) << lane
    return bits


@inner
def _draw_normal_rows(
    rows: Rows,
    work: Work,
    acceptance: np.ndarray,
    correlation: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Draw rows whose cells are all Normal, with a ``correlation`` (row,) to their old values.

    A negative correlation is Adler's (1981) over-relaxation.
    """
    size, width = rows.size, rows.x.shape[1]
    for number in range(len(batches)):
        batch = batches[number]
        kept = _of_batch(correlation, batch)
        fresh = sqrt(splat(1.0) - kept * kept)
        new_factor = number == 0 or not rows.same_precision
        rough = 0 if rows.rough_design is None else 255
        while True:
            assemble_quadratic(rows, batch, work, new_factor, rough)
            if new_factor:
                lanes.matrices_to_lanes(work.matrices, work.factor, size)
                for i in range(size if rough else 0):
                    at = i * (width + 1)
                    own = load(work.factor, at * LANES) - splat(item(rows.precision, at))
                    store(work.first, i * LANES, own)
                lanes.cholesky(work.factor, size)
            lanes.solve_lower(work.factor, work.linear, size)
            doubted = rough and rough & _doubts(rows.rough_design, rows, work)
            if not doubted:
                break
            rough ^= doubted
        lanes.combine(work.linear, splat(1.0) - kept, work.linear, fresh, noise[number], size)
        lanes.solve_upper(work.factor, work.linear, size)
        read_position(rows, batch, work)
        lanes.combine(work.position, kept, work.position, splat(1.0), work.linear, size)
        _decide(rows, batch, work, splat(0.0), splat(0.0), acceptance)


@inner
def _leapfrog_rows(
    rows: Rows,
    work: Work,
    acceptance: np.ndarray,
    step: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
    uniform: np.ndarray,
) -> None:
    """Leapfrog steps with the Hessian at the stored curvature as the mass matrix.

    ``step`` (row,) is ``tan(h / 2)``. Kicks of that length and drifts of ``sin(h)`` turn a
    Gaussian through exactly the angle ``h``. The Hessian does not depend on the row's value,
    which keeps the move reversible.
    """
    size, one, momentum, drift = rows.size, splat(1.0), work.first, work.second
    for number in range(len(batches)):
        batch = batches[number]
        assemble(rows, batch, work)
        factorise(rows, batch, work, 0.0)
        read_position(rows, batch, work)
        jitter = load(uniform[number], LANES)
        # One move in twenty is much shorter, which frees a row from a sharp corner.
        for lane in range(LANES):
            u = lane_of(jitter, lane)
            jitter = with_lane(jitter, lane, 0.85 + 0.3 * u if u > 0.05 else 17 * u)
        kick = _of_batch(step, batch) * jitter
        length = (kick + kick) / (one + kick * kick)
        lanes.assign(momentum, noise[number], size)
        logp = evaluate(rows, batch, work, _SLOPE_AND_LOGP)
        before = logp - splat(0.5) * lanes.dot(momentum, momentum, size)
        lanes.solve_lower(work.factor, work.gradient, size)
        for left in range(LEAPFROG_STEPS - 1, -1, -1):
            lanes.combine(momentum, one, momentum, kick, work.gradient, size)
            lanes.assign(drift, momentum, size)
            lanes.solve_upper(work.factor, drift, size)
            lanes.combine(work.position, one, work.position, length, drift, size)
            logp = evaluate(rows, batch, work, _SLOPE if left else _SLOPE_AND_LOGP)
            lanes.solve_lower(work.factor, work.gradient, size)
            lanes.combine(momentum, one, momentum, kick, work.gradient, size)
        after = logp - splat(0.5) * lanes.dot(momentum, momentum, size)
        _decide(rows, batch, work, after - before, load(uniform[number], 0), acceptance)


@inner
def _expand_here(rows: Rows, batch: np.ndarray, work: Work, ridge: float) -> Any:
    """Factorise the Hessian at ``position``, leave ``inv(L) @ gradient``, return the density."""
    average_curvature(rows, batch, work, 1.0)
    assemble(rows, batch, work)
    factorise(rows, batch, work, ridge)
    logp = evaluate(rows, batch, work, _SLOPE_AND_LOGP)
    lanes.solve_lower(work.factor, work.gradient, rows.size)
    return logp


@inner
def _log_determinant(factor: np.ndarray, size: int) -> Any:
    summed = splat(0.0)
    for lane in range(LANES):
        own = 0.0
        for i in range(size):
            own -= np.log(factor[i, i, lane])
        summed = with_lane(summed, lane, own)
    return summed


@inner
def _newton_rows(
    rows: Rows,
    work: Work,
    acceptance: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
    uniform: np.ndarray,
) -> None:
    """Propose from ``N(x + length * inv(H) @ gradient, inv(H))``, with ``length ~ U(0, 1)``.

    This is Algorithm 3 of Singh and Gordon (2010), with the gradient and Hessian recomputed
    at the current state. Both directions use the same length.
    """
    size, one, move, back = rows.size, splat(1.0), work.first, work.second
    for number in range(len(batches)):
        batch, z, length = batches[number], noise[number], load(uniform[number], LANES)
        read_position(rows, batch, work)
        logp = _expand_here(rows, batch, work, 0.0)
        forward = _log_determinant(work.factor, size) - splat(0.5) * lanes.dot(z, z, size)
        lanes.combine(move, length, work.gradient, one, z, size)
        lanes.solve_upper(work.factor, move, size)
        lanes.combine(work.position, one, work.position, one, move, size)
        proposed = _expand_here(rows, batch, work, 0.0)
        # The noise that would lead back is -(L.T @ move + length * inv(L) @ gradient).
        lanes.multiply_upper(work.factor, move, back, size)
        lanes.combine(back, one, back, length, work.gradient, size)
        backward = _log_determinant(work.factor, size) - splat(0.5) * lanes.dot(back, back, size)
        log_ratio = (proposed + backward) - (logp + forward)
        _decide(rows, batch, work, log_ratio, load(uniform[number], 0), acceptance)


@inner
def _walk_rows(
    rows: Rows,
    work: Work,
    acceptance: np.ndarray,
    step: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
    uniform: np.ndarray,
) -> None:
    """Propose from ``N(x, step**2 * I)``."""
    for number in range(len(batches)):
        batch = batches[number]
        assemble(rows, batch, work)
        read_position(rows, batch, work)
        before = evaluate(rows, batch, work, _SLOPE_AND_LOGP)
        length = _of_batch(step, batch)
        lanes.combine(work.position, splat(1.0), work.position, length, noise[number], rows.size)
        after = evaluate(rows, batch, work, _SLOPE_AND_LOGP)
        _decide(rows, batch, work, after - before, load(uniform[number], 0), acceptance)


@inner
def _track_curvature(rows: Rows, work: Work, rate: float, batches: np.ndarray) -> None:
    """Average each cell's present curvature into the stored one. Only for tuning."""
    for number in range(len(batches)):
        read_position(rows, batches[number], work)
        average_curvature(rows, batches[number], work, rate)


@inner
def _climb_rows(rows: Rows, work: Work, decrement: np.ndarray, batches: np.ndarray) -> None:
    """One Newton step toward each row's mode, halved until the density rises enough.

    ``decrement`` (row,) receives ``gradient @ inv(H) @ gradient`` from before the step.
    """
    size, one, start, direction = rows.size, splat(1.0), work.first, work.second
    for number in range(len(batches)):
        batch = batches[number]
        read_position(rows, batch, work)
        lanes.assign(start, work.position, size)
        # The ridge is for flat priors, under which a row may have fewer cells than unknowns.
        logp = _expand_here(rows, batch, work, 1e-10)
        gain = lanes.dot(work.gradient, work.gradient, size)
        lanes.assign(direction, work.gradient, size)
        lanes.solve_upper(work.factor, direction, size)
        length, verdict = one, splat(0.0)
        for _ in range(60):
            lanes.combine(work.position, one, start, length, direction, size)
            rise = evaluate(rows, batch, work, _SLOPE_AND_LOGP) - logp
            settled = True
            for lane in range(LANES):
                own, rounding = lane_of(length, lane), 1e-13 * abs(lane_of(logp, lane))
                enough = lane_of(rise, lane) >= _LEAST_RISE * own * lane_of(gain, lane) - rounding
                verdict = with_lane(verdict, lane, 0.0 if enough else np.nan)
                if batch[lane] >= 0 and not enough:
                    length, settled = with_lane(length, lane, own / 2), False
            if settled:
                break
        _decide(rows, batch, work, verdict, splat(0.0), decrement)
        for lane in range(LANES):
            if batch[lane] >= 0:
                decrement[batch[lane]] = lane_of(gain, lane)


@kernel
def update_rows(
    kind: int,
    rows: Rows,
    work: Work,
    out: np.ndarray,
    step: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
    uniform: np.ndarray,
) -> None:
    """One kernel for all that a default fit needs, so that what they share is compiled once.

    ``out`` (row,) receives acceptances or decrements. ``step`` holds each row's step length or
    correlation, or else the one rate at which curvatures are tracked.
    """
    if kind == NORMAL:
        _draw_normal_rows(rows, work, out, step, batches, noise)
    elif kind == LEAPFROG:
        _leapfrog_rows(rows, work, out, step, batches, noise, uniform)
    elif kind == TRACK_CURVATURE:
        _track_curvature(rows, work, step[0], batches)
    else:
        _climb_rows(rows, work, out, batches)


@kernel
def propose_as_in_the_paper(
    kind: int,
    rows: Rows,
    work: Work,
    out: np.ndarray,
    step: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
    uniform: np.ndarray,
) -> None:
    """It has the arguments of `update_rows`."""
    if kind == NEWTON:
        _newton_rows(rows, work, out, batches, noise, uniform)
    else:
        _walk_rows(rows, work, out, step, batches, noise, uniform)
