"""Tell whether the rows or the columns of a table differ in their units, or in their levels."""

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
    counts, _, squares = moments_by_entity(cells, end)
    spare, squares = counts[squares > 0] - 1, squares[squares > 0]
    within = np.sqrt(squares.sum() / spare.sum())
    unlike = within > _UNLIKE * np.sqrt(stats.gmean(squares / spare, weights=spare))
    unlike |= _size_of_own_units(cells, end, fewest, within) < np.inf
    measured = end == shortest and np.median(counts[counts > 0]) >= _MANY_CELLS
    return end if unlike or measured or end not in levelled else None


def moments_by_entity(cells: Cells, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
    codes, (counts, means, squares) = cells.codes[end], moments_by_entity(cells, end)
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
