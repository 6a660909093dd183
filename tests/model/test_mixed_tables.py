"""A family for each column, categories, and multiple imputation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import special, stats

from pymc_cmf import (
    BlockHessianMH,
    Fit,
    Relation,
    Slopes,
    cmf_model,
    evaluate,
    families,
    fit,
    load,
)

SHORT = {"draws": 100, "tune": 100, "chains": 1, "random_seed": 0, **zoo.QUIET}
BRIEF = SHORT | {"draws": 10, "tune": 10}
GRADES = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
NAMED = ["smoker", "owner", "grade", "region"]


def survey(rng, count):
    u = rng.normal(size=(count, 2))
    turns = np.array([[1, 0], [-0.5, 0.87], [-0.5, -0.87], [0, 0]]).T
    noisy = lambda a, b: u @ [a, b] + rng.normal(0, 0.4, count)  # noqa: E731
    logistic = lambda a, b: rng.logistic(u @ [a, b])  # noqa: E731
    region = (4 * u @ turns + rng.gumbel(size=(count, 4))).argmax(axis=1)
    columns = {
        "income": 4e4 + 1e4 * noisy(1, 0),
        "height": (1.7 + 0.1 * noisy(0, 1)).astype("float32"),
        "score": noisy(0.7, 0.7),
        "mood": noisy(0.7, -0.7),
        "visits": pd.array(rng.poisson(np.exp(1 + 0.7 * u[:, 0])), dtype="Int64"),
        "smoker": np.where(logistic(0, 3) > 0, "yes", "no"),
        "owner": pd.array(logistic(3, 0) > 0, dtype="boolean"),
        "grade": pd.Categorical.from_codes(np.digitize(logistic(2, 2), [-1.5, 1.5]), dtype=GRADES),
        "region": np.array(["west", "east", "north", "abroad"])[region],
    }
    return pd.DataFrame(columns).rename_axis(index="person", columns="item")


def declare(table, family="auto", **options):
    return Relation("y", table, "person", "item", family, **options)


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    full = survey(rng, 400)
    table = full.mask(rng.random(full.shape) < 0.15)
    return full, table, fit([declare(table)], 2, **SHORT)


def test_auto_reads_dtypes_and_values(case):
    family = declare(case[1]).family
    kinds = ["negative_binomial", "bernoulli", "bernoulli", "ordinal", "categorical"]
    assert [each.name for each in dict(family).values()] == ["normal"] * 4 + kinds
    assert "low < mid < high" in repr(family)


def test_it_stays_one_relation(case):
    own, given = case[2].relations["y"], declare(case[1])
    pd.testing.assert_frame_equal(own.cells, given.cells)
    np.testing.assert_array_equal(own.values, given.values)
    assert list(case[2].variance_explained()["mean"]) == ["y"]
    assert f"{len(given.values):,}" in repr(case[2])


def test_imputation_has_the_tables_dtypes_and_is_near_the_truth(case):
    full, table, result = case
    filled, missing = result.impute("y"), table.isna()
    assert filled.dtypes.drop("visits").equals(table.dtypes.drop("visits"))
    assert (filled.astype(object) == table.astype(object).where(~missing, 0))[~missing].all(
        axis=None
    )
    for name in ("income", "height"):
        assert (filled[name] - full[name])[missing[name]].std() < 0.75 * full[name].std()
    for name in NAMED:
        right = (filled[name] == full[name])[missing[name]].mean()
        assert right > full[name].value_counts(normalize=True).max() + 0.1
    part = result.impute("y", rows=[7, 3], cols=["region", "income"])
    pd.testing.assert_frame_equal(part, filled.loc[[7, 3], ["region", "income"]])


def test_the_denoised_table_is_that_of_predict(case):
    denoised = case[2].impute("y", observed="predict", rows=range(5))
    found = case[2].predict("y", [(row, col) for col in ("score", "region") for row in range(5)])
    np.testing.assert_allclose(denoised["score"], found["mean"][:5])
    assert list(denoised["region"]) == list(found["level"][5:])
    assert found["mean"][5:].isna().all() and found["level"][:5].isna().all()


def test_probabilities_densities_and_draws_of_a_category_agree(case):
    result, cells = case[2], [(row, "region") for row in range(6)]
    chances = result.probabilities("y", cells)
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    for level in chances:
        np.testing.assert_allclose(result.log_density("y", cells, level), np.log(chances[level]))
    asked = pd.DataFrame(cells, columns=["person", "item"]).assign(answer="west")
    for values in ("answer", asked["answer"], pd.DataFrame({"region": ["west"] * 6})):
        np.testing.assert_allclose(result.log_density("y", asked, values), np.log(chances["west"]))
    drawn = result.predict_draws("y", cells[:1] * 200, kind="observation").values.astype(int)
    np.testing.assert_allclose(
        np.bincount(drawn.ravel(), minlength=4) / drawn.size, chances.iloc[0], atol=0.015
    )
    both = result.probabilities("y", [(0, "smoker"), (0, "grade")])
    assert list(both) == ["no", "yes", "low", "mid", "high"] and both.iloc[0, 2:].sum() == 0
    with pytest.raises(ValueError, match="'income' is normal"):
        result.probabilities("y", [(0, "income")])


def test_the_density_of_the_users_cells_is_the_one_that_was_sampled(case):
    last = case[2].thin(1)
    total = last.log_density("y", declare(case[1])).sum()
    assert total == pytest.approx(last.idata.posterior["y_loglik"].item())


def test_multiple_imputations_vary_only_where_cells_are_missing(case):
    full, table, result = case
    tables, ranks = result.impute("y", draws=50), []
    assert len(tables) == 50 and all(each.dtypes.equals(table.dtypes) for each in tables)
    for name in ("income", "height", "score", "mood"):
        drawn, missing = np.array([each[name] for each in tables]), table[name].isna()
        assert (drawn[:, ~missing] == table[name][~missing].to_numpy()).all()
        ranks += list((drawn < full[name].to_numpy()).mean(axis=0)[missing])
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
    pd.testing.assert_frame_equal(result.impute("y", draws=50)[3], tables[3])
    with pytest.raises(ValueError, match="Lower draws="):
        result.impute("y", draws=101)


def test_an_undirected_table_is_imputed_symmetrically():
    values = np.where(
        np.tri(6) + np.eye(6, k=2) > 0, np.nan, zoo.low_rank(np.random.default_rng(0), 6, 6)
    )
    result = fit([Relation("y", values, "a", "a", directed=False)], 1, **BRIEF)
    first, second = result.impute("y", draws=2)
    np.testing.assert_array_equal(first, first.T)
    assert first.iloc[0, 2] != second.iloc[0, 2] and first.iloc[0, 1] == values[0, 1]


def test_units_do_not_matter(case):
    table = case[1].iloc[:60]
    first, second = (
        fit([declare(each)], 2, **BRIEF).impute("y")
        for each in (table, table.assign(income=table["income"] * 1e-9 + 5))
    )
    np.testing.assert_allclose((second["income"] - 5) * 1e9, first["income"], rtol=1e-3)
    np.testing.assert_allclose(second["score"], first["score"], atol=1e-3)


def test_new_rows_are_read_in_the_trained_levels(case, tmp_path):
    full, table, result = case
    new = full[full["region"] == "north"].iloc[:8].rename(lambda row: row + 1000)
    new.iloc[0, 0] = np.nan
    result.fold_in(
        "person", [declare(new, dict(result.relations["y"].family) | {"region": "auto"})]
    ).save(tmp_path / "f.nc")
    folded = load(tmp_path / "f.nc")
    assert folded.impute("y").dtypes.equals(result.impute("y").dtypes)
    assert (folded.impute("y", rows=new.index)["region"] == "north").all()
    chances = folded.probabilities("y", [(row, "region") for row in new.index])
    assert chances["north"].mean() > 2 * (full["region"] == "north").mean()
    moved = pd.DataFrame({"region": ["abroad"]}, new.index[:1])
    updated = folded.update([declare(moved)], draws=5, tune=5, **zoo.QUIET)
    assert list(updated.impute("y", rows=new.index[:2])["region"]) == ["abroad", "north"]
    again = folded.fold_in("person", [declare(moved)], replace=True)
    assert again.impute("y", rows=moved.index)["region"].item() == "abroad"
    with pytest.raises(ValueError, match=r"'region': the level 'nort'.*Did you mean 'north'"):
        result.fold_in("person", [declare(moved.replace("abroad", "nort"))])
    with pytest.raises(ValueError, match=r"without the column.*'pets'"):
        result.fold_in("item", [declare(table[["score"]].set_axis(["pets"], axis=1))])


def test_it_is_scored_against_each_columns_own_distribution(case):
    fold = evaluate.split(declare(case[1]), random_seed=0)
    scores = evaluate.score(fit([fold.train], 2, **SHORT), fold.test)
    assert scores.loc["rmse", "baseline"] == pytest.approx(1, abs=0.1)
    assert scores.loc["rmse", "score"] < 0.85
    assert scores.loc["log_density", "score"] > scores.loc["log_density", "baseline"] + 0.1
    assert scores.loc["coverage", "score"] == pytest.approx(0.9, abs=0.05)


def test_a_point_estimate_keeps_its_noise_above_zero(case):
    full, table, _ = case
    result = fit([declare(table)], 2, method="map", random_seed=0, progressbar=False)
    error = (result.impute("y")["income"] - full["income"])[table["income"].isna()]
    assert error.std() < 0.85 * full["income"].std()
    with pytest.raises(ValueError, match="MAP fit has no uncertainty"):
        result.impute("y", draws=1)


def test_a_matrix_of_codes_is_categorical(tmp_path):
    rng = np.random.default_rng(1)
    odds = 2 * np.einsum("ik,jlk->ijl", rng.normal(size=(100, 2)), rng.normal(size=(20, 3, 2)))
    codes = np.array([2, 5, 9])[(odds + rng.gumbel(size=odds.shape)).argmax(axis=2)]
    hidden = rng.random(codes.shape) < 0.2
    relation = Relation("y", np.where(hidden, np.nan, codes), "a", "b", "categorical")
    fit([relation], 2, **SHORT).save(tmp_path / "f.nc")
    result = load(tmp_path / "f.nc")
    chances = result.probabilities("y", list(zip(*np.nonzero(hidden), strict=True)))
    assert list(chances) == [2, 5, 9]
    assert np.abs(chances.to_numpy() - special.softmax(odds, axis=2)[hidden]).mean() < 0.12
    np.testing.assert_array_equal(result.impute("y").to_numpy()[hidden], chances.idxmax(axis=1))
    with pytest.raises(ValueError, match="no mean to rank by"):
        result.top_n("y", [0])


def test_long_tables_and_slopes(case):
    table = case[1].iloc[:60]
    long = table.astype(object).stack().dropna().rename("y").reset_index()
    long["x"] = np.random.default_rng(0).normal(size=len(long))
    family = dict(declare(table).family) | {"grade": "categorical"}
    relation = Relation.from_long(
        "y", long, "person", "item", family, slopes=Slopes("x", by="item")
    )
    result, cells = fit([relation], 2, **BRIEF).thin(1), long[["person", "item", "x"]]
    total = result.log_density("y", cells, long["y"]).sum()
    assert total == pytest.approx(result.idata.posterior["y_loglik"].item())


def test_pymc_samples_it():
    relations, _ = zoo.arguments("mixed")
    with pm.Model():
        cmf = cmf_model(relations, 2)
        options = {"draws": 5, "tune": 5, "chains": 1, "random_seed": 0, **zoo.SAMPLE_QUIETLY}
        trace = pm.sample(step=BlockHessianMH(), compile_kwargs={"mode": zoo.PYTHON}, **options)
    assert trace.posterior["y_parameters"].sel(y_parameters_index="normal: sigma").std() > 0
    assert set(Fit(cmf, trace).impute("y")["kind"]) <= set("xyz")


def test_whole_numbers_of_doubtful_meaning_are_named():
    with pytest.warns(UserWarning, match="'code'.*grades, counts or codes"):
        assert declare(pd.DataFrame({"code": [1, 2, 3, 4] * 5})).family["code"].name == "ordinal"


@pytest.mark.parametrize(
    ("values", "family", "message"),
    [
        (["1.5", "2", "refused", "3"], "auto", "'x' is ambiguous.*'refused'.*na_values"),
        (list("abcdefghijkl"), "auto", "'x' is ambiguous.*set_index"),
        (pd.date_range("2020", periods=3), "auto", "'x'.*dates"),
        (list("abc"), {"x": "ordinal"}, "'x' is ordinal.*no order"),
        (list("abc"), {"x": "bernoulli"}, "'x' has 3 levels"),
        (list("abc"), {"x": "normal"}, "'x'.*not numeric"),
        (list("abc"), {"x": families.Categorical(["a", "b"])}, "'x': the level 'c'"),
        ([1, -2, 3], {"x": "poisson"}, "'x': -2.0 is outside"),
        ([1, 2, 3], {"x": "binomial"}, "'x'.*Relation of its own"),
        ([1, 2, 3], {"x": "normal", "z": "normal"}, "names 'z'"),
        ([1, 2, 3], {}, "nothing of the column.*'x'"),
        ([2.5, 2.5], "auto", "'x' has only one value"),
        ([np.nan, np.nan], "auto", "'x' has no value"),
    ],
)
def test_bad_columns_are_named(values, family, message):
    table = pd.DataFrame({"w": np.linspace(0.1, 0.7, len(values)), "x": values})
    family = {"w": "normal"} | family if isinstance(family, dict) else family
    with pytest.raises(ValueError, match=message):
        fit([declare(table, family)], 1, **BRIEF)


def test_what_does_not_combine_is_refused(case):
    table = case[1]
    with pytest.raises(ValueError, match="takes no offset"):
        declare(table, offset=1.0)
    with pytest.raises(ValueError, match="not for a tensor"):
        Relation.from_tensor("y", np.ones((2, 2, 2)), ["a", "b", "c"], "categorical")
    other = Relation("z", table[["income", "score"]].rename_axis(index=None), "town", "item")
    with pytest.raises(ValueError, match="no other relation can have that type"):
        fit([declare(table), other], 1, **BRIEF)


@pytest.mark.parametrize("typed", ["Não sei", "não\xa0sei", "não sei.", "na\u0303o sei"])
def test_a_level_that_was_typed_in_two_ways_is_named(typed, recwarn):
    table = pd.DataFrame({"x": ["sim", "não sei", typed] * 4})
    with pytest.warns(UserWarning, match="'x': the levels.*how they were typed"):
        declare(table)
    declare(table.astype("category"))
    spaced = declare(pd.DataFrame({"x": ["a", "b", "c", " c "] * 4}))
    assert spaced.family["x"].levels == ("a", "b", "c")
    declare(pd.DataFrame({"x": ["A+", "A-", "B+"] * 4}))
    assert not recwarn


def test_a_table_of_only_a_header_is_empty():
    with pytest.raises(ValueError, match="is empty"):
        declare(pd.DataFrame(columns=["x", "z"]))
