"""Formulas in Slopes: their columns, their random effects, and what a file keeps of them."""

import builtins
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import zoo

from pymc_cmf import Relation, Slopes, fit, load
from pymc_cmf.data.formulas import Formula

SHORT = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0, **zoo.QUIET}
OLD, NEW = slice(50), slice(50, None)


def survey(seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame({"x": rng.uniform(5, 15, 56), "z.m2": rng.lognormal(size=56)})
    sites["soil type"] = np.resize(["clay", "peat", "sand"], 56)
    sites["area"] = np.r_[np.arange(50) % 10, [0, 0, 10, 10, 11, 11]]
    sites["plot"], sites["notes"] = np.arange(56) // 10 % 2, None
    signal = np.outer(sites["x"] - 10, rng.normal(0, 0.3, 6))
    signal += rng.normal(0, spread, (12, 6))[sites["area"]]
    return sites, pd.DataFrame(rng.normal(signal, 0.3))


def fitted(sites, values, formula=None, **options):
    slopes = Slopes(sites[OLD], of="site", by="species", formula=formula)
    relation = Relation("y", values[OLD], "site", "species", "normal", slopes=slopes)
    return fit([relation], 1, **SHORT | options)


def at_new_sites(result, sites):
    wider = result.fold_in("site", covariates=sites[NEW], random_seed=0)
    return wider.impute("y", rows=sites.index[NEW], observed="predict")


def test_a_formula_gives_the_posterior_of_its_columns_before_and_after_saving(tmp_path):
    sites, values = survey()
    x, z, soil = sites["x"], np.log(sites["z.m2"]), sites["soil type"]
    by_hand = {"x": x, "square": x**2, "z": z, "soil": soil}
    by_hand = pd.DataFrame(by_hand | {level: z * (soil == level) for level in ("peat", "sand")})
    expected = fitted(by_hand, values)
    result = fitted(sites, values, "~ x + I(x^2) + np.log(z.m2) * `soil type`")
    np.testing.assert_allclose(result.slopes("y")["mean"], expected.slopes("y")["mean"])
    result.save(tmp_path / "fit.nc")
    for each in (result, load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(at_new_sites(each, sites), at_new_sites(expected, by_hand))


@pytest.mark.parametrize(
    "text",
    [
        *("poly(x, 3)", "poly(x, 2, raw=True)", "bs(x, df=5)", "cr(x, df=4)", "ns(x, df=2)"),
        *("cc(x, df=4, lower_bound=0, upper_bound=12)", "I(scale(x)**2)", "C(plot):x"),
    ],
)
def test_new_rows_get_the_training_transforms(text):
    sites = survey()[0]
    formula = Formula.parse(text).learn("", sites)
    (whole,), (few,) = (formula.columns("", each).values() for each in (sites, sites[3:4]))
    pd.testing.assert_frame_equal(pd.DataFrame(few, [3]), pd.DataFrame(whole)[3:4])


@pytest.mark.parametrize("text", ["ns(x, df=2)", "ns(x, 2)", "cr(x, df=3)"])
def test_a_natural_spline_counts_its_degrees_of_freedom_as_in_r(text):
    sites = survey()[0]
    (columns,) = Formula.parse(text).learn("", sites).columns("", sites).values()
    assert np.linalg.matrix_rank(np.cov(list(columns.values())), 1e-9) == len(columns) == 2


@pytest.mark.parametrize("text", ["x * z", "I(x**2) + x"])
def test_a_share_is_what_a_term_adds_to_those_of_lower_order(text):
    rng = np.random.default_rng(0)
    grid = np.indices((5, 5, 2)).reshape(3, -1).T
    sites = pd.DataFrame(grid, columns=["x", "z", "pH"]).astype(float)
    x, z, ph = (sites - sites.mean()).to_numpy().T
    bent = x * z if "z" in text else x**2
    values = rng.normal((bent / bent.std() + ph / ph.std())[:, None], 0.1, (50, 6))
    result = fitted(sites, pd.DataFrame(values), f"pH + {text}", tune=100)
    shares = result.variance_partition("y").groupby("term")["mean"].mean()
    np.testing.assert_allclose(
        shares[["pH", "x:z" if "z" in text else "I(x ** 2)"]], 0.5, atol=0.04
    )


def test_sites_and_levels_without_cells_change_no_curve_or_slope():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.uniform(0, 1, (150, 2)), columns=["x", "z"])
    sites[NEW] += 0.5
    soil = ["clay", "peat"] * 25 + ["sand"] * 100
    sites["soil"] = pd.Categorical(soil, ["chalk", "clay", "peat", "sand"])
    old = sites[OLD]
    signal = old["x"] + 2 * old["z"] + (old["soil"] == "peat")
    values = pd.DataFrame(rng.normal(signal.to_numpy()[:, None], 0.1, (50, 6)))
    slopes = Slopes(sites, of="site", by="species", formula="center(x) + z + soil")
    relation = Relation("y", values, "site", "species", "normal", slopes=slopes)
    result = fit([relation], 1, **SHORT | {"tune": 100})
    curves = result.response("y", "x")
    assert curves["x"].max() == pytest.approx(old["x"].max())
    np.testing.assert_allclose(curves["mean"], curves["x"] + 2 * old["z"].mean() + 0.5, atol=0.15)
    peat = result.slopes("y").query("covariate == 'soil=peat'")
    np.testing.assert_allclose(peat[["lower", "upper"]], 0.5, atol=0.1)


@pytest.mark.parametrize("route", ["features", "traits", "(1 | soil)", "soil", "categorical"])
def test_a_level_is_compared_only_with_those_that_have_cells(route):
    sites = pd.DataFrame({"soil": ["clay", "peat"] * 25 + list("ABCDEFGHIJKLMNOPQRST")})
    x = pd.DataFrame({"x": np.linspace(-1, 1, 8) if route == "traits" else np.ones(8)})
    values = np.random.default_rng(0).normal(np.outer(np.arange(50) % 2, x), 0.1)
    slopes, features = None, {"site": sites} if route in ("features", "traits") else None
    if route == "traits":
        slopes = Slopes(x, of="species", by="site")
    elif route == "categorical":
        slopes = Slopes(sites.astype("category")[OLD], of="site")
    elif not features:
        slopes = Slopes(sites, of="site", formula=route)
    relation = Relation("y", values, "site", "species", "normal", slopes=slopes)
    result = fit([relation], 1, features=features, **SHORT | {"draws": 200, "tune": 100})
    found = result.trait_effects("y") if route == "traits" else result.slopes("y")
    peat = found[found.isin(["soil=peat"]).any(axis=1)]
    np.testing.assert_allclose(peat[["lower", "upper"]].mean(), 0.5, atol=0.07)
    if route == "features":
        assert result.feature_effects("site")["sd"].loc["soil=peat"].iloc[-1] < 0.05


def test_knots_and_the_reference_level_come_from_the_rows_with_cells():
    sites = survey()[0]
    sites.loc[50:, ["x", "soil type"]] = 30.0, "chalk"
    formula = Formula.parse("bs(x, df=5) + x * `soil type`")
    alone, listed = formula.learn("", sites[OLD]).learned, formula.learn("", sites, OLD).learned
    assert listed["bs(x, df=5)"] == alone["bs(x, df=5)"]
    assert listed["soil type"]["levels"] == ["clay", "peat", "sand", "chalk"]


def test_a_caret_is_a_power_that_keeps_its_brackets():
    table = pd.DataFrame({"x": [1.0, 2.0, 8.0], "a^b": 2.0})
    formula = Formula.parse("I((x-5)^2) + I(x^(1/3)) + I((x/`a^b`)^2)").learn("", table)
    found = [each for term in formula.columns("", table).values() for each in term.values()]
    np.testing.assert_allclose(found, [[16, 9, 9], np.cbrt(table["x"]), [0.25, 1, 16]])


@pytest.mark.parametrize("data", [True, False])
def test_a_loaded_formula_is_neither_parsed_nor_evaluated(tmp_path, data):
    sites, values = survey()
    result = fitted(sites, values, "poly(x, 2) + cr(log(z.m2), df=3) + (1 | area/plot)")
    expected = at_new_sites(result, sites)
    result.save(tmp_path / "fit.nc", data=data)
    with mock.patch("formulaic.Formula", None), mock.patch.object(builtins, "eval", None):
        found = at_new_sites(load(tmp_path / "fit.nc"), sites)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    if data:
        terms = result.variance_partition("y")["term"].unique().tolist()
        assert terms == ["poly(x, 2)", "cr(log(z.m2), df=3)", "area", "area:plot", "factors"]


def test_each_new_level_has_its_own_draw_from_the_random_effect():
    sites, values = survey(spread=2.0)
    result = fitted(sites, values, "x + (1 | area)", draws=600, tune=200)
    wider = result.fold_in("site", covariates=sites[50:53])
    wider = wider.fold_in("site", covariates=sites[53:])
    cells = [(50, 0), (52, 0), (53, 0), (54, 0), (52, 1)]
    draws = wider.predict_draws("y", cells).values[0]
    sd = np.sqrt(sum(result.idata.posterior[f"y_{n}slope_2_sd"] ** 2 for n in ("", "col_")).mean())
    sd *= values[OLD].to_numpy().std()
    assert draws[:, 0].std() < 0.4
    np.testing.assert_allclose(draws[:, 1:].std(axis=0), float(sd), rtol=0.15)
    same_area, other_area, other_species = np.corrcoef(draws.T)[1, 2:]
    assert same_area > 0.95 and abs(other_area) < 0.2 and abs(other_species) < 0.25
    assert wider.impute("y").loc[52, 0] == pytest.approx(draws[:, 1].mean(), abs=1e-4)
    best = wider.top_n("y", 52, n=1).iloc[0]
    assert best["mean"] == pytest.approx(wider.predict("y", [(52, best["species"])])["mean"][0])


@pytest.mark.parametrize("formula", ["x + z", "x + z + (1 | area)"])
def test_intervals_at_new_sites_are_narrow_if_covariates_explain_nearly_everything(formula):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.normal(size=(70, 2)), columns=["x", "z"])
    values = pd.DataFrame(rng.normal(sites @ rng.normal(size=(2, 12)), 0.05))
    sites["area"] = np.arange(70) // 2
    result = fitted(sites, values, formula, draws=200, tune=1000)
    wider = result.fold_in("site", covariates=sites[NEW], random_seed=0)
    found = wider.predict("y", [(site, each) for site in range(50, 70) for each in range(12)])
    assert 0.9 < found["sd"].mean() / 0.05 < 1.4  # 2 and more under the usual prior


