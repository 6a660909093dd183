import numpy as np
import pytest
from scipy import stats

from pymc_cmf.kernels.noise import random_numbers

ROWS = np.arange(40_000).reshape(-1, 8)


def by_row(key, rows=ROWS, size=5):
    """Five normals and two uniforms of each row, all as standard normals."""
    normal, uniform = random_numbers(key, rows, size)
    both = np.concatenate([normal[:, :size], stats.norm.ppf(uniform)], axis=1)
    return both.transpose(0, 2, 1).reshape(rows.size, -1)


@pytest.mark.parametrize("key", [0, 1, 2**53 - 1])
def test_each_number_has_its_distribution(key):
    for column in by_row(key).T:
        assert stats.kstest(column, "norm").pvalue > 1e-4


def test_the_tails_are_right():
    found = np.concatenate([np.abs(by_row(key)[:, :5]).ravel() for key in range(40)])
    for limit in (3, 4, 4.5):
        beyond, chance = int((found > limit).sum()), 2 * stats.norm.sf(limit)
        assert stats.binomtest(beyond, found.size, chance).pvalue > 1e-4


@pytest.mark.parametrize("power", [1, 2])
def test_neighbouring_numbers_rows_and_keys_are_independent(power):
    own = by_row(7)
    table = np.hstack([own[1:], own[:-1], by_row(8)[1:]]) ** power
    correlations = np.corrcoef(table.T)[np.triu_indices(table.shape[1], 1)]
    assert np.abs(correlations).max() * np.sqrt(len(table)) < 4.5


def test_a_row_gets_the_same_numbers_in_any_batch():
    order = np.random.default_rng(0).permutation(ROWS.size)
    np.testing.assert_array_equal(by_row(3, order.reshape(-1, 8)), by_row(3)[order])
