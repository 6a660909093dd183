"""Tell whether the rows or the columns of a table differ in their units, or in their noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from pymc_cmf.data.cells import Cells

# Units differ if the table spreads so many times as far as an entity at these quantiles of sd.
_QUANTILES, _RATIOS = np.array([0.0, 0.1, 0.5]), np.array([100.0, 15.0, 10.0])
_SOME_CELLS = 8
# Levels dominate if the values spread so many times as far as what they leave.
_DOMINANT, _ROUNDING = 5.0, 1e-20
# Entities' sds are unlike if their root mean square is so many times their geometric mean.
_UNLIKE, _MANY_CELLS = 2.0, 30
_FALSE_ALARMS = 0.01  # the chance that any entity of fewer cells has an sd above its bound
# Noise is compared in some columns of a block of at most this shape, if it is filled well enough.
_BLOCK, _COMPARED, _LEAST_FILLED, _CELLS_FOR_NOISE, _FEWEST_COLUMNS = (300, 2000), 50, 0.2, 30, 4
_RANKS, _ITERATIONS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 16, 22), 20
# Outside these ratios of variances, a shared 90% interval covers over 99% or under 80%.
_QUIET, _NOISY = 0.4, 1.65
_DECISIVE = 5.0  # in penalised log-likelihood
_MOST_GRADES, _PILE = 12, 0.1


def end_in_different_units(
    cells: Cells, time_end: int | None, levelled: Sequence[int]
) -> int | None:
    """The end whose entities one centre and one unit cannot serve, if any. It is never time.

    At the ``levelled`` ends, intercepts can serve entities that differ only in their level.
    """
    ends = [end for end in range(len(cells.codes)) if end != time_end]
    spread, fewest = cells.values.std(), _SOME_CELLS
    found = {end: _size_of_own_units(cells, end, fewest, spread) for end in ends}
    shortest = min(reversed(ends), key=lambda end: np.count_nonzero(cells.counts(end)))
    if min(found.values()) == np.inf:  # a table's variables are usually at its shortest end
        found = {shortest: _size_of_own_units(cells, shortest, fewest := 2, spread)}
    if found[end := min(found, key=found.__getitem__)] == np.inf:
        return None
    # An entity's own sd is partly signal and partly chance, so dividing by it costs accuracy.
    counts, _, squares = _moments(cells, end)
    spare, squares = counts[squares > 0] - 1, squares[squares > 0]
    within = np.sqrt(squares.sum() / spare.sum())
    unlike = within > _UNLIKE * np.sqrt(stats.gmean(squares / spare, weights=spare))
    unlike |= _size_of_own_units(cells, end, fewest, within) < np.inf
    measured = end == shortest and np.median(counts[counts > 0]) >= _MANY_CELLS
    return end if unlike or measured or end not in levelled else None


def _moments(cells: Cells, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entity's count, mean, and sum of squares about that mean."""
    codes, counts = cells.codes[end], cells.counts(end)
    means = np.bincount(codes, cells.values, len(counts)) / np.maximum(counts, 1)
    return counts, means, np.bincount(codes, np.square(cells.values - means[codes]), len(counts))


def fit_levels(cells: Cells, ends: Sequence[int]) -> tuple[float, dict[int, float]]:
    """The sd of what levels at these ends leave, or 0 if that is unknown; and each end's own."""
    rest, counts = cells.values - cells.values.mean(), {end: cells.counts(end) for end in ends}
    spare = len(cells) - sum(map(np.count_nonzero, counts.values())) + len(ends) - 1
    levels, squares = {end: np.zeros(len(counts[end])) for end in ends}, [np.inf, rest @ rest]
    while _ROUNDING * squares[1] < squares[-1] < 0.99 * squares[-2]:  # backfitting
        for end in ends:
            step = np.bincount(cells.codes[end], rest, len(counts[end])) / counts[end].clip(1)
            levels[end] += step
            rest -= step[cells.codes[end]]
        squares.append(rest @ rest)
    known = 3 * spare >= len(cells) and squares[-1] > _ROUNDING * squares[1]
    sds = {end: float(levels[end][counts[end] > 0].std()) for end in ends}
    return float(np.sqrt(squares[-1] / spare)) if known else 0.0, sds


def levels_dominate(cells: Cells, ends: Sequence[int]) -> bool:
    """Whether the values' sd would be a poor unit for what the levels at these ends leave."""
    return bool(ends and 0 < _DOMINANT * fit_levels(cells, ends)[0] < cells.values.std())


def _size_of_own_units(cells: Cells, end: int, fewest: int, spread: float) -> float:
    """The mean log sd of the entities with so many cells, or infinity if one unit serves them."""
    codes, (counts, means, squares) = cells.codes[end], _moments(cells, end)
    sd = np.sqrt(squares / np.maximum(counts - 1, 1))
    varied = (counts >= fewest) & (sd > 1e-12 * np.abs(means))
    if 2 * varied.sum() <= np.count_nonzero(counts):
        return np.inf
    # A few values may be close by chance, so an upper confidence bound stands for their sd.
    if (few := varied & (counts < _SOME_CELLS)).any():
        quantiles = stats.chi2.ppf(_FALSE_ALARMS / few.sum(), np.arange(1, _SOME_CELLS - 1))
        sd[few] = np.sqrt(squares[few] / quantiles[counts[few] - 2])
    # An entity that mostly rests on a floor that others share is not in another unit.
    resting = np.bincount(codes, cells.values == cells.values.min(), len(counts))
    free = varied & ((2 * resting < counts) | (np.count_nonzero(resting) <= 2))
    low = np.quantile(sd[free], _QUANTILES, method="lower") if free.any() else np.inf
    differ = np.any(low * _RATIOS < spread) or np.median(sd[varied]) * _RATIOS[-1] < spread
    return float(np.log(sd[varied]).mean()) if differ else np.inf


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
        counts, _, squares = _moments(cells, own)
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
