"""Leapfrog and Newton steps for rows that have non-negative entries.

The likelihood is nearly Gaussian in an entry ``x``, and the prior is Gaussian in its ``z``. An
entry that the data can barely tell from zero meets both, on very different scales. So the steps are
taken in ``v``, where ``x = bend * softplus(v)`` and ``bend`` is about the likelihood's standard
deviation: ``v`` is linear in ``x`` above that, and linear in ``z`` below it. Given ``v``, a row's
size leaves the likelihood alone, which straightens the ridge between the size and the entries.

``bend`` and the mass matrix are computed at a reference row, which is fixed after tuning. Neither
depends on the row's own value, so the move is reversible.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.kernels import vector_ir
from pymc_cmf.kernels.accumulate import CHUNK, add_gram, add_products, add_rows
from pymc_cmf.kernels.cell_function import CURVATURE, SLOPE, SLOPE_AND_LOGP
from pymc_cmf.kernels.compiling import inner, kernel
from pymc_cmf.kernels.records import Record
from pymc_cmf.kernels.rows import Rows, group_of
from pymc_cmf.kernels.simd import (
    address,
    aligned_zeros,
    call,
    gather,
    instruction,
    lanes_type,
    load,
    load_first,
    splat,
    store,
    total,
)
from pymc_cmf.kernels.vector_ir import LANES, Vector
from pymc_cmf.terms.transforms import LEAST_PRODUCT

STEPS = 4
_BEND = 0.5  # in conditional standard deviations
_NONE = np.int64(0)
_SLOPE, _SLOPE_AND_LOGP, _CURVATURE = map(np.int64, (SLOPE, SLOPE_AND_LOGP, CURVATURE))


def _on_lanes(function: Any) -> Any:
    return instruction(lanes_type)(lambda builder, x: function(Vector(builder, x)).value)


_log, _softplus, _sigmoid = map(_on_lanes, (vector_ir.log, vector_ir.softplus, vector_ir.sigmoid))
_expm1 = _on_lanes(vector_ir.expm1)


@dataclass(frozen=True, eq=False)
class Entries(Record):
    """What `Rows` lacks: the transform, in the layout's columns, and each incidence's link."""

    size_at: int  # the column of the row's size
    has_others: bool  # whether there are ordinary unknowns too, such as intercepts
    scale: np.ndarray  # (1,)
    positive: np.ndarray  # (width,): 1 in the columns of the factor
    free: np.ndarray  # (entity, width)
    fixed: np.ndarray
    shift: np.ndarray
    logged: np.ndarray  # (incidence,): whether eta takes the log of the product
    # With implied zeros, the sum of a row's Poisson means is ``x @ pull[row]``. Otherwise empty.
    pull: np.ndarray


@dataclass(frozen=True, eq=False)
class Scratch(Record):
    """For one thread. Vectors have the layout's width."""

    position: np.ndarray  # v where an entry is free, and otherwise the stored value
    start: np.ndarray
    momentum: np.ndarray
    drift: np.ndarray
    gradient: np.ndarray
    bend: np.ndarray
    z: np.ndarray  # the row as it is stored
    inside: np.ndarray  # the factor's entries
    outside: np.ndarray  # the ordinary unknowns
    inside_slope: np.ndarray
    outside_slope: np.ndarray
    x_by_v: np.ndarray  # derivatives
    z_by_v: np.ndarray
    z_by_size: np.ndarray
    jacobian_by_v: np.ndarray
    product: np.ndarray  # (CHUNK,) from here on
    eta: np.ndarray
    slope: np.ndarray
    weight: np.ndarray
    hessian: np.ndarray  # (width, width)
    design: np.ndarray  # (CHUNK, width)
    order: np.ndarray

    @classmethod
    def allocate(cls, width: int) -> Scratch:
        shapes = [*[(width,)] * 15, *[(CHUNK,)] * 4, (width, width), (CHUNK, width)]
        arrays = [*(aligned_zeros(*each) for each in shapes), np.arange(CHUNK, dtype=np.int32)]
        return cls(*arrays)


@inner
def _clear(vector: np.ndarray, count: int) -> None:
    for at in range(0, count, LANES):
        store(vector, at, splat(0.0))


