"""Predictions against PyMC's NUTS on the same model, within Monte Carlo error."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
import zoo

from pymc_cmf import BlockHessianMH, Fit, Relation, Slopes, cmf_model, families, priors

SHAPE = (7, 5)


def build():
    rng = np.random.default_rng(0)
    x = rng.normal(size=SHAPE)
    y = Relation(
        "y", 10 * (zoo.low_rank(rng, *SHAPE) + x + rng.normal(size=SHAPE)), "a", "b", weight=0.6
    )
    z = zoo.relation(
        "z", "negative_binomial", zoo.table("negative_binomial", (5, 4), rng), "b", "c", weight=1.5
    )
    features = {"a": pd.DataFrame({"size": rng.normal(size=SHAPE[0])})}
    prior = {"b": priors.Diagonal(4.0, 1.5), "c": priors.FixedNormal(0, 0.3)}
    with pm.Model():
        offset = pm.Normal("slope", 0, 20) * x.ravel()
        return cmf_model(
            [y, z], 2, features=features, offsets={"y": offset}, prior=prior, scales=True
        )


def summaries(cmf, step, draws):
    with cmf.model:
        idata = pm.sample(
            draws, tune=300, chains=1, step=step(), random_seed=0, **zoo.SAMPLE_QUIETLY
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


@pytest.mark.slow
def test_the_sweep_beside_nuts_agrees_with_nuts_alone():
    cmf = build()
    ours, recorded = summaries(cmf, lambda: BlockHessianMH(thin=1), 2500)
    theirs, _ = summaries(cmf, lambda: pm.NUTS(max_treedepth=5, early_max_treedepth=5), 1200)
    assert {"tree_depth", "row_acceptance"} <= set(recorded.data_vars)
    middle = np.median(theirs, axis=(0, 1))
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - middle)):
        (a, a_error), (b, b_error) = (mean_and_error(statistic(each)) for each in (ours, theirs))
        assert (np.abs(a - b) / np.hypot(a_error, b_error)).max() < 4.5


def test_a_potential_on_a_factor_is_part_of_the_posterior():
    relation = Relation("y", np.array([[2.0]]), "u", "v", families.Normal(1.0), **zoo.PLAIN)
    with pm.Model() as model:
        cmf_model([relation], 1, prior=priors.FixedNormal())
        pm.Potential("tilt", 1.5 * model["u_factor"].sum())
        posterior = pm.sample(
            3000,
            tune=300,
            chains=1,
            random_seed=0,
            step=BlockHessianMH(thin=1),
            **zoo.SAMPLE_QUIETLY,
        ).posterior
    u, v = np.meshgrid(*[np.linspace(-8, 8, 401)] * 2)
    density = np.exp(1.5 * u - (u**2 + v**2 + (2 - u * v) ** 2) / 2)
    for name, nodes in (("u_factor", u), ("v_factor", v)):
        draws = posterior[name].values[..., 0]
        mean, error = mean_and_error(np.concatenate([draws, draws**2], axis=-1))
        expected = [np.average(nodes**power, weights=density) for power in (1, 2)]
        assert (np.abs(mean - expected) / error).max() < 4.5


def tensors_with_slopes():
    """Four ends; and three, with a type twice and fibres."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"x": rng.normal(size=5)})
    values = rng.normal(size=(5, 3, 2, 2)) + np.outer(x, [1, -1, 0.5])[..., None, None]
    own = Slopes(x, of="a", by="b")
    y = Relation.from_tensor(
        "y", values, tuple("abcd"), families.Normal(1.0), slopes=own, **zoo.PLAIN
    )
    counts = np.where(np.tri(5, dtype=bool)[..., None], np.nan, rng.poisson(1.5, (5, 5, 3)))
    z = Relation.from_tensor(
        "z", counts, tuple("aab"), "poisson", directed=False, fibres=("a", "a"), **zoo.PLAIN
    )
    with pm.Model():
        return cmf_model([y, z], 2, prior=priors.FixedNormal(0, 0.4), scales=False)


@pytest.mark.slow
def test_tensors_and_slopes_agree_with_nuts():
    cmf, found = tensors_with_slopes(), []
    for step, draws in ((lambda: BlockHessianMH(thin=1), 3000), (pm.NUTS, 1200)):
        with cmf.model:
            idata = pm.sample(
                draws, tune=400, chains=1, step=step(), random_seed=0, **zoo.SAMPLE_QUIETLY
            )
        result, posterior = Fit(cmf, idata), idata.posterior
        cells = [
            result.predict_draws(name, each.cells[::4]) for name, each in result.relations.items()
        ]
        slopes = posterior["y_slope"] + posterior["y_b_slope"]
        found.append(
            np.concatenate([*cells, slopes.transpose("chain", "draw", "b", ...)[..., 0]], axis=-1)
        )
    middle = np.median(found[1], axis=(0, 1))
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - middle)):
        (a, a_error), (b, b_error) = (mean_and_error(statistic(each)) for each in found)
        assert (np.abs(a - b) / np.hypot(a_error, b_error)).max() < 4.5
