"""The default family, on tables whose columns differ in their units or in their noise."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo

import pymc_cmf
from pymc_cmf import Relation, Slopes, cmf_model, evaluate, families, fit, load
from pymc_cmf.data.relation import data_of
from pymc_cmf.model.defaults import decide

SHORT = {"draws": 80, "tune": 80, "chains": 1, "random_seed": 0, "progressbar": False}
SHORT |= {"check": False}
RNG = np.random.default_rng(0)
UNITS = pd.Series([3e4, 0.02, 1.0, 40.0, 500.0, 0.3], list("uvwxyz"))
FULL = pd.DataFrame(RNG.normal(RNG.normal(size=(150, 1)), 0.5, (150, 6)), columns=UNITS.index)
FULL = (FULL + 5) * UNITS
TABLE = FULL.mask(RNG.random(FULL.shape) < 0.2)


def errors(filled):
    """In units of each column. The noise is 0.5, and the column's mean gives 1.1."""
    return (((filled - FULL) / UNITS).where(TABLE.isna()) ** 2).mean().dropna() ** 0.5


@pytest.fixture(scope="module")
def result():
    return fit([Relation("y", TABLE.iloc[:, :5], "a", "b")], 2, **SHORT)


def test_each_column_has_its_own_scale(result):
    assert errors(result.impute("y")).max() < 0.75
    sigma = result.idata.posterior["y_sigma"].mean(("chain", "draw")).to_series()
    # A spare dimension can take over one column's noise, so only their typical value is fixed.
    assert (sigma / UNITS).median() == pytest.approx(0.5, abs=0.08)
    gaps = TABLE.iloc[:, :5].isna().stack()
    sd = result.predict("y", list(gaps.index[gaps])).groupby("b")["sd"].median()
    assert (sd / UNITS).between(0.45, 0.7).sum() == 5
    assert "each b on its own scale" in str(result)


@pytest.mark.parametrize("form", ["transposed", "long", "map"])
def test_the_form_of_the_table_does_not_matter(form):
    long = TABLE.rename_axis(index="a", columns="b").stack().dropna().rename("y").reset_index()
    if form == "transposed":
        filled = fit([Relation("y", TABLE.T, "b", "a")], 2, **SHORT).impute("y").T
    else:
        settings = {"method": "map", "random_seed": 0, "progressbar": False}
        relation = Relation.from_long("y", long, "a", "b")
        filled = fit([relation], 2, **settings if form == "map" else SHORT).impute("y")
    assert errors(filled).max() < 0.75


def test_a_new_column_brings_its_unit(result, tmp_path):
    new = [Relation("y", TABLE[["z"]], "a", "b")]
    result.fold_in("b", new).save(tmp_path / "fit.nc")
    folded = pymc_cmf.load(tmp_path / "fit.nc")
    for each in (folded, folded.update(**SHORT), result.update(new, **SHORT)):
        assert errors(each.impute("y"))["z"] < 0.75
    row = Relation("y", FULL.iloc[:1, 1:].set_axis(["new"]), "a", "b")
    found = folded.fold_in("a", [row]).predict("y", [("new", "u")]).iloc[0]
    assert abs(found["mean"] - FULL.iloc[0, 0]) < 3 * found["sd"] < 3 * UNITS["u"]


def test_units_are_found_from_few_values():
    small = FULL[:8].mask(np.eye(8, 6, dtype=bool))
    thin = (FULL / UNITS * [10, 10, 10, 10, 10, 0.05]).assign(z=lambda t: t["z"][:6])
    for table, unit in ((small, UNITS), (thin, pd.Series([10] * 5 + [0.05], UNITS.index))):
        filled = fit([Relation("y", table, "a", "b")], 2, **SHORT).impute("y")
        assert ((filled / unit - 5).abs() < 4.5).all(axis=None)
    rng = np.random.default_rng(0)
    for shape in [(3, 3), (4, 30), (6, 5), (30, 30)] * 25:
        alike = np.where(rng.random(shape) < 5 / min(shape), rng.normal(size=shape), np.nan)
        assert decide(data_of(Relation("y", alike, "a", "b"))).units_end is None


