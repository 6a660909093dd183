import numpy as np
import pytest

from pymc_cmf.kernels.predictor import sorted_cell_products


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 60, 500])
@pytest.mark.parametrize(("partners", "width"), [(5, 8), (3000, 24)])  # the second is prefetched
def test_sorted_cells_match_numpy_and_stay_inside_their_piece(count, partners, width):
    rng = np.random.default_rng(count)
    left, right = rng.normal(size=(20, width)), rng.normal(size=(partners, width))
    shifts = rng.normal(size=20), rng.normal(size=partners)
    rows = np.sort(rng.integers(20, size=count, dtype=np.int32))
    cols = rng.integers(partners, size=count, dtype=np.int32)
    out = np.full(count + 8, np.nan)
    sorted_cell_products(left, right, *shifts, rows, cols, out[:count])
    expected = (left[rows] * right[cols]).sum(axis=1) + shifts[0][rows] + shifts[1][cols]
    np.testing.assert_allclose(out[:count], expected, rtol=0, atol=1e-12)
    assert np.isnan(out[count:]).all()
