"""The bent log link, and the priors of bases and intercepts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import sparse, stats

from pymc_cmf import Relation, Slopes, cmf_model, evaluate, fit, load, priors
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.tuning import Tuning

SHORT = {"draws": 150, "tune": 60, "chains": 1, "random_seed": 1, **zoo.QUIET}
EFFORT = pd.Series(np.linspace(0.5, 2, 40)).rename_axis("site")


def table():
    rng = np.random.default_rng(0)
    eta = 1 + 1.5 * zoo.low_rank(rng, 40, 8)
    return pd.DataFrame(rng.poisson(np.exp(eta) * EFFORT.to_numpy()[:, None]))


def counts(**options):
    return Relation("n", table(), "site", "species", "poisson", **{"exposure": EFFORT} | options)


@pytest.fixture(scope="module")
def result():
    return fit([counts()], 2, **SHORT)


def test_means_follow_the_tangent_beyond_the_largest_rate(result):
    folded = result.fold_in("site", labels=range(40, 90), random_seed=1)
    posterior, new = folded._record.posterior, np.indices((50, 8)).reshape(2, -1)
    etas = posterior.eta(posterior.schema.relations["n"], [40 + new[0], new[1]]).reshape(50, 8, -1)
    top = table().div(EFFORT, axis=0).max().to_numpy()
    wildest = int((etas - np.log(top)[:, None]).max(axis=(1, 2)).argmax())
    site, eta = 40 + wildest, etas[wildest].T
    cells = [(site, j) for j in range(8)]
    assert (np.exp(eta) > 2 * top).any()
    top = np.maximum(top, np.exp(np.quantile(eta, 0.05, axis=0, method="lower") + 1))
    expected = np.where(np.exp(eta) < top, np.exp(eta), top * (1 + eta - np.log(top)))
    means = folded.predict_draws("n", cells, exposure=10).values[0]
    np.testing.assert_allclose(means, 10 * expected, rtol=3e-3)
    density = folded.log_density("n", cells, [30] * 8, exposure=10)
    np.testing.assert_allclose(density, np.log(stats.poisson.pmf(30, means).mean(axis=0)))
    whole = folded.impute("n", rows=[site], exposure=10)
    np.testing.assert_allclose(whole.to_numpy()[0], means.mean(axis=0))
    best = folded.top_n("n", site, n=3, exposure=10)
    np.testing.assert_allclose(best["mean"], np.sort(means.mean(axis=0))[:-4:-1])


@pytest.mark.parametrize("directed", [None, False])
@pytest.mark.parametrize("implied", [False, True])
def test_the_sweep_and_the_graph_have_one_density(implied, directed, monkeypatch):
    values = np.random.default_rng(0).poisson(0.4, (7, 7)) * (1 - np.eye(7))
    if directed is None:
        options = {"cols": "b", "exposure": EFFORT[:7].rename_axis("a")}
    else:
        values, options = np.triu(values), {"cols": "a", "directed": False}
    values = sparse.csr_array(values)
    relation = Relation("n", values, "a", family="negative_binomial", absent="zero", **options)
    with pm.Model():
        written = cmf_model([relation], 2)
    if implied:
        monkeypatch.setattr("pymc_cmf.data.coverage.IMPLIED_FROM", 0)
    with pm.Model():
        cmf = cmf_model([relation], 2)
    assert (cmf._schema.relations["n"].zeros is not None) == implied
    rng, sweep = np.random.default_rng(1), Sweep(cmf._schema)
    point = {name: np.array(each.start) for name, each in sweep.schema.variables.free.items()}
    point |= {name: 2 * rng.normal(size=(7, 2)) for name in point if name.endswith("_factor")}
    ours = sum(sweep.log_densities(sweep.evaluate(sweep.state(point, None, Tuning()))).values())
    for model in {written.model, cmf.model}:
        assert zoo.natural_logp(model)(point) == pytest.approx(ours)


def test_the_prior_predictive_is_on_the_scale_of_the_data():
    def largest(**options):
        with pm.Model():
            cmf_model([counts(**options)], 2)
            prior = pm.sample_prior_predictive(
                200, random_seed=0, compile_kwargs={"mode": zoo.PYTHON}
            )
        return float(prior.prior_predictive["n"].max()) / table().to_numpy().max()

    assert largest() < 200 < largest(standardize=False)


def test_the_bend_is_saved(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    asked = {"name": "n", "cells": [(99, 0), (0, 99)], "unknown": "prior", "exposure": 1}
    pd.testing.assert_frame_equal(
        load(tmp_path / "fit.nc").predict(**asked), result.predict(**asked)
    )


def test_a_column_with_one_cell_is_not_capped_by_it():
    values = table().astype(float).assign(rare=np.r_[1.0, np.full(39, np.nan)]).rename(columns=str)
    relation = Schema(specify([Relation("n", values, "a", "b", "poisson")], 1)).relations["n"]
    assert np.exp(relation.knots[8]) > values.max(axis=None) ** 0.75


def test_offsets_that_come_with_a_fold_in_count_as_its_own():
    offset = np.log(EFFORT)
    trained = fit([counts(exposure=None, offset=offset)], 2, method="map", check=False)
    row, shift = table().iloc[[3]].set_axis([99]) * 50, float(np.log(50))
    first = trained.fold_in("site", [Relation("n", row, "site", "species", offset=shift)])
    second = trained.fold_in("site", [Relation("n", row, "site", "species")], offsets={"n": shift})
    np.testing.assert_allclose(*(each.factor_draws("site", [99]) for each in (first, second)))


def test_single_draws_bend_as_they_do_among_all(result):
    new = range(40, 70)
    folded = result.fold_in("site", labels=new, random_seed=1)
    cells = [(site, species) for site in new for species in range(8)]
    means = folded.predict_draws("n", cells, exposure=1).values[0].reshape(-1, 30, 8)
    wildest = int(means.max(axis=(1, 2)).argmax())
    best = folded.top_n("n", new, n=3, draw=wildest, exposure=1)
    np.testing.assert_array_equal(best["species"], np.argsort(-means[wildest])[:, :3].ravel())
    posterior, ends = folded._record.posterior, np.transpose(cells)
    alone = posterior.subset([wildest]).log_mean(posterior.schema.relations["n"], ends, {})
    np.testing.assert_allclose(np.exp(alone).reshape(30, 8), means[wildest])


def uneven():
    """Expected and observed counts, of which the first row is 40 times the others."""
    rng = np.random.default_rng(5)
    truth = np.outer(np.r_[40, rng.uniform(0.7, 1.4, 29)], rng.uniform(4, 20, 16))
    return truth, pd.DataFrame(rng.poisson(truth), dtype=float)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_gaps_of_a_large_row_are_at_its_own_level(transposed):
    truth, values = uneven()
    values.iloc[0, 8:] = np.nan
    given = (values.T, "species", "site") if transposed else (values, "site", "species")
    result = fit([Relation("n", *given, "poisson")], 1, **SHORT)
    found = result.predict("n", pd.DataFrame({"site": 0, "species": range(8, 16)}))
    np.testing.assert_allclose(found["mean"], truth[0, 8:], rtol=0.25)
    whole = result.impute("n")
    np.testing.assert_allclose((whole.T if transposed else whole).iloc[0, 8:], found["mean"])
    for options in ({}, {"quantile": 0.9}):
        best = result.top_n("n", 0, n=2, entity="site", **options)
        column = "mean_upper" if options else "mean"
        ranked = result.predict("n", found[["site", "species"]], prob=0.8).nlargest(2, column)
        assert list(best["species"]) == list(ranked["species"])


@pytest.mark.parametrize("family", ["negative_binomial", "gamma", "lognormal"])
def test_a_large_noisy_row_keeps_its_level_and_inflates_no_newcomer(family, tmp_path):
    rng = np.random.default_rng(1)
    truth = np.outer(np.r_[100, rng.lognormal(0, 0.3, 39)], rng.lognormal(2, 0.5, 24))
    values = rng.gamma(10, truth / 10)
    values = pd.DataFrame(rng.poisson(values) if "binomial" in family else values, dtype=float)
    values.iloc[0, 12:] = np.nan
    # What the row's own cells say of its gaps, if the columns' levels were known.
    best = truth[0, 12:] * np.mean(values.iloc[0, :12] / truth[0, :12])
    whole, rest = (
        fit([Relation("n", t, "a", "b", family)], 3, **SHORT) for t in (values, values[1:])
    )
    new = [Relation("n", values[:1], "a", "b")]
    for each in (whole, rest.fold_in("a", new), rest.update(new, **SHORT)):
        ratios = each.impute("n").loc[0].to_numpy()[12:] / best
        assert ratios.mean() == pytest.approx(1, abs=0.1)
        assert abs(np.log(ratios)).max() < 0.35
    unknown = whole.fold_in("a", labels=[99]).impute("n").loc[99]
    assert unknown.mean() == pytest.approx(truth[1:].mean(), rel=0.15)
    whole.save(tmp_path / "fit.nc")
    longer = [each.extend(3, progressbar=False) for each in (whole, load(tmp_path / "fit.nc"))]
    np.testing.assert_array_equal(*(each.factor_draws("a") for each in longer))


def with_a_large_row(size, whole=True):
    """A noisy table whose first row lacks its last 15 cells, and what its others say of those."""
    rng = np.random.default_rng(0)
    truth = np.outer(np.r_[size, rng.lognormal(0, 0.3, 59)], rng.lognormal(2, 0.5, 30))
    values = rng.gamma(4, truth / 4)
    values = pd.DataFrame(rng.poisson(values) if whole else values, dtype=float)
    values.iloc[0, 15:] = np.nan
    return values, truth[0, 15:] * np.mean(values.iloc[0, :15] / truth[0, :15])


@pytest.mark.parametrize(
    ("family", "size", "whole"),
    [("negative_binomial", 6, True), ("auto", 6, True), ("auto", 30, True), ("auto", 30, False)],
)
def test_a_row_of_a_few_times_the_usual_size_keeps_its_level_under_auto_too(family, size, whole):
    values, best = with_a_large_row(size, whole)
    fits = [fit([Relation("n", values, "a", "b", family)], 2, **SHORT)]
    if whole:
        rest = fit([Relation("n", values[1:], "a", "b", family)], 2, **SHORT)
        fits.append(rest.fold_in("a", [Relation("n", values[:1], "a", "b")], random_seed=1))
    for each in fits:
        found = each.predict("n", [(0, column) for column in range(15, 30)])["mean"]
        assert np.mean(found / best) == pytest.approx(1, abs=0.15)


def test_a_row_of_three_times_the_usual_amounts_keeps_its_level_under_auto():
    rng = np.random.default_rng(0)
    sizes = np.r_[3, np.exp(0.3 * stats.norm.ppf(np.linspace(0.02, 0.98, 59)))]
    truth = np.outer(sizes, rng.lognormal(2, 0.5, 60))
    values = pd.DataFrame(rng.gamma(4, truth / 4))
    values.iloc[0, :30] *= 1 / np.mean(values.iloc[0, :30] / truth[0, :30])
    values.iloc[0, 30:] = np.nan
    longer = SHORT | {"draws": 1000}  # the prior shrinks it by 6%, and a short chain errs by 1%
    found = fit([Relation("n", values, "a", "b", "auto")], 2, **longer).impute("n")
    assert np.mean(found.iloc[0, 30:] / truth[0, 30:]) == pytest.approx(1, abs=0.08)


def test_only_columns_that_can_follow_a_large_row_get_a_log_link():
    rng = np.random.default_rng(1)
    others = {"age": rng.normal(40, 2, 60).round(), "wet": rng.integers(0, 2, 60)}
    table = with_a_large_row(30)[0].rename(columns=str).assign(**others)
    family = Relation("n", table, "a", "b", "auto").family
    assert family.describe() == "30 negative_binomial, 1 normal, 1 bernoulli"
    long = table.rename_axis(index="a", columns="b").stack().dropna().rename("n").reset_index()
    shuffled = Relation.from_long("n", long.sample(frac=1, random_state=0), "a", "b", "auto")
    assert dict(shuffled.family) == dict(family)
    usual = Relation("n", with_a_large_row(1, whole=False)[0], "a", "b", "auto")
    assert "gamma" not in usual.family.describe()


def test_a_large_newcomer_is_at_its_own_level_in_both_routes():
    truth, values = uneven()
    result = fit([Relation("n", values[1:], "site", "species", "poisson")], 1, **SHORT)
    new = [Relation("n", values.iloc[:1, :8], "site", "species")]
    cells = [(0, species) for species in range(8, 16)]
    found = result.fold_in("site", new, random_seed=1).predict("n", cells)
    np.testing.assert_allclose(found["mean"], truth[0, 8:], rtol=0.3)
    with result.cmf.fold_in_model("site", new, predict={"n": cells}):
        drawn = pm.sample_posterior_predictive(
            result.idata,
            var_names=["n"],
            random_seed=0,
            progressbar=False,
            compile_kwargs={"mode": zoo.PYTHON},
        ).posterior_predictive["n"]
    np.testing.assert_allclose(drawn.mean(("chain", "draw")), found["mean"], rtol=0.15)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_copy_of_a_row_with_a_huge_count_stays_beside_it(standardize):
    values = np.random.default_rng(3).poisson(1, (25, 10))
    values[0, 0] = 10**6
    relation = Relation("n", values, "a", "b", "negative_binomial", standardize=standardize)
    trained = fit([relation], 2, **SHORT | {"draws": 400})
    folded = trained.fold_in(
        "a", [Relation("n", pd.DataFrame(values[:1], [99]), "a", "b")], random_seed=1
    )
    own, copy = (float(abs(folded.factor_draws("a", [label])).max()) for label in (0, 99))
    assert copy < 3 * own


LEVELS = {
    "n_base": priors.FixedNormal(0.5, 0.01**2),
    "n_intercept": priors.Spherical(20_000.0, 5000.0),
    "n_col_intercept": priors.FixedNormal(0, 0.02**2),
}


def test_the_priors_of_the_base_and_the_intercepts_can_be_set(tmp_path):
    result = fit([counts()], 2, prior=LEVELS, **SHORT)
    result.save(tmp_path / "fit.nc")
    draws = result.idata.posterior
    assert draws["n_base"].std() == pytest.approx(0.01, rel=0.4)
    assert draws["n_col_intercept"].std("draw").mean() == pytest.approx(0.02, rel=0.2)
    assert draws["n_row_intercept_sd"].mean() == pytest.approx(0.5, rel=0.1)
    assert "n_col_intercept_sd" not in draws
    center = specify([counts()], 2).relations["n"].center
    for each in (result, load(tmp_path / "fit.nc")):
        assert each._record.schema.relations["n"].center == pytest.approx(center + 0.5)
        last = {name: array.values[0, -1] for name, array in draws.data_vars.items()}
        logp = zoo.natural_logp(each.cmf.model)(last)
        assert logp == pytest.approx(float(result.idata.sample_stats["joint_logp"][0, -1]))


def test_evaluation_keeps_those_priors():
    def score(prior):
        folds = evaluate.kfold(counts(), 2, random_seed=1)
        options = {"method": "map", "chains": 1, "random_seed": 1, **zoo.QUIET}
        return evaluate.cross_validate([counts()], 1, folds, prior=prior, **options)["score"][
            "rmse"
        ]

    assert score(LEVELS) != score(None)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"n_base": priors.Spherical()}, "give priors.FixedNormal"),
        ({"n_row_intercept": priors.Spherical()}, "no such term"),
        ({"n_bsae": priors.FixedNormal()}, "Did you mean 'n_base'"),
    ],
)
def test_a_prior_that_fits_no_term_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        fit([counts(intercepts="cols")], 1, prior=prior)


def test_a_size_that_an_offset_may_explain_is_left_to_it():
    sizes = np.where(np.arange(40) < 3, 100.0, 1.0)[:, None]
    relation = Relation(
        "y", np.random.default_rng(0).poisson(5 * sizes, (40, 12)), "a", "b", "poisson"
    )
    with pm.Model():
        plain = cmf_model([relation], 1)
    with pm.Model():
        explained = cmf_model([relation], 1, offsets={"y": pm.Normal("beta") * np.log(sizes)})
    before, after = (each._schema.relations["y"].intercepts[0].prior for each in (plain, explained))
    assert before.excess[:3].min() > 4
    assert after.excess is None


@pytest.mark.parametrize("source", ["features", "slopes", "pattern"])
def test_a_size_that_a_description_may_explain_is_left_to_it(source):
    sizes = pd.DataFrame({"size": np.where(np.arange(40) < 3, 100.0, 1.0)})
    table = np.random.default_rng(0).poisson(5 * sizes, (40, 12))
    slopes = Slopes(sizes, of="a") if source == "slopes" else None
    relations = [
        Relation("y", table, "a", "b", "poisson", slopes=slopes),
        Relation("z", np.log1p(table), "a", "c", implicit_features=source == "pattern"),
    ]
    with pm.Model():
        cmf = cmf_model(relations, 1, features={"a": sizes} if source == "features" else None)
    prior = cmf._schema.relations["y"].intercepts[0].prior
    assert prior.excess is None
    assert np.isfinite(prior.limit)  # for newcomers


def test_a_cell_raises_its_knot_only_if_it_is_known_well(result):
    bend, scores = result._record.schema.relations["n"].bend, np.tile([-1.0, 1.0], 50)[:, None]
    knots = bend.at_cells(np.array(4.0), np.array([8.0, 8.0, 2.0]) + scores * [0.2, 1.5, 0.2])
    np.testing.assert_allclose(knots, [8.88, 4, 4])


def test_a_column_of_zero_amounts_has_a_knot():
    amounts = np.random.default_rng(0).lognormal(size=(20, 6)) * (np.arange(6) != 2)
    relation = Relation("y", amounts, "a", "b", "censored_lognormal")
    assert np.isfinite(Schema(specify([relation], 1)).relations["y"].knots).all()