@inner
def _family(
    rows: Rows, incidence: int, row: int, start: int, count: int, s: Scratch, kind: int
) -> float:
    """Fill ``slope``, or for the curvature ``weight``, at ``eta``. Return the log density."""
    own, out = rows.row_weight[incidence, row], s.weight if kind == CURVATURE else s.slope
    logp, function = 0.0, rows.function[incidence]
    if rows.has_zeros[incidence]:  # what is left of a Poisson density without its mean
        for i in range(0, count, LANES):
            value = load_first(rows.value, start + i, count - i)
            store(out, i, splat(0.0) if kind == CURVATURE else value)
            if kind == SLOPE_AND_LOGP:
                logp += total(value * load_first(s.eta, i, count - i))
    elif function == 0:
        for i in range(count):
            value = rows.value[start + i] if len(rows.value) else rows.short_value[start + i]
            precision, error = rows.partner_weight[rows.partner[start + i]], value - s.eta[i]
            logp -= precision * error * error / 2
            out[i] = precision if kind == CURVATURE else precision * error
    else:
        _, groups, each = rows.parameters.shape
        theta = address(rows.parameters, (incidence * groups + group_of(rows, row, groups)) * each)
        cells = address(s.eta, 0), address(rows.value, start), address(rows.trials, start)
        index = address(rows.parameter_index, start)
        logp = call(function, kind, count, *cells, theta, address(out, 0), index)
    for i in range(0, count, LANES):
        store(out, i, splat(own) * load(out, i))
    return own * logp


@inner
def _add_curvature(
    rows: Rows, entries: Entries, logged: bool, start: int, count: int, s: Scratch
) -> None:
    """Under a log, the curvature in the product ``p`` is ``(weight + slope) / p**2``."""
    width = len(s.z)
    if logged and entries.has_others:
        for i in range(count):
            inside = splat(np.sqrt(max(s.weight[i] + s.slope[i], 0.0)) / s.product[i])
            outside, s.weight[i] = splat(np.sqrt(s.weight[i])), 1.0
            for at in range(0, width, LANES):
                by = outside + (inside - outside) * load(entries.positive, at)
                own = load(rows.design, rows.partner[start + i] * width + at)
                store(s.design, i * width + at, by * own)
        add_gram(s.hessian, _NONE, rows.size, s.design, s.order, _NONE, count, s.weight)
        return
    for i in range(count if logged else 0):
        s.weight[i] = max(s.weight[i] + s.slope[i], 0.0) / s.product[i] ** 2
    add_gram(s.hessian, _NONE, rows.size, rows.design, rows.partner, start, count, s.weight)


@inner
def _visit_cells(rows: Rows, entries: Entries, row: int, s: Scratch, kind: int) -> float:
    """The log-likelihood at ``inside`` and ``outside``, with its slopes and any ``hessian``."""
    width, logp, design, partner = len(s.z), 0.0, rows.design, rows.partner
    _clear(s.inside_slope, width)
    _clear(s.outside_slope, width)
    for k in range(width if len(entries.pull) else 0):
        s.inside_slope[k] = -entries.pull[row, k]
        logp -= entries.pull[row, k] * s.inside[k]
    for incidence in range(len(rows.function)):
        stop, logged = rows.indptr[incidence, row + 1], entries.logged[incidence]
        for start in range(rows.indptr[incidence, row], stop, CHUNK):
            count = min(CHUNK, stop - start)
            for i in range(0, count, LANES):
                store(s.product, i, splat(LEAST_PRODUCT if logged else 0.0))
            add_products(s.product, s.inside, _NONE, design, partner, start, count)
            # With implied zeros, the derivatives need only the product.
            reads_eta = kind == SLOPE_AND_LOGP or not rows.has_zeros[incidence]
            for i in range(0, count if reads_eta else 0, LANES):
                eta = _log(load(s.product, i)) if logged else load(s.product, i)
                eta = eta + gather(rows.partner_offset, partner, start + i, count - i)
                if len(rows.offset):
                    eta = eta + load_first(rows.offset, start + i, count - i)
                store(s.eta, i, eta)
            if entries.has_others:
                add_products(s.eta, s.outside, _NONE, design, partner, start, count)
            logp += _family(
                rows, incidence, row, start, count, s, _SLOPE if kind == CURVATURE else kind
            )
            if kind == CURVATURE:
                _family(rows, incidence, row, start, count, s, kind)
                _add_curvature(rows, entries, logged, start, count, s)
            if entries.has_others:
                add_rows(s.outside_slope, _NONE, design, partner, start, count, s.slope)
            for i in range(0, count if logged else 0, LANES):
                store(s.slope, i, load(s.slope, i) / load(s.product, i))
            add_rows(s.inside_slope, _NONE, design, partner, start, count, s.slope)
    return logp


