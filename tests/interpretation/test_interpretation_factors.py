import pickle

import numpy as np
import pandas as pd
import pytest
from interpretation_cases import (
    NOISE,
    STRENGTHS,
    family_fit,
    network_fit,
    orthogonal,
    quick,
    views,
    views_fit,
    with_draws,
)
from scipy import stats

from pymc_cmf import Relation

SETTINGS = [
    {"scales": True},
    {"scales": False},
    {"rank": 2, "private": 2, "scales": True},
    {"rank": 2, "private": 2, "scales": False},
]


def agreement(found, truth):
    """The size of the correlation of each true column with the one found in its place."""
    found = np.asarray(found)
    return np.abs([np.corrcoef(found[:, k], truth[:, k])[0, 1] for k in range(truth.shape[1])])


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_true_axes_shares_and_rank_are_recovered(options):
    result = views_fit(**options)
    factors = result.factors("sample")
    assert agreement(factors["mean"], views()[0]).min() > 0.97
    explained = result.variance_explained()["mean"]
    for name, strengths in STRENGTHS.items():
        truth = np.append(strengths**2, [0, 0, 0]) / (np.square(strengths).sum() + NOISE**2)
        np.testing.assert_allclose(explained[name].iloc[:6], truth, atol=0.025)
    np.testing.assert_allclose(explained.iloc[:-1].sum(), explained.loc["total"])
    assert explained.iloc[:6].sum(axis=1).is_monotonic_decreasing
    assert result.dimensions_in_use() == 3
    truth = views()[0] * np.sign((views()[0] * factors["mean"].iloc[:, :3]).sum()).to_numpy()
    inside = (factors["lower"].iloc[:, :3] < truth) & (truth < factors["upper"].iloc[:, :3])
    assert 0.8 < inside.to_numpy().mean() < 0.97


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_each_aligned_draw_gives_that_draws_centred_predictions(options):
    result = views_fit(**options)
    pairs = pd.MultiIndex.from_product([range(120), range(30)])
    eta = result.predict_draws("b", pairs).to_numpy().reshape(2, -1, 120, 30)
    eta -= eta.mean(axis=2, keepdims=True)
    eta -= eta.mean(axis=3, keepdims=True)
    scores, loadings = (result.factor_draws(e, aligned=True).values for e in ("sample", "b_item"))
    np.testing.assert_allclose(scores @ loadings.swapaxes(2, 3), eta, atol=1e-8)
    np.testing.assert_allclose(scores.std(axis=2), 1)


def scrambled(result, hub, seed=0):
    """Another linear map and shift of the hub in each draw, which no prediction can see."""
    rng, posterior = np.random.default_rng(seed), result._record.posterior
    old, rank = posterior.draws, posterior.schema.rank
    maps = np.linalg.qr(rng.normal(size=(posterior.count, rank, rank)))[0]
    maps = maps @ (np.eye(rank) + np.triu(rng.uniform(0, 2, maps.shape)))
    shift = rng.normal(size=(posterior.count, 1, rank))
    new = {f"{hub}_factor": (old[f"{hub}_factor"] + shift) @ maps}
    if f"{hub}_beta" in old:
        new[f"{hub}_beta"] = old[f"{hub}_beta"] @ maps
    for name, relation in result.relations.items():
        scale = old.get(f"{name}_scale", np.ones((posterior.count, rank)))[:, None]
        loadings = old[f"{relation.cols}_factor"] * scale
        new[f"{relation.cols}_factor"] = loadings @ np.linalg.inv(maps).swapaxes(1, 2) / scale
        new[f"{name}_col_intercept"] = old[f"{name}_col_intercept"] - (loadings * shift).sum(2)
    return with_draws(result, new)


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_nothing_depends_on_a_linear_map_or_a_shift(options):
    result = views_fit(**options)
    other = scrambled(result, "sample")
    for read in (
        lambda each: each.predict("a", [(0, 0), (5, 7)]),
        lambda each: each.factors("sample"),
        lambda each: each.factors("b_item"),
        lambda each: each.variance_explained(),
        lambda each: each.nearest("sample", [0, 1]),
    ):
        pd.testing.assert_frame_equal(read(other), read(result), atol=1e-5)


