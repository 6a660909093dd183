"""Feature weights, at a cost that follows the non-zeros of a matrix held by column."""

from __future__ import annotations

import numpy as np

from pymc_cmf.kernels.accumulate import add_rows
from pymc_cmf.kernels.compiling import inner, kernel
from pymc_cmf.kernels.simd import fma, index_item, item, load, splat, sqrt, store
from pymc_cmf.kernels.vector_ir import LANES


@inner
def _scatter(
    out: np.ndarray,
    vectors: np.ndarray,
    at: int,
    indices: np.ndarray,
    data: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Add one column times the vector at ``at`` to ``out``."""
    width = out.shape[1]
    for left in range(0, width, LANES):
        vector = load(vectors, at + left)
        for entry in range(start, stop):
            place = index_item(indices, entry) * width + left
            store(out, place, fma(splat(item(data, entry)), vector, load(out, place)))


@kernel
def add_feature_products(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, beta: np.ndarray, out: np.ndarray
) -> None:
    """``out += X @ beta``, for padded ``beta`` (feature, width) and ``out`` (row, width)."""
    for feature in range(len(beta)):
        start, stop = indptr[feature], indptr[feature + 1]
        _scatter(out, beta, feature * beta.shape[1], indices, data, start, stop)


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
    change: np.ndarray,
) -> None:
    """Gibbs-sample ``beta`` one feature at a time, keeping ``residual`` up to date.

    ``precision`` is (group, width), and the rows of ``noise`` (feature, width) have the
    entities' covariance. Zero noise gives coordinate ascent. A weight keeps its group's
    ``correlation`` with its old value; a negative one is Adler's (1981) over-relaxation.
    """
    width, here = beta.shape[1], np.int64(0)
    for feature in range(len(beta)):
        start, stop = indptr[feature], indptr[feature + 1]
        for left in range(0, width, LANES):
            store(change, left, splat(0.0))
        add_rows(change, here, residual, indices, start, stop - start, data[start:])
        norm, own = splat(squared_norm[feature]), correlation[groups[feature]]
        kept, fresh = splat(own), splat(1 - own * own)
        for left in range(0, width, LANES):
            at = feature * width + left
            variance = splat(1.0) / (norm + load(precision, groups[feature] * width + left))
            old = load(beta, at)
            mean = (load(change, left) + norm * old) * variance
            new = mean + kept * (old - mean) + sqrt(fresh * variance) * load(noise, at)
            store(beta, at, new)
            store(change, left, old - new)
        _scatter(residual, change, here, indices, data, start, stop)
