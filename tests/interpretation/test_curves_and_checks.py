"""Response curves, residuals, replicated data and their pictures, where the truth is known."""

import numpy as np
import pandas as pd
import pytest
import zoo
from matplotlib import pyplot
from scipy import stats

from pymc_cmf import Relation, Slopes, evaluate, fit, plots

SHORT = {"draws": 200, "tune": 150, "chains": 1, "random_seed": 0, **zoo.QUIET}
SITES, SPECIES, RIGHT = 100, 30, "poly(x, 2) + soil"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def truth(species=SPECIES):
    """The sites, the log mean of a typical one at some x, and the log means of all cells."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"x": rng.uniform(-2, 2, SITES), "soil": rng.choice(["a", "b"], SITES)})
    weights = rng.normal([[-0.4], [0], [2]], [[0.1], [0.4], [0.5]], (3, species))
    rest = np.outer(sites["soil"] == "a", rng.normal(0, 0.4, species))
    rest += np.outer(rng.normal(size=SITES), rng.normal(0, 0.4, species))
    rest += rng.normal(0, 0.2, (SITES, 1))

    def typical(x):
        return np.vander(x, 3) @ weights + rest.mean(axis=0)

    return sites, typical, typical(sites["x"]) + rest - rest.mean(axis=0)


def fitted(formula=RIGHT, change=lambda rng, rate: rate, species=SPECIES, **options):
    (sites, _, eta), rng = truth(species), np.random.default_rng(1)
    counts = pd.DataFrame(rng.poisson(change(rng, np.exp(eta)))).add_prefix("$sp")
    slopes = Slopes(sites, of="site", by="species", formula=formula)
    traits = pd.DataFrame({"size": rng.normal(size=species)}, counts.columns)
    relation = Relation("y", counts, "site", "species", "poisson", slopes=slopes)
    return fit([relation], 2, features={"species": traits}, **SHORT | options)


@pytest.fixture(scope="module")
def right():
    return fitted()


def test_response_bands_cover(right):
    grid = np.linspace(-1.9, 1.9, 9)
    curves, expected = right.response("y", "x", values=grid), np.exp(truth()[1](grid))
    assert list(curves.columns[:2]) == ["x", "species"]
    cells = curves["species"].str.removeprefix("$sp").astype(int), grid.searchsorted(curves["x"])
    covered = pd.Series(expected.T[cells]).between(curves["lower"], curves["upper"])
    assert 0.84 < covered.mean() < 0.96
    total = right.response("y", "x", values=grid, total=True)
    np.testing.assert_allclose(total["mean"], curves.groupby("x")["mean"].sum())
    assert (np.abs(total["mean"] - expected.sum(axis=1)) < 3 * total["sd"]).all()


def test_the_response_to_a_category_is_its_slope(right):
    means = right.response("y", "soil").pivot(index="species", columns="soil", values="mean")
    slopes = right.slopes("y").pivot(index="species", columns="covariate", values="mean")
    found = np.log(means["a"] / means["b"])
    np.testing.assert_allclose(found, slopes["soil=a"] - slopes["soil=b"], atol=0.01)


def test_features_of_sites_without_cells_do_not_shift_a_response():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"x": rng.normal(np.repeat([0, 4], 40))})
    values = pd.DataFrame(rng.normal(np.outer(sites["x"][:40], [1, 2, 3, 4]), 0.1))
    relation = Relation("y", values, "site", "species", "normal")
    result = fit([relation], 1, features={"site": sites}, **SHORT | {"draws": 30, "tune": 30})
    found = result.response("y", "x", values=[sites["x"][:40].mean()])
    np.testing.assert_allclose(found["mean"], values.mean(), atol=0.05)


def test_marginal_residuals_ignore_the_path_of_a_series():
    rng = np.random.default_rng(0)
    values = pd.DataFrame(rng.normal(size=(40, 15)).cumsum(axis=0))
    relation = Relation("y", values, "day", "unit", "normal", time="day")
    result = fit([relation], 1, **SHORT | {"draws": 30, "tune": 60})
    table = result.residuals("y", marginal="unit")
    assert table["residual"].std() == pytest.approx(1, abs=0.2)
    assert (table["observed"] - table["fitted"]).var() > 0.8 * values.var(axis=1, ddof=0).mean()


@pytest.mark.parametrize("marginal", [None, "site"])
def test_residuals_are_standard_normal_if_the_model_is_right(right, marginal):
    table = right.residuals("y", marginal=marginal)
    assert len(table) == SITES * SPECIES
    assert stats.kstest(table["residual"], "norm").pvalue > 0.01
    assert table["residual"].std() == pytest.approx(1, abs=0.04)
    assert abs(stats.spearmanr(table["residual"], table["fitted"])[0]) < 0.05


def test_residuals_show_a_missing_quadratic(right):
    def bend(result):
        median = plots.residuals(result, "y", "x").lines[1].get_ydata()
        return median[5:7].mean() - median[[0, -1]].mean()

    assert abs(bend(right)) < 0.3 and bend(fitted("x + soil")) > 1


def test_residuals_show_overdispersion():
    result = fitted(change=lambda rng, rate: rng.gamma(4, rate / 4))
    assert result.residuals("y")["residual"].std() > 1.25


def test_the_checks_show_excess_zeros(right):
    inflated = fitted(change=lambda rng, rate: rate * (rng.random(rate.shape) > 0.1))
    assert inflated.residuals("y")["residual"].quantile(0.03) < -2.5
    good, bad = (
        each.replicated("y", prob=0.99).set_index("statistic") for each in (right, inflated)
    )
    assert good["observed"].between(good["lower"], good["upper"]).all()
    assert bad.at["zeros", "observed"] > bad.at["zeros", "upper"]
    assert bad.at["richness", "observed"] < bad.at["richness", "lower"]


def test_replicates_by_entity_agree_with_presences(right):
    table = right.replicated("y", by="site").query("statistic == 'richness'")
    cells = right.relations["y"]
    np.testing.assert_array_equal(table["observed"], right.impute("y").gt(0).sum(axis=1))
    chances = right.probabilities("y", cells)
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_allclose(table["mean"], chances["present"].groupby("site").sum(), atol=0.5)


def test_scores_by_entity_are_those_of_its_cells(right):
    new = truth()[0].set_axis(range(SITES, 2 * SITES))[:20]
    counts = np.random.default_rng(2).poisson(np.exp(truth()[2][:20]))
    counts = pd.DataFrame(counts, new.index).add_prefix("$sp")
    wider = right.fold_in("site", covariates=new)
    test, one = (Relation("y", each, "site", "species") for each in (counts, counts[["$sp3"]]))
    table = evaluate.score(wider, test, by="species", relevant=5)
    assert list(table.loc["rmse"].index) == list(counts.columns)
    with pytest.warns(UserWarning, match="ranked lists"):
        alone = evaluate.score(wider, one, relevant=5)
    found = table.xs("$sp3", level="species")
    assert list(found.index) == ["rmse", "log_density", "auc", "coverage"]
    pd.testing.assert_frame_equal(found, alone.loc[found.index], rtol=1e-5)
    assert wider.residuals("y", test)["residual"].std() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_every_kind_of_picture_is_drawn(right):
    sites = truth()[0].assign(day=pd.date_range("2020", periods=SITES), north=np.arange(SITES))
    for by in ("fitted", "normal", "species", "site", "soil", sites["day"], sites[["x", "north"]]):
        plots.residuals(right, "y", by).figure.draw_without_rendering()
    assert len(plots.response(right, "y", "x").lines) == 6
    assert len(plots.response(right, "y", "x", total=True).lines) == 1
    ticks = plots.response(right, "y", "soil", labels="$sp1").get_xticklabels()
    assert [each.get_text() for each in ticks] == ["a", "b"]
    assert plots.trait_effects(right, "y").images[0].get_array().shape == (1, 4)
    assert len(plots.replicated(right, "y", "zeros").collections[0].get_segments()) == SPECIES


@pytest.mark.slow
@pytest.mark.parametrize("species", [10, 70, 120])
def test_heat_maps_are_full_and_their_names_legible(species):
    result = fitted("x + (1 | soil)", species=species, draws=10, tune=10)
    for ax in (plots.slopes(result, "y"), plots.correlations(result, "y", "species")):
        ax.figure.draw_without_rendering()
        names = ax.get_yticklabels()
        assert len(names) == min(species, 80) and ("of 120" in ax.get_title()) == (species > 80)
        assert 5 <= names[0].get_size() <= 72 * ax.bbox.height / ax.figure.dpi / len(names)
        assert not np.ma.is_masked(ax.images[0].get_array())
    assert len(plots.slopes(result, "y", most=None).get_yticklabels()) == species
    chosen = plots.slopes(result, "y", covariates="soil", labels=["$sp1", "$sp2", "$sp3"])
    assert chosen.images[0].get_array().shape == (3, 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.response("y", "xx"), "no response to 'xx'. Did you mean 'x'"),
        (lambda r: r.response("y", "soil", values=["c"]), "level 'c'"),
        (lambda r: r.residuals("y", marginal="sit"), "not one of its ends"),
        (lambda r: r.replicated("y", [(0, "$sp0")]), "as a Relation"),
        (lambda r: plots.residuals(r, "y", "pH"), "has no 'pH'"),
        (lambda r: plots.residuals(r, "y", pd.Series([1.0, 2.0])), "no value for the 'site'"),
        (lambda r: plots.response(r, "y", "x", labels=["wolf"]), "wolf"),
        (lambda r: plots.slopes(r, "y", covariates=["pH"]), "no slope on 'pH'"),
    ],
)
def test_a_wrong_request_is_refused_by_name(right, call, words):
    with pytest.raises(ValueError, match=words):
        call(right)
