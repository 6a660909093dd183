"""Dispersions, cutpoints and limits that differ from column to column."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import special, stats

from pymc_cmf import BlockHessianMH, Relation, cmf_model, evaluate, families, fit, load, priors

SHORT = {"draws": 150, "tune": 150, "chains": 1, "random_seed": 0, **zoo.QUIET}
ALPHA = np.tile([0.7, 15.0], 6)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    signal = zoo.low_rank(rng, 150, 14)
    # The signal of a column that dwarfs the others could not be told from its dispersion.
    mean = np.exp(2 + signal / signal.std(axis=0) / 2)
    alpha = np.append(ALPHA, [0.7, 15.0])
    table = pd.DataFrame(rng.negative_binomial(alpha, alpha / (alpha + mean)))
    relation = Relation("y", table.iloc[:, :12], "a", "b", families.NegativeBinomial("column"))
    fold = evaluate.split(relation, random_seed=0)
    return table, fold, fit([fold.train], 2, **SHORT | {"draws": 500, "thin": 5})


def assert_recovered(draws, truth):
    """Within three posterior sds, and precisely enough to tell the two values apart."""
    errors = np.log(draws / truth)
    assert (np.abs(errors.mean(axis=0)) < 3 * errors.std(axis=0)).all()
    assert ((draws > 2) == (truth > 2)).mean(axis=0).min() > 0.95


def test_each_column_learns_its_own(counts):
    draws = counts[2].idata.posterior["y_alpha"]
    assert draws.dims[2:] == ("b",)
    assert_recovered(draws.values[0], ALPHA)


def test_a_new_column_learns_its_own(counts):
    table, _, result = counts
    folded = result.fold_in("b", [Relation("y", table[[12, 13]], "a", "b")])
    alpha = folded._record.posterior.newcomers[0].draws["y_alpha"]
    # The trained rows cannot respond, so their uncertainty passes for dispersion, and hides a
    # small one. The conditional itself is tested against quadrature below.
    assert_recovered(alpha[:, :1], np.array([0.7]))
    assert (alpha[:, 1] > 2 * alpha[:, 0]).all()
    assert np.isfinite(result.predict("y", [(0, 99)], unknown="prior")["sd"]).all()


def test_the_density_is_that_of_the_cells_column(counts):
    result, cells, values = counts[2], [(0, 0), (3, 1), (3, 4)], np.array([3, 9, 0])
    mean = result.predict_draws("y", cells).values[0]
    alpha = result.idata.posterior["y_alpha"].values[0][:, [0, 1, 4]]
    expected = np.log(stats.nbinom.pmf(values, alpha, alpha / (alpha + mean)).mean(axis=0))
    np.testing.assert_allclose(result.log_density("y", cells, values), expected)


def test_it_is_scored_explained_and_saved(counts, tmp_path):
    _, fold, result = counts
    shared = Relation.from_long(
        "y", fold.train.cells.assign(y=fold.train.values), "a", "b", "negative_binomial"
    )
    own, other = (evaluate.score(x, fold.test) for x in (result, fit([shared], 2, **SHORT)))
    assert own.loc["log_density", "score"] > other.loc["log_density", "score"] + 0.05
    assert own.loc["log_density", "baseline"] == pytest.approx(other.loc["log_density", "baseline"])
    assert np.isfinite(result.variance_explained().select_dtypes("number")).any(axis=None)
    result.save(tmp_path / "fit.nc")
    cells = fold.test.cells
    pd.testing.assert_frame_equal(
        load(tmp_path / "fit.nc").predict("y", cells), result.predict("y", cells)
    )


def test_a_new_columns_dispersion_matches_quadrature():
    rng, copies = np.random.default_rng(1), 3000
    family, fixed = (
        families.Gamma("column"),
        {"a": priors.FixedNormal(), "b": priors.FixedNormal(0, 1e-12)},
    )
    relation = Relation("y", rng.gamma(4, 1 / 4, (6, 5)), "a", "b", family, weight=0.8, **zoo.PLAIN)
    result = fit([relation], 1, prior=fixed, **SHORT | {"draws": 1})
    values = rng.gamma(9, 1 / 9, 6)
    new = pd.DataFrame(np.tile(values[:, None], copies), columns=100 + np.arange(copies))
    folded = result.fold_in("b", [Relation("y", new, "a", "b")])
    drawn = np.log(folded._record.posterior.newcomers[0].draws["y_alpha"][0])
    nodes = np.linspace(-6, 8, 2001)
    logp = stats.norm.logpdf(nodes, np.log(result.idata.posterior["y_typical_alpha"].item()))
    logp += 0.8 * stats.gamma.logpdf(values[:, None], np.exp(nodes), scale=np.exp(-nodes)).sum(0)
    weights = special.softmax(logp)
    for power in (1, 2):
        assert abs(np.mean(drawn**power) - weights @ nodes**power) < 4 * stats.sem(drawn**power)


@pytest.fixture(scope="module")
def several():
    relations, others = zoo.arguments("by column")
    return fit(relations, 2, **others, **SHORT)


@pytest.mark.parametrize("name", ["y", "z", "w"])
def test_whole_tables_agree_with_cells(several, name, tmp_path):
    several.save(tmp_path / "fit.nc")
    table, best = load(tmp_path / "fit.nc").impute(name), several.top_n(name, range(9), 1)
    expected = several.predict(name, best[["a", "b"]])["mean"]
    np.testing.assert_allclose(best["mean"], expected)
    np.testing.assert_allclose(table.to_numpy()[best["a"], best["b"]], expected)


def test_pymc_samples_and_folds_in():
    relations, others = zoo.arguments("by column")
    with pm.Model():
        cmf = cmf_model(relations, 2, **others)
        options = {"draws": 5, "tune": 5, "chains": 1, "random_seed": 0, **zoo.SAMPLE_QUIETLY}
        trace = pm.sample(step=BlockHessianMH(), compile_kwargs={"mode": zoo.PYTHON}, **options)
    cutpoints = trace.posterior["z_cutpoints"]
    assert (cutpoints.diff("z_cutpoints_index") > 0).all() and cutpoints.sizes["b"] == 4
    new = Relation("z", pd.DataFrame({7: [1, 5, 3]}), "a", "b")
    with cmf.fold_in_model("b", [new], predict={"z": [(5, 7), (5, 0)]}):
        drawn = pm.sample_posterior_predictive(
            trace, var_names=["z"], progressbar=False, compile_kwargs={"mode": zoo.PYTHON}
        )
    assert np.isin(drawn.posterior_predictive["z"], [1, 2, 3, 5]).all()


def test_limits_by_column_recover_what_they_hide():
    rng = np.random.default_rng(2)
    signal, limits = zoo.low_rank(rng, 120, 10), np.tile([-0.8, 0.3], 5)
    table = pd.DataFrame(np.maximum(rng.normal(signal, 0.3), limits))
    family = families.CensoredNormal(pd.Series(limits))
    result = fit([Relation("y", table, "a", "b", family)], 2, **SHORT | {"draws": 1500})
    assert result.idata.posterior["y_sigma"].mean() == pytest.approx(0.3, rel=0.1)
    lowest = result.predict("y", zoo.pairs(table.shape)).groupby("b")["lower"].min()
    np.testing.assert_array_equal(lowest, limits)
    with pytest.raises(ValueError, match=r"outside the support.*cell \(0, 1\)"):
        result.log_density("y", [(0, 0), (0, 1)], [0.0, 0.0])


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (families.Gamma("columns"), "not one of its ends"),
        (families.CensoredNormal(pd.Series([0.0], pd.Index([0], name="a"))), "Series by 'a'"),
        (families.CensoredNormal(pd.DataFrame(np.zeros((2, 3)))), "lower is not known for 2"),
    ],
)
def test_options_for_other_cells_are_refused(family, message):
    with pytest.raises(ValueError, match=message):
        fit([Relation("y", np.ones((3, 3)), "a", "b", family)], 1, **SHORT)


@pytest.fixture(scope="module")
def grades():
    rng = np.random.default_rng(3)
    table = np.searchsorted([-1, 1, 7.5, 9], rng.logistic(zoo.low_rank(rng, 100, 60)))
    table[0, 0] = 4
    return fit([Relation("y", table, "a", "b", "ordinal")], 2, **SHORT | {"draws": 400})


def test_the_cutpoints_of_rare_levels_mix(grades):
    gaps = grades.idata.posterior["y_gaps"].values[0]
    assert az.ess(gaps[None, :, -1]) > 30


def test_probabilities_agree_with_means_and_densities(grades, counts):
    cells = [(0, 1), (5, 2)]
    found = grades.probabilities("y", cells)
    assert list(found.columns) == [0, 1, 2, 3, 4] and list(found.index) == cells
    np.testing.assert_allclose(found @ np.arange(5), grades.predict("y", cells)["mean"])
    np.testing.assert_allclose(np.log(found[2]), grades.log_density("y", cells, [2, 2]))
    absent = np.log(counts[2].probabilities("y", cells)["absent"])
    np.testing.assert_allclose(absent, counts[2].log_density("y", cells, [0, 0]))
