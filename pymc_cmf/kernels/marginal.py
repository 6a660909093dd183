"""The likelihood of Normal cells with their rows integrated out, and its gradient.

A row is ``mean + z`` with standard normal ``z``. So its ``n`` cells are jointly Normal, with the
covariance ``K = Z Z' + diag(noise)``, where ``Z`` holds its partners' designs. That costs little
when ``n`` is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_cmf.kernels.compiling import inner, kernel
from pymc_cmf.kernels.simd import fma, index_item, item, load, splat, store, total
from pymc_cmf.kernels.vector_ir import LANES


class Marginal(NamedTuple):
    """Cells by row, the tables that predict them, and room for results. Tables are padded."""

    order: np.ndarray  # (row,): by number of cells, so that the processor foresees each loop
    indptr: np.ndarray  # (row + 1,)
    partner: np.ndarray  # (cell,)
    value: np.ndarray  # (cell,)
    noise: np.ndarray  # (cell,): variances
    thin: np.ndarray  # (row,): whether it is integrated out. Any other is held at its mean.
    mean: np.ndarray  # (row, width)
    design: np.ndarray  # (partner, width)
    level: np.ndarray  # (partner,)
    design_gradient: np.ndarray
    level_gradient: np.ndarray
    information: np.ndarray  # (partner,): the sum over its cells of the diagonal of inv(K)
    posterior_mean: np.ndarray  # (row, width), or one row of scratch space
    inverse: np.ndarray  # (most, most), for the most cells of a thin row
    scratch: np.ndarray  # (3, most)


@inner
def _dot(left: np.ndarray, a: int, right: np.ndarray, b: int, width: int) -> float:
    summed = splat(0.0)
    for at in range(0, width, LANES):
        summed = fma(load(left, a * width + at), load(right, b * width + at), summed)
    return total(summed)


@inner
def _add(out: np.ndarray, a: int, weight: float, table: np.ndarray, b: int, width: int) -> None:
    for at in range(0, width, LANES):
        summed = fma(splat(weight), load(table, b * width + at), load(out, a * width + at))
        store(out, a * width + at, summed)


@kernel
def marginal_likelihood(of: Marginal, stretch: float) -> tuple[float, float]:
    """With every noise sd multiplied by ``stretch``: the log density up to a constant, and its
    derivative in ``log(stretch)``. The gradients and ``information`` are added to."""
    width, design, inverse, mean = of.design.shape[1], of.design, of.inverse, of.mean
    partner, fitted, gradient = of.partner, of.posterior_mean, of.design_gradient
    residual, score, column = of.scratch[0], of.scratch[1], of.scratch[2]
    squares, log_determinant, determinant, slope, grown = 0.0, 0.0, 1.0, 0.0, stretch * stretch
    for row in of.order:
        start, kept = of.indptr[row], min(row, len(fitted) - 1)
        count = of.indptr[row + 1] - start
        for at in range(0, width, LANES):
            store(fitted, kept * width + at, load(mean, row * width + at))
        for a in range(count):
            own, noise = index_item(partner, start + a), grown * item(of.noise, start + a)
            error = item(of.value, start + a) - item(of.level, own)
            error -= _dot(mean, row, design, own, width)
            pivot = noise
            if of.thin[row]:
                # Border the inverse of the earlier cells' covariance with this cell.
                residual[a] = error
                pivot += _dot(design, own, design, own, width)
                for b in range(a):
                    score[b] = _dot(design, own, design, index_item(partner, start + b), width)
                for b in range(a):
                    summed = 0.0
                    for c in range(a):
                        summed += inverse[b, c] * score[c]
                    column[b] = summed
                    pivot -= summed * score[b]
                inverse[a, a] = reciprocal = 1 / pivot
                for b in range(a):
                    inverse[a, b] = inverse[b, a] = -column[b] * reciprocal
                    for c in range(a):
                        inverse[b, c] += column[b] * column[c] * reciprocal
            else:
                squares += error * error / noise
                slope += error * error / noise - 1
                _add(gradient, own, error / noise, mean, row, width)
                of.level_gradient[own] += error / noise
                of.information[own] += 1 / noise
            determinant *= pivot
            if not (1e-50 < determinant < 1e50):
                log_determinant, determinant = log_determinant + np.log(determinant), 1.0
        if not of.thin[row]:
            continue
        for a in range(count):
            summed = 0.0
            for b in range(count):
                summed += inverse[a, b] * residual[b]
            score[a] = summed
            squares += summed * residual[a]
            slope += grown * item(of.noise, start + a) * (summed * summed - inverse[a, a])
            _add(fitted, kept, summed, design, index_item(partner, start + a), width)
        for a in range(count):
            own = index_item(partner, start + a)
            of.level_gradient[own] += score[a]
            of.information[own] += inverse[a, a]
            for at in range(0, width, LANES):
                change = load(gradient, own * width + at)
                change = fma(splat(score[a]), load(fitted, kept * width + at), change)
                for b in range(count):
                    other = load(design, index_item(partner, start + b) * width + at)
                    change = fma(splat(-inverse[a, b]), other, change)
                store(gradient, own * width + at, change)
    return -0.5 * (squares + log_determinant + np.log(determinant)), slope
