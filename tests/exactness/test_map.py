"""Point estimates by alternating Newton projections."""

import numpy as np
import pandas as pd
import pytest
import zoo

from pymc_cmf import ConvergenceWarning, Relation, families, fit, priors

MAP = {"method": "joint_map", "random_seed": 0, "tolerance": 1e-6}


@pytest.mark.parametrize("case", [case for case in zoo.CASES if case != "sparse"])
def test_the_objective_never_rises_and_the_models_gradient_vanishes(case):
    relations, others = zoo.arguments(case, weight=1.5)
    result = fit(relations, 2, max_iterations=20_000, **others, **MAP)
    objective, logp = result.convergence.objective, zoo.natural_logp(result.cmf.model)
    assert result.convergence.converged
    assert np.diff(objective).max() < 1e-9
    values = {name: each.values[0, 0] for name, each in result.idata.posterior.data_vars.items()}
    assert logp(values) == pytest.approx(-objective[-1])
    rng = np.random.default_rng(0)
    for name in (each.name for each in result.cmf.model.free_RVs):
        direction = rng.normal(size=values[name].shape)
        direction = direction + direction.T if name.endswith("_cov") else direction
        if name == "y_parameters":  # a column's noise may rest on its floor
            (own,) = result._record.schema.relations["y"].dispersions
            direction *= own.room(values, ...)[0] < -1e-9
        step = 1e-5 * direction * max(np.abs(values[name]).max(), 0.01)
        slope = (
            logp(values | {name: values[name] + step}) - logp(values | {name: values[name] - step})
        ) / 2e-5
        assert abs(slope) < 0.01, name


@pytest.mark.parametrize("variance", [0.5, 0.12])
def test_a_fixed_spherical_prior_gives_the_soft_thresholded_svd(variance):
    rng = np.random.default_rng(0)
    data = zoo.low_rank(rng, 15, 12, rank=3) + rng.normal(0, 0.3, (15, 12))
    relation = Relation("y", data, "a", "b", families.Normal(0.8), **zoo.PLAIN)
    result = fit([relation], 5, prior=priors.FixedNormal(0, variance), **MAP)
    left, singular, right = np.linalg.svd(data)
    expected = left[:, :5] * np.maximum(singular[:5] - 0.8**2 / variance, 0) @ right[:5]
    found = result.predict("y", zoo.pairs(data.shape))["mean"].to_numpy()
    np.testing.assert_allclose(found, expected.ravel(), atol=1e-4)


def test_a_flat_prior_gives_the_truncated_svd_and_cannot_be_sampled():
    data = zoo.low_rank(np.random.default_rng(0), 15, 12, rank=4)
    relation = Relation("y", data, "a", "b", families.Normal(1.0), **zoo.PLAIN)
    found = fit([relation], 2, prior=priors.Flat(), **MAP).predict("y", zoo.pairs(data.shape))
    left, singular, right = np.linalg.svd(data)
    np.testing.assert_allclose(
        found["mean"], (left[:, :2] * singular[:2] @ right[:2]).ravel(), atol=1e-4
    )
    with pytest.raises(ValueError, match="improper"):
        fit([relation], 2, prior=priors.Flat())


@pytest.mark.parametrize("kind", [*zoo.FAMILIES, "column noise"])
def test_a_trained_entity_folded_in_again_lands_on_its_own_mode(kind):
    rng, noisy = np.random.default_rng(0), kind == "column noise"
    kind, family = ("normal", families.Normal("column")) if noisy else (kind, None)
    data = pd.DataFrame(zoo.simulate(kind, zoo.low_rank(rng, 30, 20), rng))
    result = fit(
        [zoo.relation("y", kind, data, "a", "b", family)], 2, prior=priors.FixedNormal(), **MAP
    )
    folded = result.fold_in(
        "b", [zoo.relation("y", kind, data[[3]].rename(columns={3: 99}), "a", "b")]
    )
    trials = {"trials": zoo.TRIALS} if kind == "binomial" else {}
    old, new = (folded.predict("y", [(row, col) for row in range(30)], **trials) for col in (3, 99))
    np.testing.assert_allclose(new["mean"], old["mean"], rtol=1e-3, atol=1e-3)
    assert new[["sd", "lower", "upper", "mean_lower", "mean_upper"]].isna().all(axis=None)


def test_cmf_takes_its_variances_from_hierarchical_cmf_and_a_short_run_warns():
    relation = Relation(
        "y",
        3 * zoo.low_rank(np.random.default_rng(0), 30, 20),
        "a",
        "b",
        families.Normal(1.0),
        **zoo.PLAIN,
    )
    hierarchical = fit([relation], 2, **MAP)
    fixed = hierarchical.fixed_priors()
    np.testing.assert_allclose(
        fixed["b"].cov, hierarchical.factor_draws("b").values[0, 0].var(axis=0)
    )
    assert "b_cov" not in fit([relation], 2, prior=fixed, **MAP).idata.posterior
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        assert not fit([relation], 2, max_iterations=3, **MAP).diagnose()


def test_the_best_of_several_starts_is_kept():
    """Sparse, precise cells at their true rank have poor local optima."""
    rng = np.random.default_rng(11)
    data = rng.normal(size=(50, 1)) * rng.normal(size=40) + rng.normal(0, 0.2, (50, 40))
    relation = Relation("y", np.where(rng.random(data.shape) < 0.12, data, np.nan), "a", "b")

    def objectives(chains):
        fits = (
            fit([relation], 1, method="joint_map", chains=chains, random_seed=s) for s in range(6)
        )
        return np.array([each.convergence.objective[-1] for each in fits])

    one, several = objectives(1), objectives(6)
    assert (several <= one).all()
    best = several.min()
    assert (several < best + 1).sum() > (one < best + 1).sum()
