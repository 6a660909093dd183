"""The user's variables as the parameters of families and priors, and known noise."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import stats

from pymc_cmf import Fit, Relation, cmf_model, evaluate, families, fit, load, priors

ROWS, COLS = list("dbeacf"), list("zxyw")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(6, 4)), ROWS, COLS)
SD = pd.DataFrame(RNG.uniform(0.2, 2, (6, 4)), ROWS, COLS)


def relation(family=None, table=TABLE):
    return Relation("y", table, "a", "b", family)


def sample():
    options = {"compile_kwargs": {"mode": zoo.PYTHON}, **zoo.SAMPLE_QUIETLY}
    return pm.sample(
        4,
        tune=14,
        chains=1,
        random_seed=0,
        nuts={"max_treedepth": 2, "early_max_treedepth": 2},
        **options,
    )


def laplace(scale):
    return families.Custom(
        "l", dist=lambda eta, b: pm.Laplace.dist(eta, b), parameters={"b": scale}
    )


@pytest.mark.parametrize(
    ("shape", "family", "density"),
    [
        ((4,), families.Normal, stats.norm.logpdf),
        (
            (6, 1),
            lambda own: families.StudentT(1.0, own),
            lambda y, eta, own: stats.t.logpdf(y, own, eta),
        ),
        ((), laplace, stats.laplace.logpdf),
    ],
)
def test_a_family_takes_the_users_variable_in_the_tables_order(shape, family, density):
    with pm.Model() as model:
        cmf = cmf_model([relation(family(pm.LogNormal("own", shape=shape)))], 1)
        idata = sample()
    last = {name: each.values[0, -1] for name, each in idata.posterior.data_vars.items()}
    eta = Fit(cmf, idata).predict_draws("y", relation().cells).values[0, -1].reshape(6, 4)
    assert last["y_loglik"] == pytest.approx(density(TABLE, eta, last["own"]).sum())
    assert idata.sample_stats["joint_logp"][0, -1] == pytest.approx(zoo.natural_logp(model)(last))


def test_rows_take_the_users_mean_and_covariance(tmp_path):
    with pm.Model() as model:
        by_row = priors.FixedNormal(pm.Normal("trend", shape=(4, 2)), 0.5)
        shared = priors.FixedNormal([1.0, 0.0], pm.LogNormal("variance", shape=2))
        cmf = cmf_model([relation()], 2, prior={"a": shared, "b": by_row})
        idata = sample()
    last = {name: each.values[0, -1] for name, each in idata.posterior.data_vars.items()}
    np.testing.assert_array_equal(idata.posterior["b_mu"].sel(b=COLS)[0, -1], last["trend"])
    assert idata.sample_stats["joint_logp"][0, -1] == pytest.approx(zoo.natural_logp(model)(last))
    Fit(cmf, idata).save(tmp_path / "fit.nc")
    result = load(tmp_path / "fit.nc")
    assert np.isfinite(result.factors("b")["mean"]).all(axis=None)
    rows = result.fold_in("a", labels=range(500), random_seed=0).factor_draws("a", range(500))
    scores = (rows.values - [1, 0]) / np.sqrt(idata.posterior["variance"].values[:, :, None])
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
    with pytest.raises(ValueError, match="'b_mu' bears on every 'b'"):
        result.fold_in("b", labels=["new"])
    with pytest.raises(ValueError, match="'b_mu' bears on every 'b'"):
        result.predict("y", [("a", "new")], unknown="prior")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fit([relation(families.Normal(x))], 1), "Only cmf_model"),
        (lambda x: fit([relation()], 1, prior=priors.FixedNormal(x)), "Only cmf_model"),
        (lambda x: cmf_model([relation()], 1, prior=priors.NormalInverseWishart(x)), "FixedNormal"),
        (lambda x: priors.Spherical(x), "FixedNormal"),
        (lambda x: Relation("y", TABLE, "a", "b", offset=x), "in offsets="),
        (
            lambda x: families.Custom("n", dist=lambda eta: pm.Normal.dist(eta, x)),
            "parameters={'x'",
        ),
        (lambda x: cmf_model([relation(families.Normal(x * SD.values))], 1), "one for each column"),
        (lambda x: cmf_model([relation(families.Normal(x * np.ones(6)))], 1), "'b' has 4 labels"),
    ],
)
def test_a_tensor_in_the_wrong_place_is_told_the_way(call, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        call(pm.HalfNormal("x"))


def long_with_sd():
    long = relation().cells.assign(y=TABLE.values.ravel(), se=SD.values.ravel())
    return Relation.from_long("y", long, "a", "b", families.Normal("se"))


@pytest.mark.parametrize(
    ("make", "sd"),
    [
        (lambda: relation(families.Normal(SD[::-1])), SD.values),
        (lambda: relation(families.Normal(SD.values)), SD.values),
        (lambda: relation(families.Normal(SD["x"])), SD[["x"]].values),
        (lambda: relation(families.Normal(SD.loc["a"])), SD.loc["a"].values),
        (long_with_sd, SD.values),
    ],
)
def test_known_noise_takes_the_forms_of_an_exposure(make, sd):
    result = fit([make()], 1, draws=2, tune=2, chains=1, **zoo.QUIET)
    eta = result.predict_draws("y", relation().cells).values[0, -1].reshape(6, 4)
    expected = stats.norm.logpdf(TABLE, eta, sd).sum()
    assert result.idata.posterior["y_loglik"][0, -1] == pytest.approx(expected)


def test_known_noise_through_a_fits_life(tmp_path):
    gappy, sd = TABLE.copy(), SD.copy()
    gappy.loc["a", "x"] = sd.loc["a", "x"] = np.nan
    with pytest.raises(ValueError, match=r"sigma is not known for .*'a', 'x'"):
        relation(families.Normal(sd))
    with pytest.raises(ValueError, match="holds 0"):
        relation(families.Normal(SD * 0))
    short = {"draws": 20, "tune": 20, "random_seed": 0, **zoo.QUIET}
    fold = evaluate.split(relation(families.Normal(sd), gappy), 0.2, random_seed=0)
    fit([fold.train], 1, **short).save(tmp_path / "fit.nc")
    result = load(tmp_path / "fit.nc")
    assert len(evaluate.score(result, fold.test).dropna()) > 0
    assert np.isfinite(result.predict("y", [("a", "x")])[["lower", "upper"]]).all(axis=None)
    row = TABLE[:1].set_axis(["new"])
    with pytest.raises(ValueError, match="need update"):
        result.fold_in("a", relation(table=row))
    updated = result.update([relation(families.Normal(0.01 + 0 * row), row)], **short)
    assert updated.predict("y", [("new", "x")])["sd"].item() < 0.1
