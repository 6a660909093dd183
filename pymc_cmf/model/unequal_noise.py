"""Tell whether the rows or the columns of a matrix differ in their noise."""

from __future__ import annotations

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.model.heterogeneity import moments_by_entity

# Noise is compared in some columns of a block of at most this shape, if it is filled well enough.
_BLOCK, _COMPARED, _LEAST_FILLED, _CELLS_FOR_NOISE, _FEWEST_COLUMNS = (300, 2000), 50, 0.2, 30, 4
_RANKS, _ITERATIONS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 16, 22), 20
# Outside these ratios of variances, a shared 90% interval covers over 99% or under 80%.
_QUIET, _NOISY = 0.4, 1.65
_DECISIVE = 5.0  # in penalised log-likelihood
_MOST_GRADES, _PILE = 12, 0.1


def end_with_different_noise(cells: Cells) -> int | None:
    """The end of a matrix whose entities one noise level would cover badly, if there is one.

    Factor analysis, with a variance for each entity, is compared by BIC with probabilistic PCA,
    with one for all. Each takes its best rank, so the answer does not depend on the user's.
    """
    present = [np.count_nonzero(cells.counts(end)) for end in range(2)]
    if len(cells) < _LEAST_FILLED * present[0] * present[1]:
        return None
    # In grades, and near a floor, the noise follows a cell's level and not its column.
    counts = np.unique(cells.values, return_counts=True)[1]
    if len(counts) <= _MOST_GRADES or counts.max() > _PILE * len(cells):
        return None
    blocks = {end: _block(cells, end) for end in (1, 0)}
    found = {end: _gain_of_own_noise(_evenly(each.T, _COMPARED).T) for end, each in blocks.items()}
    for end in sorted((end for end in found if found[end][0]), key=lambda end: -found[end][0]):
        # A pattern that few columns share passes for their noise in a sample of the columns.
        block, whole = blocks[end], blocks[end].shape[1] <= _COMPARED
        if whole or _gain_of_own_noise(_with_worst_fitted(block, found[end][1]))[0]:
            return end
    return None


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def _block(cells: Cells, end: int) -> np.ndarray:
    """A dense part of the table, with the entities at ``end`` as its columns and NaN for gaps.

    Its columns are centred, and range from the least variable to the most.
    """
    places, sizes = [], []
    for own, most, fewest in ((1 - end, _BLOCK[0], 2), (end, _BLOCK[1], _CELLS_FOR_NOISE)):
        counts, _, squares = moments_by_entity(cells, own)
        usable = np.flatnonzero((counts >= fewest) & (squares > 0))
        chosen = _evenly(usable[np.argsort(squares[usable] / counts[usable], kind="stable")], most)
        place = np.full(len(counts), -1)
        place[chosen] = np.arange(len(chosen))
        places.append(place[cells.codes[own]])
        sizes.append(len(chosen))
    block, kept = np.full(sizes, np.nan), (places[0] >= 0) & (places[1] >= 0)
    block[places[0][kept], places[1][kept]] = cells.values[kept]
    block = block[:, np.isfinite(block).sum(axis=0) >= _CELLS_FOR_NOISE]
    return block - np.nanmean(block, axis=0)


def _with_worst_fitted(block: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The columns that these scores of the rows fit worst, and as many others."""
    seen, values, rank = np.isfinite(block), np.nan_to_num(block), scores.shape[1]
    grams = np.tensordot(seen.T, scores[:, :, None] * scores[:, None], 1) + np.eye(rank)
    loadings = np.linalg.solve(grams, (values.T @ scores)[..., None])[..., 0]
    errors = np.nanmean(np.square(block - scores @ loadings.T), axis=0)
    better, worst = np.split(np.argsort(errors), [-_COMPARED // 2])
    return block[:, np.append(_evenly(better, _COMPARED // 2), worst)]


def _gain_of_own_noise(block: np.ndarray) -> tuple[float, np.ndarray]:
    """The gain in penalised log-likelihood, or 0 if it does not matter; and the rows' scores."""
    if block.shape[1] < _FEWEST_COLUMNS:
        return 0.0, block
    seen, (rows, width) = np.isfinite(block), block.shape
    values = np.nan_to_num(block) / np.nanstd(block)
    _, lengths, axes = np.linalg.svd(values, full_matrices=False)
    start = axes.T * lengths / np.sqrt(rows * seen.mean())
    best, noise, scores = np.full(2, -np.inf), np.ones(width), np.empty((rows, 0))
    for rank in (each for each in _RANKS if each < min(width, rows)):
        before, loadings = best.copy(), start[:, :rank]
        variances = np.full(width, 0.5)
        for own in (0, 1):
            loglik, loadings, variances, found = _factor_analysis(
                values, seen, loadings, variances, own
            )
            count = (rank + own) * width - rank * (rank - 1) / 2
            if (score := loglik - count * np.log(rows) / 2) > best[own]:
                best[own] = score
                noise, scores = (variances, found) if own else (noise, scores)
        if (best == before).all():
            break
    ratios = noise / noise.mean()
    matters = ratios.max() > _NOISY or ratios.min() < _QUIET
    return float(best[1] - best[0]) if matters and best[1] > best[0] + _DECISIVE else 0.0, scores


def _factor_analysis(
    values: np.ndarray, seen: np.ndarray, loadings: np.ndarray, variances: np.ndarray, own: int
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Some steps of parameter-expanded EM: the log-likelihood, loadings, variances and scores."""
    (rows, width), rank = values.shape, loadings.shape[1]
    weights, squares = seen.astype(float), np.square(values).sum(axis=0)
    counts, loglik = weights.sum(axis=0), -np.inf
    for _ in range(_ITERATIONS):
        scaled = loadings / variances[:, None]
        outer = (scaled[:, :, None] * loadings[:, None]).reshape(width, -1)
        precision = (weights @ outer).reshape(rows, rank, rank) + np.eye(rank)
        covariance, linear = np.linalg.inv(precision), values @ scaled
        scores = np.einsum("ikl,il->ik", covariance, linear)
        deviance = counts @ np.log(variances) + np.linalg.slogdet(precision)[1].sum()
        deviance += np.sum(squares / variances) - np.sum(scores * linear)
        previous, loglik = loglik, -deviance / 2
        if loglik - previous < 1:
            break
        second = covariance + scores[:, :, None] * scores[:, None]
        grams = (weights.T @ second.reshape(rows, -1)).reshape(width, rank, rank)
        crossed = values.T @ scores
        loadings = np.linalg.solve(grams, crossed[..., None])[..., 0]
        left = squares - np.sum(loadings * crossed, axis=1)
        variances = np.maximum(
            left / counts if own else np.full(width, left.sum() / counts.sum()), 1e-6
        )
        loadings = loadings @ np.linalg.cholesky(second.mean(axis=0))
    return loglik, loadings, variances, scores