@pytest.mark.parametrize("shape", ["chain", "same pair", "triangle", "undirected"])
def test_schemas_with_several_hubs(shape):
    rng = np.random.default_rng(4)
    truth = {name: orthogonal(rng, 45, 3) for name in "wxyz"}
    edges = {
        "chain": [("w", "x", [2, 1, 0]), ("x", "y", [2, 1, 0.6]), ("y", "z", [2, 0, 0.6])],
        "same pair": [("w", "x", [2, 1.2, 0]), ("w", "x", [-2, 0, 0.7])],
        "triangle": [("w", "x", [2, 1, 0.5]), ("x", "y", [2, 1, 0]), ("y", "w", [2, 1, 0.5])],
        "undirected": [("w", "w", [2, -1.2, 0]), ("w", "x", [2, 0, 0.7])],
    }[shape]
    relations = []
    for number, (rows, cols, strengths) in enumerate(edges):
        table = truth[rows] * strengths @ truth[cols].T + 0.4 * rng.normal(size=(45, 45))
        if rows == cols:
            table[np.tril_indices(45)] = np.nan
        directed = False if rows == cols else None
        relations.append(Relation(f"r{number}", table, rows, cols, directed=directed))
    result = quick(relations, 5, scales=True, tune=200, draws=40)
    explained = result.variance_explained()["mean"]
    for number, (rows, cols, strengths) in enumerate(edges):
        shares = np.square(strengths) / (np.square(strengths).sum() + 0.16)
        np.testing.assert_allclose(explained[f"r{number}"].iloc[:3], shares, atol=0.03)
        for entity in (rows, cols):
            assert agreement(result.factors(entity)["mean"], truth[entity])[shares > 0].min() > 0.97
    assert result.dimensions_in_use() == 3


def test_equally_strong_dimensions_do_not_blur():
    rng = np.random.default_rng(5)
    truth = orthogonal(rng, 60, 2)
    table = truth @ orthogonal(rng, 40, 2).T + 0.3 * rng.normal(size=(60, 40))
    result = quick([Relation("y", table, "row", "col")], 4)
    factors = result.factors("row")
    found = factors["mean"].iloc[:, :2].to_numpy()
    assert np.linalg.svd(found.T @ truth / 60)[1].min() > 0.99
    # Least squares on known loadings would give 0.3 / sqrt(40).
    assert factors["sd"].iloc[:, :2].mean().max() < 1.2 * 0.3 / np.sqrt(40)
    assert result.dimensions_in_use() == 2


def test_noise_uses_no_dimension():
    table = np.random.default_rng(6).normal(size=(60, 40))
    assert quick([Relation("y", table, "row", "col")], 4).dimensions_in_use() == 0


def test_large_column_means_hide_no_dimension():
    levels = 30 * orthogonal(np.random.default_rng(9), 40, 1)[:, 0]
    table = views()[1]["a"] + levels
    assert quick([Relation("a", table, "sample", "item")], 3).dimensions_in_use() == 2
    with pytest.warns(UserWarning, match="very different scales"):
        result = quick([Relation("a", table, "sample", "item", "normal")], 3)
    squares = np.square(STRENGTHS["a"])
    beyond = result.variance_explained()["mean"]["a"]
    np.testing.assert_allclose(beyond.iloc[:3], squares / (squares.sum() + NOISE**2), atol=0.025)
    whole = result.variance_explained(intercepts=True)["mean"]["a"]
    assert whole["col_intercept"] == pytest.approx(900 / 903.5, abs=0.001)
    assert result.dimensions_in_use() == 2


def test_map_fit_has_no_uncertainty():
    result = views_fit(method="map", max_iterations=100)
    factors, explained = result.factors("sample"), result.variance_explained()
    assert agreement(factors["mean"], views()[0]).min() > 0.97
    for table in (factors, explained):
        assert table["mean"].notna().all(axis=None)
        assert table[["sd", "lower", "upper"]].isna().all(axis=None)
    assert result.dimensions_in_use() == 3


@pytest.mark.parametrize("family", ["normal", "bernoulli", "binomial", "poisson"])
def test_total_is_the_textbook_deviance(family):
    result, _, amounts = family_fit(family)
    relation = result.relations["y"]
    y, given = relation.values, {key: getattr(relation, key) for key in amounts}
    size = next(iter(given.values()), np.ones(len(y)))
    means = result.predict_draws("y", relation.cells, **given).to_numpy().reshape(-1, len(y))
    if family == "poisson":  # the likelihood has the plain link, where predictions bend
        posterior = result._record.posterior
        model = posterior.schema.relations["y"]
        y, size = model.cells.values, np.exp(model.cells.total_offset(None))
        means = size * np.exp(posterior.eta_of_cells(model).T)
    density = {
        "normal": lambda mean: stats.norm.logpdf(y, mean),
        "poisson": lambda mean: stats.poisson.logpmf(y, mean),
    }.get(family, lambda mean: stats.binom.logpmf(y, size, mean / size))
    fitted, null, best = (density(m).sum(axis=-1) for m in (means, size * y.sum() / size.sum(), y))
    total = result.variance_explained(intercepts=True).loc["total", ("mean", "y")]
    assert total == pytest.approx(((fitted - null) / (best - null)).mean(), abs=1e-6)


