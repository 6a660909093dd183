"""Ranking for one user at a time, for strangers, by one draw, in a context and in a tensor."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from serving_cases import quick, ratings, ratings_fit

from pymc_cmf import Relation, Slopes, UnknownLabelError
from pymc_cmf.predict import lists
from pymc_cmf.predict.grid import Grid

ENDS = ["line", "drug", "dose"]


def by_sorting(result, name, lists_for, ranked, n, seen, candidates=None, **options):
    """What `top_n` must give for a frame of lists."""
    candidates = result.labels(ranked.split("_")[0]) if candidates is None else candidates
    cells = lists_for.assign(list=range(len(lists_for)))
    cells = cells.merge(pd.DataFrame({ranked: candidates}), how="cross")
    cells = cells[~pd.MultiIndex.from_frame(cells[list(seen)]).isin(pd.MultiIndex.from_frame(seen))]
    cells["mean"] = result.predict(name, cells, **options)["mean"]
    best = cells.sort_values(["list", "mean"], ascending=[True, False]).groupby("list").head(n)
    return best.drop(columns="list").reset_index(drop=True)


def assert_lists_equal(top, expected):
    pd.testing.assert_frame_equal(
        top[list(expected)].astype(expected.dtypes), expected, check_dtype=False, rtol=1e-12
    )


@pytest.mark.parametrize("family", ["normal", "bernoulli", "poisson"])
@pytest.mark.parametrize("quantile", [None, 0.2])
def test_the_catalogue_bounds_every_score_and_changes_no_list(family, quantile, monkeypatch):
    result = ratings_fit(family)
    posterior, users = result._record.posterior, result.labels("user")[:20]
    grid = Grid(posterior, posterior.schema.relations["y"], {0: np.arange(20)}, np.arange(40))
    catalogue = grid.new_catalogue(quantile is not None or family != "normal")
    lower, upper = Grid(**vars(grid) | {"catalogue": catalogue}).bounds(quantile)
    pairs = pd.MultiIndex.from_product([users, result.labels("item")])
    exact = result.predict("y", pairs, prob=0.6)["mean_lower" if quantile else "mean"]
    assert ((lower.ravel() <= exact) & (exact <= upper.ravel())).all()
    assert np.median(upper - lower) < 0.3 * exact.std()
    singly = pd.concat(result.top_n("y", user, 4, quantile=quantile) for user in users)
    for limit in ("_TABLE_ROWS", "_FEW_LISTS"):
        monkeypatch.setattr(lists, limit, 0)
        together = result.top_n("y", users, 4, quantile=quantile)
        pd.testing.assert_frame_equal(singly.reset_index(drop=True), together, check_exact=True)


def test_strangers_and_unknown_candidates():
    result, seen = ratings_fit(), ratings()[["user", "item"]]
    users, items = (
        pd.DataFrame({"user": ["nobody", "u03"]}),
        ["i01", "new", *result.labels("item")[5:]],
    )
    top = result.top_n("y", users["user"], 30, candidates=items, unknown="prior")
    assert_lists_equal(
        top, by_sorting(result, "y", users, "item", 30, seen, items, unknown="prior")
    )
    assert "new" in set(top["item"])
    assert "nobody" not in result.labels("user")
    skipped = result.top_n("y", users, 3, candidates=items, unknown="prior", skip_unknown=True)
    items.remove("new")
    assert_lists_equal(
        skipped, by_sorting(result, "y", users, "item", 3, seen, items, unknown="prior")
    )
    with pytest.raises(UnknownLabelError, match="skip_unknown=True"):
        result.top_n("y", "u03", candidates=["new"])
    with pytest.raises(UnknownLabelError, match="unknown='prior'"):
        result.top_n("y", "nobody", skip_unknown=True)


def test_exclude():
    result = ratings_fit()
    best = result.top_n("y", "u03", 5)["item"].tolist()
    top = result.top_n("y", "u03", 3, exclude=[*best[:2], "gone"], skip_unknown=True)
    assert top["item"].tolist() == best[2:]


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_each_list_is_the_best_of_its_own_draw(family):
    result, users = ratings_fit(family), ["u09", "u02", "u09", "u04", "u05"]
    top = result.top_n("y", users, 3, draw="random", random_seed=0, exclude_seen=False)
    assert top["draw"].nunique() > 1
    np.testing.assert_array_equal(top["mean"], result.predict("y", top)["mean"])
    for user, own in top.groupby("user"):
        (draw,), items = set(own["draw"]), result.labels("item")
        scores = result.predict_draws("y", [(user, item) for item in items]).values
        expected = pd.Series(scores.reshape(-1, len(items))[draw], items).nlargest(3)
        assert own["item"].tolist() == expected.index.tolist()
        np.testing.assert_array_equal(own["score"], expected)
        again = result.top_n("y", user, 3, draw=draw, exclude_seen=False)
        pd.testing.assert_frame_equal(again, own.reset_index(drop=True))
    assert len({result.top_n("y", "u02", 1, draw="random")["draw"][0] for _ in range(8)}) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draw": 60}, "from 0 to 59"),
        ({"draw": True}, "'random' or a number"),
        ({"draw": 0, "quantile": 0.5}, "not by both"),
        ({"random_seed": 1}, "is for draw='random'"),
        ({"unknown": "skip"}, "skip_unknown=True"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ratings_fit().top_n("y", "u01", **options)


def test_lists_in_a_context():
    rng = np.random.default_rng(0)
    table = ratings().assign(hour=lambda t: rng.normal(size=len(t)))
    table["shop"] = rng.choice(["web", "app"], len(table))
    prices = pd.DataFrame({"price": rng.normal(size=40)}, sorted(set(table["item"])))
    slopes = [Slopes(["hour", "shop"], by="item"), Slopes(prices, of="item", by="user")]
    result = quick([Relation.from_long("y", table, "user", "item", slopes=slopes)], draws=10)
    asked = pd.DataFrame({"user": ["u01", "u02", "u01"], "hour": [2.0, 0, -2], "shop": "app"})
    top = result.top_n("y", pd.concat([asked[:1], asked]), 3)
    assert_lists_equal(top, by_sorting(result, "y", asked, "item", 3, table[["user", "item"]]))
    with pytest.raises(ValueError, match="'hour' has a value for each cell"):
        result.top_n("y", "u01")
    with pytest.raises(ValueError, match="Slopes on 'hour'"):
        result.embeddings("y")


@cache
def tensor_fit():
    rng = np.random.default_rng(0)
    values = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (7, 6, 5)))
    coords = {"line": list("gfedcba"), "drug": np.arange(6), "dose": [0.1, 0.3, 1, 3, 10]}
    array = xr.DataArray(values, coords, ENDS).where(rng.random(values.shape) < 0.6)
    return quick([Relation.from_tensor("y", array, ENDS, private=1)], draws=10), array


@pytest.mark.parametrize("ranked", ENDS)
def test_a_tensor_ranks_any_end_given_the_others(ranked):
    result = tensor_fit()[0]
    seen = result.relations["y"].cells
    asked = seen.drop(columns=ranked).drop_duplicates()[::-2].iloc[:, ::-1]
    expected = by_sorting(result, "y", asked, ranked, 2, seen)
    assert_lists_equal(result.top_n("y", asked, 2), expected)
    tuples = list(asked.itertuples(index=False))
    assert_lists_equal(result.top_n("y", tuples, 2, entity=list(asked)), expected)


def test_a_tensors_labels():
    result = tensor_fit()[0]
    assert set(result.top_n("y", ("a", 2), exclude_seen=False)["dose"]) == {0.1, 0.3, 1, 3, 10}
    with pytest.raises(ValueError, match=r"Pass \(line, drug\) tuples"):
        result.top_n("y", ["a", "b"])
    with pytest.raises(ValueError, match="but the end that is ranked"):
        result.top_n("y", [("a", 2)], entity="drug")
    with pytest.raises(ValueError, match="but the one that is ranked"):
        result.top_n("y", pd.DataFrame({"line": ["a"]}))
    with pytest.raises(ValueError, match="is a tensor"):
        result.embeddings("y")


def test_a_tensor_is_imputed_as_a_data_array():
    result, array = tensor_fit()
    filled, gaps = result.impute("y"), array.to_series().loc[pd.isna].index
    xr.testing.assert_equal(filled.where(array.notnull()), array)
    np.testing.assert_allclose(filled.to_series()[gaps], result.predict("y", gaps)["mean"])
    part = result.impute("y", rows=["b"], labels={"dose": [3, 0.1]})
    xr.testing.assert_allclose(part, filled.sel(line=["b"], dose=[3, 0.1]))


def test_a_tensor_with_an_undirected_pair():
    rng = np.random.default_rng(1)
    cells = [(a, b, line) for a in range(6) for b in range(a) for line in "xyz"]
    table = pd.DataFrame(cells, columns=["drug_from", "drug_to", "line"]).sample(25, random_state=0)
    table["y"] = rng.normal(size=len(table))
    result = quick(
        [Relation.from_tensor("y", table, ("drug", "drug", "line"), directed=False)], draws=10
    )
    filled = result.impute("y")
    np.testing.assert_allclose(filled, filled.values.swapaxes(0, 1))
    np.testing.assert_array_equal(filled.isnull().all("line"), np.eye(6))
    seen = table.drop(columns="y")
    mirrored = seen.rename(columns={"drug_from": "drug_to", "drug_to": "drug_from"})
    asked = pd.DataFrame({"drug_from": [3], "line": ["y"]})
    expected = by_sorting(
        result, "y", asked, "drug_to", 9, pd.concat([seen, mirrored]), [0, 1, 2, 4, 5]
    )
    assert_lists_equal(result.top_n("y", asked, 9), expected)
    assert result.top_n("y", (2, 2)).empty
