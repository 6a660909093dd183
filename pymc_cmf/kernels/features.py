"""Feature weights, at a cost that follows the non-zeros of a matrix held by column."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_cmf.kernels.accumulate import add_rows
from pymc_cmf.kernels.compiling import inner, kernel
from pymc_cmf.kernels.simd import fma, index_item, item, load, splat, sqrt, store
from pymc_cmf.kernels.vector_ir import LANES


@inner
def _scatter(
    out: np.ndarray, left: int, vector: Any, indices: np.ndarray, data: np.ndarray, run: Any
) -> None:
    """Add a ``run`` of entries times the vector to eight columns of ``out``."""
    width = out.shape[1]
    for entry in run:
        place = index_item(indices, entry) * width + left
        store(out, place, fma(splat(item(data, entry)), vector, load(out, place)))


@kernel
def add_feature_products(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, beta: np.ndarray, out: np.ndarray
) -> None:
    """``out += X @ beta``, for padded ``beta`` (feature, width) and ``out`` (row, width)."""
    for feature in range(len(beta)):
        run = range(indptr[feature], indptr[feature + 1])
        for left in range(0, out.shape[1], LANES):
            _scatter(out, left, load(beta[feature], left), indices, data, run)


@kernel
def draw_feature_weights(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    squared_norm: np.ndarray,
    groups: np.ndarray,
    precision: np.ndarray,
    correlation: np.ndarray,
    noise: np.ndarray,
    beta: np.ndarray,
    residual: np.ndarray,
    strip: np.ndarray,
) -> None:
    """Gibbs-sample ``beta`` one feature at a time, keeping ``residual`` up to date.

    ``precision`` is (group, width), and the rows of ``noise`` (feature, width) have the
    entities' covariance. Zero noise gives coordinate ascent. A weight keeps its group's
    ``correlation`` with its old value; a negative one is Adler's (1981) over-relaxation.

    Columns are independent, so eight at a time are updated in the scratch ``strip`` (row + 1, 8),
    which stays in a cache that ``residual`` would not fit.
    """
    (rows, width), first = residual.shape, np.int64(0)
    for left in range(0, width, LANES):
        for row in range(rows):
            store(strip, row * LANES, load(residual, row * width + left))
        for feature in range(len(beta)):
            start, stop, at = indptr[feature], indptr[feature + 1], feature * width + left
            norm, own = splat(squared_norm[feature]), correlation[groups[feature]]
            variance = splat(1.0) / (norm + load(precision[groups[feature]], left))
            old = load(beta, at)
            store(strip, rows * LANES, norm * old)
            add_rows(strip, rows * LANES, strip, indices, start, stop - start, data[start:])
            mean, spread = load(strip, rows * LANES) * variance, sqrt(splat(1 - own**2) * variance)
            new = mean + splat(own) * (old - mean) + spread * load(noise, at)
            store(beta, at, new)
            _scatter(strip, first, old - new, indices, data, range(start, stop))
        for row in range(rows):
            store(residual, row * width + left, load(strip, row * LANES))
