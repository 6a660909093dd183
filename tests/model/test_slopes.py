"""Slopes through every route, against least squares and against the truth."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy.spatial import KDTree

from pymc_cmf import Relation, Slopes, Smooth, evaluate, fit, load, plots

SHORT = {"draws": 150, "tune": 100, "chains": 1, "random_seed": 0, **zoo.QUIET}
SITES, SPECIES = 120, 14


@pytest.fixture(scope="module")
def survey():
    """Depth is in metres, and its slope grows with a species' size. Species come in two guilds."""
    rng = np.random.default_rng(0)
    environment = pd.DataFrame(
        {"depth": rng.normal(500, 100, SITES), "soil": rng.choice(["clay", "sand"], SITES)}
    )
    traits = pd.DataFrame({"size": np.linspace(10, 30, SPECIES)}, list("abcdefghijklmn"))
    slopes = 0.001 * (traits["size"] - 15) + rng.normal(0, 0.001, SPECIES)
    guild = np.resize([1.0, -1.0], SPECIES)
    signal = np.outer(environment["depth"], slopes) + np.outer(rng.normal(size=SITES), guild)
    signal += (environment[["soil"]] == "sand").to_numpy()
    table = pd.DataFrame(rng.normal(signal, 0.3), columns=traits.index)
    return table, environment, traits, slopes, guild


@pytest.fixture(scope="module")
def fitted(survey):
    table, environment, traits, *_ = survey
    own = Slopes(environment[:100], of="site", by="species")
    relation = Relation("y", table[:100], "site", "species", slopes=own)
    return fit([relation], 2, features={"species": traits}, **SHORT)


def test_slopes_are_in_the_users_units(survey, fitted):
    found = fitted.slopes("y")
    assert list(found) == ["covariate", "species", "mean", "sd", "lower", "upper"]
    depth = found[found["covariate"] == "depth"].set_index("species")
    assert (np.abs(depth["mean"] - survey[3]) < 4 * depth["sd"]).all()
    assert depth["sd"].max() < 0.002
    assert found.loc[found["covariate"] == "soil=sand", "mean"].mean() == pytest.approx(
        0.5, abs=0.1
    )


@pytest.mark.parametrize("through", ["slopes", "features", "both"])
def test_a_slope_is_what_one_unit_changes_in_a_prediction(survey, through):
    table, environment, *_ = survey
    places = environment.assign(day=pd.Timestamp("2020") + pd.to_timedelta(np.arange(SITES), "D"))
    own = None if through == "features" else Slopes(places, of="site", by="species")
    features = {} if through == "slopes" else {"site": places}
    relation = Relation("y", table, "site", "species", slopes=own, private=1)
    result = fit([relation], 2, features=features, method="map", **zoo.QUIET)
    new = places.iloc[[0, 0, 0]].set_axis([200, 201, 202])
    new.loc[201, "depth"] += 1
    new.loc[202, "day"] += pd.Timedelta(days=1)
    given = {"features": new if features else None, "covariates": own and new}
    means = result.fold_in("site", **given).impute("y", rows=new.index)
    found = result.slopes("y").pivot(index="covariate", columns="species", values="mean")
    np.testing.assert_allclose(found.loc[["depth", "day"]], means[1:] - means.iloc[0], atol=1e-9)


def test_traits_explain_slopes(fitted):
    effect = fitted.trait_effects("y").set_index(["trait", "covariate"]).loc["size", "depth"]
    assert effect["mean"] == pytest.approx(0.001, rel=0.2)
    assert effect["lower"] > 0


def test_correlations_are_what_the_covariates_leave(survey, fitted):
    found = fitted.correlations("y", "species")
    square = found.pivot(index="species_from", columns="species_to", values="mean").to_numpy()
    assert len(found) == SPECIES * (SPECIES - 1)
    assert np.nanmin(square * np.outer(survey[4], survey[4])) > 0.8
    assert (found["lower"] <= found["upper"]).all() and found["upper"].max() <= 1


def test_variance_is_split_as_it_was_simulated(survey, fitted):
    found = fitted.variance_partition("y").pivot(index="species", columns="term", values="mean")
    variances = pd.DataFrame({"depth": (100 * survey[3]) ** 2, "factors": 1.0, "soil": 0.25})
    np.testing.assert_allclose(found, variances.div(variances.sum(axis=1), axis=0), atol=0.15)


