import numpy as np
import pandas as pd
import pymc as pm
import pytest
from interpretation_cases import family_fit, network_fit, with_draws

from pymc_cmf import Fit, Relation, UnknownLabelError, cmf_model
from pymc_cmf.compat import make_container
from pymc_cmf.predict import grid, imputation, lists, ranking

FAMILIES = ["normal", "bernoulli", "binomial", "poisson", "ordinal"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make every loop over blocks and tiles run several times, with a ragged end."""
    for module, name, size in [
        (grid, "_HELD", 1700),
        (grid, "_TILE", 700),
        (grid, "_INNER", 35),
        (ranking, "_BLOCK", 250),
        (imputation, "_BLOCK", 250),
    ]:
        monkeypatch.setattr(module, name, size)


def every_cell(result, amounts, **options):
    pairs = pd.MultiIndex.from_product([result.labels("user"), result.labels("item")])
    given = {key: each[pairs.get_level_values(1)].to_numpy() for key, each in amounts.items()}
    return result.predict("y", pairs, **given, **options)


def brute_force(result, table, amounts, own, n, by="mean"):
    found, other = every_cell(result, amounts, prob=0.8), {"user": "item", "item": "user"}[own]
    seen = table.stack().dropna().index
    found = found[~pd.MultiIndex.from_frame(found[["user", "item"]]).isin(seen)]
    found = found.sort_values([own, by, other], ascending=[True, False, True])
    return found.groupby(own).head(n).reset_index(drop=True)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("own", ["user", "item"])
@pytest.mark.parametrize(
    ("quantile", "by"), [(None, "mean"), (0.1, "mean_lower"), (0.9, "mean_upper")]
)
def test_top_n_equals_brute_force(family, own, quantile, by):
    result, table, amounts = family_fit(family)
    top = result.top_n("y", result.labels(own), 3, entity=own, quantile=quantile, **amounts)
    expected = brute_force(result, table, amounts, own, 3, by)
    pd.testing.assert_frame_equal(top[["user", "item"]], expected[["user", "item"]])
    np.testing.assert_array_equal(top["mean"], expected["mean"])
    np.testing.assert_array_equal(top["rank"], expected.groupby(own).cumcount() + 1)
    if quantile:
        np.testing.assert_allclose(top["quantile"], expected[by], rtol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("quantile", [None, 0.1])
def test_bounds_hold_and_are_tight(family, quantile):
    result, _, amounts = family_fit(family)
    exact = every_cell(
        result, dict.fromkeys(amounts, pd.Series(1, result.labels("item"))), prob=0.8
    )
    exact = exact["mean_lower" if quantile else "mean"].to_numpy().reshape(24, 18)
    posterior, trials = result._record.posterior, np.ones((24, 18)) if "trials" in amounts else None
    likelihood = posterior.schema.relations["y"]
    table = grid.Grid(posterior, likelihood, {0: np.arange(24)}, np.arange(18), trials=trials)
    lower, upper = table.bounds(quantile)
    assert ((lower <= exact) & (exact <= upper)).all()
    assert np.median(upper - lower) < (0.3 if quantile else 0.01) * exact.std()


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
@pytest.mark.parametrize("size", [0.0, 1e-10, 1e45])
@pytest.mark.parametrize("limit", [None, "_TABLE_ROWS", "_FEW_LISTS"])
def test_ties_and_what_single_precision_cannot_tell_apart(family, size, limit, monkeypatch):
    if limit:
        monkeypatch.setattr(lists, limit, 0)
    result, table, _ = family_fit(family)
    names = ["item_factor", "y_col_private_factor", "y_col_intercept"]
    old = result._record.posterior.draws
    result = with_draws(result, {name: old[name][:, :1] + size * old[name] for name in names})
    top = result.top_n("y", result.labels("user"), 3)
    columns = ["user", "item", "mean"]
    pd.testing.assert_frame_equal(top[columns], brute_force(result, table, {}, "user", 3)[columns])


def test_candidates_order_and_short_lists():
    result, table, _ = family_fit("normal")
    users, candidates = ["u07", "u02", "u07"], ["i05", "i01", "i03", "i01"]
    top = result.top_n("y", users, 10, candidates=candidates)
    assert list(top.columns) == ["user", "item", "rank", "mean"]
    missing = table.loc[users[:2], candidates[:3]].isna().stack()
    assert set(zip(top["user"], top["item"], strict=True)) == set(missing.index[missing])
    everything = result.top_n("y", users, 10, candidates=candidates, exclude_seen=False)
    assert everything["user"].tolist() == ["u07"] * 3 + ["u02"] * 3
    assert result.top_n("y", []).empty
    assert result.top_n("y", "u07", candidates=[]).empty


def test_folded_in_entities_rank_and_are_ranked():
    result, table, _ = family_fit("normal")
    user = pd.DataFrame({"i00": [60.0], "i04": [45.0]}, ["v"])
    item = pd.DataFrame({"j": [80.0, 75.0]}, ["u03", "v"])
    result = result.fold_in("user", Relation("y", user, "user", "item"))
    result = result.fold_in("item", Relation("y", item, "user", "item"))
    table = table.combine_first(user).combine_first(item)
    for own in ("user", "item"):
        top = result.top_n("y", result.labels(own), 4, entity=own)
        expected = brute_force(result, table, {}, own, 4)
        pd.testing.assert_frame_equal(top.drop(columns="rank"), expected[["user", "item", "mean"]])
    filled = result.impute("y")
    assert (filled.index[-1], filled.columns[-1]) == ("v", "j")
    assert filled.loc["v", ["i00", "j"]].tolist() == [60, 75]


@pytest.mark.parametrize("directed", [False, True])
def test_networks(directed):
    result, links = network_fit(directed)
    for entity in (None, "user_to"):
        top, offered = result.top_n("link", range(15), 99, entity=entity), np.zeros((15, 15), bool)
        offered[top["user_from"], top["user_to"]] = True
        np.testing.assert_array_equal(offered, ~links & ~np.eye(15, dtype=bool))
        np.testing.assert_array_equal(top["mean"], result.predict("link", top)["mean"])
        best = result.top_n("link", range(15), 2, entity=entity)
        pd.testing.assert_frame_equal(best, top[top["rank"] <= 2].reset_index(drop=True))
    assert len(result.top_n("link", 0, 99, exclude_seen=False)) == 14
    np.testing.assert_array_equal(result.impute("link"), np.where(np.eye(15), np.nan, links))


@pytest.mark.parametrize("family", FAMILIES)
def test_impute_keeps_order_and_values(family):
    result, table, amounts = family_fit(family)
    means = every_cell(result, amounts).pivot(index="user", columns="item", values="mean")
    filled = result.impute("y", **amounts)
    pd.testing.assert_frame_equal(filled, table.fillna(means), check_names=False, rtol=1e-11)
    part = result.impute("y", rows=["u05", "u01"], cols=["i03"], **amounts)
    pd.testing.assert_frame_equal(part, filled.loc[["u05", "u01"], ["i03"]])


def test_offsets_from_a_users_model():
    trained, table, _ = family_fit("normal")
    relation = trained.relations["y"]
    with pm.Model():
        cmf = cmf_model([relation], 2, scales=True, offsets={"y": np.zeros(len(relation.values))})
    result = Fit(cmf, make_container({"posterior": trained.idata["posterior"].copy()}))
    boost = pd.Series(np.linspace(-30, 30, 18), table.columns)
    expected = brute_force(result, table, {"offsets": boost}, "user", 2)
    for offsets in (boost, table.isna().where(table.isna()).astype(float) * boost):
        top = result.top_n("y", result.labels("user"), 2, offsets=offsets)
        pd.testing.assert_frame_equal(top.drop(columns="rank"), expected[["user", "item", "mean"]])
    with pytest.raises(ValueError, match="fitted with offsets"):
        result.variance_explained()
    totals = [
        each.loc["total"]
        for each in (result.variance_explained(offsets={"y": 0.0}), trained.variance_explained())
    ]
    np.testing.assert_allclose(*totals)


def test_map_ranks_by_its_means():
    result, table, _ = family_fit("normal", method="map", max_iterations=30)
    top = result.top_n("y", result.labels("user"), 2)
    np.testing.assert_array_equal(top["mean"], brute_force(result, table, {}, "user", 2)["mean"])
    with pytest.raises(ValueError, match="MAP fit has no quantiles"):
        result.top_n("y", "u01", quantile=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "whole number"),
        ({"entity": "shop"}, "entity='user' or entity='item'"),
        ({"quantile": 90}, "between 0 and 1"),
        ({"candidates": ["nothing"]}, "unknown 'item'"),
        ({"exposure": None}, "fitted with exposure"),
        ({"trials": 3}, "fitted without trials"),
        ({"exposure": -1}, "must be positive"),
        ({"exposure": np.ones(18)}, "no labels"),
        ({"exposure": pd.Series({"i00": 1.0})}, "there is none for cell"),
        ({"exposure": pd.Series({"i00": 1.0, "u00": 1.0})}, "Name its index"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        family_fit("poisson")[0].top_n("y", "u01", **{"exposure": 1} | options)


def test_unknown_label_and_too_large_a_table(monkeypatch):
    result = family_fit("normal")[0]
    with pytest.raises(UnknownLabelError, match="fold_in"):
        result.top_n("y", ["stranger"])
    monkeypatch.setattr(imputation, "available_memory", lambda: 1000)
    with pytest.raises(ValueError, match="rows= or cols="):
        result.impute("y")