def test_a_column_without_values_is_not_invented(result):
    with pytest.raises(ValueError, match=r"not known for 'never'.*no known unit"):
        result.predict("y", [(0, "never")], unknown="prior")
    alike = fit([Relation("y", (TABLE / UNITS).assign(never=np.nan), "a", "b")], 1, **SHORT)
    with pytest.warns(UserWarning, match="'never' had no value"):
        alike.impute("y")


def test_the_baseline_is_each_columns_mean():
    fold = evaluate.split(Relation("y", TABLE, "a", "b"), random_seed=0)
    scores = evaluate.score(fit([fold.train], 1, **SHORT), fold.test, entity_means=True)
    means = pd.Series(fold.train.values).groupby(fold.train.cells["b"]).mean()
    expected = np.sqrt(np.mean((means[fold.test.cells["b"]] - fold.test.values) ** 2))
    assert scores.loc["rmse", "baseline"] == pytest.approx(expected, rel=0.01)


def test_the_pymc_model_has_the_same_scales():
    with pm.Model() as model:
        cmf_model([Relation("y", TABLE, "a", "b")], 1)
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
    assert model.named_vars_to_dims["y_sigma"] == ("b",)


def test_slopes_are_in_the_unit_of_their_column():
    x = pd.DataFrame({"x": np.random.default_rng(1).normal(size=150)})
    table = TABLE + np.outer(x, UNITS)
    result = fit([Relation("y", table, "a", "b", slopes=Slopes(x, of="a", by="b"))], 1, **SHORT)
    found = result.slopes("y").set_index("b")["mean"]
    assert (found / UNITS).between(0.7, 1.3).all()


def noisy(factor, shape=(200, 20)):
    rng = np.random.default_rng(2)
    sd = np.where(np.arange(shape[1]) < 2, 0.4 * factor, 0.4)
    signal = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    return pd.DataFrame(rng.normal(signal, sd))


def test_intervals_cover_in_a_noisy_column():
    full = noisy(4)
    fold = evaluate.split(Relation("y", full, "a", "b"), 0.3, random_seed=0)
    found = fit([fold.train], 2, **SHORT).predict("y", fold.test)
    covered = (found["lower"] <= fold.test.values) & (fold.test.values <= found["upper"])
    assert covered.groupby(found["b"]).mean().min() > 0.75


def test_only_tables_that_need_it_get_more_than_one_noise():
    def decided(table, family=None):
        found = decide(data_of(Relation("y", table, "a", "b", family)))
        return found.units_end, found.noise_end

    assert decided(noisy(3)) == (None, 1)
    assert decided(noisy(3).T) == (None, 0)
    assert decided(noisy(3), "normal") == (None, None)
    for shape in ((200, 20), (40, 15), (300, 5), (60, 80)):
        assert decided(noisy(1, shape)) == (None, None)
    assert decided(np.maximum(noisy(1) + np.arange(20) / 3, 4)) == (None, None)


def test_intervals_cover_in_new_columns_of_three_values(result):
    rng = np.random.default_rng(3)
    full = pd.DataFrame(rng.normal(FULL[["u"]] / UNITS["u"], 0.5, (150, 40))) * 1000
    given = full.where(rng.random(full.shape).argsort(axis=0) < 3).add_prefix("new")
    folded = result.fold_in("b", [Relation("y", given, "a", "b")], random_seed=0)
    found = folded.predict("y", [(i, each) for i in range(30) for each in given])
    assert (
        pd.Series(full[:30].to_numpy().ravel()).between(found["lower"], found["upper"]).mean() > 0.8
    )


def test_fold_in_model_predicts_a_new_column(result):
    new, cells = [Relation("y", TABLE[["z"]], "a", "b")], [(i, "z") for i in range(20)]
    with result.cmf.fold_in_model("b", new, predict={"y": cells}):
        drawn = pm.sample_posterior_predictive(
            result.idata, var_names=["y"], predictions=True, random_seed=0, progressbar=False
        )
    expected = result.fold_in("b", new).predict("y", cells)["mean"]
    assert (
        np.abs(drawn.predictions["y"].mean(("chain", "draw")) - expected.values).max()
        < 0.3 * UNITS["z"]
    )


