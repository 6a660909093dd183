"""Small linear algebra for eight rows at once, one row in each lane of a vector.

A lane vector has shape (width, 8) and a lane matrix (width + 4, width, 8). Only the lower
triangle of a matrix is read. A Cholesky factor holds the reciprocals of its diagonal.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_cmf.kernels.compiling import inner
from pymc_cmf.kernels.simd import load, splat, sqrt, store, transpose
from pymc_cmf.kernels.vector_ir import LANES


@inner
def vectors_to_lanes(stack: np.ndarray, lanes: np.ndarray) -> None:
    width = stack.shape[1]
    for left in range(0, width, LANES):
        transpose(stack, left, width, lanes, left * LANES, LANES)


@inner
def lanes_to_vectors(lanes: np.ndarray, stack: np.ndarray) -> None:
    width = stack.shape[1]
    for left in range(0, width, LANES):
        transpose(lanes, left * LANES, LANES, stack, left, width)


@inner
def matrices_to_lanes(stack: np.ndarray, lanes: np.ndarray, size: int) -> None:
    width = stack.shape[1]
    for i in range(size):
        for at in range(i * width, i * width + i + 1, LANES):
            transpose(stack, at, width * width, lanes, at * LANES, LANES)


@inner
def cholesky(matrix: np.ndarray, size: int) -> None:
    """Factorise in place. A lane that is not positive definite fills with NaN."""
    row = matrix.shape[1] * LANES
    for j in range(size):
        pivot = splat(0.0)
        # Four rows at a time hide the latency of the multiply-add.
        for i in range(j, size, 4):
            at = i * row + j * LANES
            a, b = load(matrix, at), load(matrix, at + row)
            c, d = load(matrix, at + 2 * row), load(matrix, at + 3 * row)
            for k in range(j):
                known, entry = load(matrix, j * row + k * LANES), i * row + k * LANES
                a = a - load(matrix, entry) * known
                b = b - load(matrix, entry + row) * known
                c = c - load(matrix, entry + 2 * row) * known
                d = d - load(matrix, entry + 3 * row) * known
            if i == j:
                pivot = splat(1.0) / sqrt(a)
                a = splat(1.0)
            store(matrix, at, a * pivot)
            store(matrix, at + row, b * pivot)
            store(matrix, at + 2 * row, c * pivot)
            store(matrix, at + 3 * row, d * pivot)


@inner
def solve_lower(factor: np.ndarray, vector: np.ndarray, size: int) -> None:
    """``vector = inv(L) @ vector``."""
    row = factor.shape[1] * LANES
    for i in range(size):
        rest = load(vector, i * LANES)
        for k in range(i):
            rest = rest - load(factor, i * row + k * LANES) * load(vector, k * LANES)
        store(vector, i * LANES, rest * load(factor, i * row + i * LANES))


@inner
def solve_upper(factor: np.ndarray, vector: np.ndarray, size: int) -> None:
    """``vector = inv(L.T) @ vector``."""
    row = factor.shape[1] * LANES
    for i in range(size - 1, -1, -1):
        known = load(vector, i * LANES) * load(factor, i * row + i * LANES)
        store(vector, i * LANES, known)
        for k in range(i):
            rest = load(vector, k * LANES) - load(factor, i * row + k * LANES) * known
            store(vector, k * LANES, rest)


@inner
def multiply_symmetric(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, size: int) -> None:
    row = matrix.shape[1] * LANES
    for i in range(size):
        own = load(vector, i * LANES)
        summed = load(matrix, i * row + i * LANES) * own
        for k in range(i):
            entry = load(matrix, i * row + k * LANES)
            summed = summed + entry * load(vector, k * LANES)
            store(out, k * LANES, load(out, k * LANES) + entry * own)
        store(out, i * LANES, summed)


@inner
def combine(out: np.ndarray, a: Any, x: np.ndarray, b: Any, y: np.ndarray, size: int) -> None:
    """``out = a * x + b * y``, with one coefficient in each lane of ``a`` and ``b``."""
    for at in range(0, size * LANES, LANES):
        store(out, at, a * load(x, at) + b * load(y, at))


@inner
def assign(out: np.ndarray, x: np.ndarray, size: int) -> None:
    for at in range(0, size * LANES, LANES):
        store(out, at, load(x, at))


@inner
def dot(x: np.ndarray, y: np.ndarray, size: int) -> Any:
    summed = splat(0.0)
    for at in range(0, size * LANES, LANES):
        summed = summed + load(x, at) * load(y, at)
    return summed


@inner
def multiply_upper(factor: np.ndarray, vector: np.ndarray, out: np.ndarray, size: int) -> None:
    """``out = L.T @ vector``."""
    row = factor.shape[1] * LANES
    for i in range(size):
        own = load(vector, i * LANES)
        for k in range(i):
            store(out, k * LANES, load(out, k * LANES) + load(factor, i * row + k * LANES) * own)
        store(out, i * LANES, own / load(factor, i * row + i * LANES))