def test_a_twin_that_is_folded_in_lands_on_its_original():
    result, tables = views_fit(**SETTINGS[2]), views()[1]
    twin = [
        Relation(name, table.loc[[7]].set_axis([1000]), "sample", f"{name}_item")
        for name, table in tables.items()
    ]
    folded = result.fold_in("sample", twin)
    factors = folded.factors("sample")
    pd.testing.assert_frame_equal(factors.iloc[:120], result.factors("sample"))
    means = factors["mean"].iloc[:, :3]
    np.testing.assert_allclose(means.loc[1000], means.loc[7], atol=0.08)
    assert folded.nearest("sample", 1000, 1)["neighbor"].tolist() == [7]
    repeated = result.fold_in("sample", twin, repeats=2).factors("sample", [1000])["mean"]
    np.testing.assert_allclose(repeated.iloc[0, :3], means.loc[7], atol=0.08)


def test_nearest_follows_the_true_profiles():
    near = views_fit(**SETTINGS[0]).nearest("sample", range(120), 500)
    assert len(near) == 120 * 119 and (near["sample"] != near["neighbor"]).all()
    assert near.groupby("sample")["similarity"].is_monotonic_decreasing.all()
    weights = sum(each**2 / (np.square(each).sum() + NOISE**2) for each in STRENGTHS.values())
    profiles = views()[0] * np.sqrt(weights)
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    cosines = (profiles[near["sample"]] * profiles[near["neighbor"]]).sum(axis=1)
    assert np.abs(near["similarity"] - cosines).mean() < 0.08


def test_feature_effects_in_the_users_terms():
    rng = np.random.default_rng(7)
    age, group = rng.normal(50, 10, 200), rng.choice(["a", "b"], 200)
    features = pd.DataFrame({"age": age, "group": group, "idle": rng.normal(size=200)})
    score = 0.8 * (age - 50) / 10 + 0.6 * rng.normal(size=200)
    level = 6.0 * (group == "b") + rng.normal(size=200)
    table = 5 * score[:, None] * orthogonal(rng, 25, 1).T + level[:, None]
    table += rng.normal(size=table.shape)
    result = quick([Relation("y", table, "person", "item")], 2, features={"person": features})
    effects = result.feature_effects("person")
    assert list(effects.index) == ["age", "group=a", "group=b", "idle"]
    np.testing.assert_allclose(effects["mean"]["y_intercept"], [0, -3, 3, 0], atol=0.3)
    np.testing.assert_allclose(effects["mean"]["dim_1"].abs(), [0.8, 0, 0, 0], atol=0.13)
    other = scrambled(result, "person").feature_effects("person")
    pd.testing.assert_frame_equal(other, effects, atol=1e-5)


def test_fewer_entities_than_dimensions_and_a_constant_table():
    for table in (np.random.default_rng(8).normal(size=(3, 9)), np.ones((1, 4))):
        result = quick([Relation("y", table, "row", "col")], 5, draws=10, tune=10)
        for found in (result.factors("row"), result.factors("col"), result.variance_explained()):
            assert np.isfinite(found).all(axis=None)
        assert len(result.nearest("row", 0)) == len(table) - 1


def test_receivers_have_their_own_factors():
    result = network_fit(True)[0]
    received = result.factors("user", receiving="link")
    assert received.shape == (15, 10) and not np.allclose(received, result.factors("user"))
    with pytest.raises(ValueError, match="not a directed relation"):
        network_fit(False)[0].factors("user", receiving="link")


def test_bad_input_and_pickling():
    result = family_fit("normal")[0]
    for call, message in [
        (lambda: result.factors("users"), "Did you mean 'user'"),
        (lambda: result.factors("user", prob=90), "between 0 and 1"),
        (lambda: result.nearest("user", "nobody"), "unknown 'user'"),
        (lambda: result.feature_effects("user"), "without features"),
        (lambda: result.variance_explained(offsets={"y": 0}), "no relation with offsets"),
        (lambda: result.dimensions_in_use(5), "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    factors = result.factors("user")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).factors("user"), factors)