def test_another_unit_is_refused_in_a_transposed_table():
    first = fit([Relation("y", TABLE[:100].T, "b", "a")], 1, **SHORT)
    with pytest.raises(ValueError, match="Check the unit"):
        first.fold_in("a", [Relation("y", TABLE[100:].eval("w = 1000 * w").T, "b", "a")])


def test_noisy_new_columns_count_for_less_in_their_own_rows_and_in_later_ones():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(zoo.low_rank(rng, 200, 80))
    table = truth + rng.normal(0, np.repeat([0.3, 1.2], [20, 60]), truth.shape)

    def assert_honest(result, rows, columns, noise):
        means = truth.iloc[rows, columns].stack()
        found = result.predict("y", list(means.index))
        covered = pd.Series(means.values).between(found["mean_lower"], found["mean_upper"])
        assert covered.mean() > 0.8 and found["sd"].mean() == pytest.approx(noise, rel=0.2)

    def part(rows, columns):
        return [Relation("y", table.iloc[rows, columns], "a", "b")]

    trained = fit(part(np.s_[:120], np.s_[:20]), 2, **SHORT | {"draws": 200})
    wider = trained.fold_in("b", part(np.s_[:60], np.s_[20:]), random_seed=0)
    assert_honest(wider, np.s_[60:120], np.s_[20:], 1.2)
    longer = wider.fold_in("a", part(np.s_[120:], np.s_[10:50]), random_seed=0)
    assert_honest(longer, np.s_[120:], np.s_[:10], 0.3)
    assert_honest(longer, np.s_[120:], np.s_[50:], 1.2)


