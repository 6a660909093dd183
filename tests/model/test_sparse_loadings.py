"""The horseshoe, and the default that lets a view drop dimensions."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.special import exp1

from pymc_cmf import BlockHessianMH, Fit, Relation, cmf_model, fit, load, priors
from pymc_cmf.model.specification import specify
from pymc_cmf.priors.horseshoe import draw_local_scales

SPARSE = {"gene": priors.Horseshoe()}


@pytest.mark.parametrize("score", [1e-9, 0.05, 1.0, 7.0])
def test_local_scales_have_their_exact_conditional(score):
    """The precision's density is exp(-rate * x) / (1 + x)."""
    found, rate = draw_local_scales(np.full(20_000, score), np.random.default_rng(0)), score**2 / 2
    assert stats.kstest(exp1(rate * (1 + found**-2)) / exp1(rate), "uniform").pvalue > 1e-3


@cache
def sparse_fit():
    rng = np.random.default_rng(0)
    scores = stats.zscore(rng.normal(size=(80, 3)))
    loadings = rng.choice([-1, 0, 1], (120, 3), p=[0.1, 0.8, 0.1]) * rng.uniform(0.5, 1.5, (120, 3))
    table = scores @ loadings.T + 0.7 * rng.normal(size=(80, 120))
    relation = Relation("y", table, "sample", "gene")
    result = fit([relation], 4, prior=SPARSE, draws=100, tune=150, random_seed=0, **zoo.QUIET)
    return result, table, scores, loadings


def test_the_non_zero_loadings_are_found_and_covered():
    result, _, _, truth = sparse_fit()
    table = result.factors("gene")
    alike = np.corrcoef(truth.T, table["mean"].T)[:3, 3:]
    order = linear_sum_assignment(np.abs(alike), maximize=True)[1]
    truth = truth * np.sign(alike[np.arange(3), order])
    mean, lower, upper = (table[key].to_numpy()[:, order] for key in ("mean", "lower", "upper"))
    assert (np.abs(mean[truth != 0])[:, None] > np.abs(mean[truth == 0])).mean() > 0.99
    inside = (lower < truth) & (truth < upper)
    assert inside[truth != 0].mean() > 0.8 and inside[truth == 0].mean() > 0.95
    # Least squares would leave the zeros at 0.7 / sqrt(80).
    assert mean[truth == 0].std() < 0.6 * 0.7 / np.sqrt(80)
    assert result.dimensions_in_use() == 3


def test_a_gene_that_is_folded_in_is_shrunk_like_its_trained_twin(tmp_path):
    result, table, _, _ = sparse_fit()
    result.save(tmp_path / "fit.nc")
    twins = Relation("y", pd.DataFrame(table[:, :20], columns=range(500, 520)), "sample", "gene")
    found = load(tmp_path / "fit.nc").fold_in("gene", [twins]).factors("gene")
    np.testing.assert_allclose(found["mean"].iloc[120:], found["mean"].iloc[:20], atol=0.06)
    ratios = found["sd"].to_numpy()[120:, :3] / found["sd"].to_numpy()[:20, :3]
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    stranger = result.predict("y", [(0, 999)], unknown="prior")
    assert stranger["sd"].item() == pytest.approx(table[0].std(), rel=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_an_update_starts_from_folded_in_genes(seed):
    result, table, _, _ = sparse_fit()
    best = result.top_loadings("gene", 1)["gene"][0]
    twins = [
        Relation("y", pd.DataFrame({label: table[:, best]}), "sample", "gene")
        for label in (500, 501)
    ]
    folded = result.fold_in("gene", twins[0], random_seed=seed)
    updated = folded.update(twins[1], draws=40, tune=20, random_seed=seed, **zoo.QUIET)
    before, after = (
        abs(each.idata.posterior["gene_factor"].values[:, -1, best]).argmax(axis=1)
        for each in (result, updated)
    )
    np.testing.assert_array_equal(before, after)  # no chain has turned its axes
    means = updated.align_to(result).factors("gene")["mean"]["dim_1"]
    np.testing.assert_allclose(
        means[[500, 501]], result.factors("gene")["mean"]["dim_1"][best], 0.1
    )


def test_what_the_horseshoe_cannot_do_is_refused():
    relations = list(sparse_fit()[0].relations.values())
    with pytest.raises(ValueError, match=r"'gene' is Horseshoe.*method='mcmc'"):
        fit(relations, 2, prior=SPARSE, method="map")
    with pytest.raises(ValueError, match=r"'gene' has features.*Horseshoe"):
        fit(relations, 2, prior=SPARSE, features={"gene": pd.DataFrame({"x": np.cos(range(120))})})
    with pytest.raises(ValueError, match="scale"):
        priors.Horseshoe(0)


@pytest.mark.slow
def test_the_horseshoe_works_in_pm_sample():
    result = sparse_fit()[0]
    with pm.Model():
        cmf = cmf_model(result.relations.values(), 4, prior=SPARSE)
        options = {"tune": 150, "chains": 1, "random_seed": 0, **zoo.SAMPLE_QUIETLY}
        idata = pm.sample(100, step=BlockHessianMH(), **options)
    found = Fit(cmf, idata).align_to(result).factors("gene")["mean"]
    assert found.corrwith(result.factors("gene")["mean"]).iloc[:3].min() > 0.99


def study(columns=(40, 30, 400), missing=0.0):
    """Two views share two dimensions. The third has six of its own."""
    rng = np.random.default_rng(1)
    shared, own = rng.normal(size=(60, 2)), rng.normal(size=(60, 6))
    relations = []
    for name, scores, count in zip("abc", (shared, shared, own), columns, strict=True):
        table = scores @ rng.normal(size=(scores.shape[1], count)) + rng.normal(size=(60, count))
        table[rng.random(table.shape) < missing] = np.nan
        relations.append(Relation(name, table, "sample", f"{name}_item"))
    return relations


def test_only_wide_and_mostly_observed_views_are_shrunk():
    def scaled(relations, **options):
        found = specify(relations, 2, **options).relations
        return {
            n for n, each in found.items() if any(getattr(t, "scale_sd", 0) for t in each.terms)
        }

    assert scaled(study()) == set("abc")
    assert scaled(study(), prior={"c_item": priors.Horseshoe()}) == set("ab")
    assert not scaled(study(), prior=priors.NormalInverseWishart())
    assert not scaled(study(), scales=False)
    assert (
        not scaled(study()[2:]) and not scaled(study((8, 6, 4))) and not scaled(study(missing=0.8))
    )


def test_a_view_drops_the_dimensions_of_an_unrelated_one():
    def leak(**options):
        result = fit(study(), 9, draws=60, tune=100, chains=1, random_seed=0, **zoo.QUIET | options)
        assert {"sample_mu", "sample_cov", "a_item_mu", "c_item_cov"} <= {*result.idata.posterior}
        explained = result.variance_explained()["mean"].iloc[:-1]
        return explained.loc[explained["c"] > 0.03, ["a", "b"]].sum().mean()

    # Chance correlations among 60 samples would give each of the six a sixtieth.
    assert leak() < 0.5 * leak(scales=False)
