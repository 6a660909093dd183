import pickle
from dataclasses import dataclass

import numba
import numpy as np
import pytest

from pymc_cmf.kernels.predictor import normal_sums
from pymc_cmf.kernels.records import Record
from pymc_cmf.kernels.tables import copy_columns, moments_about

WIDTHS = [1, 3, 4, 8, 9, 21]


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("count", [0, 1, 300])
def test_moments_match_numpy_far_from_zero(width, count):
    rng = np.random.default_rng(width)
    rows, center = rng.normal(1e6, 1, (count, width)), rng.normal(1e6, 1, width)
    total, scatter = moments_about(rows, center)
    np.testing.assert_allclose(total, (rows - center).sum(axis=0), atol=1e-10)
    np.testing.assert_allclose(scatter, (rows - center).T @ (rows - center), atol=1e-10)


@pytest.mark.parametrize("width", WIDTHS)
def test_a_copy_stays_inside_its_columns(width):
    rng = np.random.default_rng(width)
    source, scale, target = (
        rng.normal(size=(5, width + 1)),
        rng.normal(size=width),
        np.zeros((5, 30)),
    )
    copy_columns(source, 1, scale, target, 2)
    np.testing.assert_array_equal(target, np.pad(source[:, 1:] * scale, [(0, 0), (2, 28 - width)]))


@pytest.mark.parametrize("count", [1, 8, 13])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("directed", [False, True])
def test_normal_sums_match_numpy(count, grouped, directed):
    rng = np.random.default_rng(count)
    (values, eta, direction), precision = rng.normal(size=(3, count)), rng.uniform(1, 2, 3)
    groups, squares = rng.integers(3, size=count, dtype=np.int32) * grouped, np.zeros(3)
    given = direction[: count * directed], precision, groups[: count * grouped], squares
    found, along = normal_sums(values, eta, *given), direction if directed else np.ones(count)
    np.testing.assert_allclose(found, [values - eta, along] @ (precision[groups] * along))
    np.testing.assert_allclose(squares, np.bincount(groups, (values - eta) ** 2, 3))


@dataclass(frozen=True, eq=False)
class Example(Record):
    size: int
    table: np.ndarray
    inner: object


def test_a_kernel_sees_a_records_own_arrays_also_after_pickling():
    @numba.njit(_nrt=False)
    def change(record):
        record.table[1, 2] = record.inner.table[-1] + record.size + record.table.shape[0]

    record = Example(10, np.zeros((2, 3)), Example(0, np.arange(5, dtype=np.int32), None))
    change(copy := pickle.loads(pickle.dumps(record)))
    assert copy.table[1, 2] == 16
    assert not record.table.any()
