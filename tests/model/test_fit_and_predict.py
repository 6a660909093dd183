"""`fit`, `predict` and `fold_in` as a user meets them."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import sparse, stats

from pymc_cmf import (
    BlockHessianMH,
    Fit,
    Relation,
    UnknownLabelError,
    cmf_model,
    families,
    fit,
    priors,
)

RUN = {"draws": 100, "tune": 60, "random_seed": 0, **zoo.QUIET}
TINY = RUN | {"draws": 10, "tune": 20}
COLUMNS = ["mean", "sd", "lower", "upper", "mean_lower", "mean_upper", "median"]


def long_table(seed=0):
    rng = np.random.default_rng(seed)
    wide = pd.DataFrame(3 + zoo.low_rank(rng, 30, 20) + rng.normal(0, 0.3, (30, 20)))
    table = wide.rename_axis(index="uid", columns="mid").stack().rename("stars").reset_index()
    table["mid"] = "m" + table["mid"].astype(str)
    held = rng.random(len(table)) < 0.3
    return table[~held], table[held]


def ratings(table, **options):
    return Relation.from_long(
        "rating", table, "user", "movie", columns=("uid", "mid", "stars"), **options
    )


TRAIN, TEST = long_table()


@pytest.fixture(scope="module")
def result():
    return fit([ratings(TRAIN)], 2, **RUN)


def test_predictions_are_the_summaries_of_their_draws(result):
    found, draws = result.predict("rating", TEST, prob=0.8), result.predict_draws("rating", TEST)
    assert list(found.columns) == ["user", "movie", *COLUMNS, "source"]
    assert found.index.equals(TEST.index)
    assert draws.dims == ("chain", "draw", "cell")
    assert np.sqrt(((found["mean"] - TEST["stars"]) ** 2).mean()) < 0.45
    flat, sigma = (
        draws.values.reshape(200, -1),
        result.idata.posterior["rating_sigma"].values.reshape(200, 1),
    )
    np.testing.assert_allclose(found["mean"], flat.mean(axis=0))
    np.testing.assert_allclose(found["sd"] ** 2, flat.var(axis=0) + (sigma**2).mean())
    np.testing.assert_allclose(found["mean_lower"], np.quantile(flat, 0.1, axis=0, method="hazen"))
    assert stats.norm.cdf(found["upper"], flat, sigma).mean() == pytest.approx(0.9, abs=0.005)
    density = np.log(stats.norm.pdf(TEST["stars"], flat, sigma).mean(axis=0))
    np.testing.assert_allclose(result.log_density("rating", TEST, TEST["stars"]), density)
    replicates = result.predict_draws("rating", TEST, kind="observation").values.reshape(200, -1)
    assert stats.kstest(((replicates - flat) / sigma).ravel(), "norm").pvalue > 1e-3


def test_a_cell_is_predicted_alike_however_it_is_asked_for(result, monkeypatch):
    expected = result.predict("rating", TEST)[COLUMNS].to_numpy()
    monkeypatch.setattr("pymc_cmf.predict.requests._CHUNK", 3000)
    as_pairs = list(zip(TEST["uid"], TEST["mid"], strict=True))[::-1]
    np.testing.assert_allclose(
        result.predict("rating", as_pairs)[COLUMNS], expected[::-1], rtol=1e-12
    )
    assert result.predict("rating", []).shape == (0, 10)


def test_unknown_labels_raise_or_come_from_the_prior(result):
    with pytest.raises(UnknownLabelError, match=r"'rating'.*'7' and 7 differ only by type"):
        result.predict("rating", [("7", "m1")])
    found = result.predict("rating", [(7, "m1"), (99, "m1"), (7, "new")], unknown="prior")
    assert list(found["source"]) == ["trained", "prior", "prior"]
    assert (found["sd"][1:] > 1.5 * found["sd"][0]).all()
    alone = result.predict("rating", [(99, "m1")], unknown="prior")
    np.testing.assert_allclose(alone[COLUMNS], found[COLUMNS][1:2])


def test_a_trained_user_folded_in_again_predicts_the_same_and_the_old_fit_is_unchanged(result):
    folded = result.fold_in("user", [ratings(TRAIN[TRAIN["uid"] == 4].assign(uid=99))])
    movies = [f"m{i}" for i in range(20)]
    old, new = (folded.predict("rating", [(user, movie) for movie in movies]) for user in (4, 99))
    np.testing.assert_allclose(new["mean"], old["mean"], atol=0.08)
    assert set(new["source"]) == {"folded in"}
    assert 99 not in result.labels("user")
    again = folded.fold_in(
        "movie", [ratings(pd.DataFrame({"uid": [99], "mid": "z", "stars": 6.0}))]
    )
    again = again.fold_in("movie", labels=["blank"])
    liked, blank = again.predict("rating", [(99, "z"), (99, "blank")])["mean"]
    assert liked > blank + 0.5


@pytest.mark.parametrize("unit", [1e6, 1e-6])
@pytest.mark.parametrize("kind", ["normal", "student_t", "gamma"])
def test_the_units_of_the_data_change_nothing_else(unit, kind):
    plain, scaled = (
        fit(
            [ratings(TRAIN.assign(stars=(TRAIN["stars"] + 5) * c), family=kind)], 2, **TINY
        ).predict("rating", TEST)
        for c in (1, unit)
    )
    np.testing.assert_allclose(scaled[COLUMNS] / unit, plain[COLUMNS], rtol=1e-3)


def test_the_order_of_the_rows_changes_nothing():
    first, second = (
        fit([ratings(each)], 2, **TINY) for each in (TRAIN, TRAIN.sample(frac=1, random_state=0))
    )
    np.testing.assert_array_equal(
        first.idata.posterior["user_factor"], second.idata.posterior["user_factor"]
    )


@pytest.mark.parametrize("sigma", [None, "column"])
def test_empty_and_constant_rows_and_columns_are_predicted(sigma):
    data = zoo.low_rank(np.random.default_rng(0), 20, 8)
    data[:, 0], data[:, 1], data[0] = 2.0, np.nan, np.nan
    # A constant column takes a third dimension, to cancel the rows' intercepts.
    found = fit([Relation("y", data, "a", "b", families.Normal(sigma))], 3, **RUN).predict(
        "y", zoo.pairs(data.shape)
    )
    assert np.isfinite(found[COLUMNS]).all(axis=None)
    np.testing.assert_allclose(found.query("b == 0 and a > 0")["mean"], 2, atol=0.15)
    constant = fit(
        [Relation("y", np.full((6, 5), 0.1), "a", "b", families.Normal(sigma))], 2, **RUN
    )
    np.testing.assert_allclose(constant.predict("y", [(0, 0)])["mean"], 0.1, rtol=0.05)


def test_exposure_multiplies_the_mean_and_is_needed_again():
    rng = np.random.default_rng(0)
    hours = pd.Series(rng.uniform(1, 100, 30))
    counts = pd.DataFrame(rng.poisson(0.5 * hours.to_numpy()[:, None], (30, 12)))
    result = fit([Relation("y", counts, "site", "kind", "poisson", exposure=hours)], 1, **RUN)
    cells = pd.DataFrame({"site": hours.index, "kind": 3, "exposure": 10.0})
    np.testing.assert_allclose(result.predict("y", cells)["mean"], 5, rtol=0.3)
    np.testing.assert_allclose(
        result.predict("y", cells, exposure=20)["mean"], 2 * result.predict("y", cells)["mean"]
    )
    with pytest.raises(ValueError, match="fitted with exposure"):
        result.predict("y", [(0, 0)])
    with pytest.raises(ValueError, match="fitted with exposure"):
        result.fold_in("site", [Relation("y", counts[:1].rename({0: 99}), "site", "kind")])


def test_an_entity_known_only_by_its_features_is_predicted():
    rng = np.random.default_rng(0)
    traits = pd.DataFrame(
        {
            "size": rng.normal(size=80),
            "kind": rng.choice(list("xy"), 80),
            "flag": rng.random(80) < 0.5,
        }
    )
    signal = np.outer(traits["size"], rng.normal(size=15)) + np.outer(
        traits["kind"] == "x", np.ones(15)
    )
    traits.loc[5, "size"] = np.nan
    result = fit(
        [Relation("y", signal[:60] + rng.normal(0, 0.2, (60, 15)), "a", "b")],
        2,
        features={"a": traits[:70]},
        **RUN,
    )
    found = result.fold_in("a", features=traits[70:]).predict("y", zoo.pairs((80, 15)))
    errors = (found["mean"].to_numpy().reshape(80, 15) - signal) ** 2
    assert max(errors[60:70].mean(), errors[70:].mean()) < 0.05 * signal.var()


def test_wide_sparse_features_find_the_few_bits_that_matter():
    rng = np.random.default_rng(0)
    bits = (
        sparse.hstack(
            [
                sparse.random_array((150, 4), density=0.5, rng=rng),
                sparse.random_array((150, 20_000), density=1e-4, rng=rng),
            ]
        )
        > 0
    )
    signal = bits.tocsr()[:, :4] @ rng.normal(size=(4, 10))
    data = Relation("y", signal[:120] + rng.normal(0, 0.2, (120, 10)), "a", "b")
    result = fit(
        [data],
        4,
        features={"a": (bits, range(150))},
        **RUN | {"chains": 1, "draws": 40, "tune": 150},
    )
    found = result.predict("y", zoo.pairs((150, 10))[1200:])["mean"].to_numpy()
    assert np.mean((found - signal[120:].ravel()) ** 2) < 0.4 * signal.var(axis=0).mean()


def test_two_relations_over_one_pair_get_scales_and_a_tree_does_not():
    data = zoo.low_rank(np.random.default_rng(0), 25, 20)
    noise = np.random.default_rng(1).normal(0, 0.2, (2, 25, 20))
    hidden = np.where(np.arange(25)[:, None] + np.arange(20) & 1, np.nan, -data + noise[1])
    relations = [
        Relation("up", data + noise[0], "a", "b"),
        Relation("down", hidden, "a", "b"),
        Relation("leaf", data, "a", "c"),
    ]
    result = fit(relations, 2, **RUN)
    assert {name for name in result.idata.posterior if name.endswith("_scale")} == {
        "up_scale",
        "down_scale",
    }
    found = result.predict("down", zoo.pairs(data.shape))["mean"].to_numpy()
    assert np.mean((found + data.ravel()) ** 2) < 0.1 * data.var()


def test_an_undirected_relation_predicts_a_pair_alike_from_both_ends():
    relations, _ = zoo.arguments("networks")
    result = fit(relations, 2, **TINY)
    found = result.predict("friend", [(0, 3), (3, 0)])
    assert list(found.columns[:2]) == ["a_from", "a_to"]
    np.testing.assert_allclose(*found[COLUMNS].to_numpy())
    assert result.predict("trust", [(0, 3), (3, 0)], exposure=1)["mean"].nunique() == 2


def test_huge_counts_neither_overflow_nor_stick():
    rng = np.random.default_rng(0)
    counts = np.where(rng.random((60, 80)) < 0.8, np.nan, np.ceil(rng.lognormal(5, 3, (60, 80))))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fit([Relation("y", counts, "a", "b", "poisson")], 3, **RUN | {"tune": 200})
    assert np.isfinite(result.idata.sample_stats["joint_logp"]).all()
    assert result.diagnose().acceptance.min() > 0.7
    assert result.diagnose().stuck_rows.empty


def test_a_likelihood_that_is_not_finite_stops_the_run_and_names_the_cell():
    counts = Relation("y", np.ones((2, 2)), "a", "b", "poisson", standardize=False)
    with pm.Model() as model:
        cmf_model([counts], 1, offsets={"y": np.array([0, 0, 900.0, 0])})

    with pytest.raises(FloatingPointError, match=r"'y'.*cell \(1, 0\)"):
        BlockHessianMH(model=model).step(model.initial_point())


ONES = Relation("seen", np.ones((3, 3)), "user", "movie", "bernoulli")
TEXT = Relation("tag", pd.DataFrame(np.eye(3), ["7", "8", "9"]), "user", "tag")
BETA = zoo.FAMILIES["custom"][0]


@pytest.mark.parametrize(
    ("relations", "options", "message"),
    [
        ([], {}, "at least one Relation"),
        ([TRAIN], {}, "list of Relation"),
        ([ratings(TRAIN)] * 2, {}, "named 'rating'"),
        ([ratings(TRAIN)], {"rank": 0}, "rank must be"),
        ([ratings(TRAIN)], {"rank": 2.5}, "rank must be"),
        ([ONES], {}, "'seen'.*only ones.*absent='zero'"),
        ([ratings(TRAIN), TEXT], {}, "no label in common.*differ only by type"),
        ([ratings(TRAIN, family="ordinal")], {}, "'rating'.*levels"),
        ([ratings(TRAIN, family=BETA)], {}, "'rating'.*outside the support"),
        ([ratings(TRAIN, trials=3)], {}, "takes no trials"),
        ([ratings(TRAIN.assign(stars=TRAIN["stars"] * 1e-150))], {}, "Rescale"),
        ([ratings(TRAIN)], {"features": {"users": TRAIN}}, "Did you mean 'user'"),
        ([ratings(TRAIN)], {"prior": {"user": "flat"}}, "pymc_cmf.priors"),
        ([ratings(TRAIN)], {"prior": priors.NormalInverseWishart(nu=0.5)}, "'user'.*nu must"),
        ([ratings(TRAIN)], {"prior": priors.FixedNormal(0, [[1, 2], [2, 1]])}, "positive definite"),
        ([Relation("user_factor", np.eye(2), "user", "b")], {}, "'user_factor'.*Rename"),
    ],
)
def test_a_bad_model_is_refused_by_both_entry_points(relations, options, message):
    with pytest.raises(ValueError, match=message):
        fit(relations, **{"rank": 2} | options)
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        cmf_model(relations, **{"rank": 2} | options)
    assert not model.named_vars


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.predict("ratings", TEST), "Did you mean 'rating'"),
        (lambda f: f.predict("rating", TEST, prob=90), "between 0 and 1"),
        (lambda f: f.predict("rating", TEST, trials=3), "without trials"),
        (lambda f: f.fold_in("users", labels=[99]), "Did you mean 'user'"),
        (lambda f: f.fold_in("user"), "no new entity"),
        (lambda f: f.fold_in("user", [ratings(TRAIN)]), "already knows"),
        (lambda f: f.fold_in("user", labels=["7"]), "differ only by type"),
        (
            lambda f: f.fold_in("user", [ratings(TRAIN[:1].assign(uid=99, mid="x"))]),
            "unknown 'movie'",
        ),
        (lambda f: f.fold_in("user", features=pd.DataFrame({"x": [1]}, [99])), "without features"),
        (lambda f: fit([ratings(TRAIN)], 2, proposal="newtn"), "Did you mean 'newton'"),
        (lambda f: fit([ratings(TRAIN)], 2, draws=0), "draws must be"),
        (lambda f: cmf_model([ratings(TRAIN)], 2), "with pm.Model"),
    ],
)
def test_a_bad_call_names_its_cause(result, call, message):
    with pytest.raises(ValueError, match=message):
        call(result)


def test_an_unknown_label_is_as_uncertain_as_its_unknown_features_make_it():
    rng = np.random.default_rng(0)
    size = rng.normal(size=120)
    data = np.outer(size, rng.normal(size=10)) + rng.normal(0, 0.2, (120, 10))
    features = {"a": pd.DataFrame({"size": size[:60]})}
    result = fit([Relation("y", data[:60], "a", "b")], 2, features=features, **RUN)
    found = result.predict("y", zoo.pairs(data.shape)[600:], unknown="prior")
    assert found["lower"].lt(data[60:].ravel()).mean() > 0.85
    assert found["upper"].gt(data[60:].ravel()).mean() > 0.85
    with pytest.warns(UserWarning, match="fitted with features"):
        result.fold_in("a", labels=[999])


def test_an_entity_type_named_like_a_result_column_keeps_its_labels():
    found = fit([Relation("y", np.eye(4), "source", "mean")], 1, **TINY).predict("y", [(2, 3)])
    assert found[["source_id", "mean_id", "source"]].iloc[0].tolist() == [2, 3, "trained"]


def test_separate_calls_do_not_share_their_noise(result):
    first, second = (
        (
            result.predict_draws("rating", cell, kind="observation")
            - result.predict_draws("rating", cell)
        ).values.ravel()
        for cell in ([(1, "m1")], [(2, "m2")])
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.3


def test_what_would_be_ignored_gets_a_warning(result):
    with pytest.warns(UserWarning, match="'offset' is not used"):
        result.predict("rating", TEST.assign(offset=1.0))
    assert result.fold_in("user", labels=[99], repeats=30).diagnose().stuck_rows.empty


def test_fold_in_of_an_edge_list_aligns_its_offsets_and_wants_its_zeros():
    def edges(users, items, **options):
        table = pd.DataFrame({"user": users, "item": items, "y": 1.0})
        return Relation.from_long("y", table, "user", "item", **options)

    trained = edges([1, 2, 3, 4], list("wxyz"), family=families.Normal(0.01), absent="zero")
    with pm.Model():
        cmf = cmf_model([trained], 1, offsets={"y": 0.0})
    result = Fit(cmf, fit([trained], 1, **TINY).idata)
    by_item, drawn = {"w": 5.0, "x": -3.0, "y": 0.0, "z": 1.0}, []
    for order in ("wxyz", "zyxw"):
        new = edges([8], ["z"], absent="zero", col_labels=list(order))
        offsets = {"y": new.cells["item"].map(by_item)}
        drawn.append(result.fold_in("user", [new], offsets=offsets).factor_draws("user", [8]))
    np.testing.assert_allclose(*drawn)
    with pytest.raises(ValueError, match="col_labels="):
        result.fold_in("user", [edges([8], ["z"], absent="zero")], offsets={"y": 0.0})
    with pytest.raises(ValueError, match="absent='zero'"):
        result.fold_in("user", [edges([8], ["z"])], offsets={"y": 0.0})


def test_a_newcomer_without_any_edge_is_all_zeros():
    liked = zoo.low_rank(np.random.default_rng(0), 10, 6) > 0
    trained = fit([Relation("y", liked, "a", "b", "bernoulli", absent="zero")], 2, **TINY)
    none = pd.DataFrame({"a": [], "b": []})
    empty = Relation.from_long(
        "y", none, "a", "b", columns=("a", "b"), absent="zero", row_labels=[10]
    )
    zeros = Relation("y", pd.DataFrame(np.zeros((1, 6)), [10]), "a", "b")
    found, expected = (trained.fold_in("a", [each]).predict("y", zeros) for each in (empty, zeros))
    assert found.equals(expected)
    with pytest.raises(ValueError, match="is empty"):
        fit([empty], 2, **TINY)