@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_a_moderate_random_effect_does_not_collapse(family):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"x": rng.normal(size=80), "area": np.arange(80) % 40})
    effects = rng.normal(0, 0.15, (40, 10))
    eta = 1 + np.outer(sites["x"], rng.normal(0.3, 0.3, 10)) + effects[sites["area"]]
    values = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.6)
    slopes = Slopes(sites, of="site", by="species", formula="x + (1 | area)")
    relation = Relation("y", values, "site", "species", family, slopes=slopes)
    found = fit([relation], 1, **SHORT | {"draws": 400, "tune": 200}).slopes("y")
    found = found[found["covariate"] != "x"]
    areas = found["covariate"].str.extract(r"(\d+)")[0].astype(int)
    truth = (effects - effects.mean(axis=0))[areas, found["species"].astype(int)]
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.75


def test_irrelevant_covariates_do_not_shrink_a_traits_effect():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.normal(size=(120, 15))).add_prefix("x")
    traits = pd.DataFrame({"mass": np.linspace(-1.6, 1.6, 14)})
    values = rng.normal(np.outer(sites["x0"], 0.4 * traits["mass"]), 0.5)
    slopes = Slopes(sites, of="site", by="species")
    relation = Relation("y", values, "site", "species", "normal", slopes=slopes)
    result = fit([relation], 1, features={"species": traits}, **SHORT | {"draws": 200, "tune": 200})
    found = result.trait_effects("y").set_index("covariate")
    assert found.loc["x0", "mean"] == pytest.approx(0.4, abs=0.07)


