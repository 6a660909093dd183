"""Short vectors whose inner products approximate the posterior mean of eta.

That mean is ``A @ B.T / draws``, with vectors that run over all draws. Averaging the factors would
blur it, since they rotate from draw to draw. So this is its truncated SVD, found by randomized
subspace iteration without forming it.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.model.specification import whole_number
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.ranking import allowed_cells

_OVERSAMPLING = 8
_TRIAL_CELLS = 20_000_000
# By default, the width doubles until so many rows keep this share of their top ten.
_TRIAL_ROWS, _KEPT, _LIST = 500, 0.965, 10
_WIDEST, _MOST_TIMES = 320, 8  # it stops at the larger: this width, or so many times a draw's


def embeddings(
    record: FitRecord, name: str, dimensions: int | None, rows: Any, cols: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    relation = record.schema.relation(name)
    context, entities = relation.data.context, relation.entities
    if len(entities) > 2:
        raise ValueError(
            f"{context} is a tensor, so its cells are no inner products of two vectors. Use "
            "top_n(), or factors()."
        )
    if relation.products[0].logged:
        relation.require_linear("an embedding", 0)
    if dimensions is not None:
        dimensions = whole_number("dimensions", dimensions, 3) - 2
    ends = [
        np.arange(len(record.labels(entity)))
        if chosen is None
        else pd.unique(record.positions(f"{context}, {keyword}", entity, chosen))
        for entity, keyword, chosen in zip(entities, ("rows", "cols"), (rows, cols), strict=True)
    ]
    grid = Grid(record.posterior, relation, {0: ends[0]}, ends[1])
    grid.require_covariates()
    found = record.cached(("embedding", name, dimensions), lambda: Embedding(grid, dimensions))

    def frame(end: int) -> pd.DataFrame:
        vectors = found.vectors(grid, end == 0)
        names = [f"dim_{number + 1}" for number in range(vectors.shape[1] - 2)]
        index = record.labels(entities[end])[ends[end]].rename(relation.data.label_columns[end])
        return pd.DataFrame(vectors, index, [*names, "row_level", "col_level"])

    return frame(0), frame(1)


class Embedding:
    """The maps from draws to vectors. They use trained entities only, so no fold-in moves them."""

    def __init__(self, grid: Grid, dimensions: int | None) -> None:
        grid = grid.trained()
        width = grid.width - 2
        most = min(*grid.shape, width * grid.posterior.count)
        if dimensions is not None:
            self._maps = _singular_maps(grid, min(dimensions, most))
            return
        count = min(_TRIAL_ROWS, _TRIAL_CELLS // grid.shape[1] + 1)
        some = grid.take(np.unique(np.linspace(0, grid.shape[0] - 1, count).astype(int)))
        allowed = allowed_cells(some, exclude_seen=grid.posterior.schema.has_data)
        exact = _best(some.mean_eta(), allowed)
        most = min(most, max(_WIDEST, _MOST_TIMES * width))
        for doubling in itertools.count():
            self._maps = _singular_maps(grid, size := min(width << doubling, most))
            found = _best(self.vectors(some, True) @ self.vectors(some, False).T, allowed)
            if size == most or (found & exact).sum() >= _KEPT * exact.sum():
                break

    def vectors(self, grid: Grid, is_own: bool) -> np.ndarray:
        """Return vectors (entity, dimension + 2), whose last two entries carry the levels."""
        mapping = self._maps[not is_own]
        found = np.ones((grid.shape[not is_own], mapping.shape[1] + 2))
        for at, columns, levels in grid.sides(is_own):
            found[at, :-2] = _flat(columns).T @ mapping
            found[at, -1 - is_own] = levels.mean(axis=0) + grid.relation.center * is_own
        return found


def _singular_maps(grid: Grid, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that take ``A`` to ``U sqrt(S)``, and ``B`` to ``V sqrt(S)``."""
    length = grid.posterior.count * (grid.width - 2)
    start = np.random.default_rng(0).normal(size=(length, min(size + _OVERSAMPLING, *grid.shape)))
    of_rows = _projected(grid, True, _projected(grid, False, start))
    of_cols = _projected(grid, False, of_rows)
    left, values, right = np.linalg.svd(of_rows.T @ of_cols / grid.posterior.count)
    useful = values[:size] > 1e-12 * values[0]
    scale = np.divide(
        1 / grid.posterior.count, np.sqrt(values[:size]), out=np.zeros(size), where=useful
    )
    return of_cols @ right[:size].T * scale, of_rows @ left[:, :size] * scale


def _projected(grid: Grid, is_own: bool, mapping: np.ndarray) -> np.ndarray:
    """``X.T @ Q``, for one side's ``X`` and an orthonormal basis ``Q`` of ``X @ mapping``."""
    basis = np.linalg.qr(np.vstack([_flat(x).T @ mapping for _, x, _ in grid.sides(is_own)]))[0]
    return sum((_flat(x) @ basis[at] for at, x, _ in grid.sides(is_own)), np.zeros(()))


def _flat(columns: np.ndarray) -> np.ndarray:
    return columns.reshape(-1, columns.shape[-1])


def _best(scores: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """A mask of each row's highest scores. A row with no choice to make ranks all its cells."""
    n = min(_LIST, scores.shape[1])
    scores[~allowed & (allowed.sum(axis=1) > n)[:, None]] = -np.inf
    return scores >= np.partition(scores, -n, axis=1)[:, -n, None]