def test_a_new_column_in_twice_the_unit_is_covered_under_a_shared_noise(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(zoo.low_rank(rng, 300, 30) + rng.normal(0, 0.4, (300, 30)))
    table.iloc[:, 25:] *= 2
    trained = fit([Relation("y", table.iloc[:, :20], "a", "b")], 2, **SHORT | {"draws": 100})
    wider = trained.fold_in("b", [Relation("y", table.iloc[:100, 20:], "a", "b")], random_seed=0)
    wider.save(tmp_path / "fit.nc", data=False)
    for each, first in [(wider, 20), (wider, 25), (load(tmp_path / "fit.nc"), 25)]:
        truth = table.iloc[100:, first : first + 5].stack()
        found = each.predict("y", list(truth.index))
        covered = pd.Series(truth.values).between(found["lower"], found["upper"])
        assert covered.mean() == pytest.approx(0.9, abs=0.06)


def test_fold_in_model_never_widens_the_noise_of_a_newcomer():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(zoo.low_rank(rng, 41, 30) + rng.normal(0, 0.3, (41, 30)))
    table.iloc[40] += rng.normal(0, 2, 30)
    family = families.Normal("column")
    old, new = ([Relation("y", each, "a", "b", family)] for each in (table[:40], table[40:]))
    trained, cells = fit(old, 2, **SHORT), [(40, 0)] * 50
    sigma = trained.idata.posterior["y_sigma"][..., 0].mean().item()
    assert trained.fold_in("a", new, random_seed=0).predict("y", cells[:1])["sd"].item() > 3 * sigma
    with pm.Model():
        cmf = cmf_model(old, 2)
    with cmf.fold_in_model("a", new, predict={"y": cells}):
        drawn = pm.sample_posterior_predictive(
            trained.idata,
            var_names=["y", "y_new_eta"],
            random_seed=0,
            compile_kwargs={"mode": zoo.PYTHON},
        ).posterior_predictive
    assert (drawn["y"] - drawn["y_new_eta"]).std().item() == pytest.approx(sigma, rel=0.1)


def test_a_new_column_in_a_far_larger_unit_is_refused_unless_it_has_its_own_noise():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(zoo.low_rank(rng, 200, 21) + rng.normal(0, 0.4, (200, 21)))
    shared, own = (
        fit([Relation("y", table.iloc[:, :20], "a", "b", each)], 2, **SHORT)
        for each in ("normal", families.Normal("b"))
    )
    plain, wide = ([Relation("y", unit * table.iloc[:100, 20:], "a", "b")] for unit in (1, 9))
    assert 20 in shared.fold_in("b", plain).labels("b")
    for attempt in (lambda: shared.fold_in("b", wide), lambda: shared.update(wide)):
        with pytest.raises(ValueError, match=r"new b 20 seems to be in another unit.*sigma='b'"):
            attempt()
    found = own.fold_in("b", wide, random_seed=0).predict("y", [(i, 20) for i in range(100, 200)])
    assert (
        pd.Series(9 * table[20].values[100:]).between(found["lower"], found["upper"]).mean() > 0.8
    )


@pytest.mark.parametrize(
    ("shape", "missing", "by_row", "by_column"),
    [
        ((300, 12), 0.2, 15, 0),
        ((150, 60), 0.2, 150, 0),
        ((150, 30), 0.85, 0, 100),
        ((100, 30), 0.2, 1000, 1000),
    ],
)
def test_large_levels_of_rows_or_columns_change_no_accuracy(shape, missing, by_row, by_column):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])) / 2**0.5
    signal += rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1])
    levels = rng.normal(0, by_row, (shape[0], 1)) + rng.normal(0, by_column, shape[1])
    gaps, noise, found = rng.random(shape) < missing, rng.normal(0, 0.3, shape), []
    asked = gaps & ~gaps.all(axis=1, keepdims=True)
    for means in (signal, signal + levels):
        result = fit([Relation("y", np.where(gaps, np.nan, means + noise), "a", "b")], 3, **SHORT)
        predicted = result.predict("y", list(map(tuple, np.argwhere(asked))))
        found.append([(predicted["mean"] - means[asked]).std(), predicted["sd"].mean()])
    np.testing.assert_allclose(*found, rtol=0.2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_new_rows_with_large_levels_are_no_surprise(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(rng.normal(0, 1000, (120, 1)), 1, (120, 10)))
    fit([Relation("y", table[:100], "a", "b")], 1, **SHORT).save(tmp_path / "fit.nc")
    result, new = load(tmp_path / "fit.nc"), [Relation("y", table.iloc[100:, 1:], "a", "b")]
    for each in (result.fold_in("a", new, random_seed=0), result.update(new, **SHORT)):
        found = each.predict("y", [(row, 0) for row in range(100, 120)])
        assert np.abs(found["mean"].to_numpy() - table[0][100:]).max() < 4
        assert found["sd"].between(0.9, 1.3).all()


def test_a_centre_from_few_values_is_not_taken_as_exact():
    rng = np.random.default_rng(0)
    units = np.exp(rng.normal(0, 2, 300))
    table = units[:, None] * rng.normal(5, 1, (300, 10))
    result = fit([Relation("y", table, "a", "b")], 1, **SHORT)
    found = result.predict("y", [(row, 0) for row in range(300)])
    assert "each a on its own scale" in str(result)
    assert ((found["mean_lower"] < 5 * units) & (5 * units < found["mean_upper"])).mean() > 0.8


@pytest.mark.parametrize("shared", [False, True])
def test_a_pattern_that_few_rows_share_is_not_taken_for_their_noise(shared):
    rng = np.random.default_rng(0)
    table = rng.normal(rng.normal(size=(300, 2)) @ rng.normal(size=(2, 60)), 0.3)
    pattern = rng.normal(size=(20, 4)) @ rng.normal(size=(4, 60))
    table[:20] += pattern if shared else rng.permuted(pattern, axis=1)
    table[rng.random(table.shape) < 0.3] = np.nan
    assert decide(data_of(Relation("y", table, "a", "b"))).noise_end == (None if shared else 0)