@inner
def _transform(entries: Entries, own: int, s: Scratch) -> tuple[float, float]:
    """From ``position`` to the row. Returns ``log|dz/dv|``, and its slope in the size."""
    one, width = splat(1.0), len(s.z)
    unit = splat(np.exp(-s.position[entries.size_at]) / entries.scale[0])
    jacobian, by_size = splat(0.0), splat(0.0)
    for at in range(0, width, LANES):
        free, here = load(entries.free, own * width + at), load(s.position, at)
        soft, rise, bend = _softplus(free * here), _sigmoid(free * here), load(s.bend, at)
        # `plain` is softplus(z), `slope` its derivative, and `growth` that of log(x) in v.
        plain, growth = bend * soft * unit, rise / soft
        slope = splat(0.0) - _expm1(splat(0.0) - plain)
        ratio, z = plain / slope, plain + _log(slope) - load(entries.shift, own * width + at)
        tilt, ordinary = one - ratio * (one - slope), one - load(entries.positive, at)
        jacobian, by_size = jacobian + free * _log(growth * ratio), by_size - free * tilt
        store(s.z, at, free * z + (one - free) * here)
        store(s.inside, at, free * bend * soft + load(entries.fixed, own * width + at))
        store(s.outside, at, ordinary * here)
        store(s.x_by_v, at, free * bend * rise + ordinary)
        store(s.z_by_v, at, free * growth * ratio + (one - free))
        store(s.z_by_size, at, splat(0.0) - free * ratio)
        store(s.jacobian_by_v, at, free * (one - rise - growth + growth * tilt))
    return total(jacobian), total(by_size)


@inner
def _evaluate(
    rows: Rows, entries: Entries, row: int, s: Scratch, kind: int, sampling: bool
) -> float:
    """The log density at ``position``, and ``gradient``. A mode needs no Jacobian."""
    jacobian, by_size = _transform(entries, row % len(entries.free), s)
    logp, width = _visit_cells(rows, entries, row, s, kind), len(s.z)
    prior, mean = group_of(rows, row, len(rows.precision)), len(rows.prior_linear)
    by_size *= sampling
    for k in range(rows.size):
        linear, pulled = rows.prior_linear[group_of(rows, row, mean), k], splat(0.0)
        for at in range(0, width, LANES):
            pulled = pulled + load(rows.precision, (prior * width + k) * width + at) * load(s.z, at)
        slope = linear - total(pulled)
        logp, by_size = logp + s.z[k] * (linear + slope) / 2, by_size + slope * s.z_by_size[k]
        cells = s.inside_slope[k] if entries.positive[k] else s.outside_slope[k]
        s.gradient[k] = cells * s.x_by_v[k] + slope * s.z_by_v[k] + sampling * s.jacobian_by_v[k]
    s.gradient[entries.size_at] += by_size
    return logp + sampling * jacobian


@inner
def _read(rows: Rows, entries: Entries, row: int, s: Scratch) -> None:
    """Put the row into ``start``, with ``x`` in place of ``z`` where an entry is free."""
    own, width = row % len(entries.free), len(s.z)
    unit = splat(entries.scale[0] * np.exp(rows.x[row, entries.size_at]))
    for at in range(0, width, LANES):
        free, z = load(entries.free, own * width + at), load(rows.x, row * width + at)
        x = unit * _softplus(z + load(entries.shift, own * width + at))
        store(s.start, at, free * x + (splat(1.0) - free) * z)


@inner
def _place(entries: Entries, own: int, point: np.ndarray, first: int, s: Scratch) -> None:
    """Set ``position`` from a point in the form that `_read` gives."""
    width = len(s.z)
    for at in range(0, width, LANES):
        free, x = load(entries.free, own * width + at), load(point, first + at)
        soft = free * x / load(s.bend, at) + (splat(1.0) - free)
        v = soft + _log(splat(0.0) - _expm1(splat(0.0) - soft))
        store(s.position, at, free * v + (splat(1.0) - free) * x)


@inner
def _factorise(rows: Rows, entries: Entries, row: int, reference: np.ndarray, s: Scratch) -> None:
    """Set ``bend``, and the Cholesky factor of the Gauss-Newton Hessian, at the reference."""
    own, width, size_at, h = row % len(entries.free), len(s.z), entries.size_at, s.hessian
    for k in range(width):
        s.inside[k] = entries.free[own, k] * reference[row, k] + entries.fixed[own, k]
        s.outside[k] = (1 - entries.positive[k]) * reference[row, k]
    _clear(h, width * width)
    _visit_cells(rows, entries, row, s, _CURVATURE)
    unit = entries.scale[0] * np.exp(reference[row, size_at])
    for k in range(width):
        information = h[k, k] + min(s.inside_slope[k], 0.0) ** 2
        s.bend[k] = 1 / np.sqrt(information / _BEND**2 + unit**-2) if entries.free[own, k] else unit
    _place(entries, own, reference, row * width, s)
    _transform(entries, own, s)
    precision = rows.precision[group_of(rows, row, len(rows.precision))]
    for i in range(rows.size):
        for j in range(i + 1):
            h[i, j] = h[i, j] * s.x_by_v[i] * s.x_by_v[j]
            h[i, j] += precision[i, j] * s.z_by_v[i] * s.z_by_v[j]
    for k in range(rows.size):
        if entries.free[own, k]:  # the prior of the factor is diagonal
            h[max(k, size_at), min(k, size_at)] += precision[k, k] * s.z_by_v[k] * s.z_by_size[k]
            h[size_at, size_at] += precision[k, k] * s.z_by_size[k] ** 2
            turn = s.x_by_v[k] * (1 - s.x_by_v[k] / s.bend[k])
            h[k, k] -= min(s.inside_slope[k], 0.0) * turn
    for i in range(rows.size):
        for j in range(i + 1):
            summed = splat(0.0)
            for at in range(0, j, LANES):
                pair = load_first(h, i * width + at, j - at) * load(h, j * width + at)
                summed = summed + pair
            left = h[i, j] - total(summed)
            h[i, j] = np.sqrt(left) if i == j else left / h[j, j]


