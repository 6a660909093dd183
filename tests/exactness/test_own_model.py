"""The user's terms, parameters and offsets, against quadrature and against plain NUTS."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from scipy import special, stats
from test_against_nuts import mean_and_error

from pymc_cmf import BlockHessianMH, Fit, Relation, cmf_model, families, priors

Y = np.array([[1.5], [-0.5]])
# Each as a term on the two rows of u, and as its density.
TERMS = {
    "sharp outcome": (
        lambda u: pm.Normal("t", u, [0.05, 2], observed=[0.8, 1.0]),
        lambda a, b: stats.norm.pdf(0.8, a, 0.05) * stats.norm.pdf(1.0, b, 2),
    ),
    "coupled": (
        lambda u: pm.Potential("t", 2 * u[0] - 2 * (u[0] - u[1]) ** 2),
        lambda a, b: np.exp(2 * a - 2 * (a - b) ** 2),
    ),
    "invalid parameter": (
        lambda u: pm.Bernoulli("t", p=(u + 1.01) / 4, observed=[1, 0]),
        lambda a, b: (a + 1.01) * (2.99 - b) * (np.maximum(abs(a - 0.99), abs(b - 0.99)) < 2),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
def test_a_term_on_rows_agrees_with_quadrature(term):
    add, density = TERMS[term]
    with pm.Model() as model:
        relation = Relation("y", Y, "u", "v", families.Normal(1.0), **zoo.PLAIN)
        cmf_model([relation], 1, prior=priors.FixedNormal())
        add(model["u_factor"][:, 0])
        options = {"compile_kwargs": {"mode": zoo.PYTHON}, "block_hessian_mh": {"thin": 1}}
        idata = pm.sample(2000, tune=100, chains=1, random_seed=0, **options, **zoo.SAMPLE_QUIETLY)
    a, b = np.meshgrid(*[np.arange(-6, 6, 0.02)] * 2)
    # With v integrated out, the cells are Normal with the covariance I + u u'.
    size, along = 1 + a**2 + b**2, a * Y[0] + b * Y[1]
    weights = density(a, b) * np.exp(along**2 / size / 2 - size / 2) / np.sqrt(size)
    u = np.moveaxis(idata.posterior["u_factor"].values[..., 0], -1, 0)
    mean, error = mean_and_error(np.stack([*u, *u**2, u[0] * u[1]], axis=-1))
    expected = [np.average(each, weights=weights) for each in (a, b, a**2, b**2, a * b)]
    assert (np.abs(mean - expected) / error).max() < 4.5


def whole_model():
    """An outcome and a coupled term on rows, own noise and prior, and two kinds of offset."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8, 1)) + rng.normal(size=5) + rng.normal(0, 0.3, (8, 5))
    table = pd.DataFrame(zoo.low_rank(rng, 8, 5) + x + rng.normal(size=(8, 5))).mask(
        np.eye(8, 5) > 0
    )
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", sigma=0.5, init_dist=pm.Normal.dist(), steps=4)
        noise = families.Normal(pm.LogNormal("noise", 0, 0.2, shape=5))
        own = priors.FixedNormal(
            pm.Normal("trend", shape=2) * np.linspace(-1, 1, 5)[:, None],
            pm.LogNormal("variance", -1, 0.3),
        )
        offsets = {"y": pm.Normal("slope") * x + walk}
        cmf = cmf_model(
            [Relation("y", table, "a", "b", noise)], 2, offsets=offsets, prior={"b": own}
        )
        logit = pm.Deterministic("logit", model["a_factor"] @ pm.Normal("w", 1.5, 1, shape=2))
        pm.Bernoulli("outcome", logit_p=logit, observed=special.expit(table[4].fillna(0)) > 0.5)
        pm.Potential("sum", -((pt.sum(model["a_factor"][:, 0]) - 1) ** 2) / 4)
    return cmf


@pytest.mark.slow
def test_terms_parameters_and_offsets_agree_with_plain_nuts():
    cmf, found = whole_model(), []
    for step, draws in ((BlockHessianMH, 2000), (pm.NUTS, 1500)):
        with cmf.model:
            idata = pm.sample(
                draws, tune=400, chains=1, step=step(), random_seed=0, **zoo.SAMPLE_QUIETLY
            )
        names = ["slope", "walk", "noise", "trend", "variance", "w", "logit", "y_base", "a_mu"]
        names += ["y_row_intercept", "y_col_intercept"]
        each = [idata.posterior[name].values.reshape(1, draws, -1) for name in names]
        cells = Fit(cmf, idata).predict_draws("y", zoo.pairs((8, 5))[::3], offsets=0.0).values
        found.append(np.concatenate([*each, cells], axis=-1))
    middle = np.median(found[1], axis=(0, 1))
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - middle)):
        (a, a_error), (b, b_error) = (mean_and_error(statistic(each)) for each in found)
        assert (np.abs(a - b) / np.hypot(a_error, b_error)).max() < 4.5