def test_new_sites_need_their_covariates_and_use_their_cells(survey, fitted, tmp_path):
    table, environment, *_ = survey
    fitted.save(tmp_path / "fit.nc")
    restored, new = load(tmp_path / "fit.nc"), environment[100:]
    pd.testing.assert_frame_equal(restored.slopes("y"), fitted.slopes("y"))
    seen = Relation("y", table.iloc[100:, :6], "site", "species")
    errors = []
    for cells in ((), seen):
        wider = restored.fold_in("site", cells, covariates=new)
        errors.append((wider.impute("y") - table).iloc[100:, 6:].stack().std())
    assert errors[1] < 0.4 < errors[0] < 1.3
    wider.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(load(tmp_path / "fit.nc").impute("y"), wider.impute("y"))
    with pytest.raises(ValueError, match="covariates="):
        fitted.fold_in("site", seen)
    with pytest.raises(ValueError, match="not known for site 999"):
        fitted.predict("y", [(999, "a")], unknown="prior")
    with pytest.raises(ValueError, match="'depth' is missing for site 100"):
        fitted.fold_in("site", covariates=new.assign(depth=new["depth"].shift()))
    with pytest.raises(ValueError, match=r"'depth'.* far outside"):
        fitted.fold_in("site", covariates=new.assign(depth=100 * new["depth"]))


def test_a_new_species_gets_slopes_from_its_traits_and_cells(survey, fitted):
    cells = pd.DataFrame({"new": 0.02 * survey[1]["depth"][:100]})
    traits = pd.DataFrame({"size": [30.0]}, ["new"])
    found = fitted.fold_in(
        "species", Relation("y", cells, "site", "species"), features=traits
    ).slopes("y")
    assert found.set_index(["species", "covariate"]).loc[("new", "depth"), "mean"] == pytest.approx(
        0.02, rel=0.1
    )


def test_an_entity_that_the_covariates_list_needs_no_cell(survey):
    table, environment, *_ = survey
    own = Slopes(environment, of="site", by="species")
    result = fit([Relation("y", table[:100], "site", "species", slopes=own)], 1, **SHORT)
    assert (result.impute("y", rows=range(100, 120)) - table[100:]).stack().std() < 1.3
    with pytest.raises(ValueError, match=r"100.*add them to the table of covariates"):
        fit(
            [Relation("y", table, "site", "species", slopes=Slopes(environment[:100], of="site"))],
            1,
        )


def test_held_out_sites_are_predicted_from_their_covariates(survey):
    table, environment, *_ = survey
    rare = environment.assign(soil=environment["soil"].mask(environment.index == 3, "peat"))
    errors = []
    for own in (None, Slopes(rare, of="site", by="species")):
        relation = Relation("y", table, "site", "species", slopes=own)
        fold = evaluate.split(relation, list(range(30)), by="site")
        errors.append(evaluate.cross_validate([relation], 2, fold, **SHORT).loc["rmse", "score"])
    assert errors[1] < 0.95 * errors[0]


@pytest.fixture(scope="module")
def visits():
    rng = np.random.default_rng(1)
    cells = pd.DataFrame(zoo.pairs((60, 20)), columns=["user", "item"])
    cells = cells.assign(price=rng.gamma(4, 5, len(cells)), shop=rng.integers(30, size=len(cells)))
    effects = rng.normal(0, 0.5, 30)
    cells["y"] = rng.poisson(np.exp(2 - 0.05 * cells["price"] + effects[cells["shop"]]))
    return cells.assign(shop="s" + cells["shop"].astype(str)), effects


def test_cells_bring_their_own_covariates(visits, tmp_path):
    cells, effects = visits
    relation = Relation.from_long(
        "y", cells, "user", "item", "poisson", slopes=Slopes(["price", "shop"])
    )
    result = fit([relation], 1, **SHORT)
    found = result.slopes("y").set_index("covariate")
    assert list(found) == ["mean", "sd", "lower", "upper"]
    assert found.loc["price", "mean"] == pytest.approx(-0.05, abs=0.007)
    assert np.corrcoef(found.loc[[f"shop=s{n}" for n in range(30)], "mean"], effects)[0, 1] > 0.95
    result.save(tmp_path / "fit.nc")
    dearer = load(tmp_path / "fit.nc").predict("y", cells.assign(price=cells["price"] + 10))
    np.testing.assert_allclose(
        dearer["mean"] / result.predict("y", cells)["mean"],
        np.exp(10 * found.loc["price", "mean"]),
        rtol=0.02,
    )
    with pytest.raises(ValueError, match="'price'"):
        result.predict("y", [(0, 0)])
    with pytest.raises(ValueError, match="'new' of 'shop' was not seen"):
        result.predict("y", cells.assign(shop="new"))
    assert result.predict("y", cells[:3].assign(shop="new"), unknown="prior")["mean"].gt(0).all()
    assert set(result.variance_partition("y")["term"]) == {"price", "shop", "factors"}
    assert len(plots.slopes(result, "y").get_yticklabels()) == 31


