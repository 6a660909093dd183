"""Predictions against PyMC's NUTS on the same model, within Monte Carlo error."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
import zoo

from pymc_cmf import BlockHessianMH, Fit, Relation, cmf_model

SHAPE = (7, 5)


def build(with_potential):
    rng = np.random.default_rng(0)
    x = rng.normal(size=SHAPE)
    y = Relation(
        "y", 10 * (zoo.low_rank(rng, *SHAPE) + x + rng.normal(size=SHAPE)), "a", "b", weight=0.6
    )
    z = zoo.relation(
        "z", "negative_binomial", zoo.table("negative_binomial", (5, 4), rng), "b", "c", weight=1.5
    )
    features = {"a": pd.DataFrame({"size": rng.normal(size=SHAPE[0])})}
    with pm.Model() as model:
        offset = pm.Normal("slope", 0, 20) * x.ravel()
        cmf = cmf_model([y, z], 2, features=features, offsets={"y": offset}, scales=True)
        if with_potential:
            pm.Potential("pull", -4 * ((model["b_factor"] - 0.5) ** 2).sum())
    return cmf


def summaries(cmf, step, draws):
    with cmf.model:
        idata = pm.sample(
            draws, tune=500, chains=1, step=step(), random_seed=0, **zoo.SAMPLE_QUIETLY
        )
    result = Fit(cmf, idata)
    found = [
        result.predict_draws("y", zoo.pairs(SHAPE)[::3], offsets=0.0).values,
        np.log(result.predict_draws("z", zoo.pairs((5, 4))[::3]).values),
        np.log(np.stack([idata.posterior["y_sigma"], idata.posterior["z_alpha"]], axis=-1)),
        idata.posterior["slope"].values[..., None],
    ]
    return np.concatenate(found, axis=-1), idata.sample_stats


def mean_and_error(draws):
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    return draws.mean(axis=(0, 1)), az.mcse(dataset)["x"].values


@pytest.mark.parametrize("with_potential", [False, True])
def test_the_sweep_beside_nuts_agrees_with_nuts_alone(with_potential):
    cmf = build(with_potential)
    ours, recorded = summaries(cmf, BlockHessianMH, 4000)
    theirs, _ = summaries(cmf, lambda: pm.NUTS(target_accept=0.9), 1500)
    assert {"tree_depth", "row_acceptance"} <= set(recorded.data_vars)
    middle = np.median(theirs, axis=(0, 1))
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - middle)):
        (a, a_error), (b, b_error) = (mean_and_error(statistic(each)) for each in (ours, theirs))
        assert (np.abs(a - b) / np.hypot(a_error, b_error)).max() < 4.5
