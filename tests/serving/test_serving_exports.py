"""Embeddings, thinned fits, and neighbours that are remembered."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from serving_cases import newcomer, quick, ratings, ratings_fit, relation

from pymc_cmf import Slopes, load


def mean_table(result):
    pairs = pd.MultiIndex.from_product([result.labels("user"), result.labels("item")])
    return result.predict("y", pairs).pivot(index="user", columns="item", values="mean")


@pytest.mark.parametrize("options", [{}, {"method": "map", "max_iterations": 20}])
def test_embeddings_approach_the_posterior_mean(options):
    result = ratings_fit(**options)
    exact = mean_table(result)
    users, items = result.embeddings("y")
    assert users.columns.equals(items.columns)
    assert users.shape[1] <= 18
    assert (users @ items.T - exact).abs().to_numpy().max() < 0.05
    users, items = result.embeddings("y", dimensions=500)
    np.testing.assert_allclose(users @ items.T, exact, atol=1e-6)
    assert result.embeddings("y", dimensions=3)[0].shape == (50, 3)


def test_embeddings_hold_private_factors_and_slopes():
    prices = pd.DataFrame({"price": np.sin(np.arange(40))}, sorted(set(ratings()["item"])))
    slopes = Slopes(prices, of="item", by="user")
    result = quick([relation(ratings(), private=1, slopes=slopes)], draws=5, scales=True)
    users, items = result.embeddings("y", dimensions=42)
    np.testing.assert_allclose(users @ items.T, mean_table(result), atol=1e-6)


def test_a_fold_in_moves_no_other_vector():
    result = ratings_fit()
    users, items = result.embeddings("y")
    served = pickle.loads(pickle.dumps(result.fold_in("user", relation(newcomer()))))
    later = served.embeddings("y")
    pd.testing.assert_frame_equal(later[0].drop(index="ada"), users, check_index_type=False)
    pd.testing.assert_frame_equal(later[1], items)
    ada, none = served.embeddings("y", rows="ada", cols=[])
    assert none.empty
    wanted = mean_table(served).loc["ada"]
    assert (items @ ada.loc["ada"]).corr(wanted) > 0.99
    users, items = served.embeddings("y", dimensions=40)
    assert np.abs(items @ users.loc["ada"] - wanted).max() < 0.05


def test_thin_keeps_spaced_draws_of_everything(tmp_path):
    served = ratings_fit().fold_in("user", relation(newcomer()))
    small, cells = served.thin(7), [("ada", "i05"), ("u01", "i05")]
    kept = served.predict_draws("y", cells).isel(draw=np.arange(11, 30, 3))
    xr.testing.assert_equal(small.predict_draws("y", cells), kept.assign_coords(draw=range(7)))
    assert small.idata["sample_stats"].sizes["draw"] == 7
    own = small._record.posterior.draws["user_factor"]
    assert np.shares_memory(own, small.idata["posterior"]["user_factor"].values)
    assert not np.shares_memory(own, served._record.posterior.draws["user_factor"])
    small.save(tmp_path / "small.nc")
    pd.testing.assert_frame_equal(
        load(tmp_path / "small.nc").top_n("y", "ada"), small.top_n("y", "ada")
    )
    with pytest.raises(ValueError, match="has 30 draw"):
        served.thin(31)
    with pytest.raises(ValueError, match="thinning"):
        ratings_fit().thin(5).extend(5)


def test_remembered_neighbours_follow_each_fold_in():
    result = ratings_fit()
    fits = [result.fold_in("user", relation(newcomer().assign(y=y))) for y in (1.0, 5.0)]
    for each in (result, *fits, result):
        fresh, label = pickle.loads(pickle.dumps(each)), each.labels("user")[-1]
        pd.testing.assert_frame_equal(each.nearest("user", label), fresh.nearest("user", label))