def test_the_order_of_the_cells_has_no_effect(visits):
    means = []
    for cells in (visits[0], visits[0].sample(frac=1, random_state=0)):
        own = Slopes(["price", "shop"], by="item")
        relation = Relation.from_long("y", cells, "user", "item", "poisson", slopes=own)
        means.append(fit([relation], 1, **SHORT | {"draws": 5, "tune": 5}).predict("y", visits[0]))
    pd.testing.assert_frame_equal(*means)


def test_fold_in_through_pymc_agrees_with_the_fits(survey, fitted):
    new, cells = survey[1][100:103], [(site, "n") for site in range(100, 103)]
    with fitted.cmf.fold_in_model("site", predict={"y": cells}, covariates=new):
        drawn = pm.sample_posterior_predictive(
            fitted.idata,
            var_names=["y"],
            random_seed=0,
            progressbar=False,
            compile_kwargs={"mode": zoo.PYTHON},
        ).posterior_predictive["y"]
    expected = fitted.fold_in("site", covariates=new).predict("y", cells)
    np.testing.assert_allclose(drawn.mean(("chain", "draw")), expected["mean"], atol=0.5)


def test_the_pictures_show_the_tables(fitted):
    assert plots.slopes(fitted, "y").images[0].get_array().shape == (SPECIES, 3)
    guilds = [
        ord(each.get_text()) % 2
        for each in plots.correlations(fitted, "y", "species").get_yticklabels()
    ]
    assert np.abs(np.diff(guilds)).sum() == 1
    assert len(plots.variance_partition(fitted, "y").get_legend().get_texts()) == 3
    assert {each.get_text() for each in plots.biplot(fitted, "y").texts} >= set("abcdefghijklmn")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda table: Slopes(table), "of='site'"),
        (lambda table: Slopes(table, of="place"), "place"),
        (lambda table: Slopes(table, of="site", by="site"), "intercepts"),
        (lambda table: Slopes(["depth"]), "long table"),
        (lambda table: Slopes(Smooth(table["depth"]), of="site"), "Smooth.*features="),
        (lambda table: table, "must be a Slopes"),
    ],
)
def test_bad_slopes_are_named(survey, make, message):
    with pytest.raises(ValueError, match=message):
        Relation("y", survey[0], "site", "species", slopes=make(survey[1]))


def test_a_constant_covariate_is_named_and_has_no_slope(survey):
    own = Slopes(survey[1].assign(year=2020), of="site")
    with pytest.warns(UserWarning, match="constant.*year"):
        result = fit(
            [Relation("y", survey[0], "site", "species", slopes=own)], 1, method="map", **zoo.QUIET
        )
    assert result.slopes("y").set_index("covariate")["mean"].isna().to_dict() == {
        "depth": False,
        "soil=clay": False,
        "soil=sand": False,
        "year": True,
    }


def test_slopes_by_gene_remove_a_batch_and_keep_the_cell_types():
    rng = np.random.default_rng(0)
    kind, batch = rng.integers(5, size=300), rng.integers(2, size=300)
    rate = np.exp(1 + rng.normal(0, 0.6, (5, 80))[kind] + rng.normal(0, 0.6, (2, 80))[batch])
    own = Slopes(pd.Series(np.array(["x", "y"])[batch], name="batch"), of="cell", by="gene")
    result = fit(
        [Relation("n", rng.poisson(rate), "cell", "gene", "poisson", slopes=own)], 5, **SHORT
    )
    scores = result.factors("cell")["mean"]
    near = KDTree(scores).query(scores, 11)[1][:, 1:]
    assert (kind[near] == kind[:, None]).mean() > 0.95
    assert (batch[near] == batch[:, None]).mean() < 0.6


@pytest.mark.slow
def test_intervals_of_slopes_cover():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, slopes = (
            pd.DataFrame(rng.normal(size=(80, 2)), columns=["u", "v"]),
            rng.normal(0.2, 0.4, (2, 15)),
        )
        counts = rng.poisson(np.exp(0.5 + x.to_numpy() @ slopes + 0.6 * zoo.low_rank(rng, 80, 15)))
        relation = Relation("y", counts, "a", "b", "poisson", slopes=Slopes(x, of="a", by="b"))
        found = fit([relation], 2, **SHORT | {"draws": 400}).slopes("y")
        covered += list((found["lower"] < slopes.T.ravel()) & (slopes.T.ravel() < found["upper"]))
    assert 0.84 < np.mean(covered) < 0.96