def test_an_update_learns_a_new_level():
    sites, values = survey(spread=2.0)
    cells, result = (
        Relation("y", values[52:53], "site", "species"),
        fitted(sites, values, "x + (1 | area)"),
    )
    updated = result.update(
        [cells], covariates={"site": sites[52:53]}, draws=50, tune=100, **zoo.QUIET
    )
    found = updated.fold_in("site", covariates=sites[53:54]).impute("y").loc[53]
    assert np.abs(found - values.loc[53]).mean() < 0.8


def test_a_formula_reads_the_columns_of_a_long_table():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(np.indices((30, 8)).reshape(2, -1).T, columns=["a", "b"])
    cells = cells.assign(price=rng.uniform(1, 9, 240), shop=rng.choice(list("pqr"), 240))
    cells["y"] = rng.normal(-2 * np.log(cells["price"]), 0.1)
    slopes = Slopes(formula="log(price) + (1 | shop)")
    result = fit([Relation.from_long("y", cells, "a", "b", slopes=slopes)], 1, **SHORT)
    asked = pd.DataFrame({"a": 0, "b": 0, "price": [2, 4], "shop": "new"})
    assert result.predict("y", asked)["mean"].diff()[1] == pytest.approx(-2 * np.log(2), abs=0.05)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x + poly(xx, 2)", r"'poly\(xx, 2\)' needs a column 'xx'. Did you mean 'x'"),
        ("lgo(x)", r"'lgo\(x\)': there is no function 'lgo'"),
        ("I(x[0])", "no arithmetic"),
        ("log(x - 10)", r"'log\(x - 10\)' is not finite at"),
        ("log(`soil type`)", "soil type.*clay"),
        ("poly(plot, 2)", "degree must be less"),
        ("poly(plot, degree=2)", "degree must be less"),
        ("cc(x, df=4)", r"'cc\(x, df=4\)'.*period.*lower_bound=0, upper_bound=12"),
        ("cr(x, 2)", r"'cr\(x, 2\)': df=2 leaves no curve"),
        ("bs(x, fd=3)", r"'bs\(x, fd=3\)'.*fd"),
        ("(x | area)", r"'\(x \| area\)': a random effect is"),
        ("y ~ x", "only what follows"),
        ("x + (", "cannot be read"),
        ("1", "has no term"),
        ("x + x^2", r"write I\(x\*\*2\)"),
        ("log(x) ** 2", r"write I\(log\(x\)\*\*2\)"),
        ("x - (1 | area)", "join it to the rest"),
    ],
)
def test_a_wrong_formula_is_refused_with_its_term(text, words):
    with pytest.raises(ValueError, match=words):
        fitted(*survey(), text)


@pytest.mark.parametrize("text", ["C(area)", "x:C(area)"])
def test_a_new_level_of_a_fixed_effect_is_told_the_cure(text):
    sites, values = survey()
    with pytest.raises(ValueError, match=r"level '10'.*with \(1 \| area\) in formula"):
        at_new_sites(fitted(sites, values, text), sites)