@inner
def _solve(factor: np.ndarray, vector: np.ndarray, size: int, transposed: bool) -> None:
    width = factor.shape[1]
    for i in range(0 if transposed else size):
        summed = splat(0.0)
        for at in range(0, i, LANES):
            summed = summed + load_first(factor, i * width + at, i - at) * load(vector, at)
        vector[i] = (vector[i] - total(summed)) / factor[i, i]
    for i in range(size - 1 if transposed else -1, -1, -1):
        vector[i] /= factor[i, i]
        for j in range(i):
            vector[j] -= factor[i, j] * vector[i]


@inner
def _leapfrog(rows: Rows, entries: Entries, row: int, s: Scratch, length: float) -> float:
    """From ``position`` and ``momentum``. Returns the log of the acceptance ratio."""
    ratio, size = 0.0, rows.size
    for step in range(STEPS + 1):
        at_end = step in (0, STEPS)
        logp = _evaluate(rows, entries, row, s, _SLOPE_AND_LOGP if at_end else _SLOPE, True)
        _solve(s.hessian, s.gradient, size, False)
        for k in range(size):
            ratio += s.momentum[k] ** 2 / 2 if step == 0 else 0.0
            s.momentum[k] += (length / 2 if at_end else length) * s.gradient[k]
            ratio -= s.momentum[k] ** 2 / 2 if step == STEPS else 0.0
            s.drift[k] = s.momentum[k]
        ratio += logp if step == STEPS else -logp if step == 0 else 0.0
        if step < STEPS:
            _solve(s.hessian, s.drift, size, True)
            for k in range(size):
                s.position[k] += length * s.drift[k]
    return ratio


@inner
def _climb(rows: Rows, entries: Entries, row: int, s: Scratch) -> tuple[float, bool]:
    """A Newton step, halved until the density rises. Returns its decrement, and whether it did."""
    before, gain = _evaluate(rows, entries, row, s, _SLOPE_AND_LOGP, False), 0.0
    _solve(s.hessian, s.gradient, rows.size, False)
    for k in range(rows.size):
        gain, s.drift[k], s.start[k] = gain + s.gradient[k] ** 2, s.gradient[k], s.position[k]
    _solve(s.hessian, s.drift, rows.size, True)
    for halving in range(40):
        for k in range(rows.size):
            s.position[k] = s.start[k] + s.drift[k] / 2.0**halving
        rise = _evaluate(rows, entries, row, s, _SLOPE_AND_LOGP, False) - before
        if rise >= gain / 2.0 ** (halving + 2) - 1e-13 * abs(before):
            return gain, True
    return gain, False


@kernel
def update_rows(
    rows: Rows,
    entries: Entries,
    s: Scratch,
    reference: np.ndarray,
    rate: float,
    out: np.ndarray,
    step: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
    uniform: np.ndarray,
) -> None:
    """Move each row's ``reference`` toward the row at this ``rate``, and then move the row.

    Without ``noise`` the rows climb, and ``out`` receives decrements instead of acceptances.
    """
    for number in range(len(batches)):
        for lane in range(LANES):
            row = batches[number, lane]
            if row < 0:
                continue
            _read(rows, entries, row, s)
            for k in range(rows.size if rate else 0):
                reference[row, k] = (1 - rate) * reference[row, k] + rate * s.start[k]
            _factorise(rows, entries, row, reference, s)
            _place(entries, row % len(entries.free), s.start, _NONE, s)
            if len(noise):
                for k in range(rows.size):
                    s.momentum[k] = noise[number, k, lane]
                # One move in ten is much shorter, which frees a row from a sharp corner.
                u = uniform[number, 1, lane]
                length = 2 * step[row] * (0.7 + 0.4 * u if u > 0.1 else 7 * u)
                ratio = _leapfrog(rows, entries, row, s, length)
                out[row] = np.exp(min(ratio, 0.0)) if np.isfinite(ratio) else np.nan
                accepted = uniform[number, 0, lane] < out[row]
            else:
                out[row], accepted = _climb(rows, entries, row, s)
            for k in range(rows.size if accepted else 0):
                rows.x[row, k] = s.z[k]
